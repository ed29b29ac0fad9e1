"""How the copies of an interface unknown are averaged: u = sum of R_i^T D_i u_i, where the D_i sum to the identity."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from .class_blocks import ClassBlocks
from .decomposition import Decomposition
from .local import LocalSolver

REGULARISATION = 1e-10
"""The share of its diagonal that is added to a Schur complement where a floating subdomain makes it singular."""

_NEGLIGIBLE_WEIGHT = 0.3


class Scaling(Protocol):
    def weights(self, local: LocalSolver) -> sp.csr_array:
        """All the D_i, as one block-diagonal matrix on the copies."""


class Stiffness:
    """Weights from the diagonals of the subdomain matrices.

    A copy with under 30% of the average diagonal gets none, so that its rows drop out of the Neumann operator.
    """

    def weights(self, local: LocalSolver) -> sp.csr_array:
        decomposition = local.decomposition
        diagonal = decomposition.copy_diagonal
        mean = decomposition.sum_copies(diagonal) / decomposition.multiplicity[decomposition.copy_of]
        return _normalised(decomposition, np.where(diagonal < _NEGLIGIBLE_WEIGHT * mean, 0.0, diagonal))


class Rho:
    """Weights from the subdomains' coefficients; equal weights if the matrix has none."""

    def weights(self, local: LocalSolver) -> sp.csr_array:
        decomposition = local.decomposition
        return _normalised(decomposition, decomposition.matrix.coefficients[decomposition.boundary.members])


class Deluxe:
    """D_i = (sum of S_j)^-1 S_i on each class, with the Schur complements' blocks for all its labels."""

    def weights(self, local: LocalSolver) -> sp.csr_array:
        blocks = ClassBlocks(local.decomposition)
        return blocks.matrix(deluxe_blocks(local, blocks)[0])


def deluxe_blocks(local: LocalSolver, blocks: ClassBlocks) -> tuple[np.ndarray, np.ndarray]:
    """The D_i and the S_i of each class."""
    executor, own = local.executor, blocks.extract(local.schur_blocks())
    own[blocks.diagonal] += REGULARISATION * local.decomposition.copy_diagonal
    weights = blocks.summed(own)
    for _, at in blocks.batches():
        weights[at] = executor.to_host(executor.xp.linalg.solve(executor.array(weights[at]), executor.array(own[at])))
    return weights, own


def _normalised(decomposition: Decomposition, values: np.ndarray) -> sp.csr_array:
    total = decomposition.sum_copies(values)
    equal = 1 / decomposition.multiplicity[decomposition.copy_of]
    size, weights = len(values), np.divide(values, total, out=equal, where=total != 0)
    return sp.csr_array((weights, np.arange(size, dtype=np.int32), np.arange(size + 1, dtype=np.int32)), (size, size))
