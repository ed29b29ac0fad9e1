"""No time at all: one solve of div((D_i + D_e) grad u_e) = -I_e, with the electrodes' voltages."""

import numpy as np

from ..demands import Demands
from ..elliptic import Elliptic
from ..tissue import Tissue
from .split import Split


class Laplace:
    demands = Demands(fields=1, bytes_per_node=2500)
    main_matrix = staticmethod(Split.main_matrix)

    def __init__(self, tissue: Tissue) -> None:
        self._tissue = tissue
        self._elliptic = Elliptic(tissue, tissue.solvers)
        self.solver = self._elliptic.solver

    def advance(self, time: float, step: float) -> None:
        extracellular = self._tissue.extracellular
        with self._tissue.watch("main solve"):
            self.solver.apply(extracellular.load, self._elliptic.free_ue)
        extracellular.publish(self._elliptic.free_ue)

    def restore(self, potentials: np.ndarray) -> None:
        self._elliptic.restore(potentials)
