"""Whole runs with `multirate`, beside each case's own scheme in another installation, such as an earlier release.

A case's `NAME.converged.json` has, for each probe, the answers for a vanishing step: `up_ms` and `down_ms`, at which v
rises through the activation threshold and falls through -60 mV, and `ue_mV`, the extremes of u_e.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from pathlib import Path

import numpy as np
import typer

from gpu_bddc import load_results
from gpu_bddc.results.reader import Results

from .common import ONE_THREAD, Row, show

_REPOLARISED = -60  # mV
OURS = Path(sys.executable).with_name("gpu-bddc")


def crossing_times(times: np.ndarray, v: np.ndarray, level: float, direction: int) -> np.ndarray:
    """Those at which v rises (+1) or falls (-1) through the level."""
    beyond = direction * (v - level)
    before = np.flatnonzero((beyond[:-1] < 0) & (beyond[1:] >= 0))
    return times[before] - beyond[before] * np.diff(times)[before] / np.diff(beyond)[before]


def crossings(results: Results, probe: str, level: float, direction: int) -> np.ndarray:
    return crossing_times(results.probes["time_ms"], results.probes[f"{probe}.v_mV"], level, direction)


def errors(results: Results, converged: Row) -> dict[str, float]:
    """The largest over the probes. A beat too many or too few is an infinite error."""
    misses: dict[str, list[float]] = {"up_ms": [], "down_ms": [], "ue_share": []}
    levels = {"up_ms": (results.summary["activation_threshold_mV"], 1), "down_ms": (_REPOLARISED, -1)}
    for probe, expected in converged["probes"].items():
        for key, (level, direction) in levels.items():
            found = crossings(results, probe, level, direction)
            misses[key].extend(found - expected[key] if len(found) == len(expected[key]) else [inf])
        if expected.get("ue_mV"):
            ue = results.probes[f"{probe}.ue_mV"]
            extremes = np.array([ue.min(), ue.max()])
            misses["ue_share"].extend((extremes - expected["ue_mV"]) / np.ptp(expected["ue_mV"]))
    return {kind: float(np.abs(values).max(initial=0)) for kind, values in misses.items()}


@contextmanager
def on_one_core(program: Path, case: Path, *keys: str) -> Iterator[Results]:
    """The results of a run. Each key is `table.key=value`."""
    with tempfile.TemporaryDirectory() as folder:
        command = [str(program), "run", str(case), "--out", folder, "--executor", "cpu", "--threads", "1"]
        command += [f"--set={key}" for key in keys]
        subprocess.run(command, env=os.environ | ONE_THREAD, check=True, stdout=subprocess.DEVNULL)
        yield load_results(folder)


def measured(program: Path, case: Path, *keys: str) -> Row:
    converged = json.loads(case.with_suffix(".converged.json").read_text())
    with on_one_core(program, case, *keys) as results:
        return {"stepping (s)": results.summary["stepping_seconds"], **errors(results, converged)}


def main(cases: list[Path], peer: Path = OURS, repeats: int = 3) -> None:
    """PEER is the other installation's gpu-bddc. The two sides take turns, and each one's best counts."""
    rows = []
    for case in cases:
        turns = [(measured(peer, case), measured(OURS, case, "time.scheme=multirate")) for _ in range(repeats)]
        theirs, ours = (min(side, key=lambda row: row["stepping (s)"]) for side in zip(*turns))
        ratio = theirs["stepping (s)"] / ours["stepping (s)"]
        rows.append({"case": case.stem, "run": "peer", **theirs})
        rows.append({"case": case.stem, "run": "multirate", **ours, "ratio": ratio})
    show("heartbeat", rows)


if __name__ == "__main__":
    typer.run(main)
