"""A small level moves onto fewer ranks, so that its subdomains can span the ranks of the level above.

The ranks are halved again and again, as a mesh's partition halves them, and the first of each group leads it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.comm import Communicator
from ..linalg.halo import Exchange
from ..linalg.indexing import add_keeping_zeros, selection
from ..linalg.linop import sparse_product
from .coarse import CoarseSolver
from .matrix import SubdomainMatrix
from .merging import FEWEST_MERGED

# With fewer unknowns of a level, a rank would spend longer on its calls and messages than on them.
_FEWEST_UNKNOWNS_ON_HOST = 1000
_FEWEST_UNKNOWNS_ON_DEVICE = 20_000


def ranks_for(matrix: SubdomainMatrix, subdomains: int, must_shrink: bool) -> int:
    """How many ranks a level of so many subdomains deserves: all, or a power of two and at most half."""
    comm = matrix.space.comm
    fewest_unknowns = _FEWEST_UNKNOWNS_ON_HOST if matrix.kernels.on_host else _FEWEST_UNKNOWNS_ON_DEVICE
    deserved = min(matrix.space.global_size // fewest_unknowns, subdomains // (2 * FEWEST_MERGED))
    deserved = comm.max(deserved)  # ranks may have different executors
    if deserved >= comm.size and not must_shrink:
        return comm.size
    return 1 << max(min(deserved, comm.size // 2).bit_length() - 1, 0)


def _groups(ranks: range, count: int) -> list[range]:
    if count == 1:
        return [ranks]
    half = len(ranks) // 2
    return _groups(ranks[:half], count // 2) + _groups(ranks[half:], count // 2)


class _Packed(NamedTuple):
    """A square matrix for the way: with short indices, and only its upper half if it is symmetric."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    is_half: bool

    @classmethod
    def of(cls, matrix: sp.csr_array, symmetric: bool) -> "_Packed":
        kept = sp.triu(matrix, format="csr") if symmetric else matrix
        return cls(kept.data, kept.indices.astype(np.min_scalar_type(matrix.shape[0])), kept.indptr, symmetric)

    def unpacked(self) -> sp.csr_array:
        size = len(self.indptr) - 1
        kept = sp.csr_array((self.data, self.indices.astype(np.int32), self.indptr), (size, size))
        return add_keeping_zeros(kept, sp.triu(kept, 1).T) if self.is_half else kept


class _Contribution(NamedTuple):
    """A rank's part of a matrix."""

    blocks: _Packed
    unknown_of_row: np.ndarray
    traces: np.ndarray
    ids: np.ndarray
    labels: np.ndarray
    nullspace: np.ndarray


class GatheredSolver(CoarseSolver):
    """A CoarseSolver. The leaders, `ranks` in number, get the matrix and set up `solver_for` it. Collective."""

    def __init__(
        self, matrix: SubdomainMatrix, ranks: int, solver_for: Callable[[SubdomainMatrix], CoarseSolver]
    ) -> None:
        executor = matrix.executor
        comm = matrix.space.comm
        groups = _groups(range(comm.size), ranks)
        group = next(group for group in groups if comm.rank in group)
        leaders = comm.subset(tuple(group[0] for group in groups))
        contributions = _gathered_contributions(matrix, group)

        self._executor = executor
        to_leader = {group[0]: matrix.space.size}
        from_members = {rank: len(each.ids) for rank, each in zip(group, contributions)}
        self._inward = Exchange(executor, comm, to_leader, from_members)
        self._outward = Exchange(executor, comm, from_members, to_leader)

        self._solver = None
        if leaders is not None:
            joined = _joined(matrix, leaders, contributions)
            indices = np.searchsorted(joined.space.ids, np.concatenate([each.ids for each in contributions]))
            del contributions
            self._indices = executor.indices(indices)
            self._add_members = sparse_product(executor, selection(indices, joined.space.size).T)
            self._b = joined.space.zeros()
            self._x = joined.space.zeros()
            self._solver = solver_for(joined)
        self.level_sizes: list[int] = comm.broadcast(self._solver and self._solver.level_sizes)

    def start(self, b: Array) -> None:
        self._executor.copy(b, self._inward.sent)
        self._inward.start()

    def finish(self, b: Array, x: Array) -> None:
        self._inward.finish()
        if self._solver is not None:
            self._add_members(self._inward.received, self._b, 1.0, False)
            self._solver.start(self._b)
            self._solver.finish(self._b, self._x)
            self._executor.kernels.gather(self._x, self._indices, self._outward.sent)
        self._outward.start()
        self._outward.finish()
        self._executor.copy(self._outward.received, x)


def _gathered_contributions(matrix: SubdomainMatrix, group: range) -> list[_Contribution]:
    """The group's on its leader, and none elsewhere."""
    comm = matrix.space.comm
    traces = np.zeros(len(matrix.unknown_of_row), bool) if matrix.traces is None else matrix.traces
    blocks = _Packed.of(matrix.blocks, matrix.symmetric)
    own = _Contribution(blocks, matrix.unknown_of_row, traces, matrix.space.ids, matrix.labels, matrix.nullspace)
    if comm.rank == group[0]:
        return [own, *map(comm.receive, group[1:])]
    comm.send(own, group[0])
    return []


def _joined(matrix: SubdomainMatrix, leaders: Communicator, contributions: list[_Contribution]) -> SubdomainMatrix:
    joined = SubdomainMatrix(
        matrix.executor,
        leaders,
        sp.csr_array(sp.block_diag([each.blocks.unpacked() for each in contributions])),
        ids=np.concatenate([each.ids[each.unknown_of_row] for each in contributions]),
        labels=np.concatenate([each.labels[each.unknown_of_row] for each in contributions]),
        nullspace=np.hstack([each.nullspace[:, each.unknown_of_row] for each in contributions]),
        symmetric=matrix.symmetric,
    )
    joined.traces = np.concatenate([each.traces for each in contributions])
    joined.typical_diagonal = matrix.typical_diagonal
    return joined
