"""The EMI potentials, which are kept on the engine's interface. The interiors are harmonic, and solved for output."""

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import selection
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.linop import Projector, sparse_product
from gpu_bddc.physics.sites import Sites

from .layout import Layout


class InterfacePotentials:
    """`u` is a vector of `space`, the interface that the `solver` found. Every step size has the same one.

    `publish` sets v and ue, which are vectors on the sites.
    """

    def __init__(self, layout: Layout, solver: KrylovSolver, sites: Sites, v: Array, ue: Array) -> None:
        self.solver = solver
        self._engine = solver.preconditioner
        self._executor = solver.executor
        self._layout = layout
        self._v = v
        self._ue = ue

        self.space = self._engine.reduced_matrix.space
        self.u = self.space.zeros()
        self._indices = self._engine.interface_indices

        # Both sides of a membrane are on the interface.
        interface_index = np.full(layout.space.size, -1)
        interface_index[self._indices] = np.arange(self.space.size)
        intracellular = interface_index[layout.index_of(sites.space.ids)]
        extracellular = interface_index[layout.index_of(sites.nodes * layout.label_count)]
        self.to_sites = selection(intracellular, self.space.size)
        self._jump = sparse_product(self._executor, self.to_sites - selection(extracellular, self.space.size))
        self._extracellular = self._executor.indices(extracellular)

        means = self.condensed(layout.nullspace * layout.outside_volume)
        self._zero_mean = Projector(self.space, layout.nullspace[:, self._indices], means)

    def to_rows(self) -> sp.csr_array:
        """The matrix (rows, interface) that gives each of the layout's rows its value; those of interiors get 0."""
        size = self._layout.space.size
        return selection(self._layout.unknown_of_row, size) @ selection(self._indices, size).T

    def condensed(self, functionals: np.ndarray) -> np.ndarray:
        """Functionals (k, unknowns) in terms of the interface values: (k, interface). Collective."""
        rows = []
        for functional in functionals:
            on_interface, _ = self._engine.reduce(self._executor.array(functional), None)
            rows.append(self._executor.to_host(on_interface))
        return np.array(rows)

    def publish(self) -> None:
        """u_e gets zero mean, and v = u_i - u_e."""
        self._zero_mean.project(self.u)
        self._jump(self.u, self._v, 1.0, False)
        self._executor.kernels.gather(self.u, self._extracellular, self._ue)

    def expanded(self) -> np.ndarray:
        """All the potentials (unknowns,). Collective."""
        no_load = self._layout.space.zeros()
        potentials = self._layout.space.zeros()
        self._engine.expand(no_load, self.u, potentials)
        return self._executor.to_host(potentials)

    def restore(self, potentials: np.ndarray) -> None:
        """From all the potentials (unknowns,)."""
        self.u[:] = self._executor.array(potentials[self._indices])
        self.publish()
