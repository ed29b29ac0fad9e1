"""The constraints as each subdomain has them, and the coarse unknowns that they stand for."""

import numpy as np
import scipy.sparse as sp

from ..linalg.indexing import Groups, entry_rows
from ..linalg.space import Space
from .decomposition import Decomposition
from .matrix import SubdomainMatrix
from .primal import Constraints


class LocalConstraints:
    """All the C_i. Each subdomain has its own row for each constraint whose anchor it holds.

    matrix        (rows, copies)   block diagonal
    rows                           these, grouped by subdomain; those of one subdomain follow one another
    ids, labels   (rows,)          of each one's coarse unknown, which are its anchor's
    nullspace     (k, rows)
    """

    def __init__(self, decomposition: Decomposition, constraints: Constraints) -> None:
        fine = decomposition.matrix
        unknown_of_copy = decomposition.unknown_of_copy

        constraint_at = np.full(decomposition.interface.size, -1)
        constraint_at[constraints.anchors] = np.arange(len(constraints.anchors))
        anchor_copies = np.flatnonzero(constraint_at[unknown_of_copy] >= 0)
        anchors = unknown_of_copy[anchor_copies]
        self.rows = Groups(decomposition.copies.group[anchor_copies], decomposition.count)

        # A functional names unknowns, and a subdomain's row names that subdomain's copies of them.
        functionals = constraints.functionals[constraint_at[anchors]]
        copies = decomposition.find_copies(self.rows.group[entry_rows(functionals)], functionals.indices)
        shape = len(anchor_copies), len(unknown_of_copy)
        self.matrix = sp.csr_array((functionals.data, copies, functionals.indptr), shape)

        self.ids = decomposition.interface.ids[anchors]
        self.labels = decomposition.labels[anchors]
        null_vectors_on_copies = fine.nullspace[:, fine.unknown_of_row[decomposition.boundary.members]]
        self.nullspace = (self.matrix @ null_vectors_on_copies.T).T


def coarse_matrix(
    fine: SubdomainMatrix,
    space: Space,
    blocks: sp.csr_array,
    ids: np.ndarray,
    labels: np.ndarray,
    nullspace: np.ndarray,
) -> SubdomainMatrix:
    """Collective."""
    coarse = SubdomainMatrix(
        fine.executor, space.comm, blocks, ids, labels, nullspace, symmetric=fine.symmetric, space=space
    )
    coarse.typical_diagonal = fine.typical_diagonal
    return coarse
