"""The detector of crossings. gpu_bddc.linalg.crossings defines its rows and its rules."""

import numpy as np

from ..layout import COUNT, IN_A_BEAT, RECOVERING, ROOM_FOR_WAVERS, TIMES, Array


def track_crossings(
    v: Array,
    time: float,
    step: float,
    level: float,
    recovery: float,
    reach: float,
    still: float,
    rows: Array,
    swing: Array | float = 0.0,
) -> None:
    before, rest, peak, up, down, calm_rate = rows[:COUNT]

    def time_of(crosses: Array, crossed: Array | float, sign: float, wavers: Array | bool = False) -> Array:
        times = np.full_like(v, np.nan)
        times[crosses] = time + step * (crossed - before)[crosses] / (v - before)[crosses]
        if len(rows) > COUNT:
            is_listed = crosses & ~(wavers & (rows[COUNT] >= ROOM_FOR_WAVERS))
            for number, row in enumerate(rows[TIMES:]):
                np.copyto(row, sign * times, where=is_listed & (rows[COUNT] == number))
            rows[COUNT] += is_listed
        return times

    rate = np.abs(v - before) * (1 / step)
    is_recovering = calm_rate == RECOVERING
    overlap = np.minimum(calm_rate, rate + swing) - np.maximum(-calm_rate, rate - swing)
    calm_fraction = np.divide(overlap, 2 * swing, out=np.zeros_like(v), where=overlap > 0)
    furthest = reach * np.where(rate + swing <= calm_rate, 1.0, calm_fraction)
    followed = rest + np.where(furthest > 0, np.clip(before - rest, -furthest, furthest), 0.0)
    rest[:] = np.where(is_recovering, np.minimum(rest, v), followed)
    is_calm = np.where(is_recovering, (rate <= still) & (v < level), rate <= calm_rate)
    calm_rate[is_calm] = np.maximum(rate[is_calm], still)

    rises = (before < level) & (v >= level)
    wavers = (calm_rate == IN_A_BEAT) & (recovery != 0)
    np.copyto(up, time_of(rises, level, 1.0, wavers), where=np.isnan(up))
    peak[:] = np.where(rises & (calm_rate != IN_A_BEAT), v, np.maximum(peak, v))
    calm_rate[rises] = IN_A_BEAT

    low = peak - recovery * (peak - rest) if recovery else level
    falls = (before >= low) & (v < low) & ((calm_rate == IN_A_BEAT) | (recovery == 0))
    np.copyto(down, time_of(falls, low, -1.0), where=np.isnan(down) & ~np.isnan(up))
    rest[falls] = v[falls]
    calm_rate[falls] = RECOVERING
    before[:] = v
