"""The clock counts *ticks*, which are the shortest time steps, so that no round-off moves an event."""

from math import ceil, inf
from typing import Any

_SLACK = 1e-6  # of a tick: a time this near to a tick is on it


def first_tick(time: float, step: float) -> int:
    """The first that is not before `time`."""
    return ceil(time / step - _SLACK)


class Schedule:
    """The first tick at or after each multiple of a period, counted from the tick `origin`. Without a period, never."""

    def __init__(self, period: float | None, step: float, origin: int = 0) -> None:
        self._origin = origin
        self._period = max(period, step) if period else None
        self._step = step

    def periods_done(self, ticks: Any) -> Any:
        """For a tick, or an array of them."""
        return (ticks - self._origin + _SLACK) * self._step / (self._period or inf) // 1

    def after(self, tick: int) -> float:
        if self._period is None:
            return inf
        return self._origin + first_tick((self.periods_done(tick) + 1) * self._period, self._step)
