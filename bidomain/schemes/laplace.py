"""No time at all: div((D_i + D_e) grad u_e) = -I_e, with the electrodes' voltages.

The norm of a residual says little of a poor conductor beside a good one, whose currents dominate it. So the solve is
followed by iterative refinement, until the potentials themselves have converged.
"""

import logging

import numpy as np

from gpu_bddc.errors import InputError
from gpu_bddc.linalg.indexing import entry_rows, sum_by_index
from gpu_bddc.substructure import SubdomainMatrix

from ..demands import Demands
from ..elliptic import elliptic_matrix
from ..tissue import Tissue
from .split import Split

log = logging.getLogger("gpu_bddc")

_MOST_SOLVES = 20  # two are usual, and a contrast of 1e12 takes up to a dozen
_ROUND_OFF = 1e-12  # of the largest potential

# Of the largest entry of the matrix's diagonal to the least.
_HIGH_CONTRAST = 1e4  # narrow or shared blocks would round away what holds a good conductor within a poor one
_LOST_CONTRAST = 1e14  # and here the matrix itself has


class Laplace:
    demands = Demands(fields=1, bytes_per_node=2500)
    main_matrix = staticmethod(Split.main_matrix)

    def __init__(self, tissue: Tissue) -> None:
        self._tissue = tissue
        matrix = elliptic_matrix(tissue)
        diagonal = matrix.diagonal()
        contrast = self._largest(diagonal) * self._largest(1 / diagonal)
        if contrast > _LOST_CONTRAST:
            message = "at a contrast of %.0e, u_e may be wrong in and around a good conductor that has no given voltage"
            log.warning(message, contrast)

        self._is_unknown = np.ones(len(diagonal), bool)  # of the free nodes
        if contrast > _HIGH_CONTRAST and len(matrix.nullspace):
            self._is_unknown = ~_best_conducting_nodes(matrix, diagonal)
            matrix = matrix.restricted(self._is_unknown)
        self._diagonal = diagonal[self._is_unknown]
        self.solver = tissue.solvers.generate(matrix, guess="zero", lossless=contrast > _HIGH_CONTRAST)
        self._stiffness = tissue.stiffness("sum")

    def advance(self, time: float, step: float) -> None:
        tissue = self._tissue
        extracellular = tissue.extracellular
        is_free = extracellular.is_free
        currents = tissue.executor.to_host(extracellular.load)
        ue = np.zeros(len(is_free))
        if extracellular.held:
            ue[:] = tissue.executor.to_host(extracellular.held.values)
            currents = currents + extracellular.held.outflow(ue)[is_free]

        with tissue.watch("main solve"):
            self._refine(ue, np.flatnonzero(is_free)[self._is_unknown], currents[self._is_unknown])
        extracellular.publish(tissue.executor.array(ue[is_free]))

    def _refine(self, ue: np.ndarray, unknowns: np.ndarray, currents: np.ndarray) -> None:
        """Fill in these entries (n,) of ue (nodes,), for the currents (n,) that are injected there."""
        rtol = max(self._tissue.case.solver.rtol, _ROUND_OFF)
        least_conductance = max(1 / self._largest(1 / self._diagonal), self._largest(self._diagonal) / _LOST_CONTRAST)
        residual = currents - self._outflow(ue)[unknowns]
        for _ in range(_MOST_SOLVES):
            correction = self._solution(residual)
            ue[unknowns] += correction
            scale = self._largest(ue)

            # A correction is the error that was, and leaves far less, if its solve has resolved the least currents.
            is_resolved = self._largest(residual) <= least_conductance * scale
            has_settled = is_resolved and self._largest(correction) <= rtol**0.5 * scale

            # r_i / a_ii is how far one node is off.
            residual = currents - self._outflow(ue)[unknowns]
            if has_settled and self._largest(residual / self._diagonal) <= rtol * scale:
                return
        raise InputError("u_e does not converge, since the conductivities differ too much for double precision")

    def _outflow(self, ue: np.ndarray) -> np.ndarray:
        """A u_e (nodes,), as the sums of a_ij (u_j - u_i). The round-off of a_ii would be a leak to the ground."""
        stiffness = self._stiffness
        rows = entry_rows(stiffness)
        flows = stiffness.data * (ue[stiffness.indices] - ue[rows])
        return self._tissue.outside.space.reduce(sum_by_index(rows, flows, len(ue)))

    def _solution(self, load: np.ndarray) -> np.ndarray:
        """Both are (n,). The solver gets a load of size 1, since the squares in its norms may underflow."""
        executor = self._tissue.executor
        size = self._largest(load) or 1.0
        solution = self.solver.space.zeros()
        self.solver.apply(executor.array(load / size), solution)
        return size * executor.to_host(solution)

    def _largest(self, values: np.ndarray) -> float:
        return self._tissue.comm.max(float(np.abs(values).max(initial=0)))

    def restore(self, potentials: np.ndarray) -> None:
        extracellular = self._tissue.extracellular
        extracellular.restore(potentials, self._tissue.executor.zeros(len(extracellular.load)))


def _best_conducting_nodes(matrix: SubdomainMatrix, diagonal: np.ndarray) -> np.ndarray:
    """A mask (size,) with one node of each floating piece. Held at 0, it takes the currents' round-off harmlessly."""
    comm = matrix.space.comm
    on_pieces = (matrix.nullspace != 0) * diagonal
    is_best = on_pieces == comm.max_array(on_pieces.max(axis=1, initial=0))[:, None]
    last_ids = comm.max_array(np.where(is_best, matrix.space.ids, -1.0).max(axis=1, initial=-1))
    return np.isin(matrix.space.ids, last_ids)
