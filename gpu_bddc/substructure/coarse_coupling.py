"""The weak coupling M on the coarse level: S_c = sum of the S_ci, plus Q^T M Q.

Q stands for the coarse basis Phi, and is far sparser, which the next level needs. M hardly tells a stiff subdomain's
basis functions from constants. So an unknown takes the average over the largest class of a subdomain that has it.
Only a subdomain with modes, which does bend, gives its rows of Phi_i.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..linalg.indexing import (
    Groups,
    add_keeping_zeros,
    distinct,
    entry_rows,
    number_values,
    offsets,
    ranges,
    renumber,
    with_columns,
)
from ..linalg.space import Space
from ..memory import return_free_memory
from .decomposition import SUBDOMAINS_AT_ONCE, Decomposition
from .local import NeumannBlocks
from .local_constraints import LocalConstraints, coarse_matrix
from .matrix import SubdomainMatrix

# Of a subdomain's largest diagonal entry in Q^T M Q. A few points do not fix all of a neighbour's modes without it.
_SHIFT = 1e-6


class CoarseCoupling:
    """Takes the bases a chunk at a time. `ids` are all of this rank's coarse unknowns, ascending. Collective."""

    def __init__(self, decomposition: Decomposition, constraints: LocalConstraints) -> None:
        assert decomposition.coupling is not None
        self._decomposition = decomposition
        self._constraints = constraints
        interface = decomposition.interface
        unknown_of_copy = decomposition.unknown_of_copy
        rows = constraints.rows

        is_mode = ~np.isin(constraints.ids, decomposition.classes.ids)
        has_modes = np.bincount(rows.group, is_mode, decomposition.count) > 0
        self._bends = has_modes[decomposition.copies.group] & (decomposition.multiplicity[unknown_of_copy] == 1)
        bending_unknowns = unknown_of_copy[self._bends]
        bending_subdomains = decomposition.copies.group[self._bends]
        sizes = rows.sizes[bending_subdomains]

        # Q has a row for each unknown of the interface.
        lengths = np.ones(interface.size, np.int32)
        lengths[bending_unknowns] = sizes
        lengths = interface.reduce(lengths, np.maximum)
        self._starts = offsets(lengths)
        self._values = np.repeat(np.where(lengths == 1, 1.0, -np.inf), lengths)

        entry_ids = np.full(self._starts[-1], -1)
        entry_ids[self._starts[unknown_of_copy]] = _largest_classes(decomposition)[decomposition.copies.group]
        own_rows = ranges(rows.starts[bending_subdomains], sizes)
        entry_ids[ranges(self._starts[bending_unknowns], sizes)] = constraints.ids[own_rows]
        entry_ids = interface.reduce(entry_ids, np.maximum, self._starts)

        # Only the rows that this rank's part of M meets bring it coarse unknowns.
        is_met = np.repeat(decomposition.coupling.diagonal() > 0, lengths)
        self.ids = distinct(np.concatenate([constraints.ids, entry_ids[is_met]]))
        self._columns = np.where(is_met, np.searchsorted(self.ids, entry_ids), 0).astype(np.int32)

    def add(self, blocks: NeumannBlocks, copies: np.ndarray) -> None:
        """`copies` (count, n) are those of the rows of the basis, and -1 for padding."""
        decomposition = self._decomposition
        block, slot = np.nonzero((copies >= 0) & self._bends[copies])
        if len(block):
            rows = decomposition.executor.to_host(blocks.basis)[block, slot]
            sizes = self._constraints.rows.sizes[blocks.chunk][block]
            entries = ranges(self._starts[decomposition.unknown_of_copy[copies[block, slot]]], sizes)
            self._values[entries] = rows[np.arange(rows.shape[1]) < sizes[:, None]]

    def coarse_matrices(self, energies: sp.csr_array) -> list[SubdomainMatrix]:
        """From all the S_ci (constraint rows, constraint rows), for the coupling and then for each of the others.

        A subdomain gains rows for its neighbours' unknowns. It uses up the bases.
        """
        decomposition, constraints = self._decomposition, self._constraints
        assert decomposition.matrix.parts is not None
        masses = [decomposition.matrix.parts.coupling, *decomposition.matrix.parts.other_couplings]
        values = decomposition.interface.reduce(self._values, np.maximum, self._starts)
        size = max(len(self.ids), 1)
        basis = sp.csr_array((values, self._columns, self._starts), (decomposition.interface.size, size))

        # A coarse row is a pair of a subdomain and a coarse unknown.
        own_keys = constraints.rows.group.astype(np.int64) * size + np.searchsorted(self.ids, constraints.ids)
        batches = list(self._projected(basis, masses))
        del basis, values, self._values, self._columns, self._starts
        return_free_memory()
        keys = distinct(np.concatenate([own_keys, *(of_batch for of_batch, _ in batches)]))
        subdomains, unknowns = np.divmod(keys, size)
        own_rows = np.searchsorted(keys, own_keys)
        rows = np.searchsorted(keys, np.concatenate([own_keys[:0], *(of_batch for of_batch, _ in batches)]))
        shape = len(keys), len(keys)

        space = Space(decomposition.executor, decomposition.comm, self.ids)
        told = self._told(space, np.vstack([constraints.labels, constraints.nullspace]))[:, unknowns]

        def coarse_matrix_for(number: int) -> SubdomainMatrix:
            coupling = sp.block_diag([sp.csr_array((0, 0)), *(products[number] for _, products in batches)], "csr")
            coupling = renumber(coupling, rows, rows, shape)
            largest = np.zeros(decomposition.count)
            np.maximum.at(largest, subdomains, coupling.diagonal())
            shift = sp.diags_array(_SHIFT * largest[subdomains])
            blocks = add_keeping_zeros(renumber(energies, own_rows, own_rows, shape), coupling, shift)
            coarse = coarse_matrix(decomposition.matrix, space, blocks, self.ids[unknowns], told[0], told[1:])
            coarse.traces = ~np.isin(keys, own_keys)
            return coarse

        return [coarse_matrix_for(number) for number in range(len(masses))]

    def _projected(self, basis: sp.csr_array, masses: list[sp.csr_array]) -> Iterator[tuple[np.ndarray, list]]:
        """For a few subdomains at a time: the keys of their coarse rows, and on those each Q^T M Q."""
        decomposition = self._decomposition
        coupled = np.flatnonzero(masses[0].diagonal() > 0)
        batch_of_row = decomposition.subdomain[coupled] // SUBDOMAINS_AT_ONCE
        by_batch = Groups(batch_of_row, batch_of_row.max(initial=-1) + 1)
        index_of_row = decomposition.interface_index_of_rows(coupled)
        place = np.zeros(len(decomposition.subdomain), np.int32)
        place[coupled] = by_batch.slot
        for members in map(by_batch.__getitem__, range(by_batch.count)):
            rows = coupled[members]
            q = basis[index_of_row[members]]
            subdomains = decomposition.subdomain[rows][entry_rows(q)].astype(np.int64)
            keys, columns = number_values(subdomains * basis.shape[1] + q.indices)
            q = sp.csr_array((q.data, columns, q.indptr), (len(rows), len(keys)))
            yield keys, [sp.csr_array(q.T) @ (with_columns(mass[rows], place, len(rows)) @ q) for mass in masses]

    def _told(self, space: Space, values: np.ndarray) -> np.ndarray:
        """From values (k, constraint rows) to (k, coarse unknowns), with those that only other ranks know."""
        known = np.full((len(values), space.size), -np.inf)
        known[:, np.searchsorted(self.ids, self._constraints.ids)] = values
        return np.array([space.reduce(row, np.maximum) for row in known])


def _largest_classes(decomposition: Decomposition) -> np.ndarray:
    """The id of each subdomain's."""
    classes = decomposition.classes
    class_of_copy = classes.members.group[decomposition.unknown_of_copy]
    class_sizes = np.where(class_of_copy >= 0, classes.members.sizes[class_of_copy], 0)
    by_size = Groups(decomposition.copies.group, decomposition.count, key=-class_sizes)
    largest = class_of_copy[by_size.members[by_size.starts[:-1]]]
    return classes.ids[largest]
