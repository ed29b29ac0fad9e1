"""How evenly `multirate` loads the ranks while a front crosses Niederer's slab at 0.1 mm.

One rank runs the case and counts, at every tick, the sites that each of P ranks would step. A tick lasts as long as its
busiest rank needs, and a shared site is work for all who hold it. Messages are left out.
"""

import numpy as np
import scipy.sparse as sp

from bidomain.geometry import NODES_PER_PATCH
from bidomain.tissue import Tissue
from gpu_bddc.linalg.tiles import TILE
from gpu_bddc.mesh.bisection import ranks_of
from gpu_bddc.physics.scheme import Problem
from gpu_bddc.simulation.simulation import Simulation
from gpu_bddc.study.startup import opened

from . import niederer
from .common import case, show

RANKS = (2, 8, 32)


def held_sites(tissue: Tissue, tile_of_site: np.ndarray, ranks: int, patches: float) -> sp.csr_array:
    """How many sites of each tile each rank would hold: (ranks, tiles)."""
    mesh = tissue.domain.mesh
    _, subdomain, sizes = np.unique(mesh.column("subdomain"), return_inverse=True, return_counts=True)
    centres = np.stack([np.bincount(subdomain, coordinate) / sizes for coordinate in mesh.centres().T], axis=1)
    rank_of_element = ranks_of(centres, sizes, ranks, patches)[subdomain]

    pairs = np.unique(mesh.blocks[0].nodes * ranks + rank_of_element[:, None])
    site, rank = np.divmod(pairs, ranks)
    return sp.csr_array((np.ones(len(pairs)), (rank, tile_of_site[site])))


def main() -> None:
    slab = case(niederer.tables(0.01), time_scheme="multirate", time_mass="blended", time_step=0.02, time_end=45)
    with opened(slab, "cpu", 1, None) as problem:
        tissue = problem.model
        scheme = problem.set_up_scheme()
        tiled = scheme._tiled
        tile_of_site = tiled.tiling.slot_of_site // TILE
        patches = {"one piece each": 1, "patches": len(tile_of_site) / NODES_PER_PATCH}
        loads = {
            (ranks, name): held_sites(tissue, tile_of_site, ranks, count)
            for ranks in (1, *RANKS)
            for name, count in patches.items()
        }
        busiest = dict.fromkeys(loads, 0.0)
        step_cells = tiled.cells.run

        def counted(*arguments: object) -> None:
            for key, held in loads.items():
                busiest[key] += (held @ (tiled.tiles.due > 0)).max()
            step_cells(*arguments)

        tiled.cells.run = counted
        Simulation(Problem(tissue, lambda _: scheme)).advance()

    efficiency = {(ranks, name): busiest[1, name] / (ranks * work) for (ranks, name), work in busiest.items()}
    show("balance", [{"ranks": ranks, **{name: efficiency[ranks, name] for name in patches}} for ranks in RANKS])


if __name__ == "__main__":
    main()
