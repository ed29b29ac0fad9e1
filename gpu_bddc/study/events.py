"""Every crossing of a level, and every beat. Kernels note them, and now and then the host collects them."""

import logging
from dataclasses import dataclass
from math import inf

import numpy as np

from ..case.output import Crossing
from ..linalg.backend import Array
from ..linalg.events import COUNT, MOST_EVENTS, TIMES, Detector, rows_at_start
from ..physics.model import Field, Model
from .clock import first_tick

log = logging.getLogger("gpu_bddc")

_COLLECTING = 5.0  # ms apart. A beat crosses a level twice in that time at most, and the kernels have room for four.


class Layers:
    """times[k] (sites,) has each site's k-th time, or NaN."""

    def __init__(self, sites: int) -> None:
        self._sites = sites
        self.times: list[np.ndarray] = []

    def put(self, layers: np.ndarray, sites: np.ndarray, times: np.ndarray) -> None:
        """All three are (n,)."""
        self.times += [np.full(self._sites, np.nan) for _ in range(len(self.times), layers.max(initial=-1) + 1)]
        for layer in np.unique(layers):
            in_layer = layers == layer
            self.times[layer][sites[in_layer]] = times[in_layer]

    def table(self, depth: int) -> np.ndarray:
        """(depth, sites)."""
        return np.array(self.times + [np.full(self._sites, np.nan)] * (depth - len(self.times)))


@dataclass
class History:
    """What one detector has found. For beats, which have no `crossing`, each time has the `recovery` that followed."""

    detector: Detector
    crossing: Crossing | None
    counts: np.ndarray  # (sites,)
    found: Layers
    recovery: Layers
    latest: float = -inf  # on this rank

    def add(self, sites: np.ndarray, signed_times: np.ndarray) -> None:
        """The next event of each of these sites (n,)."""
        times = np.abs(signed_times)
        is_down = np.signbit(signed_times)
        crossing = self.crossing
        if crossing is None:
            self.recovery.put(self.counts[sites[is_down]] - 1, sites[is_down], times[is_down])
            is_wanted = ~is_down
        else:
            is_wanted = (is_down == (crossing.direction == "down")) & (times >= crossing.after)
        self.latest = max(self.latest, times[is_wanted].max(initial=-inf))

        if crossing and crossing.first_only:
            is_wanted &= self.counts[sites] == 0
        self.found.put(self.counts[sites[is_wanted]], sites[is_wanted], times[is_wanted])
        self.counts[sites[is_wanted]] += 1

    def restore(self, found: np.ndarray, recovery: np.ndarray, latest: float) -> None:
        """From two tables (depth, sites)."""
        self.counts[:] = np.isfinite(found).sum(axis=0)
        depth = self.counts.max(initial=0)
        self.found.times = list(found[:depth])
        self.recovery.times = list(recovery[:depth])
        self.latest = latest


class Events:
    """`histories` has `beats`, and the case's crossings by their numbers. All methods are collective."""

    def __init__(self, model: Model, activation_threshold: float) -> None:
        self._model = model
        case = model.case
        self.histories: dict[str, History] = {}
        if case.output.beats or (case.stop and case.stop.crossing is None):
            self.histories["beats"] = self._new_history(activation_threshold, case.output.repolarisation, None)
        for number, crossing in enumerate(case.output.crossings.values()):
            self.histories[str(number)] = self._new_history(crossing.threshold, 0.0, crossing)
        self.detectors = [history.detector for history in self.histories.values()]

        self._interval = max(1, first_tick(_COLLECTING, case.time.step) // case.time.most_ticks) * case.time.most_ticks
        self._collected = 0
        self._has_lost_some = False

    def _new_history(self, level: float, recovery: float, crossing: Crossing | None) -> History:
        sites = len(self._model.membrane.v)
        detector = Detector(level, recovery, self._fresh_rows())
        return History(detector, crossing, np.zeros(sites, np.int32), Layers(sites), Layers(sites))

    def _fresh_rows(self) -> Array:
        executor = self._model.executor
        return executor.array(rows_at_start(executor.to_host(self._model.membrane.v)))

    def restart(self, history: History, time: float) -> None:
        """With nothing known of what came before this time."""
        history.detector.rows[:] = self._fresh_rows()
        history.latest = time

    def note(self, time: float, step: float) -> None:
        """After the step from `time`, for a scheme that does not do so itself."""
        for detector in self.detectors:
            self._model.executor.kernels.note_events(self._model.membrane.v, time, step, *detector)

    def are_due(self, tick: int) -> bool:
        return bool(self.detectors) and tick // self._interval > self._collected // self._interval

    def collect(self, tick: int) -> None:
        """From the detectors' rows, which then have room again."""
        self._collected = tick
        executor = self._model.executor
        for history in self.histories.values():
            rows = history.detector.rows
            counts = executor.to_host(rows[COUNT])
            for number in range(min(int(counts.max(initial=0)), MOST_EVENTS)):
                sites = np.flatnonzero(counts > number)
                history.add(sites, executor.to_host(rows[TIMES + number])[sites])
            rows[COUNT].fill(0.0)

            wants_more = history.counts == 0 if history.crossing and history.crossing.first_only else True
            self._has_lost_some |= bool((wants_more & (counts > MOST_EVENTS)).any())

    def is_quiet(self, time: float, start: float) -> bool:
        """Whether the case's `stop` holds, in a run that began at `start`."""
        case = self._model.case
        if case.stop is None:
            return False
        name = "beats" if case.stop.crossing is None else str(list(case.output.crossings).index(case.stop.crossing))
        not_before = case.stop.not_before
        if not_before is None:
            not_before = max((stimulus.last_start(case.time.end) for stimulus in case.stimulus), default=0.0)
        since = max(self._model.comm.max(self.histories[name].latest), not_before, start)
        return time - since >= case.stop.quiet_for

    def warn_of_lost_events(self) -> None:
        if self._model.comm.any(self._has_lost_some):
            message = "v crossed a threshold over %d times within %g ms, and the further crossings are not listed"
            log.warning(message, MOST_EVENTS, self._interval * self._model.case.time.step)

    def depth(self, history: History) -> int:
        return self._model.comm.max(len(history.found.times))

    def beats(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The activation and the repolarisation (sites,) of each, if the case asks for them."""
        if not self._model.case.output.beats:
            return []
        history = self.histories["beats"]
        depth = self.depth(history)
        return list(zip(history.found.table(depth), history.recovery.table(depth)))

    def crossings(self) -> dict[str, Field]:
        """The times (sites, the most of any site) of each of the case's crossings, by its number."""
        surface = self._model.surface
        return {
            name: Field(surface.name, surface.numbers, history.found.table(max(self.depth(history), 1)).T)
            for name, history in self.histories.items()
            if history.crossing
        }
