"""Bidomain by backward Euler and Newton's method. implicit_system.py has the equations."""

import numpy as np

from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.newton import Newton
from gpu_bddc.physics.scheme import PerStep
from gpu_bddc.substructure import SubdomainMatrix

from ..demands import Demands
from ..tissue import Tissue
from .implicit_system import ImplicitSystem

_NEGLIGIBLE = 1e-7  # mV: a change of v in one step that needs no iteration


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

        # A change of v leaves the residual M change / step.
        lumped_mass = tissue.sites.space.reduce(tissue.mass.sum(axis=1))
        self._floor = _NEGLIGIBLE * tissue.sites.space.norm(tissue.executor.array(lumped_mass))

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
        self._system.begin_step(time, step)
        if not self.with_states:
            with tissue.watch("membrane"):
                tissue.membrane.run("implicit", step, time)
        with tissue.watch("main solve"):
            tissue.solvers.newton_iterations += newton.solve(self._system.x, self._floor / step)
        self._system.publish()

    def restore(self, potentials: np.ndarray) -> None:
        self._system.restore(potentials)


class Decoupled(_Implicit):
    """The states move first, at the old v. The nonlinear system is then for (u_i, u_e)."""

    demands = Demands(fields=2, bytes_per_node=10_000, cell_tasks=("current", "implicit"))
    with_states = False


class Monolithic(_Implicit):
    """The nonlinear system is for (u_i, u_e) and the states together."""

    demands = Demands(fields=3, bytes_per_node=20_000, cell_tasks=("jacobian",))
    with_states = True
