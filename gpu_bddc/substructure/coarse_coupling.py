"""The weak coupling M on the coarse level: S_c = sum of the S_ci, plus Q^T M Q.

Q stands for the coarse basis Phi, and is far sparser, which the next level needs. M hardly tells a stiff subdomain's
basis functions from constants. So an unknown takes the average over the largest class of a subdomain that has it.
Only a subdomain with modes, which does bend, gives its rows of Phi_i.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..linalg.indexing import Groups, add_keeping_zeros, distinct, entry_rows, offsets, ranges, renumber
from ..linalg.space import Space
from .decomposition import Decomposition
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

    def coarse_matrices(self, energies: sp.csr_array) -> Iterator[SubdomainMatrix]:
        """From all the S_ci (constraint rows, constraint rows), for the coupling and then for each of the others."""
        parts = self._decomposition.matrix.parts
        assert parts is not None
        yield self._coarse_matrix(energies, parts.coupling)
        for assemble in parts.other_couplings:
            yield self._coarse_matrix(energies, assemble())

    def _coarse_matrix(self, energies: sp.csr_array, coupling: sp.csr_array) -> SubdomainMatrix:
        """A subdomain gains rows for its neighbours' unknowns."""
        constraints = self._constraints
        size = max(len(self.ids), 1)
        basis, mass, subdomain_of_row = self._on_coupled_rows(coupling)

        # A coarse row is a pair of a subdomain and a coarse unknown.
        own_keys = constraints.rows.group.astype(np.int64) * size + np.searchsorted(self.ids, constraints.ids)
        basis_keys = subdomain_of_row[entry_rows(basis)].astype(np.int64) * size + basis.indices
        keys = distinct(np.concatenate([own_keys, basis_keys]))
        subdomains, unknowns = np.divmod(keys, size)
        own_rows = np.searchsorted(keys, own_keys).astype(np.int32)
        basis = sp.csr_array((basis.data, np.searchsorted(keys, basis_keys), basis.indptr), (basis.shape[0], len(keys)))

        coupling = sp.csr_array(basis.T) @ (mass @ basis)
        largest = np.zeros(self._decomposition.count)
        np.maximum.at(largest, subdomains, coupling.diagonal())
        shift = sp.diags_array(_SHIFT * largest[subdomains])
        blocks = add_keeping_zeros(renumber(energies, own_rows, own_rows, coupling.shape), coupling, shift)

        space = Space(self._decomposition.executor, self._decomposition.comm, self.ids)
        told = self._told(space, np.vstack([constraints.labels, constraints.nullspace]))[:, unknowns]
        coarse = coarse_matrix(self._decomposition.matrix, space, blocks, self.ids[unknowns], told[0], told[1:])
        coarse.traces = ~np.isin(keys, own_keys)
        return coarse

    def _on_coupled_rows(self, mass: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
        """Q (n, coarse unknowns), M (n, n) and the subdomain (n,), on the n rows of the matrix that M has."""
        decomposition = self._decomposition
        interface = decomposition.interface
        rows = np.flatnonzero(mass.diagonal() > 0)

        values = interface.reduce(self._values, np.maximum, self._starts)
        basis = sp.csr_array((values, self._columns, self._starts), (interface.size, max(len(self.ids), 1)))
        return basis[decomposition.interface_index_of_rows(rows)], mass[rows][:, rows], decomposition.subdomain[rows]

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
