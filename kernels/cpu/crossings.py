"""The detector of crossings. gpu_bddc.linalg.crossings defines its rows and its rules."""

import numpy as np

from ..layout import (
    BEFORE,
    CALM_RATE,
    COUNT,
    DOWN,
    IN_A_BEAT,
    PEAK,
    RECOVERING,
    REST,
    ROOM_FOR_WAVERS,
    TIMES,
    UP,
    Array,
)
from .compiling import inlined, kernel

_SITES_AT_ONCE = 64  # few enough that most such pieces hold no part of a front


@inlined
def _list(site: int, signed_time: float, wavers: bool, rows: Array) -> None:
    if len(rows) > COUNT and not (wavers and rows[COUNT, site] >= ROOM_FOR_WAVERS):
        row = TIMES + int(rows[COUNT, site])
        if row < len(rows):
            rows[row, site] = signed_time
        rows[COUNT, site] += 1


@inlined
def track_sites(
    first: int,
    count: int,
    v: Array,
    time: float,
    step: float,
    level: float,
    recovery: float,
    reach: float,
    still: float,
    swings: Array,
    rows: Array,
) -> None:
    start = np.int64(first)
    now = v[start : start + count]
    before = rows[BEFORE, start : start + count]
    rest = rows[REST, start : start + count]
    peak = rows[PEAK, start : start + count]
    calm_rate = rows[CALM_RATE, start : start + count]

    for i in range(count):
        rate = abs(now[i] - before[i]) * (1 / step)
        swing = swings[i]
        overlap = min(calm_rate[i], rate + swing) - max(-calm_rate[i], rate - swing)
        furthest = reach if rate + swing <= calm_rate[i] else reach * (overlap / (2 * swing))
        followed = rest[i] + (min(max(before[i] - rest[i], -furthest), furthest) if furthest > 0 else 0.0)
        is_recovering = calm_rate[i] == RECOVERING
        rest[i] = min(rest[i], now[i]) if is_recovering else followed
        is_calm = (rate <= calm_rate[i]) & (not is_recovering) | (rate <= still) & (now[i] < level) & is_recovering
        calm_rate[i] = max(rate, still) if is_calm else calm_rate[i]

    # This loop is free of branches, and finds the few pieces in which something crosses.
    crossings = 0
    for i in range(count):
        peak[i] = now[i] if now[i] > peak[i] else peak[i]
        low = peak[i] - recovery * (peak[i] - rest[i]) if recovery else level
        rises = (before[i] < level) & (level <= now[i])
        falls = (before[i] >= low) & (low > now[i])
        crossings += rises | falls

    for i in range(count if crossings else 0):
        site = start + i
        if before[i] < level <= now[i]:
            when = time + step * (level - before[i]) / (now[i] - before[i])
            _list(site, when, calm_rate[i] == IN_A_BEAT and recovery != 0, rows)
            if np.isnan(rows[UP, site]):
                rows[UP, site] = when
            if calm_rate[i] != IN_A_BEAT:
                peak[i] = now[i]
            calm_rate[i] = IN_A_BEAT

        low = peak[i] - recovery * (peak[i] - rest[i]) if recovery else level
        if before[i] >= low > now[i] and (calm_rate[i] == IN_A_BEAT or not recovery):
            when = time + step * (low - before[i]) / (now[i] - before[i])
            _list(site, -when, False, rows)
            if np.isnan(rows[DOWN, site]) and not np.isnan(rows[UP, site]):
                rows[DOWN, site] = when
            rest[i] = now[i]
            calm_rate[i] = RECOVERING

    for i in range(count):
        before[i] = now[i]


@kernel
def track_crossings(
    begin: int,
    end: int,
    v: Array,
    time: float,
    step: float,
    level: float,
    recovery: float,
    reach: float,
    still: float,
    rows: Array,
) -> None:
    no_swings = np.zeros(_SITES_AT_ONCE)
    for first in range(begin, end, _SITES_AT_ONCE):
        count = min(_SITES_AT_ONCE, end - first)
        track_sites(first, count, v, time, step, level, recovery, reach, still, no_swings, rows)
