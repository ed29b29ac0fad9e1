"""The stepper of a scheme in which all sites take the same steps."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ..linalg.krylov import KrylovSolver
from .amplifier import Amplifier
from .model import Model
from .step_sizes import StepSizes
from .stepper import Forcing, Limits, Stepper


class Scheme(Protocol):
    """It has a model, and moves all of it by one step. Methods are collective."""

    @property
    def solver(self) -> KrylovSolver:
        """Of the main system, at the case's step."""

    def advance(self, time: float, step: float) -> None:
        """Bring the model's v, states and u_e from `time` to time + step."""

    def restore(self, potentials: np.ndarray) -> None:
        """Go on from these `potentials` of the model, after its membrane has been written to."""


class WholeSteps(Stepper):
    """Its steps are one tick long, or with `time.adaptive` as long as `StepSizes` allows."""

    def __init__(self, model: Model, scheme: Scheme) -> None:
        super().__init__(model)
        self.scheme = scheme
        self._amplifier = Amplifier(model)
        self._sizes = StepSizes(model, model.case.time.longer_steps, model.case.time.max_change)

    def begin(self, *arguments: Any, **counts: Any) -> None:
        super().begin(*arguments, **counts)
        self._amplifier.forget()

    def describe(self) -> dict[str, Any]:
        return self.model.solvers.describe(self.scheme.solver)

    def advance(self, limits: Limits, forcing: Forcing, between: Callable[[int], None]) -> None:
        model = self.model
        room = 1 if forcing.is_on else min(*limits, forcing.next_change) - self.tick
        ticks = self._sizes.choose(min(room, self.allowed))
        step = ticks * self.tick_length
        with self._amplifier.holding(forcing.clamp):
            self.scheme.advance(self.time, step)

        with model.watch("probes and maps"):
            self.allowed = self._sizes.observe(ticks, self.allowed)
            if forcing.clamp:  # v stands still, but may leap once it is free
                self.allowed = 1
            for detector in self._detectors:
                arguments = detector.arguments(step, forcing.is_on)
                model.executor.kernels.track_crossings(model.membrane.v, self.time, step, *arguments)
        self.tick += ticks
        self.steps += 1
        self._cell_steps += 1

    def restore(self, potentials: np.ndarray) -> None:
        self.scheme.restore(potentials)

    def synchronise(self) -> None:
        """Nothing lags."""

    def collect_crossings(self) -> None:
        """They are in the rows already."""
