"""Where the extracellular potential is given, and which currents can flow."""

import numpy as np

from ..case.schema import Case
from ..domain.domain import Domain
from ..domain.selection import select_sites
from ..domain.sites import Sites
from ..errors import InputError

_BALANCED = 1e-9  # of the currents' absolute sum: a smaller net current is round-off


class Grounding:
    """u_e is free up to a constant on each connected piece that has no ground and no held voltage. Collective.

    `piece_of_node` (nodes,) is from `Space.pieces`, and `volume` (nodes,) is the whole lumped volume.

    is_free           (nodes,)          neither grounded nor held at a voltage
    floating_pieces   (pieces,)         their names
    floating          (pieces, nodes)   1 on each
    """

    def __init__(self, case: Case, domain: Domain, nodes: Sites, piece_of_node: np.ndarray, volume: np.ndarray) -> None:
        self.nodes = nodes
        self.volume = volume

        grounds = {f"ground.{number}": ground for number, ground in enumerate(case.ground)}
        held = {f"stimulus.{number}": each for number, each in enumerate(case.stimulus) if each.voltage is not None}
        self.holds_voltages = bool(held)
        self.is_free = np.ones(nodes.space.size, bool)
        for name, selection in (grounds | held).items():
            self.is_free &= ~select_sites(domain, selection, nodes, name)
        if not domain.comm.any(self.is_free.any()):
            raise InputError("grounds and held voltages cover every node, so there is no u_e to solve for")

        comm = domain.comm
        self.floating_pieces = np.setdiff1d(comm.union(piece_of_node), comm.union(piece_of_node[~self.is_free]))
        self.floating = (self.floating_pieces[:, None] == piece_of_node).astype(float)

    def load_vector(self, density: np.ndarray, balance: bool, when: str) -> np.ndarray:
        """From a current density to I_e, both (nodes,). Each floating piece's excess is drawn off evenly."""
        space = self.nodes.space
        load = density * self.volume
        owned_pieces = self.floating * space.owned
        sums = np.stack([owned_pieces @ load, owned_pieces @ np.abs(load), owned_pieces @ self.volume])
        net, gross, volume = space.comm.sum_array(sums)
        if not balance and (np.abs(net) > _BALANCED * gross).any():
            raise InputError(
                f"the extracellular currents sum to {net[np.abs(net).argmax()]:.4g} uA {when}, and there is no ground: "
                "add a [[ground]], or set `balance = true` in the stimulus"
            )
        excess_density = (net / volume) @ self.floating
        return load - excess_density * self.volume
