"""A spiral wave over 2 seconds with `multirate`, beside `split` in another installation and beside finer settings."""

from pathlib import Path

import numpy as np
import typer

from gpu_bddc import load_case

from .common import Row, show
from .heartbeat import OURS, crossings, on_one_core

_DURATION = 2000  # ms after the last stimulus
_FINER = 4  # times


def _figures(program: Path, case: Path, start: float, *keys: str) -> Row:
    """The period is the mean at the first probe, without the first turn."""
    with on_one_core(program, case, f"time.end={start + _DURATION}", "output.every=0", *keys) as results:
        probe = next(iter(results.case["output"]["probes"]))
        beats = crossings(results, probe, results.summary["activation_threshold_mV"], 1)
        periods = np.diff(beats[beats > start])[1:]
        period = f"{periods.mean():.2f}"
        return {"stepping (s)": results.summary["stepping_seconds"], "turns": len(periods), "period (ms)": period}


def main(case: Path = Path("examples/spiral.toml"), peer: Path = OURS) -> None:
    """PEER is the other installation's gpu-bddc."""
    tables = load_case(case)
    start = max(np.max(stimulus.start) for stimulus in tables.stimulus)
    finer = f"time.step={tables.time.step / _FINER}", f"time.accuracy={tables.time.accuracy / _FINER}"
    theirs = _figures(peer, case, start, "time.scheme=split")
    ours = _figures(OURS, case, start, "time.scheme=multirate")
    rows = [
        {"run": "peer", **theirs},
        {"run": "multirate", **ours, "ratio": theirs["stepping (s)"] / ours["stepping (s)"]},
        {"run": f"multirate, {_FINER} times finer", **_figures(OURS, case, start, "time.scheme=multirate", *finer)},
    ]
    show("spiral", rows)


if __name__ == "__main__":
    typer.run(main)
