"""Crossing times as the text files of openCARP's users."""

from pathlib import Path

import numpy as np

from .reader import Results
from .storage import replacing

_NEVER = -1.0


def write_activation_files(results: Results) -> None:
    for name, crossing in results.case["output"]["crossings"].items():
        if crossing["file"]:
            write = _write_first if crossing["first_only"] else _write_all
            with replacing(results.folder / crossing["file"]) as partial:
                write(partial, results.crossings[name])


def _write_first(path: Path, times: np.ndarray) -> None:
    np.savetxt(path, np.nan_to_num(times[:, 0], nan=_NEVER), fmt="%.6f")


def _write_all(path: Path, times: np.ndarray) -> None:
    """A node and a time in each row, in the order of time."""
    nodes, layers = np.nonzero(np.isfinite(times))
    rows = np.column_stack([nodes, times[nodes, layers]])
    np.savetxt(path, rows[np.argsort(rows[:, 1], kind="stable")], fmt="%d\t%.6f")
