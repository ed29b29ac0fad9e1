"""The extracellular potential of the Bidomain model: its grounds, its null space, and the currents put into it."""

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.selections import NodeSelection
from gpu_bddc.errors import InputError
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.linop import Projector
from gpu_bddc.physics.domain import Domain
from gpu_bddc.physics.selection import select_sites
from gpu_bddc.physics.sites import Sites

_BALANCED = 1e-9  # of the currents' absolute sum: a smaller net current is round-off


class Extracellular:
    """u_e is free up to a constant on each connected piece of the mesh that has no ground. Collective.

    This rank's elements join the nodes as `graph` (nodes, nodes) says, and give them their `volume` (nodes,).

    ue         (nodes,)           on the executor
    is_free    (nodes,)           not grounded
    floating   (pieces, nodes)    1 on each piece without a ground
    load       (free nodes,)      I_e, on the executor
    """

    def __init__(
        self, domain: Domain, nodes: Sites, grounds: list[NodeSelection], graph: sp.csr_array, volume: np.ndarray
    ) -> None:
        self._space = nodes.space
        self._executor = nodes.space.executor

        self.is_free = np.ones(self._space.size, bool)
        for number, ground in enumerate(grounds):
            self.is_free &= ~select_sites(domain, ground, nodes, f"ground.{number}")
        self._free_indices = self._executor.indices(np.flatnonzero(self.is_free))

        piece_of_node = self._space.pieces(graph)
        domain.warn_of_pieces(self._space, piece_of_node)
        self.floating = self._floating_pieces(piece_of_node)
        self._volume = self._space.reduce(volume)
        self._zero_mean = Projector(self._space, self.floating, self.floating * self._volume)

        self.ue = self._space.zeros()
        self.load = self._executor.zeros(int(self.is_free.sum()))

    def _floating_pieces(self, piece_of_node: np.ndarray) -> np.ndarray:
        comm = self._space.comm
        pieces = comm.union(piece_of_node)
        grounded = comm.union(piece_of_node[~self.is_free])
        return (np.setdiff1d(pieces, grounded)[:, None] == piece_of_node).astype(float)

    def publish(self, free_values: Array) -> None:
        """Set u_e from its values on the free nodes."""
        self._executor.kernels.scatter(free_values, self._free_indices, self.ue)
        self._zero_mean.project(self.ue)

    def load_vector(self, density: np.ndarray, balance: bool, when: str) -> np.ndarray:
        """From a current density (nodes,) to I_e (free nodes,). Each floating piece's excess is drawn off evenly."""
        load = density * self._volume
        owned_pieces = self.floating * self._space.owned
        sums = np.stack([owned_pieces @ load, owned_pieces @ np.abs(load), owned_pieces @ self._volume])
        net, gross, volume = self._space.comm.sum_array(sums)
        if not balance and (np.abs(net) > _BALANCED * gross).any():
            raise InputError(
                f"the extracellular currents sum to {net[np.abs(net).argmax()]:.4g} uA {when}, and there is no ground: "
                "add a [[ground]], or set `balance = true` in the stimulus"
            )
        excess_density = (net / volume) @ self.floating
        return (load - excess_density * self._volume)[self.is_free]

    def inject(self, load: np.ndarray) -> None:
        self._executor.copy(self._executor.array(load), self.load)
