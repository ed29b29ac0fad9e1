"""The primal space for subdomains that are only weakly coupled to each other, such as cells across their membranes.

The Neumann solves N_i leave the coupling M out, which is harmless while the eigenvalues of N_i M are small. A subdomain
with few classes can bend under M, as a long cell does. So its eigenvectors above a threshold become constraints too.
"""

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.blocks import transposed
from ..linalg.executor import Executor
from ..linalg.indexing import Groups, offsets
from .local import DenseLocalSolver, LocalSolver, NeumannBlocks
from .local_constraints import LocalConstraints
from .primal import Averages, Constraints

_WELL_HELD = 8  # classes: a subdomain with so many is not searched
_MOST_MODES = 12  # of a subdomain
_POWER_STEPS = 2  # the modes need not be exact
_THRESHOLD = 0.8


def averages_and_modes(local: LocalSolver) -> Constraints:
    averages = Averages().constraints(local)
    if not isinstance(local, DenseLocalSolver):
        return averages
    held = LocalConstraints(local.decomposition, averages)
    search = _Search(local, averages.anchors)
    for blocks in local.neumann_blocks(held.matrix, held.rows, among=held.rows.sizes < _WELL_HELD):
        search.add(blocks)
    functionals = sp.vstack([averages.functionals, *search.functionals], "csr")
    return Constraints(functionals, np.concatenate([averages.anchors, *search.anchors]))


class _Search:
    """Collects the modes. Each is anchored at an unknown of its subdomain alone, so that no other takes it up."""

    def __init__(self, local: LocalSolver, taken: np.ndarray) -> None:
        self.functionals: list[sp.csr_array] = []
        self.anchors: list[np.ndarray] = []
        self._decomposition = decomposition = local.decomposition
        assert decomposition.coupling is not None

        unknown_of_copy = decomposition.unknown_of_copy
        per_copy = decomposition.interface.reduce(decomposition.coupling.diagonal()) / decomposition.multiplicity
        self._root_of_mass = np.sqrt(per_copy[unknown_of_copy])

        is_free = decomposition.multiplicity == 1
        is_free[taken] = False
        self._free = Groups(np.where(is_free[unknown_of_copy], decomposition.copies.group, -1), decomposition.count)

    def add(self, blocks: NeumannBlocks) -> None:
        decomposition = self._decomposition
        root = decomposition.copies.padded(blocks.chunk, self._root_of_mass, 0.0)
        values, vectors = _largest_modes(decomposition.executor, blocks.inverse, root)

        has_anchor = np.arange(values.shape[1]) < self._free.sizes[blocks.chunk][:, None]
        block, mode = np.nonzero((values > _THRESHOLD) & has_anchor)
        self.anchors.append(self._free.padded(blocks.chunk, decomposition.unknown_of_copy)[block, mode])

        # The functional of the mode M^(-1/2) y is M^(1/2) y. As for an average, its entries sum to 1 in size.
        rows = vectors[block, :, mode] * root[block]
        rows /= np.abs(rows).sum(axis=1, keepdims=True)
        unknowns = decomposition.copies.padded(blocks.chunk, decomposition.unknown_of_copy)[block]
        used = root[block] > 0
        shape = len(rows), decomposition.interface.size
        self.functionals.append(sp.csr_array((rows[used], unknowns[used], offsets(used.sum(axis=1))), shape))


def _largest_modes(executor: Executor, inverse: Array, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of diag(root) inverse diag(root), for roots (count, n): descending values (count, k); vectors (count, n, k)."""

    def times(vectors: np.ndarray) -> np.ndarray:
        return root[:, :, None] * executor.to_host(inverse @ executor.array(root[:, :, None] * vectors))

    size = root.shape[1]
    vectors = np.random.default_rng(0).normal(size=(size, min(size, _MOST_MODES)))
    for _ in range(_POWER_STEPS):
        vectors, _ = np.linalg.qr(times(vectors))
    values, combinations = np.linalg.eigh(transposed(vectors) @ times(vectors))
    return values[:, ::-1], vectors @ combinations[:, :, ::-1]
