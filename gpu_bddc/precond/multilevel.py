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

_PATCH = 48  # unknowns, before the overlap


class _Gathered(LinOp):
    def __init__(self, matrix: SubdomainMatrix) -> None:
        super().__init__(matrix.space)
        space, comm = matrix.space, matrix.space.comm
        count, subdomain = connected_components(matrix.blocks, directed=False)
        part = np.zeros(space.size, np.int64)
        part[matrix.unknown_of_row] = comm.offset(count) + subdomain
        self.subdomains = comm.sum(count)
        whole = grounded(matrix)
        ids, part, owner = space.collect(np.stack([space.ids, part, np.full(space.size, comm.rank)]))
        with comm.together():
            levels = self._levels(whole, ids, part) if comm.is_root else []
        levels = comm.broadcast(levels)
        self.coarse_size = levels[-1].matrix.shape[0] if len(levels) > 1 else 0
        self._cycle = cycle = Cycle(space, levels, owner, space.positions)
        places = np.searchsorted(cycle.space.ids, space.positions)
        self._enter = Csr(cycle.space, selection(places, cycle.space.size).T @ sp.diags_array(space.owned * 1.0))
        self._places, self._b, self._x = self.executor.indices(places), cycle.space.zeros(), cycle.space.zeros()

    @abstractmethod
    def _levels(self, whole: sp.csr_array, ids: np.ndarray, subdomain: np.ndarray) -> list[Level]: ...

    def apply(self, b: Array, x: Array) -> None:
        self._enter.apply(b, self._b)
        self._cycle.apply(self._b, self._x)
        self.kernels.gather(self._x, self._places, x)


class BlockJacobi(_Gathered):
    """An exact solve on each subdomain, where a shared unknown belongs to one of its subdomains."""

    def _levels(self, whole: sp.csr_array, ids: np.ndarray, subdomain: np.ndarray) -> list[Level]:
        return [Level(whole, None, _patches(subdomain))]


class Amg(_Gathered):
    """PyAMG's smoothed aggregation, with three Chebyshev steps as the smoother."""

    def _levels(self, whole: sp.csr_array, ids: np.ndarray, subdomain: np.ndarray) -> list[Level]:
        import pyamg

        whole = sp.csr_array((whole.data, whole.indices.astype(np.int32), whole.indptr.astype(np.int32)), whole.shape)
        smoothing = ("jacobi", {"weighting": "local"})  # needs no random estimate of the spectrum
        options = {
            "smooth": smoothing,
            "improve_candidates": None,
            "max_coarse": 400,
            "presmoother": None,
            "postsmoother": None,
        }
        *upper, last = pyamg.smoothed_aggregation_solver(whole, **options).levels
        return [*(Level(sp.csr_array(level.A), sp.csr_array(level.P), sweeps=3) for level in upper), _exact(last.A)]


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
            patches = _patches(partition_graph(whole, whole.shape[0] // _PATCH)) @ abs(whole)
            levels.append(Level(whole, interpolation, patches))
            whole = sp.csr_array(interpolation.T @ whole @ interpolation)
        if not levels:
            raise InputError("Schwarz needs nested grids: over 200 elements in even numbers, or mesh.refine above 0")
        return [*levels, _exact(whole)]


def _patches(part: np.ndarray) -> sp.csr_array:
    numbers, part = np.unique(part, return_inverse=True)
    return sp.csr_array(selection(part, len(numbers)).T)


def _exact(matrix: sp.sparray) -> Level:
    return Level(sp.csr_array(matrix), None, _patches(np.zeros(matrix.shape[0])))
