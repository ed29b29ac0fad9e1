"""Primal spaces: the functionals on the interface that all subdomains agree on."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg.indexing import number_rows, offsets, ranges, scramble
from ..linalg.space import Space
from .adaptive import adaptive_functionals
from .decomposition import EDGE, FACE, VERTEX, Decomposition
from .local import LocalSolver
from .scaling import Deluxe, Scaling, Stiffness

_KINDS_OF_CLASS = {"v": [VERTEX], "ve": [VERTEX, EDGE], "vef": [VERTEX, EDGE, FACE]}


@dataclass(frozen=True)
class Constraints:
    """Each functional lies within one class, and is named after its anchor, an unknown of that class."""

    functionals: sp.csr_array  # (constraints, interface unknowns)
    anchors: np.ndarray  # (constraints,)


class PrimalSpace(Protocol):
    def constraints(self, local: LocalSolver) -> Constraints:
        """Those on this rank's part of the interface. Collective."""


@dataclass(frozen=True)
class Averages:
    """Values at vertices (`v`), with averages over edges (`ve`), or over faces too (`vef`)."""

    kinds: str = "vef"

    def __post_init__(self) -> None:
        if self.kinds not in _KINDS_OF_CLASS:
            raise InputError(f"unknown primal space {self.kinds!r}; choose v, ve or vef")

    def constraints(self, local: LocalSolver) -> Constraints:
        decomposition = local.decomposition
        is_primal = np.isin(decomposition.classes.kinds, _KINDS_OF_CLASS[self.kinds])
        if self.kinds != "vef":
            is_primal = _secured(decomposition, is_primal)

        classes = decomposition.classes.members
        sizes = classes.sizes[is_primal]
        starts = classes.starts[:-1][is_primal]
        unknowns = classes.members[ranges(starts, sizes)]
        shape = len(sizes), decomposition.interface.size
        averages = sp.csr_array((np.repeat(1 / sizes, sizes), unknowns, offsets(sizes)), shape)
        return Constraints(averages, anchors=classes.members[starts])


@dataclass(frozen=True)
class Adaptive:
    """Constraints from an eigenproblem on each class, for coefficients that jump inside subdomains.

    The condition number then stays near the `threshold`. adaptive.py has the method.
    """

    threshold: float = 5.0

    def constraints(self, local: LocalSolver) -> Constraints:
        if not local.symmetric:
            raise InputError("adaptive constraints need a symmetric matrix")
        return Constraints(*adaptive_functionals(local, self.threshold))


def default_scaling(primal: PrimalSpace) -> Scaling:
    """The eigenproblems of adaptivity assume deluxe weights."""
    return Deluxe() if isinstance(primal, Adaptive) else Stiffness()


def _secured(decomposition: Decomposition, is_primal: np.ndarray) -> np.ndarray:
    """Mark more of the classes (classes,) as primal, so that no subdomain's problem is singular. Collective.

    A *piece* is the unknowns of one label in one subdomain. Each floats unless a constraint holds it.
    """
    classes = decomposition.classes
    unknown_of_copy = decomposition.unknown_of_copy
    piece_of_copy, first_copies = number_rows(decomposition.copies.group, decomposition.labels[unknown_of_copy])
    class_of_copy = classes.members.group[unknown_of_copy]
    entries = np.ones(len(piece_of_copy), bool), (class_of_copy, piece_of_copy)
    incidence = sp.csr_array(entries, (len(is_primal), len(first_copies))).astype(np.int64)

    is_primal = is_primal.copy()
    is_primal[_untied_faces(decomposition, incidence, is_primal)] = True

    # A piece that still floats gets all of its classes.
    floats = incidence.T @ is_primal == 0
    touches_floating = incidence @ floats > 0
    class_space = Space(decomposition.executor, decomposition.comm, classes.ids)
    return class_space.reduce(is_primal | touches_floating, np.logical_or)


def _untied_faces(decomposition: Decomposition, incidence: sp.csr_array, is_primal: np.ndarray) -> np.ndarray:
    """The faces whose two pieces have no primal class in common, from the incidence (classes, pieces)."""
    ids = decomposition.classes.ids
    faces = np.flatnonzero(decomposition.classes.kinds == FACE)
    primal = np.flatnonzero(is_primal)

    # For each face and primal class, count the pieces that have both. The two may lie on different ranks.
    pairs = sp.coo_array(incidence[faces] @ incidence[primal].T)
    pair_ids = scramble(scramble(ids[faces[pairs.row]]) + ids[primal[pairs.col]].astype(np.uint64))
    pair_space = Space(decomposition.executor, decomposition.comm, pair_ids.view(np.int64))
    held_by_both = pair_space.reduce(pairs.data) == 2
    return np.setdiff1d(faces, faces[pairs.row[held_by_both]])
