"""How the copies of an interface unknown are averaged: u = sum of R_i^T D_i u_i, where the D_i sum to the identity."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ..linalg.direct import if_singular
from ..linalg.indexing import selection
from .class_blocks import ClassBlocks
from .decomposition import Decomposition
from .local import LocalSolver

REGULARISATION = 1e-10
"""The fraction of its diagonal that is added to a Schur complement where a floating subdomain makes it singular."""

_NEGLIGIBLE_WEIGHT = 0.3  # of the mean diagonal: low enough to leave the copies of a ragged interface their say


class Scaling(Protocol):
    def weights(self, local: LocalSolver) -> sp.csr_array:
        """All the D_i, as one block-diagonal matrix (copies, copies). Collective."""


class Stiffness:
    """Weights from the diagonals of the subdomain matrices.

    A copy with under 30% of the average diagonal gets none, so that its rows drop out of the Neumann operator.
    """

    def weights(self, local: LocalSolver) -> sp.csr_array:
        decomposition = local.decomposition
        diagonal = decomposition.copy_diagonal
        mean = decomposition.sum_copies(diagonal) / decomposition.multiplicity[decomposition.unknown_of_copy]
        negligible = diagonal < _NEGLIGIBLE_WEIGHT * mean
        return _normalised(decomposition, np.where(negligible, 0.0, diagonal))


class Rho:
    """Weights from the subdomains' coefficients; equal weights if the matrix has none."""

    def weights(self, local: LocalSolver) -> sp.csr_array:
        decomposition = local.decomposition
        return _normalised(decomposition, decomposition.matrix.coefficients[decomposition.boundary.members])


class Deluxe:
    """D_i = (sum of S_j)^-1 S_i on each class, with the Schur complements' blocks for all its labels."""

    def weights(self, local: LocalSolver) -> sp.csr_array:
        blocks = ClassBlocks(local.decomposition)
        weights, _, _ = deluxe_blocks(local, blocks)
        return blocks.matrix(weights)


def deluxe_blocks(local: LocalSolver, blocks: ClassBlocks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The D_i, the S_i and their sum for each class, as data of the class blocks. Collective."""
    executor = local.executor
    schur = blocks.extract(local.schur_blocks())
    blocks.add_to_diagonal(schur, REGULARISATION * local.decomposition.copy_diagonal)

    sums = blocks.summed(schur)
    weights = np.empty_like(sums)
    for entries in blocks.padded_batches():
        # D_i = (sum of S_j)^-1 S_i
        exists = entries >= 0
        padding = np.eye(entries.shape[1])
        padded = (executor.array(np.where(exists, data[entries], padding)) for data in (sums, schur))
        with if_singular("the Schur complements on a face or edge add up to a singular block"):
            weights[entries[exists]] = executor.to_host(executor.kernels.solve_blocks(*padded))[exists]
    return weights, schur, sums


def _normalised(decomposition: Decomposition, values: np.ndarray) -> sp.csr_array:
    """Diagonal weights in proportion to the values (copies,); equal ones where those are all zero."""
    totals = decomposition.sum_copies(values)
    equal_weights = 1 / decomposition.multiplicity[decomposition.unknown_of_copy]
    weights = selection(np.arange(len(values)), len(values))  # unlike SciPy's diagonal, it stores its zeros
    weights.data = np.divide(values, totals, out=equal_weights, where=totals != 0)
    return weights
