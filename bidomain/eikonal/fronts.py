"""From a case's pulses to its beats, with one eikonal solve for each beat that is new. All is collective."""

import logging
from collections.abc import Callable, Iterator
from math import inf

import numpy as np

from gpu_bddc.case.eikonal import NO_CELLS
from gpu_bddc.case.schema import Case, Tissue
from gpu_bddc.errors import InputError
from gpu_bddc.fem.arrivals import Arrivals, Seeds
from gpu_bddc.physics.eikonal import Beat, Sources

from ..muscle import Muscle
from .places import Locator
from .sources import MOST_FACTORED, Electrodes, SourceFinder
from .speeds import CM_PER_MS, Speeds
from .trees import Trees

log = logging.getLogger("gpu_bddc")

_AT_ONCE = 1e-4  # ms
_DIGITS = 9  # of a time in ms, to which the pulses of two beats agree if those are alike
_MOST_DESCRIBED = 4  # materials

Lost = list[tuple[str, float]]
"""Pulses that started nothing, each with the name of its source."""


class Fronts:
    """`foot_times` is as for `Speeds`."""

    def __init__(self, muscle: Muscle, foot_times: Callable[[], np.ndarray]) -> None:
        self._muscle = muscle
        self._foot_times = foot_times
        case, kinds = muscle.case, muscle.materials.kinds
        with muscle.watch("eikonal set-up"):
            self.speeds = Speeds(muscle, foot_times)
            self._locator = Locator(muscle)
            self.trees = Trees(muscle, self._locator) if case.purkinje else None
            self._arrivals = Arrivals(muscle.sites.space, muscle.assembler)
            self._velocities: list[list[float] | None] = []
            self._measure(kinds)
            self._stimuli: tuple[str, SourceFinder, Electrodes] | None = None
            self._electrodes_of(case)
        self._describe(kinds)

    def _require_speeds(self, kinds: list[Tissue]) -> None:
        """Passive cells are a scar, unless the whole tissue has no others."""
        lack_speeds = any(kind.ionic_model == NO_CELLS and not (kind.velocity or kind.bath) for kind in kinds)
        if lack_speeds and self._muscle.case.tissue.ionic_model == NO_CELLS:
            raise InputError("the fronts need speeds: give tissue.velocity, or a tissue.ionic_model that carries one")
        if self.speeds.scars(kinds).all():
            raise InputError("no front can travel: all speeds or sigma_i are 0, or no cell carries one")

    def _describe(self, kinds: list[Tissue]) -> None:
        texts = []
        for number, (kind, is_scar) in enumerate(zip(kinds, self.speeds.scars(kinds))):
            speeds, origin = kind.velocity, "as given"
            if not is_scar and speeds is None:
                sigma = self._muscle.conduction.combined("monodomain", np.array(kind.sigma_i), np.array(kind.sigma_e))
                squares = sigma / (kind.surface_to_volume * kind.capacitance * self._foot_times()[number])
                speeds, origin = list(np.sqrt(squares) / CM_PER_MS), "as in a resolved cable"
            if speeds and not is_scar:
                texts.append(f"{', '.join(f'{each:.3g}' for each in speeds)} m/s {origin}")
        texts = list(dict.fromkeys(texts))
        log.info(
            "eikonal fronts at %s", "; ".join(texts[:_MOST_DESCRIBED] + ["and others"] * (len(texts) > _MOST_DESCRIBED))
        )

        case = self._muscle.case
        others = [
            name
            for name, region in case.named_regions.items()
            if not (region.velocity or region.bath)
            and (region.ionic_model == NO_CELLS or (region.sigma_i and any(region.sigma_i)))
        ]
        if case.tissue.velocity and (others := others + ["tissue.sigma_i_factor"] * bool(case.tissue.sigma_i_factor)):
            message = (
                "tissue.velocity holds whatever %s says of conduction, unless sigma_i is 0: give regions a velocity"
            )
            log.warning(message, " or ".join(others))

    def _measure(self, kinds: list[Tissue]) -> None:
        velocities = [kind.velocity for kind in kinds]
        if velocities != self._velocities:
            self._require_speeds(kinds)
            self._velocities = []
            metrics = self.speeds.metrics(kinds)
            self._arrivals.measure(metrics)
            self._finder = SourceFinder(self._muscle, self._locator, metrics)
            if self.trees:
                self.trees.measure(metrics, self._finder.conducts)
            self._velocities = velocities

    def _electrodes_of(self, case: Case) -> Electrodes:
        if not (self._stimuli and self._stimuli[:2] == (repr(case.stimulus), self._finder)):
            self._stimuli = repr(case.stimulus), self._finder, self._finder.of_stimuli(case)
        return self._stimuli[2]

    def beats(
        self, case: Case, given: Sources | None, refractory: Callable[[], np.ndarray], lost: Lost, end: float = inf
    ) -> Iterator[Beat]:
        """Of the pulses up to the `end`. There is at least one. `refractory` gives that period (sites,), in ms.

        Each source's next pulse takes part in a beat, if it is not too late. The pulses that then find all their sites
        refractory are added to `lost`, and the others wait for the next beat.
        """
        comm = self._muscle.comm
        self._measure(self._muscle.materials.kinds_in(case))
        electrodes = self._electrodes_of(case) if given is None else self._finder.of_given(given)
        names = [*electrodes.names, "the His bundle"]
        pulses = [*electrodes.pulses, np.sort(case.purkinje.pulses) if case.purkinje else np.zeros(0)]

        def least_of_each(of_entries: np.ndarray, of_his: float) -> np.ndarray:
            least = np.full(len(pulses), inf)
            np.minimum.at(least, electrodes.owners, np.where(electrodes.lags < inf, of_entries, inf))
            least[-1] = of_his
            return -comm.max_array(-least)

        acts = least_of_each(electrodes.lags, 0.0) < inf
        pulses = [each[(each <= end) & does] for each, does in zip(pulses, acts)]
        pattern, beat = None, None
        while beat is None or any(map(len, pulses)):
            starts = np.array([each[0] if len(each) else inf for each in pulses])
            first = starts.min() if starts.min() < inf else 0.0
            if beat is None or pattern != (starts - first).round(_DIGITS).tolist():
                pattern = (starts - first).round(_DIGITS).tolist()
                beat = self._solve(case, electrodes, starts - first)
            beat = beat._replace(start=float(first))

            times = first + beat.times[electrodes.sites]
            of_his = first + beat.tree_times[0] if self.trees else inf
            has_acted = starts <= -least_of_each(electrodes.lags.clip(max=1e300) - times, -of_his) + _AT_ONCE
            # One that has acted may also cover sites that have recovered, and then starts the next beat too.
            is_spent = has_acted & (starts <= least_of_each(times, of_his) + _AT_ONCE)
            pulses = [each[1:] if spent else each for each, spent in zip(pulses, is_spent)]
            if any(map(len, pulses)):
                periods = refractory()
                ready = least_of_each(times + periods[electrodes.sites], of_his + comm.max(periods.max(initial=0)))
                for name, each, until, has_fired in zip(names, pulses, ready, has_acted & ~is_spent):
                    lost += [(name, time) for time in each[each < until][int(has_fired) :]]
                pulses = [each[each >= until] for each, until in zip(pulses, ready)]
            yield beat

    def _solve(self, case: Case, electrodes: Electrodes, starts: np.ndarray) -> Beat:
        """`starts` has a time for each source, and last that of the His bundle."""
        sources = np.insert(electrodes.centres, 3, starts[:-1], axis=1)
        sources = sources[np.isfinite(sources).all(axis=1)]
        is_factored = case.eikonal.factored and 0 < len(sources) <= MOST_FACTORED
        seeds = Seeds(electrodes.sites, starts[electrodes.owners] + electrodes.lags)
        with self._muscle.watch("eikonal solve"):
            if trees := self.trees:
                trees.begin(case, starts[-1])
            there_and_back = case.eikonal.junction_delay + case.eikonal.retrograde_delay
            shortcut, window = (trees.shortcut, there_and_back) if trees else (None, inf)
            times = self._arrivals.solve(seeds, sources if is_factored else None, shortcut, window)
        last = self._muscle.comm.max(float(times.max(initial=0, where=times < inf)))
        return Beat(0.0, times, trees.times if trees else np.zeros(0), last, is_factored)


def warn_of_lost(lost: Lost) -> None:
    if lost:
        others = f", as do {len(lost) - 1} more" * (len(lost) > 1)
        log.warning(
            "the pulse of %s at %g ms finds its tissue still refractory, and starts no front%s", *lost[0], others
        )
