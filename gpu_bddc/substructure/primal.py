"""Primal spaces: the functionals on the interface that all subdomains agree on."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg.indexing import number_rows, offsets, ranges, scramble
from ..linalg.space import Space
from ..linalg.sparse_lu import balancing
from .class_blocks import ClassBlocks
from .decomposition import EDGE, FACE, VERTEX, Decomposition
from .local import LocalSolver
from .scaling import REGULARISATION, deluxe_blocks


@dataclass(frozen=True)
class Constraints:
    """Each row of `functionals` lies within one class, and is named after its `anchor`, an unknown of that class."""

    functionals: sp.csr_array
    anchors: np.ndarray


class PrimalSpace(Protocol):
    def constraints(self, local: LocalSolver) -> Constraints: ...


@dataclass(frozen=True)
class Averages:
    """Values at vertices (`v`), with averages over edges (`ve`), or over faces too (`vef`)."""

    kinds: str = "vef"

    def __post_init__(self) -> None:
        if self.kinds not in ("v", "ve", "vef"):
            raise InputError(f"unknown primal space {self.kinds!r}; choose v, ve or vef")

    def constraints(self, local: LocalSolver) -> Constraints:
        decomposition = local.decomposition
        members = decomposition.classes.members
        primal = np.isin(decomposition.classes.kinds, [VERTEX, EDGE, FACE][: len(self.kinds)])
        if self.kinds != "vef":
            primal = _secured(decomposition, primal)
        sizes, starts = members.sizes[primal], members.starts[:-1][primal]
        entries = np.repeat(1 / sizes, sizes), members.members[ranges(starts, sizes)], offsets(sizes)
        return Constraints(sp.csr_array(entries, (len(sizes), decomposition.interface.size)), members.members[starts])


def _secured(decomposition: Decomposition, primal: np.ndarray) -> np.ndarray:
    """Add each face whose two subdomains share no constraint of its label, and the classes of what still floats."""
    classes, copy_of = decomposition.classes, decomposition.copy_of
    space = Space(decomposition.executor, decomposition.comm, classes.ids)
    piece, first = number_rows(decomposition.copies.group, decomposition.labels[copy_of])
    entries = np.ones(len(piece), bool), (classes.members.group[copy_of], piece)
    incidence = sp.csr_array(entries, (len(primal), len(first))).astype(np.int64)
    faces, chosen = np.flatnonzero(classes.kinds == FACE), np.flatnonzero(primal)
    pairs = sp.coo_array(incidence[faces] @ incidence[chosen].T)
    names = scramble(scramble(classes.ids[faces[pairs.row]]) + classes.ids[chosen[pairs.col]].astype(np.uint64))
    sharers = Space(decomposition.executor, decomposition.comm, names.view(np.int64)).reduce(pairs.data)
    primal = primal.copy()
    primal[np.setdiff1d(faces, faces[pairs.row[sharers == 2]])] = True
    floating = incidence.T @ primal == 0
    return space.reduce(primal | (incidence @ floating > 0), np.logical_or)


@dataclass(frozen=True)
class Adaptive:
    """Constraints from an eigenproblem on each class, for coefficients that jump inside subdomains.

    With deluxe weights, a jump d across a class costs d^T A d, where A = sum of D_i^T (sum of S_j, j != i) D_i, and
    needs at least the energy d^T Z^-1 d, where Z sums the class's blocks of the S_i^-1. The eigenvectors of A Z whose
    eigenvalues exceed `threshold` become constraints. The condition number then stays near the threshold.
    """

    threshold: float = 5.0

    def constraints(self, local: LocalSolver) -> Constraints:
        decomposition, blocks = local.decomposition, ClassBlocks(local.decomposition)
        if not local.symmetric:
            raise InputError("adaptive constraints need a symmetric matrix")
        weights, own = deluxe_blocks(local, blocks)
        cost = blocks.summed(own) - own
        for _, at in blocks.batches():
            cost[at] = weights[at].swapaxes(1, 2) @ cost[at] @ weights[at]
        # If one class is a subdomain's whole interface, its null vectors jump at no cost, but must still be fixed.
        subdomains = decomposition.copies
        enclosed = blocks.blocks.sizes[blocks.blocks.group] == subdomains.sizes[subdomains.group]
        cost[blocks.diagonal] += np.sqrt(REGULARISATION) * enclosed * decomposition.copy_diagonal
        inverses = ((chunk, _regularised_inverse(local, chunk, schur)) for chunk, schur in local.schur_blocks())
        cost, compliance = blocks.summed(cost), blocks.summed(blocks.extract(inverses))

        # One copy of each class solves its eigenproblem, so that all the subdomains get the same vectors.
        copy_of, vectors = decomposition.copy_of, np.zeros(len(cost))
        first_copy = np.zeros(len(copy_of), bool)
        first_copy[np.unique(copy_of, return_index=True)[1]] = True
        alone = decomposition.multiplicity == 1
        for copies, at in blocks.batches():
            leads = first_copy[copies[:, 0]] & decomposition.interface.owned[copy_of[copies[:, 0]]]
            anchored = alone[copy_of[copies[leads, 0]]]
            vectors[at[leads]] = self._select(cost[at[leads]], compliance[at[leads]], anchored)
        matrix = blocks.matrix(blocks.summed(vectors))
        rows = np.flatnonzero(first_copy & (abs(matrix).sum(axis=1) > 0))
        picked = matrix[rows]
        entries = picked.data, copy_of[picked.indices], picked.indptr
        return Constraints(sp.csr_array(entries, (len(rows), decomposition.interface.size)), copy_of[rows])

    def _select(self, cost: np.ndarray, compliance: np.ndarray, anchored: np.ndarray) -> np.ndarray:
        """For each class, orthonormal constraints as rows, and then rows of zeros."""
        size = cost.shape[1]
        cost = np.where(anchored[:, None, None], np.eye(size), cost)
        scale = np.sqrt(np.einsum("bii->bi", cost).clip(min=1e-300))[:, :, None]
        energies, modes = np.linalg.eigh(cost / scale / scale.swapaxes(1, 2))
        root = scale * modes * np.sqrt(energies.clip(min=0))[:, None, :]
        ratios, combinations = np.linalg.eigh(root.swapaxes(1, 2) @ compliance @ root)
        chosen = (ratios[:, ::-1] > self.threshold) | anchored[:, None] | (np.arange(size) == 0)
        return np.linalg.qr(root @ combinations[:, :, ::-1])[0].swapaxes(1, 2) * chosen[:, :, None]


def _regularised_inverse(local: LocalSolver, chunk: np.ndarray, schur: np.ndarray) -> np.ndarray:
    diagonal = local.decomposition.copies.padded(chunk, local.decomposition.copy_diagonal, 0.0)
    shift = local.executor.array(REGULARISATION * diagonal[:, :, None] * np.eye(diagonal.shape[1]))
    return local.executor.kernels.invert_blocks(schur + shift, balancing(diagonal) * (diagonal > 0))
