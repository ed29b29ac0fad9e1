"""A whole beat in Niederer's slab, set-up included, at equal error in space and time: python -m bench.whole_beat

Each code tries its settings on the activation alone, from the cheapest up, and then takes the whole beat with the first
that errs by at most 2 ms at every corner. If none does, it takes the most accurate, and its ratio is a lower bound.
Our time is that of the whole command. The peers' leave out their start and their compiling.
"""

import json
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import typer

from gpu_bddc import Case

from . import niederer
from .cells import slab_peer
from .common import Row, case, show
from .heartbeat import OURS, crossing_times
from .pipeline import Settings, run_pipeline
from .setup import saved, summary
from .whole_runs import TORCHCOR_RTOL

ACTIVATION, BEAT = 60, 360  # ms
TOLERATED = 2.0  # ms
_THRESHOLD = -20  # mV
_CORNERS = dict(list(niederer.PROBES.items())[:8])


class Choice(NamedTuple):
    edge: float  # mm
    step: float  # ms
    mass: str = "lumped"


Outcome = tuple[float, np.ndarray]
"""The seconds, and the corners' activation times."""

_REFERENCE = Choice(0.125, 0.02)


def _slab(model: str, choice: Choice, end: float, **keys: object) -> Case:
    tables = niederer.tables(choice.edge / 10) | {"model": model}
    tables["time"] = {"step": choice.step, "end": end, "mass": choice.mass}
    tables["output"] |= {"activation_threshold": _THRESHOLD, "probes": _CORNERS}
    return case(tables, **keys)


def _activation(figures: Row) -> np.ndarray:
    return np.array([probe["activation_ms"] or np.inf for probe in figures["probes"].values()])


def _ours(slab: Callable[..., Case]) -> Outcome:
    tables = slab(time_scheme="multirate", tissue_front="thickened").model_dump(mode="json", exclude_defaults=True)
    with tempfile.TemporaryDirectory() as folder:
        figures = summary(OURS, saved(tables, Path(folder) / "case.toml"))
    return figures["wall"], _activation(figures)


def _other_code(name: str, options: tuple[str, ...], slab: Callable[..., Case]) -> Outcome:
    study = slab(mesh_simplices=True, solver_rtol=TORCHCOR_RTOL)
    found = slab_peer(name, study, *options)
    times = study.time.step * np.arange(len(found["traces"]))
    rises = (crossing_times(times, v, _THRESHOLD, 1) for v in np.transpose(found["traces"]))
    return found["whole (s)"], np.array([each.min(initial=np.inf) for each in rises])


def _pipeline(slab: Callable[..., Case]) -> Outcome:
    """With the loosest tolerance that whole_runs.py finds harmless, and the fastest guess."""
    with tempfile.TemporaryDirectory() as folder:
        figures = run_pipeline(slab(), Settings(1e-3, "POD", True), Path(folder)).summary
    return figures["setup_seconds"] + figures["stepping_seconds"], _activation(figures)


def _consistent(*pairs: tuple[float, float]) -> list[Choice]:
    return [Choice(*pair, "consistent") for pair in pairs]


_OUR_CHOICES = [Choice(0.5, 0.16), Choice(0.25, 0.08)]
CODES = {
    "monodomain": {
        "gpu-bddc": (_ours, _OUR_CHOICES),
        "TorchCor": (
            partial(_other_code, "torchcor", ("cpu", "float32")),
            _consistent(
                (0.25, 0.05), (0.2, 0.1), (0.2, 0.05), (0.2, 0.025), (1 / 6, 0.05), (0.125, 0.1), (0.125, 0.05)
            ),
        ),
        "finitewave": (partial(_other_code, "finitewave", ()), [Choice(0.2, 0.04), Choice(1 / 6, 0.04)]),
    },
    "bidomain": {
        "gpu-bddc": (_ours, _OUR_CHOICES),
        "PETSc pipeline": (_pipeline, _consistent((0.25, 0.4), (0.25, 0.2), (0.2, 0.4), (0.2, 0.25), (0.2, 0.2))),
    },
}


def _at_its_best(model: str, code: str, converged: np.ndarray) -> Row:
    run, choices = CODES[model][code]
    errors = {}
    for choice in choices:
        errors[choice] = float(np.abs(run(partial(_slab, model, choice, ACTIVATION))[1] - converged).max())
        print(json.dumps([code, *choice, errors[choice]]), flush=True)
        if errors[choice] <= TOLERATED:
            break
    best = min(errors, key=errors.__getitem__)
    seconds, _ = run(partial(_slab, model, best, BEAT))
    return {"code": code, **best._asdict(), "error (ms)": errors[best], "whole beat (s)": seconds}


def whole_beats(model: str) -> list[Row]:
    _, converged = _ours(partial(_slab, model, _REFERENCE, ACTIVATION))
    rows = [_at_its_best(model, code, converged) for code in CODES[model]]
    return [row | {"ratio": row["whole beat (s)"] / rows[0]["whole beat (s)"]} for row in rows]


def main(monodomain: bool = True, bidomain: bool = True) -> None:
    for model in ["monodomain"] * monodomain + ["bidomain"] * bidomain:
        show(f"whole beat, {model}", whole_beats(model))


if __name__ == "__main__":
    typer.run(main)
