"""Activation and repolarisation times."""

import numpy as np

from ..layout import Array


def track_crossings(
    v: Array,
    time: float,
    step: float,
    level: float,
    recovery: float,
    reach: float,
    still: float,
    maps: Array,
    leap: float = np.inf,
) -> None:
    before, rest, peak, activation, repolarisation, calm_rate = maps
    rate = np.abs(v - before) * (1 / step)
    calm = rate <= calm_rate
    furthest = np.minimum(reach, leap + np.abs(v - before))
    rest[calm] += np.clip(before - rest, -furthest, furthest)[calm]
    calm_rate[calm] = np.maximum(rate[calm], still)

    up = np.isnan(activation) & (before < level) & (v >= level)
    activation[up] = time + step * (level - before[up]) / (v - before)[up]
    calm_rate[up] = -1
    peak[:] = np.where(up, v, np.maximum(peak, v))

    low = peak - recovery * (peak - rest)
    down = ~np.isnan(activation) & np.isnan(repolarisation) & (before > low) & (v <= low)
    repolarisation[down] = time + step * (low - before)[down] / (v - before)[down]
    before[:] = v
