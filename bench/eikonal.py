"""Eikonal fronts on one core: against fim-python and TorchCor, as the mesh grows, and against monodomain.

KEYS are overrides that put a heart into examples/heart.toml, as for bench/hearts.py.
"""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import meshio
import numpy as np
import typer

from gpu_bddc import Eikonal, Simulation, load_case
from gpu_bddc.case.output import TWELVE_LEADS
from gpu_bddc.mesh.fibres import unit_vectors

from .common import ONE_THREAD, Row, show
from .hearts import EXAMPLE

SPEEDS = [0.6, 0.2]  # m/s
PEERS = ["TorchCor in float32", "fim-python"]
_ON_ONE_CORE: dict[str, Any] = {"executor": "cpu", "threads": 1}
_REPEATS = 3

app = typer.Typer(help=__doc__)
Keys = Annotated[list[str] | None, typer.Argument()]


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def fastest(work: Callable[[], Any]) -> float:
    return min(timed(work)[1] for _ in range(_REPEATS))


def paced_heart(keys: list[str]) -> Eikonal:
    """Without trees, torso or cells."""
    case = load_case(EXAMPLE, keys).model_dump(exclude_defaults=True, include={"mesh", "fibres"})
    return Eikonal(case | {"model": "eikonal", "tissue": {"velocity": SPEEDS}}, **_ON_ONE_CORE)


def sites_of(heart: Eikonal) -> list[int]:
    """The nodes at the apex, high on the left free wall, and on the right one."""
    anatomy = heart.anatomy
    places = np.column_stack([anatomy[name] for name in ("ventricle", "apicobasal", "rotational", "transmural")])
    wanted = [(0, 0, 0.3, 0), (0, 0.7, 0.3, 1), (1, 0.6, 0.3, 0)]
    return [int(np.nanargmin(np.linalg.norm(places - each, axis=1))) for each in wanted]


@app.command()
def peers(python: Path, keys: Keys = None, peer: list[str] = PEERS) -> None:  # noqa: B006
    """From the apex of a heart of tetrahedra. PYTHON has the peers, whose scheme is our plain one."""
    heart = paced_heart(keys or [])
    apex = sites_of(heart)[:1]
    schemes = {name: {"eikonal.factored": name == "factored"} for name in ("plain", "factored")}
    seconds = {
        name: fastest(lambda each=each: heart.solve(each, nodes=apex).activation) for name, each in schemes.items()
    }
    plain = heart.solve(schemes["plain"], nodes=apex).activation
    rows: list[Row] = [{"solver": f"ours, {name}", "solve (s)": each} for name, each in seconds.items()]
    rows[0]["set-up (s)"] = heart.model.watch.seconds["eikonal set-up"]

    (block,) = heart.model.surface.blocks
    with tempfile.TemporaryDirectory() as folder:
        arrays = {"points": 10 * heart.model.sites.points, "tetrahedra": block.nodes, "speeds": SPEEDS}
        nodes = heart.model.sites.nodes
        sources = np.searchsorted(nodes, apex)
        np.savez(f"{folder}/heart.npz", **arrays, fibres=unit_vectors(block.data["fibre"]), sources=sources)
        for name in peer:
            command = [python, Path(__file__).with_name("eikonal_peers.py"), name, folder]
            figures = json.loads(subprocess.check_output(command, env=os.environ | ONE_THREAD).splitlines()[-1])
            apart = np.sqrt(np.mean((np.load(f"{folder}/{name}.npy") - plain[nodes]) ** 2))
            ratios = {f"over ours, {scheme}": figures["solve (s)"] / each for scheme, each in seconds.items()}
            rows.append({"solver": name, **figures, **ratios, "RMS from plain (ms)": float(apart)})
    show("eikonal-peers", rows)


