"""Interiors, the interface, and its classes: all from the matrix pattern and the labels."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..linalg.indexing import (
    Groups,
    distinct,
    entry_rows,
    first_of_each,
    number_by_appearance,
    number_rows,
    offsets,
    places_among,
    renumber,
    scramble,
    selection,
    sum_by_index,
)
from ..memory import return_free_memory
from .matrix import SubdomainMatrix

VERTEX, EDGE, FACE = range(3)
SUBDOMAINS_AT_ONCE = 1000


@dataclass(frozen=True)
class Classes:
    """A partition of the rank's interface unknowns. A rank holds each class whole or not at all."""

    members: Groups  # the unknowns, by ascending id. Those that only a weak coupling brings there are in none.
    ids: np.ndarray  # (classes,): the least id of each
    kinds: np.ndarray  # (classes,): VERTEX, EDGE or FACE


class Decomposition:
    """A *row* is a row of the matrix's blocks, and a *copy* is a row whose unknown lies on the interface. Collective.

    With `weakly_coupled`, the subdomains have the stiffness of the matrix's parts alone, and no rows without any.

    blocks              (rows, rows)   the A_i
    coupling   (interface, interface)  this rank's part of the weak coupling, or None
    count, global_count                the subdomains of this rank, and of all
    subdomain           (rows,)
    interior, boundary                 the rows of each subdomain; copy k is row boundary.members[k]
    copies                             the copies of each subdomain
    unknown_of_copy     (copies,)      its entry in a vector of `interface`
    copy_diagonal       (copies,)      |A_i| there
    interface_indices   (interface,)   each interface unknown's entry in the matrix's own vectors
    multiplicity        (interface,)   how many subdomains have it
    labels              (interface,)
    """

    def __init__(self, matrix: SubdomainMatrix, weakly_coupled: bool = False) -> None:
        parts = matrix.parts if weakly_coupled else None
        self.matrix = matrix
        self.blocks = parts.stiffness if parts else matrix.blocks
        self.executor = matrix.executor
        self.comm = matrix.space.comm

        if parts and parts.subdomains is not None:
            self.count, self.subdomain = int(parts.subdomains.max(initial=-1)) + 1, parts.subdomains
        else:
            self.count, self.subdomain = connected_components(matrix.blocks, directed=False)
        self.global_count = self.comm.sum(self.count)

        # The interface is the same with and without `weakly_coupled`.
        on_interface = self._on_interface()[matrix.unknown_of_row]
        self.interface_indices = self._number_interface(on_interface)
        self.interface = matrix.space.part(self.interface_indices)
        self.labels = matrix.labels[self.interface_indices]

        diagonal = self.blocks.diagonal()
        is_copy = on_interface & (diagonal > 0) if parts else on_interface
        self.interior = Groups(np.where(on_interface, -1, self.subdomain), self.count)
        self.boundary = Groups(np.where(is_copy, self.subdomain, -1), self.count)
        self.copies = Groups(self.subdomain[self.boundary.members], self.count)
        self.copy_diagonal = np.abs(diagonal[self.boundary.members])
        self.unknown_of_copy = self.interface_index_of_rows(self.boundary.members)
        self.multiplicity = self.interface.reduce(np.bincount(self.unknown_of_copy, minlength=self.interface.size))

        self.coupling = None
        if parts:
            index_of_row = self.interface_index_of_rows(np.arange(len(diagonal)))
            self.coupling = renumber(parts.coupling, index_of_row, index_of_row, (self.interface.size,) * 2)

    def _on_interface(self) -> np.ndarray:
        """For each unknown of the matrix, whether it is on the interface."""
        space = self.matrix.space
        unknown_of_row = self.matrix.unknown_of_row
        on_interface = space.reduce(np.bincount(unknown_of_row, minlength=space.size)) > 1

        # A subdomain with no neighbour keeps one unknown of each label, so that its interior is never singular.
        shared_rows = np.bincount(self.subdomain, on_interface[unknown_of_row], self.count)
        lone_rows = np.flatnonzero(shared_rows[self.subdomain] == 0)
        lone_unknowns = unknown_of_row[lone_rows]
        one_of_each = first_of_each(self.subdomain[lone_rows], self.matrix.labels[lone_unknowns])
        on_interface[lone_unknowns[one_of_each]] = True

        # If it has more null vectors than labels, as an elastic body has, it keeps unknowns that hold them all.
        self._pinned = np.zeros(space.size, bool)
        membership = selection(self.subdomain[lone_rows], self.count)
        null_vectors = (membership.T @ np.abs(self.matrix.nullspace[:, lone_unknowns].T) > 0).sum(axis=1)
        labels = np.bincount(self.subdomain[lone_rows[one_of_each]], minlength=self.count)
        for subdomain in np.flatnonzero(null_vectors > labels):
            unknowns = lone_unknowns[self.subdomain[lone_rows] == subdomain]
            _, pivots = scipy.linalg.qr(self.matrix.nullspace[:, unknowns], mode="r", pivoting=True)
            self._pinned[unknowns[pivots[: null_vectors[subdomain]]]] = True
        return on_interface | self._pinned

    def _number_interface(self, on_interface: np.ndarray) -> np.ndarray:
        """The unknowns of the marked rows (rows,), in the order in which the subdomains meet them, for the cache."""
        rows = Groups(np.where(on_interface, self.subdomain, -1), self.count).members
        met = self.matrix.unknown_of_row[rows]
        return met[number_by_appearance(met)[1]]

    def interface_index_of_rows(self, rows: np.ndarray) -> np.ndarray:
        """Their unknowns' entries in a vector of `interface`; -1 in an interior."""
        index = np.full(self.matrix.space.size, -1, np.int32)
        index[self.interface_indices] = np.arange(self.interface.size)
        return index[self.matrix.unknown_of_row[rows]]

    @cached_property
    def _subdomain_signatures(self) -> np.ndarray:
        """For each unknown of the interface, a hash of the set of subdomains that have it."""
        global_numbers = self.comm.offset(self.count) + self.copies.group.astype(np.int64)
        signatures = np.zeros(self.interface.size, np.uint64)
        np.add.at(signatures, self.unknown_of_copy, scramble(global_numbers))
        return self.interface.reduce(signatures)

    def _in_a_class(self) -> np.ndarray:
        """The unknowns (interface,) of copies that are shared, or else lie in a subdomain that shares none."""
        is_shared = self.multiplicity[self.unknown_of_copy] > 1
        is_lone = np.bincount(self.copies.group, is_shared, self.count) == 0
        in_a_class = np.zeros(self.interface.size, bool)
        in_a_class[self.unknown_of_copy[is_shared | is_lone[self.copies.group]]] = True
        return in_a_class

    def submatrix(self, rows: Groups, columns: Groups) -> sp.csr_array:
        """Such as all the A_IG, for `interior` and `boundary`."""
        return self.blocks[rows.members][:, columns.members]

    @cached_property
    def interior_couplings(self) -> tuple[sp.csr_array, sp.csr_array]:
        """All the A_IG, and all the A_GI."""
        a_ig = self.submatrix(self.interior, self.boundary)
        return a_ig, sp.csr_array(a_ig.T) if self.matrix.symmetric else self.submatrix(self.boundary, self.interior)

    def boundary_blocks(self) -> Iterator[tuple[slice, sp.csr_array]]:
        """All the A_GG, for a few subdomains at a time: their run of the copies, and the blocks on that."""
        copy_of_row = places_among(self.boundary.members, len(self.subdomain))
        cuts = distinct(np.append(self.copies.starts[::SUBDOMAINS_AT_ONCE], self.copies.starts[-1]))
        for first, end in pairwise(cuts.tolist()):
            rows = self.blocks[self.boundary.members[first:end]]
            columns = copy_of_row.take(rows.indices)
            is_kept = columns >= 0
            entries = rows.data[is_kept], columns[is_kept] - first, offsets(is_kept)[rows.indptr].astype(np.int32)
            yield slice(first, end), sp.csr_array(entries, (end - first, end - first))

    def forget_stiffness(self) -> None:
        """Of a matrix that is disposable, once the local problems are solved."""
        if self.matrix.is_disposable and self.matrix.parts and self.coupling is not None:
            self.matrix.typical_diagonal  # noqa: B018 (the coarse matrix inherits it, so it is found now)
            self.blocks = sp.csr_array(self.blocks.shape)
            self.matrix.parts = self.matrix.parts._replace(stiffness=self.blocks)
            self.__dict__.pop("interior_couplings", None)
            return_free_memory()

    def rows_of(self, copies: Groups) -> Groups:
        """`boundary`, in another order of the copies of each subdomain."""
        slots = np.zeros(len(self.subdomain), np.int32)
        slots[self.boundary.members] = copies.slot
        return Groups(self.boundary.group, self.count, key=slots)

    def sum_copies(self, values: np.ndarray) -> np.ndarray:
        """For each copy, the sum of the values (copies,) of all copies of its unknown. Collective."""
        sums = self.interface.reduce(sum_by_index(self.unknown_of_copy, values, self.interface.size))
        return sums[self.unknown_of_copy]

    def find_copies(self, subdomains: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """The copy that subdomains[k] has of the interface unknown unknowns[k]; all are (n,)."""
        keys = self.copies.group.astype(np.int64) * self.interface.size + self.unknown_of_copy
        wanted = subdomains.astype(np.int64) * self.interface.size + unknowns
        order = np.argsort(keys)
        return order[np.searchsorted(keys[order], wanted)]

    @cached_property
    def classes(self) -> Classes:
        """Connected sets of unknowns with the same subdomains and the same label."""
        return self._find_classes(self.labels)

    @cached_property
    def joint_classes(self) -> Classes:
        """The same, but with all labels together."""
        return self._find_classes(np.zeros_like(self.labels))

    def _find_classes(self, labels: np.ndarray) -> Classes:
        size = self.interface.size
        is_corner = (self.matrix.corners | self._pinned)[self.interface_indices]

        # Unknowns are alike if they have the same subdomains and label. A corner is like no other.
        corner_numbers = np.where(is_corner, np.arange(size), -1)
        likeness = number_rows(self._subdomain_signatures, labels, corner_numbers)[0].astype(np.int32)

        # A class is a connected piece of the graph that joins neighbours which are alike.
        in_a_class = self._in_a_class()
        pairs = [np.zeros((2, 0), np.int32)]
        for copies, blocks in self.boundary_blocks():
            i, j = self.unknown_of_copy[copies].take([entry_rows(blocks), blocks.indices])
            pairs.append(np.compress((likeness[i] == likeness[j]) & (i < j) & in_a_class[i], [i, j], axis=1))
        i, j = np.hstack(pairs)
        graph = sp.csr_array((np.ones(len(i), bool), (i, j)), (size, size))
        least_ids = self.interface.pieces(graph)
        ids = distinct(least_ids[in_a_class])
        class_of_unknown = np.where(in_a_class, np.searchsorted(ids, least_ids), -1)
        members = Groups(class_of_unknown, len(ids), key=self.interface.ids)

        representatives = members.members[members.starts[:-1]]
        is_face = (self.multiplicity[representatives] == 2) & ~is_corner[representatives]
        kinds = np.select([is_face, members.sizes == 1], [FACE, VERTEX], EDGE)
        return Classes(members, ids, kinds)


def coarse_entries(matrix: SubdomainMatrix) -> int:
    """How many the subdomains' coarse matrices have on all ranks, with a constraint for each class. Collective."""
    decomposition = Decomposition(matrix)
    class_of_copy = decomposition.classes.members.group[decomposition.unknown_of_copy]
    subdomains = decomposition.copies.group
    classes_of_subdomain = np.bincount(subdomains[first_of_each(subdomains, class_of_copy)])
    return decomposition.comm.sum(int((classes_of_subdomain**2).sum()))
