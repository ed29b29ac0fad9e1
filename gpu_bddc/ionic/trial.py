"""Whether a time scheme is accurate enough for a cell model: single cells, against the plain scheme at a finer step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .cell_code import LEAST_REST_IN_MILLIVOLTS
from .lone_cells import NO_CURRENT, Beat, Integrator, PlainSteps, Rhythm, States, beat, find_rhythm
from .population import Population
from .single_cell import Pulse

TOLERATED = 0.02  # of the APD90 or the cycle length

_FINER = 10  # times; a first-order error then shows to nine tenths
_FINEST_STEP = 5e-4  # ms, at which a beat of a large model takes about a second
_STEP_TO_FIND_A_RHYTHM = 0.01  # ms, at least
_SETTLING = 30  # ms, in which v finds the rest that the parameters give it
_PULSES = (Pulse(_SETTLING, 1, 52), Pulse(_SETTLING, 1, 0.4))  # for a v in mV, and for one that spans about 0 to 1
_FIRED = 1.5  # times the rise that the pulse alone would give
_ACTION_POTENTIAL = 100  # mV
_MOST_TRAVEL = 2  # times that at the finer step; an unstable v zigzags, and its APD may still be right
_LEAST_RANGE = 1e-12  # of a state that the trial has left at 0, or the like


@dataclass(frozen=True)
class Finding:
    """The largest relative error among some cells, which is infinite if they gave no figure, and a clause about it."""

    error: float
    clause: str


class Reference:
    """The cells at a fine step. They are on the host, have one task, and start from `states`.

    ranges   (states,)   of each state, in the cell that moves it the most
    pulse                the first of the usual ones that makes a cell fire, if any does
    fires    (cells,)    whether it makes this one fire, which does not do so by itself
    """

    def __init__(
        self,
        cells: Population,
        states: States,
        step: float,
        millivolt: float | None = None,
        steady_currents: Sequence[Pulse] = (),
    ) -> None:
        """Rhythms are looked for only if a `millivolt` is given: without a current, and under each of these."""
        self._name = cells.model.name
        self._step = step
        self._fine = PlainSteps(cells, states, max(step / _FINER, min(_FINEST_STEP, step)))

        self._rhythms: list[tuple[Rhythm, np.ndarray]] = []
        waits = np.ones(cells.size, bool)
        coarse = PlainSteps(cells, states, max(step / 2, _STEP_TO_FIND_A_RHYTHM))
        for current in [NO_CURRENT, *steady_currents]:
            if millivolt is None or not (rhythm := find_rhythm(coarse, millivolt, current)):
                continue
            # Richardson's extrapolation, since a rhythm can magnify even the fine step's error.
            cycles = rhythm.cycle_lengths(self._fine)
            cycles += np.nan_to_num(cycles - rhythm.cycle_lengths(PlainSteps(cells, states, 2 * self._fine.step)))
            self._rhythms += [(rhythm, cycles)] * bool(np.isfinite(cycles).any())
            if not current.amplitude:
                waits = np.isnan(cycles)

        self.pulse, self._beat = self._first_beat(waits)
        self.fires = np.isfinite(self._beat.apd)
        with np.errstate(invalid="ignore"):  # a cell may have blown up
            ranges = np.nan_to_num(self._fine.highest - self._fine.lowest, nan=0, posinf=0, neginf=0).max(axis=1)
        self.ranges = np.where(ranges > _LEAST_RANGE * np.abs(cells.states).max(axis=1), ranges, 1.0)

    def _first_beat(self, waits: np.ndarray) -> tuple[Pulse, Beat]:
        for pulse in _PULSES:
            least_rise = np.where(waits, _FIRED * pulse.amplitude * pulse.duration, np.inf)
            found = beat(self._fine, pulse, least_rise)
            if np.isfinite(found.apd).any():
                break
        return pulse, found

    @property
    def beat_trials(self) -> Sequence[Callable[[Integrator], Finding]]:
        return [self._try_beat] * bool(self.fires.any())

    @property
    def rhythm_trials(self) -> Sequence[Callable[[Integrator], Finding]]:
        return [partial(self._try_rhythm, *each) for each in self._rhythms]

    def _try_beat(self, integrator: Integrator) -> Finding:
        found = beat(integrator, self.pulse, np.where(self.fires, 0, np.inf))
        finding = self._compared(found.apd, self._beat.apd, "APD90", found.blew_up, f"at {self._fine.step:g} ms")
        if finding.error <= TOLERATED and (self.fires & (found.travel > _MOST_TRAVEL * self._beat.travel)).any():
            return Finding(np.inf, f"a single {self._name} cell oscillates at a step of {self._step:g} ms")
        return finding

    def _try_rhythm(self, rhythm: Rhythm, cycles: np.ndarray, integrator: Integrator) -> Finding:
        found = rhythm.cycle_lengths(integrator)
        finding = self._compared(found, cycles, "cycle length", np.zeros(len(found), bool), "at a vanishing step")
        amplitude = rhythm.current.amplitude
        return Finding(finding.error, f"under a steady {amplitude:.3g} A/F " * bool(amplitude) + finding.clause)

    def _compared(self, found: np.ndarray, expected: np.ndarray, what: str, blew_up: np.ndarray, when: str) -> Finding:
        errors = np.where(np.isfinite(expected), np.nan_to_num(np.abs(found / expected - 1), nan=np.inf), 0)
        worst = int(errors.argmax())
        does = f"has {'an' if what[0] == 'A' else 'a'} {what} of {found[worst]:.4g} ms"
        if np.isnan(found[worst]):
            does = "blows up" if blew_up[worst] else "has no whole action potential"
        at_fine_step = f"{when} its {what} is {expected[worst]:.4g} ms"
        return Finding(
            errors[worst], f"a single {self._name} cell {does} at a step of {self._step:g} ms; {at_fine_step}"
        )


def try_step(cells: Population, states: States, step: float, reference: Callable[[], Reference]) -> str | None:
    """What is wrong with the step for the cells' own task, if anything. A short step needs no `reference`."""
    if step < 2 * _FINEST_STEP:
        return None
    findings = [trial(PlainSteps(cells, states, step)) for trial in reference().beat_trials]
    return next((f"{each.clause}: shorten time.step" for each in findings if each.error > TOLERATED), None)


def millivolt(cells: Population, states: States, step: float) -> float:
    """What a mV is in the unit of their v: 1, or a hundredth of the action potential if v spans only about 0 to 1."""
    if np.abs(states["v"]).max() >= LEAST_REST_IN_MILLIVOLTS:
        return 1.0
    weak = _PULSES[-1]
    found = beat(PlainSteps(cells, states, step), weak, least_rise=_FIRED * weak.amplitude * weak.duration)
    heights = found.height[np.isfinite(found.apd)]
    return float(heights.min(initial=_ACTION_POTENTIAL)) / _ACTION_POTENTIAL
