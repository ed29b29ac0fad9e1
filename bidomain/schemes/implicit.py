"""Bidomain by backward Euler and Newton's method. implicit_system.py has the equations."""

import logging

import numpy as np

from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.newton import Newton, Stall
from gpu_bddc.physics.scheme import PerStep
from gpu_bddc.substructure import SubdomainMatrix

from ..demands import Demands
from ..tissue import Tissue
from .implicit_system import ImplicitSystem

log = logging.getLogger("gpu_bddc")

_NEGLIGIBLE = 1e-7  # mV: a change of v in one step that needs no iteration
_MOST_HALVINGS = 4


class _Implicit:
    with_states: bool  # among the unknowns of the nonlinear system

    @classmethod
    def main_matrix(cls, tissue: Tissue, step: float) -> SubdomainMatrix:
        """The Jacobian at the initial state."""
        system = ImplicitSystem(tissue, cls.with_states)
        system.linearise(step)
        return system.jacobian_matrix()

    def __init__(self, tissue: Tissue) -> None:
        self._tissue = tissue
        self._system = ImplicitSystem(tissue, self.with_states)
        self._x_before = self._system.space.zeros()
        self._has_halved = False

        # A change of v leaves the residual M change / step.
        self._floor = _NEGLIGIBLE * tissue.sites.space.norm(tissue.lumped_mass)

        self._newtons = PerStep(tissue.watch, self._new_newton)
        self._first_newton = self._newtons[tissue.case.time.step]

    @property
    def solver(self) -> KrylovSolver:
        """Newton replaces it whenever it renews the preconditioner."""
        return self._first_newton.solver

    def _new_newton(self, step: float) -> Newton:
        self._system.linearise(step)
        return self._tissue.solvers.newton(self._system, self._system.symmetric)

    def advance(self, time: float, step: float) -> None:
        tissue = self._tissue
        newton = self._newtons[step]
        if not self.with_states:
            with tissue.watch("membrane"):
                tissue.membrane.run("implicit", step, time)
        with tissue.watch("main solve"):
            self._solve(newton, time, step, _MOST_HALVINGS)
        self._system.publish()

    def _solve(self, newton: Newton, time: float, step: float, halvings_left: int) -> None:
        """Where a rate jumps, as Luo and Rudy's do at -40 mV, a step may have no solution. Its halves end elsewhere."""
        system = self._system
        executor = self._tissue.executor
        executor.copy(system.x, self._x_before)
        system.begin_step(time, step)
        try:
            self._tissue.solvers.newton_iterations += newton.solve(system.x, self._floor / step)
        except Stall:
            if not halvings_left:
                raise
            self._tissue.solvers.newton_iterations += len(newton.residuals) - 1
            self._warn_of_halving(time)
            executor.copy(self._x_before, system.x)
            system.linearise(step / 2)
            for start in (time, time + step / 2):
                self._solve(newton, start, step / 2, halvings_left - 1)

    def _warn_of_halving(self, time: float) -> None:
        if not self._has_halved:
            self._has_halved = True
            log.warning(
                "Newton's method stalled in the step from %g ms, as it does where a cell model's rates jump; "
                "this step and any like it are taken in halves",
                time,
            )

    def restore(self, potentials: np.ndarray) -> None:
        self._system.restore(potentials)


class Decoupled(_Implicit):
    """The states move first, at the old v. The nonlinear system is then for (u_i, u_e)."""

    demands = Demands(fields=2, bytes_per_node=8000, cell_tasks=("current", "implicit"))
    with_states = False


class Monolithic(_Implicit):
    """The nonlinear system is for (u_i, u_e) and the states together."""

    demands = Demands(fields=3, bytes_per_node=20_000, cell_tasks=("jacobian",))
    with_states = True
