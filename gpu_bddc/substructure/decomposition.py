"""Interiors, the interface, and its classes: all from the matrix pattern and the labels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..linalg.indexing import Groups, entry_rows, number_rows, scramble
from ..linalg.space import Space
from .matrix import SubdomainMatrix

VERTEX, EDGE, FACE = range(3)


@dataclass(frozen=True)
class Classes:
    """A partition of the rank's interface unknowns. A rank holds each class whole or not at all."""

    members: Groups
    ids: np.ndarray  # the least id of each
    kinds: np.ndarray


class Decomposition:
    """A *row* is a row of the matrix's blocks; a *copy* is a row whose unknown lies on the interface.

    `interior` and `boundary` group the rows by subdomain. Copy k is row boundary.members[k], and stands for entry
    copy_of[k] of `interface`; that is entry interface_places[copy_of[k]] of the matrix's own vectors.
    """

    def __init__(self, matrix: SubdomainMatrix) -> None:
        self.matrix, self.executor, self.comm = matrix, matrix.executor, matrix.space.comm
        space, place = matrix.space, matrix.place
        self.count, subdomain = connected_components(matrix.blocks, directed=False)
        self.global_count = self.comm.sum(self.count)
        multiplicity = space.reduce(np.bincount(place, minlength=space.size))
        signature = np.zeros(space.size, np.uint64)
        np.add.at(signature, place, scramble(self.comm.offset(self.count) + subdomain.astype(np.int64)))
        signature = space.reduce(signature)

        # A subdomain with no neighbour keeps one unknown of each label, so that its interior is never singular.
        on_interface = multiplicity > 1
        lone = np.flatnonzero(np.bincount(subdomain, on_interface[place], self.count)[subdomain] == 0)
        on_interface[place[lone[number_rows(subdomain[lone], matrix.labels[place[lone]])[1]]]] = True

        self.subdomain = subdomain
        self.interior = Groups(np.where(on_interface[place], -1, subdomain), self.count)
        self.boundary = Groups(np.where(on_interface[place], subdomain, -1), self.count)
        self.copies = Groups(subdomain[self.boundary.members], self.count)
        places, first, copy_of = np.unique(place[self.boundary.members], return_index=True, return_inverse=True)
        order = np.argsort(first)  # in the order of the subdomains, for the cache's sake
        self.interface_places, self.copy_of = places[order], np.argsort(order)[copy_of].astype(np.int32)
        self.interface = Space(self.executor, self.comm, space.ids[self.interface_places])
        self.multiplicity, self._signature = multiplicity[self.interface_places], signature[self.interface_places]
        self.labels = matrix.labels[self.interface_places]
        self.copy_diagonal = np.abs(matrix.blocks.diagonal()[self.boundary.members])

    def submatrix(self, rows: Groups, columns: Groups) -> sp.csr_array:
        return self.matrix.blocks[rows.members][:, columns.members]

    def sum_copies(self, values: np.ndarray) -> np.ndarray:
        """For each copy, the sum over all copies of its unknown."""
        return self.interface.reduce(np.bincount(self.copy_of, values, self.interface.size).astype(float))[self.copy_of]

    @cached_property
    def classes(self) -> Classes:
        """Connected sets of unknowns with the same subdomains and the same label."""
        return self._find_classes(self.labels)

    @cached_property
    def joint_classes(self) -> Classes:
        """The same, but with all labels together."""
        return self._find_classes(np.zeros_like(self.labels))

    def _find_classes(self, labels: np.ndarray) -> Classes:
        size, corner = self.interface.size, self.matrix.corners[self.interface_places]
        key = number_rows(self._signature, labels, np.where(corner, np.arange(size), -1))[0].astype(np.int32)
        pattern = self.submatrix(self.boundary, self.boundary)
        i, j = self.copy_of[entry_rows(pattern)], self.copy_of[pattern.indices]
        joined = (key[i] == key[j]) & (i != j)
        graph = sp.csr_array((np.ones(joined.sum(), bool), (i[joined], j[joined])), (size, size))
        ids, first, number = np.unique(self.interface.pieces(graph), return_index=True, return_inverse=True)
        members = Groups(number, len(ids), self.interface.ids)
        face = (self.multiplicity[first] == 2) & ~corner[first]
        return Classes(members, ids, np.where(face, FACE, np.where(members.sizes == 1, VERTEX, EDGE)))
