"""A simulation's detectors of crossings. Kernels keep their rows, and now and then the host collects their lists."""

import logging
from dataclasses import dataclass
from math import inf

import numpy as np

from ..case.output import Crossing
from ..linalg.crossings import (
    BEFORE,
    CALM_RATE,
    COUNT,
    MOST_LISTED,
    PEAK,
    RECOVERING,
    REST,
    STILL,
    TIMES,
    Detector,
    rows_at_start,
)
from ..physics.model import Field, Model
from ..physics.stepper import Forcing
from .clock import first_tick

log = logging.getLogger("gpu_bddc")

BEATS = "beats"
CARRIED_OVER = [REST, CALM_RATE, PEAK]
"""The rows that say where in its beat a site is, which a run from a saved state needs for its first APD."""

_THRESHOLD_ABOVE_REST = 50  # mV: about half way up an upstroke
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
    """What one detector has found. For beats, which have no `crossing`, each time has the `recovery` that followed.

    A rise begins a beat only if the last one has ended. `latest` counts every rise, since the tissue is not quiet.
    """

    detector: Detector
    crossing: Crossing | None
    counts: np.ndarray  # (sites,)
    found: Layers
    recovery: Layers
    is_in_a_beat: np.ndarray  # (sites,)
    has_wavered: np.ndarray  # (sites,)
    latest: float = -inf  # on this rank

    def add(self, sites: np.ndarray, signed_times: np.ndarray) -> None:
        """The next crossing of each of these sites (n,)."""
        times = np.abs(signed_times)
        is_down = np.signbit(signed_times)
        crossing = self.crossing
        if crossing is None:
            ends_a_beat = is_down & (self.counts[sites] > 0)  # one may have begun before beats were listed
            self.recovery.put(self.counts[sites[ends_a_beat]] - 1, sites[ends_a_beat], times[ends_a_beat])
            is_wanted = ~is_down
        else:
            is_wanted = (is_down == (crossing.direction == "down")) & (times >= crossing.after)
        self.latest = max(self.latest, times[is_wanted].max(initial=-inf))

        if crossing is None:
            self.has_wavered[sites] |= is_wanted & self.is_in_a_beat[sites]
            is_wanted &= ~self.is_in_a_beat[sites]
            self.is_in_a_beat[sites] = ~is_down
        elif crossing.first_only:
            is_wanted &= self.counts[sites] == 0
        self.found.put(self.counts[sites[is_wanted]], sites[is_wanted], times[is_wanted])
        self.counts[sites[is_wanted]] += 1

    def restore(self, found: np.ndarray, recovery: np.ndarray, latest: float) -> None:
        """From two tables (depth, sites)."""
        if self.crossing is None:
            found, recovery = _without_wavers(found, recovery)
            self.is_in_a_beat[:] = (np.isfinite(found) & np.isnan(recovery)).any(axis=0)
        self.counts[:] = np.isfinite(found).sum(axis=0)
        depth = self.counts.max(initial=0)
        self.found.times = list(found[:depth])
        self.recovery.times = list(recovery[:depth])
        self.latest = latest


