"""The jumps of the potential across the faces, on which all of EMI's time dependence lives."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import selection
from gpu_bddc.linalg.linop import sparse_product
from gpu_bddc.linalg.space import Space


@dataclass(frozen=True)
class Jumps:
    """Jump k is u[inner[k]] - u[outer[k]]. The first are the `sites`' v, and the others lie across gap junctions.

    The matrices (jumps, jumps) are this rank's parts of the integrals of C_m, and of 1 / R.
    """

    sites: int
    inner: np.ndarray
    outer: np.ndarray
    mass: sp.csr_array
    conductance: sp.csr_array

    @property
    def size(self) -> int:
        return len(self.inner)

    def difference(self, unknowns: int) -> sp.csr_array:
        """J (jumps, unknowns)."""
        return selection(self.inner, unknowns) - selection(self.outer, unknowns)

    def within(self, new_index: np.ndarray) -> tuple["Jumps", np.ndarray]:
        """Those whose two unknowns both have a `new_index` (unknowns,) other than -1; and their old numbers."""
        inner, outer = new_index[self.inner], new_index[self.outer]
        kept = np.flatnonzero((inner >= 0) & (outer >= 0))
        matrices = (each if len(kept) == self.size else each[kept][:, kept] for each in (self.mass, self.conductance))
        return Jumps(int(np.searchsorted(kept, self.sites)), inner[kept], outer[kept], *matrices), kept


class JumpOperators:
    """On an executor, for potentials in `space`. Those that are not free (size,) take no charge."""

    def __init__(self, space: Space, jumps: Jumps, is_free: np.ndarray) -> None:
        difference = jumps.difference(space.size)
        self._space = space
        self.work = space.executor.zeros(jumps.size)
        self._across = sparse_product(space.executor, difference)
        to_free = sp.csr_array(difference.T.multiply(is_free[:, None]))
        self._charge = sparse_product(space.executor, to_free @ jumps.mass)

    def across(self, u: Array, jumps: Array) -> None:
        """jumps = J u."""
        self._across(u, jumps, 1.0, False)

    def charge(self, jumps: Array, b: Array) -> None:
        """b = J^T mass jumps. Collective."""
        self._charge(jumps, b, 1.0, False)
        self._space.halo_sum(b)

    def mass(self, u: Array, b: Array) -> None:
        """b = M u. Collective."""
        self.across(u, self.work)
        self.charge(self.work, b)
