"""Some of the subdomains as a problem of their own, which borrows the set-up of the whole.

A window's matrix is the sum of its subdomains' Schur complements, so its border is insulated. Its preconditioner is
the window's block of the whole M^-1. The other subdomains take part in that through the coarse problem alone, whose
further levels likewise skip the subdomains that neither get a load nor are asked for an answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Product
from ..linalg.blocks import BlockProduct
from ..linalg.indexing import places_among, selection, with_columns
from ..linalg.lanes import part_of
from ..linalg.linop import LinOp
from ..linalg.space import Space
from .decomposition import Decomposition
from .schur import Interiors, rows_of_copies
from .subassembled import InterfaceInverse, SubassembledInverse


@dataclass(frozen=True)
class Window:
    """The stiffness on `space` is the sum over the ranks of `a_gg` less `interiors`. It has no weak coupling."""

    indices: np.ndarray  # (size,): in the whole interface
    space: Space
    is_border: np.ndarray  # (size,): whether a subdomain outside has the unknown too
    a_gg: sp.csr_array
    interiors: Product
    preconditioner: Callable[[int], LinOp]  # from the number of one of the whole's. Collective.


class Windows:
    """Keeps on the host what the windows of one level need. Its matrix is symmetric, with dense local solves."""

    def __init__(self, decomposition: Decomposition, interior_inverse: BlockProduct) -> None:
        self._interface = decomposition.interface
        self._count = decomposition.count
        self._unknown_of_copy = decomposition.unknown_of_copy
        self._subdomain_of_copy = decomposition.copies.group
        self._subdomain_of_interior = decomposition.subdomain[decomposition.interior.members]
        self._interior_inverse = interior_inverse

        to_copies = selection(self._unknown_of_copy, self._interface.size)
        self._a_ig = decomposition.interior_couplings[0] @ to_copies
        if decomposition.coupling is not None:  # the first level, which alone is iterated on
            self._halves = rows_of_copies(decomposition, self._unknown_of_copy, self._interface.size, _upper_half)

    def around(self, marked: np.ndarray, inverses: Sequence[SubassembledInverse]) -> Window:
        """Of the subdomains with any of the `marked` unknowns (interface,). The inverses share their operators."""
        is_active = self._subdomains_with(marked)
        is_active_copy = is_active[self._subdomain_of_copy]
        indices = np.flatnonzero(self._unknowns_of(is_active_copy))
        space = self._interface.part(indices)
        new_index = places_among(indices, self._interface.size)

        copies = np.flatnonzero(is_active_copy)
        assemble = sp.csr_array(selection(new_index[self._unknown_of_copy[copies]], space.size).T)
        half = assemble @ with_columns(self._halves[copies], new_index, space.size)
        a_gg = half + half.T

        rows = np.flatnonzero(is_active[self._subdomain_of_interior])
        a_ig = with_columns(self._a_ig[rows], new_index, space.size)
        interiors = self._interiors(a_ig, places_among(rows, len(self._subdomain_of_interior)))
        operators = inverses[0].operators.part(space.executor, new_index, space.size)

        @cache
        def preconditioner(number: int) -> LinOp:
            return InterfaceInverse(space, inverses[number].with_operators(operators))

        return Window(indices, space, self._unknowns_of(~is_active_copy)[indices], a_gg, interiors, preconditioner)

    def of_coarse_level(
        self, interior: np.ndarray, interface: np.ndarray, inverse: SubassembledInverse
    ) -> tuple[Interiors, LinOp]:
        """On the whole vectors, but only for loads and answers at the unknowns of these two masks. Collective."""
        is_active = np.bincount(self._subdomain_of_interior, interior, self._count) > 0
        is_needed = interface | self._unknowns_of(is_active[self._subdomain_of_copy])
        is_active_row = is_active[self._subdomain_of_interior]

        a_ig = sp.diags_array(is_active_row.astype(float)) @ self._a_ig
        operators = inverse.operators.part(self._interface.executor, _own_places(is_needed), len(is_needed))
        preconditioner = InterfaceInverse(self._interface, inverse.with_operators(operators))
        return self._interiors(a_ig, _own_places(is_active_row)), preconditioner

    def _interiors(self, a_ig: sp.csr_array, new_row: np.ndarray) -> Interiors:
        executor = self._interface.executor
        inverse = BlockProduct(executor, part_of(executor, self._interior_inverse.batch, new_row, a_ig.shape[0]))
        return Interiors(executor, inverse, a_ig, sp.csr_array(a_ig.T))

    def _subdomains_with(self, marked: np.ndarray) -> np.ndarray:
        has_one = np.zeros(self._count, bool)
        has_one[self._subdomain_of_copy[marked[self._unknown_of_copy]]] = True
        return has_one

    def _unknowns_of(self, copies: np.ndarray) -> np.ndarray:
        """From a mask (copies,) to one (interface,). Collective."""
        has_copy = np.zeros(self._interface.size, bool)
        has_copy[self._unknown_of_copy[copies]] = True
        return self._interface.reduce(has_copy, np.logical_or)


def _own_places(kept: np.ndarray) -> np.ndarray:
    return np.where(kept, np.arange(len(kept), dtype=np.int32), -1)


def _upper_half(matrix: sp.csr_array) -> sp.csr_array:
    """U, for a symmetric matrix U + U^T."""
    return sp.csr_array(sp.triu(matrix, 1) + sp.diags_array(matrix.diagonal() / 2)).copy()
