"""The IMEX step: K u = M_membrane v* + M_gap [u_old], where v* is v moved by the ionic current and the stimulus.

A step works on the interface alone. Only electrodes put a load on the interiors, and that seldom changes.
"""

from functools import partial

import numpy as np

from gpu_bddc.physics.scheme import PerStep
from gpu_bddc.substructure import SubdomainMatrix

from .tissue import CellTissue


class Imex:
    @staticmethod
    def main_matrix(tissue: CellTissue, step: float) -> SubdomainMatrix:
        return tissue.matrix(step)

    def __init__(self, tissue: CellTissue) -> None:
        self._tissue = tissue
        self._interface = tissue.interface
        self.solver = self._interface.solver
        self._solvers = PerStep(tissue.watch, tissue.solver)
        self._solvers[tissue.case.time.step] = self.solver

        self._jumps = tissue.executor.zeros(self._interface.jumps.size)
        self._moved = self._jumps[: self._interface.jumps.sites]
        self._b = self._interface.space.zeros()
        self._as_graph = tissue.executor.kernels.graph_cache()

    def advance(self, time: float, step: float) -> None:
        self._tissue.membrane.as_graph(step, partial(self._set_right_hand_side, step), time)
        with self._tissue.watch("main solve"):
            interface_solver = self._solvers[step].inner
            assert interface_solver is not None
            interface_solver.apply(self._b, self._interface.u)
        self._as_graph("publish", self._interface.publish)

    def _set_right_hand_side(self, step: float, time: float) -> None:
        interface = self._interface
        interface.operators.across(interface.u, self._jumps)
        with self._tissue.watch("membrane"):
            self._tissue.membrane.react(step, time, self._moved)

        # b = M_membrane v* + M_gap [u]
        interface.operators.charge(self._jumps, self._b)
        interface.add_loads(self._tissue.membrane.holding, self._b)

    def restore(self, potentials: np.ndarray) -> None:
        self._interface.restore(potentials)
