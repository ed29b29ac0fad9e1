"""Adaptive primal constraints, from a generalised eigenproblem on each class of the interface.

With deluxe weights, a jump d across a class has the *cost* d^T A d, where A = sum of D_i^T (sum of S_j, j != i) D_i.
It needs at least the energy d^T Z^-1 d, where the *compliance* Z sums the class's blocks of the S_i^-1. The condition
number is about the largest ratio of the two, so the eigenvectors of A Z above a threshold become constraints.
"""

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.blocks import transposed
from ..linalg.direct import if_singular
from ..linalg.sparse_lu import balancing
from .class_blocks import ClassBlocks
from .decomposition import Decomposition
from .local import LocalSolver
from .scaling import REGULARISATION, deluxe_blocks

_TINY = 1e-300  # stands for a diagonal entry of zero, which is divided by


def adaptive_functionals(local: LocalSolver, threshold: float) -> tuple[sp.csr_array, np.ndarray]:
    """The functionals (constraints, interface unknowns) and their anchors (constraints,). Collective."""
    return as_functionals(local.decomposition, class_constraints(local, ClassBlocks(local.decomposition), threshold))


def _first_copies(decomposition: Decomposition) -> np.ndarray:
    """A mask (copies,) of this rank's first copy of each unknown."""
    is_first = np.zeros(len(decomposition.unknown_of_copy), bool)
    is_first[np.unique(decomposition.unknown_of_copy, return_index=True)[1]] = True
    return is_first


def leading_copies(decomposition: Decomposition) -> np.ndarray:
    """One copy of each class, on one rank, solves its eigenproblem, so that all the subdomains get the same vectors."""
    return _first_copies(decomposition) & decomposition.interface.owned[decomposition.unknown_of_copy]


def class_constraints(local: LocalSolver, blocks: ClassBlocks, threshold: float) -> sp.csr_array:
    """As rows of the class blocks (copies, copies). Collective."""
    decomposition = local.decomposition
    is_leading = leading_copies(decomposition)
    cost = _cost(local, blocks)
    compliance = _compliance(local, blocks)
    is_unshared = decomposition.multiplicity[decomposition.unknown_of_copy] == 1
    vectors = np.zeros(len(cost))
    for copies, entries in blocks.batches():
        leads = is_leading[copies[:, 0]]
        leading = entries[leads]
        vectors[leading] = _select(cost[leading], compliance[leading], is_unshared[copies[leads, 0]], threshold)
    return blocks.matrix(blocks.summed(vectors))


def as_functionals(decomposition: Decomposition, on_copies: sp.csr_array) -> tuple[sp.csr_array, np.ndarray]:
    """From rows (copies, copies). The k-th constraint of a class is anchored at its k-th unknown."""
    unknown_of_copy = decomposition.unknown_of_copy
    anchor_copies = np.flatnonzero(_first_copies(decomposition) & (abs(on_copies).sum(axis=1) > 0))
    rows = on_copies[anchor_copies]
    shape = len(anchor_copies), decomposition.interface.size
    functionals = sp.csr_array((rows.data, unknown_of_copy[rows.indices], rows.indptr), shape)
    return functionals, unknown_of_copy[anchor_copies]


def _cost(local: LocalSolver, blocks: ClassBlocks) -> np.ndarray:
    """A = sum of D_i^T (sum of S_j, j != i) D_i."""
    weights, schur, cost = deluxe_blocks(local, blocks)
    cost -= schur
    for _, entries in blocks.batches():
        cost[entries] = transposed(weights[entries]) @ cost[entries] @ weights[entries]

    # If one class is a subdomain's whole interface, its null vectors jump at no cost, but must still be fixed.
    copies = local.decomposition.copies
    is_enclosed = blocks.blocks.sizes[blocks.blocks.group] == copies.sizes[copies.group]
    blocks.add_to_diagonal(cost, np.sqrt(REGULARISATION) * is_enclosed * local.decomposition.copy_diagonal)
    return blocks.summed(cost)


def _compliance(local: LocalSolver, blocks: ClassBlocks) -> np.ndarray:
    """Z = sum of the blocks of the S_i^-1."""
    inverses = ((chunk, regularised_inverse(local, chunk, schur)) for chunk, schur in local.schur_blocks())
    return blocks.summed(blocks.extract(inverses))


def regularised_inverse(local: LocalSolver, chunk: np.ndarray, schur: Array) -> Array:
    """Of padded Schur complements (count, copies, copies)."""
    diagonal = local.decomposition.copies.padded(chunk, local.decomposition.copy_diagonal, 0.0)
    shift = local.executor.array(REGULARISATION * diagonal[:, :, None] * np.eye(diagonal.shape[1]))
    with if_singular("a subdomain's Schur complement is singular"):
        return local.executor.kernels.invert_blocks(schur + shift, balancing(diagonal) * (diagonal > 0))


def square_root(cost: np.ndarray, least_energy: float = 0.0) -> np.ndarray:
    """L with A = L L^T, from the eigenvectors of A (classes, size, size) with a unit diagonal. A may be singular."""
    scale = np.sqrt(np.einsum("bii->bi", cost).clip(min=_TINY))[:, :, None]
    energies, modes = np.linalg.eigh(cost / scale / transposed(scale))
    return scale * modes * np.sqrt(energies.clip(min=least_energy))[:, None, :]


def _select(cost: np.ndarray, compliance: np.ndarray, is_unshared: np.ndarray, threshold: float) -> np.ndarray:
    """For each class, orthonormal constraints as rows, and then rows of zeros. The matrices are (classes, size, size).

    Every class keeps its worst mode. One that `is_unshared` (classes,) holds a lone subdomain, and keeps them all.
    """
    size = cost.shape[1]
    root = square_root(np.where(is_unshared[:, None, None], np.eye(size), cost))

    # L^T Z L y = ratio y, so that A Z (L y) = ratio (L y). The worst comes first.
    ratios, combinations = np.linalg.eigh(transposed(root) @ compliance @ root)
    ratios = ratios[:, ::-1]
    eigenvectors = root @ combinations[:, :, ::-1]

    chosen = (ratios > threshold) | is_unshared[:, None] | (np.arange(size) == 0)
    orthonormal, _ = np.linalg.qr(eigenvectors)
    return transposed(orthonormal) * chosen[:, :, None]
