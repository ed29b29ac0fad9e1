"""The set-up's trials of a case's cells, under the scheme that the run will use. They run on one rank's CPU."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ..case.schema import USUAL_ACCURACY, TimeTable
from ..ionic.implicit_fronts import SHORTEST_TRIED_STEP, try_implicit_front
from ..ionic.lone_cells import Integrator, States
from ..ionic.membrane import Membrane
from ..ionic.plane_wave import TypicalCell
from ..ionic.population import Population
from ..ionic.precision_trial import against_mixed_precision
from ..ionic.single_cell import Pulse
from ..ionic.trial import TOLERATED, Finding, Reference, millivolt, try_step
from ..linalg import CpuExecutor, ReferenceExecutor
from ..linalg.comm import SERIAL
from ..linalg.space import Space
from ..remembered import remembered

log = logging.getLogger("gpu_bddc")

_GOAL = 0.004  # of a duration or a speed at the usual accuracy, which leaves a margin to 1% for other beats
_GOAL_OF_A_RHYTHM = 0.002  # whose errors add up from cycle to cycle, and differ after a stimulus
_LEAST_GAIN = 0.3  # of the goal. An accuracy that gains less is not what limits the error.
_MOST_TIGHTENINGS = 4  # each by a factor of 4, which halves the long steps


@dataclass(frozen=True)
class Sample:
    """A typical cell of each material with one model. `values` (cells,) has their states and their parameters."""

    cells: Population
    values: States
    millivolt: float

    @property
    def states(self) -> States:
        return {name: self.values[name] for name in self.cells.model.initial}

    def typical(self, number: int, of_the_run: Population | None = None) -> TypicalCell:
        values = {name: float(each[number]) for name, each in self.values.items()}
        return TypicalCell(self.cells, values, self.millivolt, of_the_run or self.cells)

    def membrane(self, chosen: np.ndarray, places: np.ndarray, accuracy: float) -> Membrane:
        """With the cells of these numbers (sites,), at these places (sites,) along x."""
        executor = self.cells.executor
        cells = self.cells.sample(executor, len(chosen), {name: each[chosen] for name, each in self.values.items()})
        sites = np.arange(len(chosen))
        points = np.outer(places, [1.0, 0.0, 0.0])
        return Membrane(Space(executor, SERIAL, sites), points, [(cells, sites)], 0.0, self.millivolt, accuracy)


@dataclass(frozen=True)
class Trial:
    """`run` and `remedy` take an accuracy. A larger error than the `tolerated` one, at any accuracy, gets a warning."""

    run: Callable[[float], Finding]
    tolerated: float = TOLERATED
    remedy: Callable[[float], str] = lambda accuracy: "shorten time.step"
    goal: float = _GOAL


MultirateTrials = Callable[[Sample, Reference, TimeTable], list[Trial]]
"""Its `repr` says all that its trials depend on, beside their arguments."""

Notes = list[tuple[int, str]]  # for the log, with their levels


def reference_trials(reference: Reference, integrator: Callable[[float], Integrator]) -> list[Trial]:
    """Those of single cells. The function gives a new integrator for an accuracy."""

    def run(trial: Callable[[Integrator], Finding], accuracy: float) -> Finding:
        return trial(integrator(accuracy))

    of_beats = [Trial(partial(run, trial)) for trial in reference.beat_trials]
    return of_beats + [Trial(partial(run, trial), goal=_GOAL_OF_A_RHYTHM) for trial in reference.rhythm_trials]


@dataclass(frozen=True)
class Verdict:
    millivolt: float
    accuracy: float  # mV
    ranges: np.ndarray  # (states,)
    is_mixed: bool = False


def try_cells(
    cells: Population,
    values: States,
    of_the_run: Population,
    table: TimeTable,
    trials_of: MultirateTrials,
    steady_currents: Sequence[Pulse],
) -> Verdict:
    """Warns of a step that is too long, and finds the accuracy that `multirate` needs for these cells on the host."""
    assert isinstance(cells.executor, CpuExecutor)
    states = {name: values[name] for name in cells.model.initial}
    sample = Sample(cells, values, millivolt(cells, states, table.step))
    name = cells.model.name
    if not table.is_multirate:
        fine_steps = cache(partial(Reference, cells, states, table.step))
        if complaint := try_step(cells, states, table.step, fine_steps):
            log.warning("%s", complaint)
        if table.is_nonlinear and table.step >= SHORTEST_TRIED_STEP:
            on_host = of_the_run.sample(cells.executor, cells.size, values)
            if complaint := try_implicit_front(on_host, values, table.step, fine_steps(), sample.millivolt):
                log.warning("%s", complaint)
        if table.longer_steps and cells.changes_with_time(table.step, table.end):
            log.warning("%s depends on time, and a longer step may miss a change: turn time.adaptive off", name)
        return Verdict(sample.millivolt, table.accuracy, cells.ranges)

    is_timed = table.most_ticks > 1 and cells.changes_with_time(table.step, table.end)
    if isinstance(of_the_run.executor, ReferenceExecutor):  # which computes exactly
        table = table.model_copy(update={"precision": "float64"})
    of_cells = [name, cells.model.states, repr([each.exact for each in cells.programs.values()]), list(values.items())]
    of_scheme = [table.model_dump(exclude={"end", "mass"}), is_timed, trials_of, steady_currents]
    accuracy, ranges, cells.is_mixed, notes = remembered(
        ["multirate", of_cells, of_scheme], partial(_try_multirate, sample, table, trials_of, steady_currents, is_timed)
    )
    for level, note in notes:
        log.log(level, "%s", note)
    cells.ranges = np.array(ranges)
    return Verdict(sample.millivolt, accuracy, cells.ranges, cells.is_mixed)


def _try_multirate(
    sample: Sample, table: TimeTable, trials_of: MultirateTrials, steady_currents: Sequence[Pulse], is_timed: bool
) -> tuple[float, list[float], bool, Notes]:
    """The accuracy, the states' ranges, and whether the cells take mixed precision."""
    cells = sample.cells
    name = cells.model.name
    reference = Reference(cells, sample.states, table.step, sample.millivolt, steady_currents)
    cells.ranges = reference.ranges

    notes: Notes = []
    if table.precision == "auto":
        reason = against_mixed_precision(cells, sample.values)
        cells.is_mixed = not reason
        notes.append((logging.INFO, f"{name} takes {f'float64, since {reason}' if reason else 'mixed precision'}"))

    accuracy = table.accuracy
    if is_timed:  # no state gives notice of what the clock will switch on
        accuracy = table.accuracy_without_long_steps
        note = f"time.accuracy is tightened to {accuracy:.3g} mV, for no long steps, since {name} depends on time"
        notes.append((logging.INFO, note))
    for trial in trials_of(sample, reference, table):
        accuracy = _tightened(trial, accuracy, trial.goal * max(table.accuracy / USUAL_ACCURACY, 1), notes)
    return accuracy, reference.ranges.tolist(), cells.is_mixed, notes


def _tightened(trial: Trial, given: float, goal: float, notes: Notes) -> float:
    """The accuracy is tightened only as far as that helps. The rest of the error is the step's."""
    first = best = trial.run(given)
    accuracy = given
    for power in range(1, _MOST_TIGHTENINGS + 1):
        if best.error <= goal:
            break
        tighter = trial.run(given / 4**power)
        if tighter.error < best.error - _LEAST_GAIN * goal:
            best, accuracy = tighter, given / 4**power
        elif np.isfinite(best.error):
            break

    if accuracy < given:
        note = f"time.accuracy is tightened from {given:g} to {accuracy:.3g} mV, since with long steps {first.clause}"
        notes.append((logging.INFO, note))
    if best.error > max(trial.tolerated, goal):
        notes.append((logging.WARNING, f"{best.clause}: {trial.remedy(accuracy)}"))
    return accuracy
