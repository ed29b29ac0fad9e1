"""What an extra stimulus has done, from the times at which v rose through the threshold with it and without it."""

from typing import Any

import numpy as np

NO_CAPTURE, NO_REENTRY, REENTRY, UNDECIDED = "no capture", "no re-entry", "re-entry", "undecided"

_SAME_BEAT = 40.0  # ms: v may waver about the threshold
_CAPTURED = 0.1  # of the nodes outside the electrode that S1 activates. A local response dies out before.
_REENTERED = 0.02  # of them


def beats_after(times: np.ndarray, since: float) -> np.ndarray:
    """The times (nodes, the most of any) of those after `since`, without wavers. NaN fills the rows."""
    wavers = np.diff(times, prepend=-np.inf) < _SAME_BEAT
    return np.sort(np.where(wavers | ~(times > since), np.nan, times))


def count(beats: np.ndarray) -> np.ndarray:
    return np.isfinite(beats).sum(axis=1)


def verdict(
    beats: np.ndarray, without: np.ndarray, counts: np.ndarray, points: np.ndarray, goes_on: bool
) -> dict[str, Any]:
    """`without` (nodes,) has the beats that each node would have had anyway, and the mask `counts` those that judge.

    A pulse that captures gives the nodes one beat more. Any further one has come from the tissue itself.
    A trial `goes_on` if it has ended before the tissue was quiet.
    """
    extra = (count(beats) - without) * counts
    again = np.flatnonzero(extra >= 2)
    if len(again) <= _REENTERED * counts.sum():
        has_captured = (extra >= 1).sum() > _CAPTURED * counts.sum()
        return {"verdict": UNDECIDED if goes_on else NO_REENTRY if has_captured else NO_CAPTURE}

    last = count(beats)[again] - 1
    cycle = float(np.median(beats[again, last] - beats[again, last - 1]))
    returns = beats[again, without[again] + 1]
    place = dict(zip(("x_cm", "y_cm", "z_cm"), points[again[returns.argmin()]].tolist()))
    return {
        "verdict": REENTRY,
        "cycle_length_ms": cycle,
        "cycles": int(np.median(extra[again])) - 1,
        "sustained": goes_on,
        "first_return_ms": float(returns.min()),
        **place,
    }
