"""The EMI potentials, which are kept on the engine's interface. The interiors are harmonic, and solved for output."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import places_among
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.linop import Projector

from .jumps import JumpOperators, Jumps
from .layout import Layout


class Load(NamedTuple):
    """What electrodes add to a step. All but the first are on the interface."""

    whole: Array  # (unknowns,)
    condensed: Array
    is_free: Array
    shift: Array  # the given potentials, and the constant that keeps the mean of u_e at 0


class InterfacePotentials:
    """`u` is a vector of `space`, the interface that the `solver` found. Every step size has the same one.

    `publish` sets v and ue, which are vectors on the sites. It `is_loaded` if the case has electrodes.
    With a clamp, whose current is a load on its own nodes, the `jumps` come a second time with the lumped mass.
    """

    def __init__(
        self, layout: Layout, solver: KrylovSolver, jumps: list[Jumps], v: Array, ue: Array, is_loaded: bool
    ) -> None:
        self.solver = solver
        self._engine = solver.preconditioner
        self._executor = solver.executor
        self._layout = layout
        self._v = v
        self._ue = ue

        self.space = self._engine.reduced_matrix.space
        self.u = self.space.zeros()
        self.indices = self._engine.interface_indices
        self.is_free = layout.is_free[self.indices]

        # Both sides of a face are on the interface.
        interface_index = places_among(self.indices, layout.space.size)
        self.jumps, _ = jumps[0].within(interface_index)
        self.operators = JumpOperators(self.space, self.jumps, self.is_free)
        self._intracellular = self._executor.adopt(self.jumps.inner[: self.jumps.sites])
        self._extracellular = self._executor.adopt(self.jumps.outer[: self.jumps.sites])
        if len(jumps) > 1:
            self._lumped = JumpOperators(self.space, jumps[1].within(interface_index)[0], self.is_free)
            self._holding, self._of_holding = self._executor.zeros(self.jumps.size), self.space.zeros()

        means = self.condensed(layout.nullspace * layout.outside_volume)
        self._zero_mean = Projector(self.space, layout.nullspace[:, self.indices], means)
        self.load = self._no_load() if is_loaded else None
        self._readings: list[tuple[sp.csr_array, Array]] = []

    def _no_load(self) -> Load:
        return Load(
            whole=self._layout.space.zeros(),
            condensed=self.space.zeros(),
            is_free=self._executor.array(self.is_free),
            shift=self.space.zeros(),
        )

    def set_load(self, b: np.ndarray, given: np.ndarray) -> None:
        """From the right-hand side and the potentials that are not free, both (unknowns,). Collective."""
        assert self.load is not None
        layout = self._layout
        executor = self._executor
        executor.copy(executor.array(b), self.load.whole)
        executor.copy(executor.array(self.condensed(b[None])[0]), self.load.condensed)

        # Beside their harmonic part, the interiors now have one that the load causes. It counts in the mean of u_e.
        of_load = self._with_interiors(self.space.zeros())
        weights = layout.nullspace * layout.outside_volume * layout.space.owned
        totals, volumes = layout.space.comm.sum_array(np.array([weights @ of_load, weights.sum(axis=1)]))
        shift = given - (totals / volumes) @ layout.nullspace
        executor.copy(executor.array(shift[self.indices]), self.load.shift)
        for functionals, reading in self._readings:
            executor.copy(executor.array(functionals @ of_load), reading)

    def readings_of_load(self, functionals: sp.csr_array) -> Array | None:
        """What the load adds, at any time, to functionals (k, unknowns) that `condensed` has made."""
        if self.load is None:
            return None
        self._readings.append((functionals, self._executor.zeros(functionals.shape[0])))
        return self._readings[-1][1]

    def add_loads(self, holding: Array | None, b: Array) -> None:
        """To a right-hand side: that of the electrodes, and what the clamps add to v in a tick. Collective."""
        kernels = self._executor.kernels
        if self.load:
            kernels.axpby(1.0, self.load.condensed, 1.0, b)
        if holding is not None:
            self._executor.copy(holding, self._holding[: self.jumps.sites])
            self._lumped.charge(self._holding, self._of_holding)
            kernels.axpby(1.0, self._of_holding, 1.0, b)

    def condensed(self, functionals: np.ndarray) -> np.ndarray:
        """Functionals (k, unknowns) in terms of the interface values: (k, interface). Collective."""
        rows = []
        for functional in functionals:
            on_interface, _ = self._engine.reduce(self._executor.array(functional), None)
            rows.append(self._executor.to_host(on_interface))
        return np.reshape(rows, (len(functionals), self.space.size))

    def publish(self) -> None:
        """u_e gets zero mean, and v = u_i - u_e."""
        self._zero_mean.project(self.u)
        if self.load:  # the solver has found the given potentials only to its tolerance
            self._executor.kernels.multiply(self.load.is_free, self.u, self.u)
            self._executor.kernels.axpby(1.0, self.load.shift, 1.0, self.u)
        self._show()

    def _show(self) -> None:
        kernels = self._executor.kernels
        kernels.gather(self.u, self._intracellular, self._v)
        kernels.gather(self.u, self._extracellular, self._ue)
        kernels.axpby(-1.0, self._ue, 1.0, self._v)

    def expanded(self) -> np.ndarray:
        """All the potentials (unknowns,). Collective."""
        return self._with_interiors(self.u)

    def _with_interiors(self, on_interface: Array) -> np.ndarray:
        space = self._layout.space
        potentials = space.zeros()
        self._engine.expand(self.load.whole if self.load else space.zeros(), on_interface, potentials)
        return self._executor.to_host(potentials)

    def restore(self, potentials: np.ndarray) -> None:
        """From all the potentials (unknowns,)."""
        self.u[:] = self._executor.array(potentials[self.indices])
        self._show()
