"""Every rise and fall of v. gpu_bddc.linalg.events has the rows."""

import numpy as np

from ..layout import Array


def note_events(v: Array, time: float, step: float, level: float, recovery: float, rows: Array) -> None:
    before, peak, rest, count, *times = rows

    def note(crosses: Array, crossed: Array, sign: float) -> None:
        for number, row in enumerate(times):
            at = crosses & (count == number)
            row[at] = sign * (time + step * (crossed - before)[at] / (v - before)[at])
        count[crosses] += 1

    rises = (before < level) & (v >= level)
    note(rises, np.full_like(v, level), 1.0)
    peak[rises] = v[rises]

    is_up = peak > -np.inf
    peak[is_up] = np.maximum(peak, v)[is_up]
    low = np.full_like(v, level)
    if recovery:
        low[:] = -np.inf
        low[is_up] = peak[is_up] - recovery * (peak - rest)[is_up]
    falls = (before >= low) & (v < low)
    note(falls, low, -1.0)
    peak[falls] = -np.inf

    rest[falls] = v[falls]
    rest[~is_up] = np.minimum(rest, v)[~is_up]
    before[:] = v
