"""Bidomain in one coupled solve: [[M / step + A_i, A_i], [A_i, A_i + A_e]] (v, u_e) = (M v* / step, I_e)."""

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg.indexing import add_keeping_zeros
from gpu_bddc.physics.scheme import PerStep
from gpu_bddc.substructure import SubdomainMatrix

from ..demands import Demands
from ..layout import FieldLayout, Layout, submatrix
from ..tissue import Tissue


class Imex:
    demands = Demands(fields=2, bytes_per_node=6500)

    @staticmethod
    def main_matrix(tissue: Tissue, step: float) -> SubdomainMatrix:
        with tissue.watch("assembly"):
            layout = Layout(tissue)
            v_rows = layout.tissue_rows
            ue_rows = layout.free_rows
            intra = layout.stiffness("intra")
            parabolic = add_keeping_zeros(intra, layout.mass() / step)
            blocks = [
                [submatrix(parabolic, v_rows, v_rows), submatrix(intra, v_rows, ue_rows)],
                [submatrix(intra, ue_rows, v_rows), submatrix(layout.stiffness("sum"), ue_rows, ue_rows)],
            ]
            fields = [FieldLayout(v_rows, "intra", floats=False), FieldLayout(ue_rows, "sum", floats=True)]
            return layout.matrix(sp.block_array(blocks, format="csr"), fields)

    def __init__(self, tissue: Tissue) -> None:
        self._tissue = tissue
        self._solvers = PerStep(tissue.watch, lambda step: tissue.solvers.generate(self.main_matrix(tissue, step)))
        self.solver = self._solvers[tissue.case.time.step]

        self._b = self.solver.space.zeros()
        self._x = self.solver.space.zeros()
        self._v = slice(0, tissue.sites.space.size)
        self._ue = slice(tissue.sites.space.size, None)

    def advance(self, time: float, step: float) -> None:
        tissue = self._tissue
        tissue.react_and_weigh(time, step, 1 / step, self._b[self._v])
        if held := tissue.extracellular.held:
            held.add_intra_product(-1.0, held.values, self._b[self._v])
        tissue.executor.copy(tissue.extracellular.load, self._b[self._ue])
        with tissue.watch("main solve"):
            self._solvers[step].apply(self._b, self._x)
        tissue.executor.copy(self._x[self._v], tissue.membrane.v)
        tissue.extracellular.publish(self._x[self._ue])

    def restore(self, potentials: np.ndarray) -> None:
        tissue = self._tissue
        self._x[self._v] = tissue.membrane.v
        tissue.extracellular.restore(potentials, self._x[self._ue])
