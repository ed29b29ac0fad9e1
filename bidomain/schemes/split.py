"""Bidomain in two solves: a parabolic one for v with the old u_e, and then the elliptic one for u_e."""

from functools import partial

import numpy as np

from gpu_bddc.physics.scheme import PerStep
from gpu_bddc.substructure import SubdomainMatrix

from ..demands import Demands
from ..elliptic import Elliptic, elliptic_matrix
from ..tissue import Tissue


class Split:
    demands = Demands(fields=1, bytes_per_node=2700)

    @staticmethod
    def main_matrix(tissue: Tissue, step: float) -> SubdomainMatrix:
        """A_i + A_e."""
        return elliptic_matrix(tissue)

    def __init__(self, tissue: Tissue) -> None:
        self._tissue = tissue
        step = tissue.case.time.step
        self._elliptic = Elliptic(tissue, tissue.solvers)
        self.solver = self._elliptic.solver

        # Other steps assemble A_i again, which spares keeping it.
        intra = tissue.stiffness("intra")
        self._parabolic = PerStep(tissue.watch, lambda step: tissue.parabolic_solver(tissue.stiffness("intra"), step))
        self._parabolic[step] = tissue.parabolic_solver(intra, step)
        self._elliptic.couple(intra)

        self._rhs = tissue.sites.space.zeros()
        self._work = tissue.sites.space.zeros()

    def advance(self, time: float, step: float) -> None:
        tissue = self._tissue
        with tissue.watch("parabolic solve"):
            tissue.membrane.as_graph(step, partial(self._set_right_hand_side, step), time)
            self._parabolic[step].apply(self._rhs, tissue.membrane.v)
        with tissue.watch("main solve"):
            self._elliptic.solve()

    def _set_right_hand_side(self, step: float, time: float) -> None:
        """Of (M / step + A_i) v = M v* / step - A_i u_e."""
        tissue = self._tissue
        tissue.react_and_weigh(time, step, 1.0, self._rhs)
        self._elliptic.intra_times_ue(self._work)
        tissue.executor.kernels.axpby(-1.0, self._work, 1 / step, self._rhs)

    def restore(self, potentials: np.ndarray) -> None:
        self._elliptic.restore(potentials)
