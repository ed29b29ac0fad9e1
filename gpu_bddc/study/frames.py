"""The ticks at which fields are saved."""

from ..case.limits import FRAMES
from ..case.schema import Case
from ..errors import InputError
from ..linalg.indexing import round_up_divide
from ..simulation.clock import Schedule, first_tick

_DEFAULT_FRAMES = 20


class Frames:
    """With `output.every` they count from 0 ms, so that a run from a saved state has the unbroken run's.

    Without, they count from the tick `first`, keep the period (ms) that the run `had`, and one more closes it.
    """

    def __init__(self, case: Case, first: int = 0, had: float | None = None) -> None:
        step = case.time.step
        self._end = first_tick(case.time.end, step)
        self._closes = case.output.every is None

        default = had or step * round_up_divide(self._end - first, _DEFAULT_FRAMES)
        self.period = default if case.output.every is None else case.output.every
        self._schedule = Schedule(self.period, step, first if self._closes else 0)
        if self.period and case.time.end / max(self.period, step) > FRAMES:
            raise InputError(f"frames {self.period:g} ms apart would pass the limit of {FRAMES:,}: set output.every")

    def after(self, tick: int) -> float:
        next_regular = self._schedule.after(tick)
        return min(next_regular, self._end) if self._closes and tick < self._end else next_regular

    def closes_early_at(self, tick: int) -> bool:
        """Whether this tick has a frame only because it is the end."""
        return self._closes and 0 < tick == self._end and self._schedule.after(tick - 1) != tick
