"""The case's `stop`: a run ends early once no pulse is to come, and nothing has crossed a level for some time."""

from ..physics.model import Model
from .crossings import BEATS, Crossings


class StopWhenQuiet:
    def __init__(self, model: Model, crossings: Crossings) -> None:
        self._model = model
        case = model.case
        stop = case.stop
        assert stop is not None
        self._crossings = crossings
        self._step = case.time.step
        self._quiet_for = stop.quiet_for
        self._watched = BEATS if stop.crossing is None else str(list(case.output.crossings).index(stop.crossing))
        last_pulse = max((stimulus.last_start(case.time.end) for stimulus in case.stimulus), default=0.0)
        if case.purkinje:
            pulses = case.purkinje.pulses
            last_pulse = float(pulses[pulses <= case.time.end].max(initial=last_pulse))
        self._not_before = last_pulse if stop.not_before is None else stop.not_before

    def holds(self, time: float, first_tick: int) -> bool:
        """For a run that began or was changed at that tick, with its crossings just collected. Collective."""
        since = max(self._crossings.latest(self._watched), self._not_before, first_tick * self._step)
        if (purkinje := self._model.purkinje) and self._model.comm.any(
            not purkinje.is_quiet_since(time - self._quiet_for)
        ):
            return False
        return time - since >= self._quiet_for
