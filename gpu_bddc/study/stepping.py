"""The clock: whole ticks, so that no round-off moves an event, and steps of a few fixed sizes."""

from ..physics.model import Model
from .stimuli import first_tick


class Schedule:
    """The first tick at or after each multiple of a period."""

    def __init__(self, period: float | None, step: float) -> None:
        self._period, self._step = period and max(period, step), step

    def after(self, tick: int) -> float:
        if not self._period:
            return float("inf")
        return first_tick((int((tick + 1e-6) * self._step / self._period) + 1) * self._period, self._step)


class StepSizes:
    """1, 4 or 16 ticks: the longest step in which v, at its present rate, changes nowhere by more than `max_change`."""

    def __init__(self, model: Model) -> None:
        self._model, table = model, model.case.time
        self._sizes = [n for n in (16, 4) if table.adaptive and n * table.step <= table.max_step * (1 + 1e-9)]
        self._before, self._change = model.sites.space.zeros() if self._sizes else None, model.executor.zeros(1)
        self.allowed = 1

    def choose(self, room: float) -> int:
        """`room` is the number of ticks to the next event."""
        if self._sizes:
            self._model.executor.copy(self._model.membrane.v, self._before)
        return next((size for size in self._sizes if size <= min(room, self.allowed)), 1)

    def observe(self, ticks: int) -> None:
        if self._sizes:
            model = self._model
            model.executor.kernels.max_distance(model.membrane.v, self._before, self._change)
            per_tick = model.comm.max(float(model.executor.to_host(self._change)[0])) / ticks
            self.allowed = int(min(model.case.time.max_change / max(per_tick, 1e-30), 4 * max(ticks, self.allowed), 16))
