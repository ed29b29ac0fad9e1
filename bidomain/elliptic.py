"""u_e from v: (A_i + A_e) u_e = I_e - A_i v, on the nodes that are not grounded."""

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg import stop
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.linop import Csr
from gpu_bddc.linalg.space import Space
from gpu_bddc.physics.solvers import Solvers
from gpu_bddc.substructure import SubdomainMatrix

from .layout import FieldLayout, Layout, submatrix
from .tissue import Tissue

_NEGLIGIBLE = 1e-10  # mV: below this the right-hand side of a resting tissue is round-off
_MOST_CONTRAST = 100  # beyond it, a good conductor such as a metal would hide the sources in the tissue


def elliptic_matrix(tissue: Tissue) -> SubdomainMatrix:
    with tissue.watch("assembly"):
        layout = Layout(tissue)
        blocks = submatrix(layout.stiffness("sum"), layout.free_rows, layout.free_rows)
        return layout.matrix(blocks, [FieldLayout(layout.free_rows, "sum", floats=True)])


class Elliptic:
    """`couple` completes the set-up, so that A_i need not be held while the engine is built. Methods are collective.

    `sources` is A_i v. `diagonal_norm` turns a negligible voltage into a negligible residual. It is the norm of the
    matrix's diagonal, unless that is far above A_i's.
    """

    def __init__(self, tissue: Tissue, solvers: Solvers) -> None:
        self._tissue = tissue
        matrix = elliptic_matrix(tissue)
        self.diagonal_norm = matrix.space.norm(tissue.executor.array(matrix.diagonal()))
        self.solver = solvers.generate(matrix)
        self._log = solvers.log
        self.sources = matrix.space.zeros()
        self._rhs = matrix.space.zeros()
        self.free_ue = matrix.space.zeros()
        self._as_graph = tissue.executor.kernels.graph_cache()

    def couple(self, intra: sp.csr_array) -> None:
        tissue = self._tissue
        self._from_ue, self._from_v = _couplings(tissue, intra, self.solver.space)

        sites = tissue.sites.space
        intra_norm = sites.norm(tissue.executor.array(sites.reduce(intra.diagonal())))
        self.diagonal_norm = min(self.diagonal_norm, _MOST_CONTRAST * intra_norm)
        self._floor = _NEGLIGIBLE * self.diagonal_norm
        self._criteria = [*self.solver.criteria, stop.AbsoluteResidual(self._floor)]

    def solve(self, criteria: stop.Criteria | None = None) -> None:
        self._as_graph("right-hand side", self._set_right_hand_side)
        self.solver.apply(self._rhs, self.free_ue, criteria or self._criteria)
        if criteria is None and self._has_met_the_floor_under_a_load():
            self.solver.apply(self._rhs, self.free_ue)
        self._as_graph("publish", self._publish)

    def _has_met_the_floor_under_a_load(self) -> bool:
        """The floor is for the round-off of A_i v. An electrode's load counts, however small it is."""
        tissue = self._tissue
        if not any(stimulus.kind == "extracellular" for stimulus in tissue.case.stimulus):
            return False
        return self._log.last.target == self._floor and self.solver.space.norm(tissue.extracellular.load) > 0

    def _set_right_hand_side(self) -> None:
        executor = self._tissue.executor
        self._from_v.apply(self._tissue.membrane.v, self.sources)
        executor.copy(self._tissue.extracellular.load, self._rhs)
        executor.kernels.axpby(-1.0, self.sources, 1.0, self._rhs)

    def _publish(self) -> None:
        self._tissue.extracellular.publish(self.free_ue)

    def restore(self, potentials: np.ndarray) -> None:
        self._tissue.extracellular.restore(potentials, self.free_ue)

    def intra_times_ue(self, out: Array) -> None:
        """out = A_i u_e, on the sites."""
        extracellular = self._tissue.extracellular
        self._from_ue.apply(self.free_ue, out)
        if extracellular.held:
            extracellular.held.add_intra_product(1.0, extracellular.ue, out)

    def reciprocal(self, load: np.ndarray, tolerance: float) -> np.ndarray:
        """Weights (sites,) such that load . u_e = weights . v. With (A_i + A_e) y = load (nodes,), they are -A_i y."""
        tissue = self._tissue
        response = self.solver.space.zeros()
        image = tissue.sites.space.zeros()
        criteria: stop.Criteria = [stop.RelativeResidual(tolerance), stop.Iterations(tissue.case.solver.max_iterations)]
        self.solver.apply(tissue.executor.array(load[tissue.extracellular.is_free]), response, criteria)
        self._from_ue.apply(response, image)
        return -tissue.executor.to_host(image)


def _couplings(tissue: Tissue, intra: sp.csr_array, free_nodes: Space) -> tuple[Csr, Csr]:
    """A_i (sites, sites) as an operator from the free nodes to the sites, and as one the other way."""
    sites = tissue.sites.space
    if not tissue.has_bath and not tissue.comm.any(not tissue.extracellular.is_free.all()):
        both_ways = Csr(sites, intra)
        return both_ways, both_ways
    from_free_nodes = tissue.from_all_nodes(intra)[:, np.flatnonzero(tissue.extracellular.is_free)]
    return Csr(sites, from_free_nodes), Csr(free_nodes, sp.csr_array(from_free_nodes.T))
