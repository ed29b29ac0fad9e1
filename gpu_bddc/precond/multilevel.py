"""Block Jacobi, algebraic multigrid and multilevel Schwarz. Their set-up gathers the matrix; their cycles do not."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from ..linalg.backend import Array
from ..linalg.graphs import partition_graph
from ..linalg.indexing import selection
from ..linalg.linop import Csr, LinOp
from ..substructure import SubdomainMatrix
from ..substructure.coarse import grounded
from .cycle import Cycle, Level

_PATCH_UNKNOWNS = 48  # before the overlap, which multiplies them several times; a patch is inverted densely
_AMG_SWEEPS = 3
_AMG_COARSEST = 400  # unknowns, which a dense inverse solves sooner than another level would


class _Gathered(LinOp):
    """A V-cycle whose levels the root builds from the whole matrix."""

    def __init__(self, matrix: SubdomainMatrix) -> None:
        super().__init__(matrix.space)
        space = matrix.space
        comm = space.comm

        count, subdomain_of_row = connected_components(matrix.blocks, directed=False)
        self.subdomains = comm.sum(count)
        subdomain_of_unknown = np.zeros(space.size, np.int64)
        subdomain_of_unknown[matrix.unknown_of_row] = comm.offset(count) + subdomain_of_row

        whole = grounded(matrix)
        ids, subdomain, owner = space.collect(
            np.stack([space.ids, subdomain_of_unknown, np.full(space.size, comm.rank)])
        )
        with comm.together():
            levels = self._levels(whole, ids, subdomain) if comm.is_root else []
        levels = comm.broadcast(levels)
        self.level_sizes = [level.matrix.shape[0] for level in levels]
        self.coarse_size = self.level_sizes[-1] if len(levels) > 1 else 0

        # The cycle's vectors also hold the neighbours of this rank's unknowns.
        self._cycle = Cycle(space, levels, owner, space.positions)
        wider = self._cycle.space
        indices = np.searchsorted(wider.ids, space.positions)
        self._widen = Csr(wider, selection(indices, wider.size).T @ sp.diags_array(space.owned.astype(float)))
        self._indices = self.executor.indices(indices)
        self._b = wider.zeros()
        self._x = wider.zeros()

    @abstractmethod
    def _levels(self, whole: sp.csr_array, ids: np.ndarray, subdomain: np.ndarray) -> list[Level]:
        """From the matrix (n, n), and each unknown's id and one of its subdomains, both (n,)."""

    def apply(self, b: Array, x: Array) -> None:
        self._widen.apply(b, self._b)
        self._cycle.apply(self._b, self._x)
        self.kernels.gather(self._x, self._indices, x)


class BlockJacobi(_Gathered):
    """An exact solve on each subdomain, where a shared unknown belongs to one of its subdomains."""

    def _levels(self, whole: sp.csr_array, ids: np.ndarray, subdomain: np.ndarray) -> list[Level]:
        return [Level(whole, None, _patches(subdomain))]


class Amg(_Gathered):
    """PyAMG's smoothed aggregation, with three Chebyshev steps as the smoother."""

    def _levels(self, whole: sp.csr_array, ids: np.ndarray, subdomain: np.ndarray) -> list[Level]:
        import pyamg

        whole = sp.csr_array((whole.data, whole.indices.astype(np.int32), whole.indptr.astype(np.int32)), whole.shape)
        hierarchy = pyamg.smoothed_aggregation_solver(
            whole,
            smooth=("jacobi", {"weighting": "local"}),  # needs no random estimate of the spectrum
            improve_candidates=None,
            max_coarse=_AMG_COARSEST,
            presmoother=None,
            postsmoother=None,
        )
        *finer, coarsest = hierarchy.levels
        levels = [Level(sp.csr_array(level.A), sp.csr_array(level.P), sweeps=_AMG_SWEEPS) for level in finer]
        return [*levels, _exact(coarsest.A)]


class Schwarz(_Gathered):
    """Hybrid multilevel Schwarz: additive over overlapping patches within a level, multiplicative between levels.

    `nested(ids)` gives the interpolations between nested grids, from the finest, whose rows are those unknowns, down.
    """

    def __init__(self, matrix: SubdomainMatrix, nested: Callable[[np.ndarray], list[sp.csr_array]]) -> None:
        self._nested = nested
        super().__init__(matrix)

    def _levels(self, whole: sp.csr_array, ids: np.ndarray, subdomain: np.ndarray) -> list[Level]:
        levels = []
        for interpolation in self._nested(ids):
            parts = partition_graph(whole, whole.shape[0] // _PATCH_UNKNOWNS)
            overlapping = _patches(parts) @ abs(whole)
            levels.append(Level(whole, interpolation, overlapping))
            whole = sp.csr_array(interpolation.T @ whole @ interpolation)
        if not levels:
            raise InputError("Schwarz needs nested grids: even numbers of elements, or mesh.refine above 0")
        return [*levels, _exact(whole)]


def _patches(part: np.ndarray) -> sp.csr_array:
    """One row for each part that occurs in `part` (n,), which marks its unknowns."""
    numbers, part = np.unique(part, return_inverse=True)
    return sp.csr_array(selection(part, len(numbers)).T)


def _exact(matrix: sp.sparray) -> Level:
    return Level(sp.csr_array(matrix), None, _patches(np.zeros(matrix.shape[0])))
