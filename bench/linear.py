"""Time and memory at ten times the stimuli, electrodes, probes, checkpoints, beats and steps; and runs that collide."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tomlkit
import typer

from gpu_bddc import check, load_results, run
from gpu_bddc.memory import peak_memory

from .common import ONE_THREAD, Row, case, launched, show, simulated

app = typer.Typer(add_completion=False)

_PULSE = {"box": {"min": [0, 0], "max": [0.1, 9]}, "current": 70_000, "duration": 2}
_RUNS_AT_ONCE = 20


def _sheet(elements: tuple[int, int], end: float, **output: object) -> Row:
    return {
        "model": "monodomain",
        "mesh": {"shape": "slab", "size": [0.02 * n for n in elements], "elements": list(elements)},
        "tissue": {"ionic_model": "mitchell-schaeffer", "sigma_i": 1.7, "sigma_e": 6.2},
        "stimulus": [_PULSE],
        "time": {"scheme": "multirate", "step": 0.05, "end": end},
        "output": {"every": 0, **output},
    }


def _points(count: int, size: float, height: float) -> dict[str, list[float]]:
    places = np.random.default_rng(0).uniform(0, size, (count, 2))
    return {f"p{number}": [x, y, height] for number, (x, y) in enumerate(places.tolist())}


def _stimuli(count: int, **keys: object) -> list[Row]:
    spheres = ({"center": point, "radius": 0.03} for point in _points(count, 0.4, 0).values())
    pulse = {"current": 7, "duration": 0.1, **keys}
    return [{"sphere": sphere, "start": 0.2 * number, **pulse} for number, sphere in enumerate(spheres)]


def _shocks(count: int) -> Row:
    stimuli = _stimuli(count, kind="extracellular", balance=True)
    return _sheet((20, 20), 0.2 * count) | {"model": "bidomain", "stimulus": stimuli}


def _beats(count: int) -> Row:
    paced = _PULSE | {"count": count, "period": 400}
    return _sheet((20, 5), 400 * count, beats=True, checkpoint_every=400) | {"stimulus": [paced]}


CASES: dict[str, tuple[int, Callable[[int], Row]]] = {
    "stimuli": (1000, lambda n: _sheet((20, 20), 0.2 * n) | {"stimulus": _stimuli(n)}),
    "extracellular stimuli": (200, _shocks),
    "electrodes, on 100,000 nodes": (400, lambda n: _sheet((315, 315), 20, electrodes=_points(n, 6.3, 0.1))),
    "probes": (400, lambda n: _sheet((50, 50), 100, probes=_points(n, 1, 0))),
    "checkpoints": (100, lambda n: _sheet((20, 5), 10 * n, checkpoint_every=10, every=10, probes=_points(10, 0.1, 0))),
    "saved states": (100, lambda n: _sheet((20, 5), 10 * n, states=list(range(10, 10 * n + 1, 10)))),
    "beats": (10, _beats),
    "steps": (100_000, lambda n: _sheet((20, 5), 0.05 * n, probes=_points(10, 0.1, 0))),
}
"""The smaller count, and the case for any count. Stimuli, checkpoints, states and beats lengthen the run too."""


@app.command()
def one(name: str, count: int) -> None:
    """One run, after a small one that loads the kernels."""
    make = CASES[name][1]
    simulated(make(1), 1, "cpu", time_end=1)
    began = time.process_time()
    results = simulated(make(count), 1, "cpu")
    figures = {"seconds": time.process_time() - began, "memory": peak_memory()}
    figures["disk"] = sum(path.stat().st_size for path in results.folder.rglob("*") if path.is_file())
    print(json.dumps(figures | check(case(make(count)), executor="cpu")))


@app.command()
def table() -> None:
    """Linear growth would give ratios of 10."""
    rows = []
    for name, (count, _) in CASES.items():
        small, large = (launched(1, "bench.linear", "one", name, n) for n in (count, 10 * count))
        rows.append(
            {
                "ten times the": name,
                "to": 10 * count,
                "seconds": large["seconds"],
                "time, ratio": large["seconds"] / small["seconds"],
                "memory, ratio": large["memory"] / small["memory"],
                "check's memory / peak": large["memory_estimate_bytes"] / large["memory"],
                "check's disk / written": large["disk_estimate_bytes"] / large["disk"],
            }
        )
    show("linear", rows)


def _collide(folder: Path, *options: str) -> Row:
    """Each run has its own conductivity and number of frames, so that any file tells whose it is."""
    (folder / "a.toml").write_text(tomlkit.dumps(_sheet((20, 5), 60, probes={"far": [0.4, 0]})))
    command = [Path(sys.executable).with_name("gpu-bddc"), "run", "a.toml", "--threads", "1", *options]
    runs = [
        subprocess.Popen(
            [*command, "--set", f"tissue.sigma_i={1 + number / 10}", "--set", f"time.end={40 + number}"]
            + ["--set", "output.every=1"],
            cwd=folder,
            env=os.environ | ONE_THREAD,
            stderr=subprocess.PIPE,
            text=True,
        )
        for number in range(_RUNS_AT_ONCE)
    ]
    ends = [(each.communicate()[1], each.returncode) for each in runs]
    folders = [path for path in folder.iterdir() if path.is_dir()]
    return {
        "options": " ".join(options),
        "finished": sum(code == 0 for _, code in ends),
        "refused in one line": sum(code == 2 and len(text.splitlines()) == 1 for text, code in ends),
        "folders": len(folders),
        "whole and unmixed": sum(map(_is_whole, folders)),
    }


def _is_whole(folder: Path) -> bool:
    """Whether it holds just what its case gives when that runs alone."""
    found = load_results(folder)
    alone = run(found.case, folder.with_name(f"{folder.name}-alone"), executor="cpu", threads=1)
    return bool(
        found.summary.get("probes") == alone.summary["probes"]
        and np.array_equal(found.field("v"), alone.field("v"))
        and np.array_equal(found.probes["far.v_mV"], alone.probes["far.v_mV"])
        and np.array_equal(found.maps["activation"], alone.maps["activation"])
    )


@app.command()
def together() -> None:
    """Twenty runs that start at once."""
    rows = []
    for options in ([], ["--out", "one"], ["--out", "one", "--overwrite"], ["--overwrite"]):
        with tempfile.TemporaryDirectory() as folder:
            rows.append(_collide(Path(folder), *options))
    show("together", rows)


if __name__ == "__main__":
    app()
