"""Any case's stepping with `multirate`, and the errors of its maps, beside another installation's.

python -m bench.stepping CASE [KEY=VALUE...] --peer PROGRAM

The reference is our run in float64, with a quarter of the step and a sixteenth of the accuracy.
"""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from gpu_bddc import load_case

from .common import Row, show
from .heartbeat import OURS, on_one_core

_MAPS = ("activation", "apd")


def _run(program: Path, case: Path, *keys: str) -> Row:
    with on_one_core(program, case, "time.scheme=multirate", *keys) as results:
        return {"seconds": results.summary["stepping_seconds"], **{name: results.maps[name] for name in _MAPS}}


def _errors(found: Row, reference: Row) -> Row:
    """In ms, where both have a value."""
    row = {}
    for name in _MAPS:
        misses = np.abs(found[name] - reference[name])
        if len(misses := misses[np.isfinite(misses)]):
            row |= {f"{name}, RMS": float(np.sqrt(np.mean(misses**2))), f"{name}, most": float(misses.max())}
    return row


def main(
    case: Path, keys: Annotated[list[str] | None, typer.Argument()] = None, peer: Path = OURS, repeats: int = 2
) -> None:
    """The sides take turns, and each one's best counts. The KEYS must leave the step and the accuracy as they are."""
    keys = keys or []
    table = load_case(case).time
    finer = f"time.step={table.step / 4}", f"time.accuracy={table.accuracy / 16}", "time.precision=float64"
    reference = _run(OURS, case, *keys, *finer)

    turns = [[_run(program, case, *keys) for program in (peer, OURS)] for _ in range(repeats)]
    theirs, ours = (min(side, key=lambda run: run["seconds"]) for side in zip(*turns))
    rows = [
        {"run": name, "stepping (s)": run["seconds"], "ratio": theirs["seconds"] / run["seconds"]}
        | _errors(run, reference)
        for name, run in (("peer", theirs), ("ours", ours))
    ]
    show(f"stepping-{case.stem}", rows)


if __name__ == "__main__":
    typer.run(main)
