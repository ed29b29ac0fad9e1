"""Some of the subdomains as a problem of their own, which borrows the set-up of the whole.

A window's matrix is the sum of its subdomains' Schur complements, so its border is insulated. Its preconditioner is
the window's block of the whole M^-1, in which all other subdomains take part through the coarse problem alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Product
from ..linalg.blocks import BlockProduct
from ..linalg.indexing import selection
from ..linalg.lanes import part_of
from ..linalg.linop import LinOp
from ..linalg.space import Space
from .decomposition import Decomposition
from .schur import Interiors, without_round_off
from .subassembled import InterfaceInverse, LocalOperators, SubassembledInverse


@dataclass(frozen=True)
class Window:
    """The stiffness on `space` is the sum over the ranks of `a_gg` less `interiors`. It has no weak coupling."""

    indices: np.ndarray  # (size,): in the whole interface
    space: Space
    is_border: np.ndarray  # (size,): whether a subdomain outside has the unknown too
    a_gg: sp.csr_array
    interiors: Product
    preconditioners: list[LinOp]


class Windows:
    """Keeps on the host what a window needs of a weakly coupled decomposition with dense local solves."""

    def __init__(self, decomposition: Decomposition, interior_inverse: BlockProduct) -> None:
        self._interface = decomposition.interface
        self._count = decomposition.count
        self._unknown_of_copy = decomposition.unknown_of_copy
        self._subdomain_of_copy = decomposition.copies.group
        self._subdomain_of_interior = decomposition.subdomain[decomposition.interior.members]
        self._interior_inverse = interior_inverse

        to_copies = selection(self._unknown_of_copy, self._interface.size)
        local_gg = decomposition.submatrix(decomposition.boundary, decomposition.boundary)
        self._rows_of_copies = without_round_off(local_gg) @ to_copies
        self._a_ig = decomposition.interior_couplings[0] @ to_copies

    def around(self, marked: np.ndarray, inverses: Sequence[SubassembledInverse]) -> Window:
        """Of the subdomains with any of the `marked` unknowns (interface,). The inverses share their operators."""
        executor = self._interface.executor
        is_active = np.bincount(self._subdomain_of_copy, marked[self._unknown_of_copy], self._count) > 0
        is_active_copy = is_active[self._subdomain_of_copy]
        indices = np.flatnonzero(self._unknowns_of(is_active_copy))
        space = self._interface.part(indices)
        new_index = _numbered(indices, self._interface.size)

        copies = np.flatnonzero(is_active_copy)
        assemble = sp.csr_array(selection(new_index[self._unknown_of_copy[copies]], space.size).T)
        a_gg = assemble @ _renumbered(self._rows_of_copies[copies], new_index, space.size)

        rows = np.flatnonzero(is_active[self._subdomain_of_interior])
        a_ig = _renumbered(self._a_ig[rows], new_index, space.size)
        new_row = _numbered(rows, len(self._subdomain_of_interior))
        inverse = BlockProduct(executor, part_of(executor, self._interior_inverse.batch, new_row, len(rows)))
        interiors = Interiors(executor, inverse, a_ig, sp.csr_array(a_ig.T))

        whole = inverses[0].operators
        assert isinstance(whole.neumann, BlockProduct)
        neumann, basis = (part_of(executor, each.batch, new_index, space.size) for each in (whole.neumann, whole.basis))
        products = BlockProduct(executor, neumann), BlockProduct(executor, basis), BlockProduct(executor, basis, True)
        operators = LocalOperators(*products, whole.storage)
        preconditioners: list[LinOp] = [InterfaceInverse(space, each.with_operators(operators)) for each in inverses]
        return Window(indices, space, self._unknowns_of(~is_active_copy)[indices], a_gg, interiors, preconditioners)

    def _unknowns_of(self, copies: np.ndarray) -> np.ndarray:
        """From a mask (copies,) to one (interface,). Collective."""
        has_copy = np.zeros(self._interface.size, bool)
        has_copy[self._unknown_of_copy[copies]] = True
        return self._interface.reduce(has_copy, np.logical_or)


def _numbered(chosen: np.ndarray, size: int) -> np.ndarray:
    """(size,): each one's place among the `chosen` (n,), or -1."""
    places = np.full(size, -1, np.int32)
    places[chosen] = np.arange(len(chosen))
    return places


def _renumbered(rows: sp.csr_array, new_column: np.ndarray, size: int) -> sp.csr_array:
    return sp.csr_array((rows.data, new_column[rows.indices], rows.indptr), (rows.shape[0], size))
