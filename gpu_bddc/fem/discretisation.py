"""The choices of `time.mass`: linear elements with one of three mass matrices, and bounds on their spectrum."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..linalg.indexing import entry_rows
from .assembly import Assembler, Density, diagonal_matrix


@dataclass(frozen=True)
class Discretisation:
    """M = `consistency` M_consistent + (1 - `consistency`) M_lumped, where M_lumped has the row sums on its diagonal.

    `least_mass` is about the least eigenvalue of M_lumped^-1 M. The largest is 1.
    """

    consistency: float
    least_mass: float

    @property
    def is_lumped(self) -> bool:
        return self.consistency == 0

    def mass(self, assembler: Assembler, density: Density, row_sums: np.ndarray | None = None) -> sp.csr_array:
        """Of the form density u v. A caller that has the `row_sums` (rows,) spares their assembly."""
        if self.is_lumped:
            return diagonal_matrix(assembler.lumped(density)[0] if row_sums is None else row_sums)

        matrix = assembler.matrix(lambda block: (0.0, density(block)))
        on_diagonal = entry_rows(matrix) == matrix.indices
        lumped = matrix.sum(axis=1)[matrix.indices[on_diagonal]]
        matrix.data *= self.consistency
        matrix.data[on_diagonal] += (1 - self.consistency) * lumped
        return matrix

    @staticmethod
    def stiffness_bounds(stiffness: sp.csr_array) -> np.ndarray:
        """Twice the sum (rows,) of each row's negative entries. As a diagonal matrix, that is no smaller than A."""
        negative_part = sp.csr_array((stiffness.data.clip(max=0), stiffness.indices, stiffness.indptr), stiffness.shape)
        return -2 * negative_part.sum(axis=1)


LUMPED = Discretisation(consistency=0.0, least_mass=1.0)
BLENDED = Discretisation(consistency=0.5, least_mass=0.55)
CONSISTENT = Discretisation(consistency=1.0, least_mass=0.15)
DISCRETISATIONS = {"lumped": LUMPED, "blended": BLENDED, "consistent": CONSISTENT}