@app.command()
def growth(keys: Keys = None, refine: list[int] = [0, 1, 2]) -> None:  # noqa: B006
    """The mean of three pacing sites. Linear growth would keep the time for each element."""
    rows = []
    for level in refine:
        heart = paced_heart([*(keys or []), f"mesh.refine={level}"])
        seconds = np.mean([fastest(lambda node=node, heart=heart: heart.solve(nodes=node)) for node in sites_of(heart)])
        domain = heart.model.domain
        sizes = {"nodes": domain.node_count, "elements": domain.element_count}
        rows.append({**sizes, "solve (s)": float(seconds), "ns for an element": 1e9 * seconds / domain.element_count})
        del heart, domain
    show("eikonal-growth", rows)


def _trees(purkinje: dict[str, np.ndarray], folder: str) -> list[str]:
    """The keys for files of these trees."""
    keys = ["purkinje.unit=cm"]
    for number, side in enumerate(("left", "right"), 1):
        is_its = purkinje["side"] == number
        lines = (is_its.cumsum() - 1)[purkinje["segments"][is_its[purkinje["segments"]].all(axis=1)]]
        meshio.write(f"{folder}/{side}.vtu", meshio.Mesh(purkinje["points"][is_its], [("line", lines)]))
        keys.append(f"purkinje.{side}_file={folder}/{side}.vtu")
    return keys


def _beat(keys: list[str]) -> tuple[Row, np.ndarray, dict[str, np.ndarray]]:
    """The times, the activation and the ECG."""
    case = load_case(EXAMPLE, ["output.speed_error=false", *keys])
    if case.model == "eikonal":
        heart, setup = timed(lambda: Eikonal(case, **_ON_ONE_CORE))
        setup += timed(lambda: heart.solve().ecg)[1]  # which finds the lead fields
        ecg, seconds = timed(lambda: heart.solve().ecg)
        activation = heart.solve().activation
    else:
        simulation, setup = timed(lambda: Simulation(case, **_ON_ONE_CORE))
        _, seconds = timed(simulation.advance)
        activation, ecg = simulation.maps["activation"], simulation.ecg
    return {"nodes": len(activation), "set-up (s)": setup, "beat (s)": seconds}, activation, ecg


@app.command()
def levels(keys: Keys = None, refine: int = 1) -> None:
    """One Purkinje system in each. The truth is the thickened monodomain run on the mesh refined once more."""
    coarse = [*(keys or []), f"mesh.refine={refine}"]
    runs = {
        "monodomain, finer": [f"mesh.refine={refine + 1}"],
        "monodomain": [],
        "reaction-eikonal": ["time.scheme=reaction-eikonal"],
        "eikonal": ["model=eikonal"],
    }
    with tempfile.TemporaryDirectory() as folder:
        grown = Eikonal(load_case(EXAMPLE, [*coarse, "model=eikonal"]), **_ON_ONE_CORE).solve().purkinje
        trees = _trees(grown, folder)
        found = {name: _beat([*coarse, *trees, *own]) for name, own in runs.items()}

    rows = []
    of_truth, true_activation, true_ecg = found["monodomain, finer"]
    for name, (row, activation, ecg) in found.items():
        leads = [f"{lead}_mV" for lead in TWELVE_LEADS]
        traces = [np.interp(true_ecg["time_ms"], ecg["time_ms"], ecg[lead]) for lead in leads]
        correlations = [np.corrcoef(trace, true_ecg[lead])[0, 1] for trace, lead in zip(traces, leads)]
        row |= {
            "beat, times less": of_truth["beat (s)"] / row["beat (s)"],
            "all, times less": (of_truth["set-up (s)"] + of_truth["beat (s)"]) / (row["set-up (s)"] + row["beat (s)"]),
            "RMS (ms)": float(np.sqrt(np.nanmean((activation - true_activation[: len(activation)]) ** 2))),
            "mean correlation": float(np.mean(correlations)),
        }
        rows.append({"run": name, **row})
    show("eikonal-levels", rows)


if __name__ == "__main__":
    app()