class Crossings:
    """The first of the `detectors` finds beats, and so the maps. The others are the case's `output.crossings`.

    `histories` has what they list: BEATS if the case needs those, and the others by number. Methods are collective.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        case = model.case
        chosen = case.output.activation_threshold
        self.threshold = model.membrane.rest + _THRESHOLD_ABOVE_REST if chosen is None else chosen
        self._interval = max(1, first_tick(_COLLECTING, case.time.step) // case.time.most_ticks) * case.time.most_ticks

    def begin(self, phases: np.ndarray | None) -> None:
        """From the model's v. A saved state has `phases` (sites, CARRIED_OVER), with NaN for what it does not know."""
        model = self._model
        output = model.case.output
        v = model.executor.to_host(model.membrane.v)
        lists_beats = output.beats or bool(model.case.stop and model.case.stop.crossing is None)
        rows = rows_at_start(v, self.threshold, lists_beats)
        if phases is not None:
            rows[CARRIED_OVER] = np.where(np.isnan(phases.T), rows[CARRIED_OVER], phases.T)

        self.detectors = [Detector(self.threshold, output.repolarisation, model.executor.adopt(rows))]
        self.histories = {BEATS: _new_history(self.detectors[0], None)} if lists_beats else {}
        for number, crossing in enumerate(output.crossings.values()):
            rows = rows_at_start(v, crossing.threshold, lists=True)
            self.detectors.append(Detector(crossing.threshold, 0.0, model.executor.adopt(rows)))
            self.histories[str(number)] = _new_history(self.detectors[-1], crossing)

        self.lowest_at_start = [v[sites].min(initial=np.inf) for sites in model.membrane.sites]
        self._collected = 0
        self._has_stepped = False
        self._has_lost_some = False

    def rows(self) -> np.ndarray:
        """(COUNT, sites) of the first detector, to be read on the host. The others need only their v, the same."""
        return self._model.executor.hand_back(self.detectors[0].rows[:COUNT])

    def restore(self, rows: np.ndarray) -> None:
        self._has_stepped = True
        self.detectors[0].rows[:COUNT] = self._model.executor.array(rows)
        for detector in self.detectors[1:]:
            detector.rows[BEFORE] = self.detectors[0].rows[BEFORE]

    def notice(self, forcing: Forcing) -> None:
        """Before each step. Sites under a first pulse have never been calm, so their slow rise is no drift."""
        if forcing.is_on and not self._has_stepped:
            model = self._model
            stimulus = model.sites.space.zeros()
            model.membrane.read("stimulus", stimulus)
            calm_rate = self.detectors[0].rows[CALM_RATE]
            model.executor.xp.copyto(calm_rate, STILL, where=(stimulus != 0) & (calm_rate != RECOVERING))
        self._has_stepped = True

    def are_due(self, tick: int) -> bool:
        return bool(self.histories) and tick // self._interval > self._collected // self._interval

    def collect(self, tick: int) -> None:
        """From the detectors' lists, which then have room again."""
        self._collected = tick
        executor = self._model.executor
        for history in self.histories.values():
            rows = history.detector.rows
            counts = executor.to_host(rows[COUNT]).copy()
            for number in range(min(int(counts.max(initial=0)), MOST_LISTED)):
                sites = np.flatnonzero(counts > number)
                history.add(sites, executor.to_host(rows[TIMES + number])[sites])
            rows[COUNT].fill(0.0)

            wants_more = history.counts == 0 if history.crossing and history.crossing.first_only else True
            self._has_lost_some |= bool((wants_more & (counts > MOST_LISTED)).any())

    def latest(self, name: str) -> float:
        """The time of the last crossing in that history."""
        return self._model.comm.max(self.histories[name].latest)

    def warn_of_lost_crossings(self) -> None:
        if self._model.comm.any(self._has_lost_some):
            message = "v crossed a threshold over %d times within %g ms, and the further crossings are not listed"
            log.warning(message, MOST_LISTED, self._interval * self._model.case.time.step)
        if not self._model.case.output.beats:
            return
        if count := self._model.comm.sum(int((self.histories[BEATS].has_wavered & self._model.surface.owned).sum())):
            log.warning(
                "at %d points v rose through the threshold again before it had repolarised, which begins no beat. "
                "To count such rises, lower output.repolarisation or use output.crossings",
                count,
            )

    def depth(self, history: History) -> int:
        return self._model.comm.max(len(history.found.times))

    def beats(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The activation and the repolarisation (sites,) of each, if the case asks for them."""
        if not self._model.case.output.beats:
            return []
        history = self.histories[BEATS]
        depth = self.depth(history)
        return list(zip(history.found.table(depth), history.recovery.table(depth)))

    def listed(self) -> dict[str, Field]:
        """The times (sites, the most of any site) of each of the case's crossings, by its number."""
        surface = self._model.surface
        return {
            name: surface.field(history.found.table(max(self.depth(history), 1)).T)
            for name, history in self.histories.items()
            if history.crossing
        }


def _without_wavers(found: np.ndarray, recovery: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Older checkpoints have every rise as a beat. Both are (depth, sites), and sorting puts NaN last."""
    found = found.copy()
    found[1:][np.isnan(recovery[:-1])] = np.nan
    return np.sort(found, axis=0), np.sort(recovery, axis=0)


def _new_history(detector: Detector, crossing: Crossing | None) -> History:
    sites = detector.rows.shape[1]
    return History(
        detector, crossing, np.zeros(sites, np.int32), Layers(sites), Layers(sites), *np.zeros((2, sites), bool)
    )
