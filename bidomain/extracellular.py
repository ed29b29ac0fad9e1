"""The extracellular potential of tissue, and the currents and voltages that are put on it."""

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.linop import Csr, Projector
from gpu_bddc.linalg.space import Space
from gpu_bddc.physics.grounding import Grounding


class HeldVoltages:
    """What the electrodes' voltages g (nodes,), which are 0 on the free nodes, add to the equations.

    `total` (nodes, nodes) and `intra` (sites, nodes) are this rank's parts of A_i + A_e and of A_i.
    """

    def __init__(self, grounding: Grounding, sites: Space, total: sp.csr_array, intra: sp.csr_array) -> None:
        self._nodes = grounding.nodes.space
        not_free = sp.diags_array((~grounding.is_free).astype(float))
        self._total = total @ not_free
        self._total.eliminate_zeros()
        self._intra = Csr(sites, intra @ not_free)
        self._product = sites.zeros()
        self.values = self._nodes.zeros()

    def outflow(self, voltages: np.ndarray) -> np.ndarray:
        """(A_i + A_e) g. Collective."""
        return self._nodes.reduce(self._total @ voltages)

    def add_intra_product(self, factor: float, potentials: Array, out: Array) -> None:
        """out += factor A_i g, for the g that `potentials` (nodes,) has. Collective."""
        self._intra.apply(potentials, self._product)
        self._nodes.executor.kernels.axpby(factor, self._product, 1.0, out)


class Extracellular:
    """An Injection. On the executor, `ue` is (nodes,), and `load` (free nodes,) is I_e - (A_i + A_e) g. Collective."""

    def __init__(self, grounding: Grounding, held: HeldVoltages | None) -> None:
        self.grounding = grounding
        self.held = held
        self.is_free = grounding.is_free

        space = grounding.nodes.space
        self._executor = space.executor
        self._free_indices = self._executor.indices(np.flatnonzero(self.is_free))
        self._zero_mean = Projector(space, grounding.floating, grounding.floating * grounding.volume)

        self.ue = space.zeros()
        self.load = self._executor.zeros(int(self.is_free.sum()))

    def publish(self, free_values: Array) -> None:
        """Set u_e from its values on the free nodes."""
        if self.held:
            self._executor.copy(self.held.values, self.ue)
        self._executor.kernels.scatter(free_values, self._free_indices, self.ue)
        self._zero_mean.project(self.ue)

    def restore(self, potentials: np.ndarray, free_values: Array) -> None:
        """Set u_e and its values on the free nodes, from stored ones (nodes,)."""
        if self.held:
            self.held.values[:] = self._executor.array(potentials * ~self.is_free)
        free_values[:] = self._executor.array(potentials[self.is_free])
        self.publish(free_values)

    def inject(self, load: np.ndarray, voltages: np.ndarray) -> None:
        if self.held:
            load = load - self.held.outflow(voltages)
            self._executor.copy(self._executor.array(voltages), self.held.values)
        self._executor.copy(self._executor.array(load[self.is_free]), self.load)
