"""Fewer adaptive constraints, for coarse levels on a few ranks, for which all the others wait.

In adaptive.py a floating subdomain makes every class infinitely compliant, so each keeps a constraint. Here only the
faces do. The other classes are then judged with the faces held, and by what each subdomain's own jump costs:

    A_i = S_i - S_i D_i,     A = sum of A_i / 2,     (sum of A_i Z_i A_i) x = ratio A x.

For two subdomains that is the same ratio. With more, one that hardly touches the class no longer counts for much.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.blocks import dense_blocks, transposed
from .adaptive import as_functionals, class_constraints, leading_copies, regularised_inverse, square_root
from .class_blocks import ClassBlocks
from .local import LocalSolver
from .primal import Adaptive, Constraints
from .scaling import deluxe_blocks

_HOLD = 100  # a constraint's spring, over the diagonal there
_LEAST_COST = 1e-4  # of the diagonal, so that a null vector within one class is still fixed


@dataclass(frozen=True)
class CoarseAdaptive(Adaptive):
    """If it `is_reduced`, classes other than faces keep only the modes above `edge_threshold`."""

    edge_threshold: float = 2.0
    is_reduced: bool = False

    def constraints(self, local: LocalSolver) -> Constraints:
        if not self.is_reduced:
            return super().constraints(local)
        decomposition = local.decomposition
        holds = _holding_copies(local)
        held = class_constraints(local, ClassBlocks(decomposition, holds), self.threshold)

        blocks = ClassBlocks(decomposition, ~holds)
        cost, demand = _costs_and_demands(local, blocks, held)
        is_leading = leading_copies(decomposition)
        vectors = np.zeros(len(cost))
        for copies, entries in blocks.batches():
            leading = entries[is_leading[copies[:, 0]]]
            vectors[leading] = _select(cost[leading], demand[leading], self.edge_threshold)
        return Constraints(*as_functionals(decomposition, held + blocks.matrix(blocks.summed(vectors))))


def _holding_copies(local: LocalSolver) -> np.ndarray:
    """Those (copies,) in a face, or in any class of a subdomain that has no face. Collective."""
    decomposition = local.decomposition
    subdomain = decomposition.copies.group
    in_face = decomposition.multiplicity[decomposition.unknown_of_copy] <= 2
    has_face = np.bincount(subdomain, in_face, decomposition.count) > 0
    return in_face | (decomposition.sum_copies(~has_face[subdomain]) > 0)


def _costs_and_demands(local: LocalSolver, blocks: ClassBlocks, held: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """A, and the sum of A_i Z_i A_i, where the Z_i are under the constraints `held` (copies, copies). Collective."""
    decomposition = local.decomposition
    copies = decomposition.copies
    springs = sp.csr_array(held.T @ sp.diags_array(_HOLD * (held**2 @ decomposition.copy_diagonal)) @ held)
    demand = blocks.extract(
        (chunk, regularised_inverse(local, chunk, schur + dense_blocks(local.executor, springs, copies, copies, chunk)))
        for chunk, schur in local.schur_blocks()
    )

    weights, schur, _ = deluxe_blocks(local, blocks)
    cost = schur.copy()
    blocks.add_to_diagonal(cost, _LEAST_COST * decomposition.copy_diagonal)
    for _, entries in blocks.batches():
        own = cost[entries] - schur[entries] @ weights[entries]
        cost[entries] = own = (own + transposed(own)) / 2
        demand[entries] = own @ demand[entries] @ own
    return blocks.summed(cost) / 2, blocks.summed(demand)


def _select(cost: np.ndarray, demand: np.ndarray, threshold: float) -> np.ndarray:
    """For each class, orthonormal constraints as rows, and then rows of zeros. All are (classes, size, size)."""
    # With A = L L^T and x = L^-T y, the functional of a mode is A x = L y.
    root = square_root(cost, least_energy=_LEAST_COST**2)
    inverse = np.linalg.inv(root)
    ratios, combinations = np.linalg.eigh(inverse @ demand @ transposed(inverse))
    orthonormal, _ = np.linalg.qr(root @ combinations[:, :, ::-1])
    return transposed(orthonormal) * (ratios[:, ::-1, None] > threshold)
