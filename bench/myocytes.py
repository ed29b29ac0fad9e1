"""Whole beats cell by cell: beside another installation's, against the plain scheme, and as the tissue grows."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from gpu_bddc import load_case

from .common import Row, show
from .heartbeat import OURS, on_one_core

app = typer.Typer(add_completion=False)

EXAMPLE = Path(__file__).parents[1] / "examples/myocytes.toml"
_NO_PROBES = "output.probes={}"
KINDS = {
    "myocytes": [],
    "a tenth of the junctions' conductance": ["mesh.cells=[10,6,3]", "tissue.gap_resistance=0.015"],
    "40% of the junctions lost": ["mesh.cells=[12,6,3]", "mesh.lost_junctions=0.4"],
    "crosses, Luo-Rudy": [
        "mesh.shape=cross",
        "mesh.cells=[20,3,3]",
        "tissue.ionic_model=luo-rudy-1991",
        "time.end=420",
    ],
    "the paper's coarse space": ["mesh.cells=[10,4,3]", "solver.coarse_space=paper"],
}


def _run(program: Path, case: Path, *keys: str) -> Row:
    with on_one_core(program, case, *keys) as results:
        return results.summary | {name: results.maps[name] for name in ("activation", "apd")}


def _beside(peer: Path, case: Path, keys: list[str], repeats: int) -> Row:
    plain = _run(OURS, case, *keys, "time.scheme=imex")
    turns = [[_run(each, case, *keys, "time.scheme=multirate") for each in (peer, OURS)] for _ in range(repeats)]
    theirs, ours = (min(side, key=lambda run: run["stepping_seconds"]) for side in zip(*turns))
    return {
        "unknowns": ours["dofs"],
        "stepping (s)": ours["stepping_seconds"],
        "the plain scheme's": plain["stepping_seconds"],
        "the peer's": theirs["stepping_seconds"],
        "ratio": theirs["stepping_seconds"] / ours["stepping_seconds"],
        **{f"{name}, most (ms)": float(np.nanmax(np.abs(ours[name] - plain[name]))) for name in ("activation", "apd")},
    }


@app.command()
def beat(
    case: Path, keys: Annotated[list[str] | None, typer.Argument()] = None, peer: Path = OURS, repeats: int = 2
) -> None:
    """One case. The sides take turns, and each one's best counts."""
    show(f"myocytes-{case.stem}", [_beside(peer, case, keys or [], repeats)])


@app.command()
def kinds(peer: Path = OURS, repeats: int = 1) -> None:
    """The example, and other shapes and junctions."""
    rows = [{"cells": name} | _beside(peer, EXAMPLE, [*keys, _NO_PROBES], repeats) for name, keys in KINDS.items()]
    show("myocytes-kinds", rows)


@app.command()
def length(case: Path = EXAMPLE, factor: int = 10) -> None:
    """A tissue, and one that is so many times as long."""
    along, *across = load_case(case).mesh.cells
    rows = []
    for counts in ([along, *across], [factor * along, *across]):
        run = _run(OURS, case, f"mesh.cells={counts}")
        per_cell = {
            f"{name} for a cell (ms)": 1e3 * run[f"{name}_seconds"] / np.prod(counts) for name in ("setup", "stepping")
        }
        memory = {
            "peak (MB)": run["peak_memory_bytes"] / 1e6,
            "bytes for an unknown": run["peak_memory_bytes"] / run["dofs"],
        }
        rows.append({"cells": int(np.prod(counts)), "unknowns": run["dofs"]} | per_cell | memory)
    show("myocytes-length", rows)


if __name__ == "__main__":
    app()
