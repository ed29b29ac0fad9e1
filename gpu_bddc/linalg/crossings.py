"""The detector of crossings: what the kernel `track_crossings` finds, and the rows in which it keeps that.

v *rises* when it passes the detector's level upwards, which begins a beat. It *falls* when it has undone the fraction
`recovery` of the way from the rest to the peak, which ends the beat. With `recovery` = 0 it falls when it passes the
level downwards. Both times are interpolated within the step. Where v rises again before it has fallen, it *wavers*,
and that begins no beat.

The rest is v before the upstroke, and must follow a slow drift but not the foot of a front. A drift slows down and a
foot speeds up. So a step is *calm* if |dv/dt| is at most the calm rate. The rest then moves towards v by at most
`reach`, and the calm rate becomes max(|dv/dt|, `still`). No step of a beat is calm. After a beat the site is
*recovering*: its rest is the lowest v since the fall, until v stands still below the level.
"""

from typing import Any, NamedTuple

import numpy as np

BEFORE, REST, PEAK, UP, DOWN, CALM_RATE, COUNT, TIMES = range(8)
"""The last v; the rest; the highest v; the first rise, and the first fall after it, or NaN; and the calm rate.

A detector that lists every crossing goes on with their number, and `MOST_LISTED` rows for their times, which are
negative for a fall. A waver is listed only among the first two, which leaves room for the fall and the next beat.
"""

MOST_LISTED = 4
IN_A_BEAT, RECOVERING = -1.0, np.inf  # calm rates

# In mV/ms.
FASTEST_DRIFT = 1.0  # v's own way to a new rest has all but ended when it is this slow
STILL = 0.01  # anything slower is a drift, even if it speeds up: a front's foot is so for under 0.01 mV
_FASTEST_FOLLOWING = 10.0  # so that the turning point of a passing bump, calm for one step, moves the rest by little


class Detector(NamedTuple):
    """`rows` is (rows, sites), in the executor's memory."""

    level: float
    recovery: float
    rows: Any

    @property
    def lists(self) -> bool:
        return len(self.rows) > COUNT

    def arguments(self, step: float, stimulated: bool) -> tuple[float, float, float, float, Any]:
        """The kernels' last five. While any stimulus is on, v says nothing of the rest."""
        reach = 0.0 if stimulated else _FASTEST_FOLLOWING * step
        return self.level, self.recovery, reach, STILL, self.rows


def rows_at_start(v: np.ndarray, level: float, lists: bool) -> np.ndarray:
    rows = np.zeros((TIMES + MOST_LISTED if lists else COUNT, len(v)))
    rows[[BEFORE, REST, PEAK]] = v
    rows[[UP, DOWN]] = np.nan
    rows[CALM_RATE] = np.where(v < level, FASTEST_DRIFT, RECOVERING)
    return rows
