"""Bidomain in two solves: a parabolic one for v with the old u_e, and then the elliptic one for u_e."""

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg.indexing import renumber
from gpu_bddc.linalg.linop import Csr
from gpu_bddc.linalg.space import Space
from gpu_bddc.physics.scheme import PerStep
from gpu_bddc.substructure import SubdomainMatrix

from ..demands import Demands
from ..layout import FieldLayout, Layout, submatrix
from ..tissue import Tissue

_NEGLIGIBLE = 1e-10  # mV: below this the right-hand side of a resting tissue is round-off


class Split:
    demands = Demands(fields=1, bytes_per_node=3500)

    @staticmethod
    def main_matrix(tissue: Tissue, step: float) -> SubdomainMatrix:
        """A_i + A_e."""
        with tissue.watch("assembly"):
            layout = Layout(tissue)
            blocks = submatrix(layout.stiffness("sum"), layout.free_rows, layout.free_rows)
            return layout.matrix(blocks, [FieldLayout(layout.free_rows, "sum", floats=True)])

    def __init__(self, tissue: Tissue) -> None:
        self._tissue = tissue
        step = tissue.case.time.step

        matrix = self.main_matrix(tissue, step)
        floor = _NEGLIGIBLE * matrix.space.norm(tissue.executor.array(matrix.diagonal()))
        self.solver = tissue.solvers.generate(matrix, floor)

        # Other steps assemble A_i again, which spares keeping it.
        intra = tissue.stiffness("intra")
        self._parabolic = PerStep(tissue.watch, lambda step: tissue.parabolic_solver(tissue.stiffness("intra"), step))
        self._parabolic[step] = tissue.parabolic_solver(intra, step)
        self._from_ue, self._from_v = _couplings(tissue, intra, matrix.space)

        self._parabolic_rhs = tissue.sites.space.zeros()
        self._work = tissue.sites.space.zeros()
        self._elliptic_rhs = matrix.space.zeros()
        self._free_ue = matrix.space.zeros()

    def advance(self, time: float, step: float) -> None:
        tissue = self._tissue
        kernels = tissue.executor.kernels
        moved = tissue.react(time, step)

        # (M / step + A_i) v = M v* / step - A_i u_e
        with tissue.watch("parabolic solve"):
            tissue.mass_operator.apply(moved, self._parabolic_rhs)
            self._from_ue.apply(self._free_ue, self._work)
            kernels.axpby(-1.0, self._work, 1 / step, self._parabolic_rhs)
            self._parabolic[step].apply(self._parabolic_rhs, tissue.membrane.v)

        # (A_i + A_e) u_e = I_e - A_i v
        with tissue.watch("main solve"):
            self._from_v.apply(tissue.membrane.v, self._elliptic_rhs)
            kernels.axpby(1.0, tissue.extracellular.load, -1.0, self._elliptic_rhs)
            self.solver.apply(self._elliptic_rhs, self._free_ue)
        tissue.extracellular.publish(self._free_ue)

    def restore(self, potentials: np.ndarray) -> None:
        extracellular = self._tissue.extracellular
        self._free_ue[:] = self._tissue.executor.array(potentials[extracellular.is_free])
        extracellular.publish(self._free_ue)


def _couplings(tissue: Tissue, intra: sp.csr_array, free_nodes: Space) -> tuple[Csr, Csr]:
    """A_i (sites, sites) as an operator from the free nodes to the sites, and as one the other way."""
    sites = tissue.sites.space
    if not tissue.has_bath and not tissue.case.ground:
        both_ways = Csr(sites, intra)
        return both_ways, both_ways
    shape = sites.size, tissue.outside.space.size
    from_all_nodes = renumber(intra, np.arange(sites.size), tissue.node_of_site, shape)
    from_free_nodes = from_all_nodes[:, np.flatnonzero(tissue.extracellular.is_free)]
    return Csr(sites, from_free_nodes), Csr(free_nodes, sp.csr_array(from_free_nodes.T))
