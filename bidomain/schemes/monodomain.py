"""Monodomain: (M / step + A_m) v = M v* / step, where A_m has the harmonic means of the conductivities."""

from functools import partial

import numpy as np

from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.physics.scheme import PerStep
from gpu_bddc.substructure import SubdomainMatrix

from ..demands import Demands
from ..tissue import Tissue


class Monodomain:
    demands = Demands(fields=0, bytes_per_node=1400)

    @staticmethod
    def main_matrix(tissue: Tissue, step: float) -> SubdomainMatrix:
        local = tissue.mass / step + tissue.stiffness("monodomain")
        return SubdomainMatrix(tissue.executor, tissue.comm, local, tissue.sites.nodes)

    def __init__(self, tissue: Tissue) -> None:
        self._tissue = tissue
        self._rhs = tissue.sites.space.zeros()
        self._solvers = PerStep(tissue.watch, self._new_solver)
        self.solver = self._solvers[tissue.case.time.step]

    def _new_solver(self, step: float) -> KrylovSolver:
        solver = self._tissue.parabolic_solver(self._tissue.stiffness("monodomain"), step)
        solver.add_logger(self._tissue.solvers.log)
        return solver

    def advance(self, time: float, step: float) -> None:
        tissue = self._tissue
        tissue.membrane.as_graph(step, partial(self._set_right_hand_side, step), time)
        with tissue.watch("main solve"):
            self._solvers[step].apply(self._rhs, tissue.membrane.v)

    def _set_right_hand_side(self, step: float, time: float) -> None:
        self._tissue.react_and_weigh(time, step, 1 / step, self._rhs)

    def restore(self, potentials: np.ndarray) -> None:
        """The membrane is the whole state."""
