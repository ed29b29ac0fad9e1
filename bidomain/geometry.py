"""The mesh of a tissue model, in subdomains of a size that suits its scheme."""

import logging

import numpy as np

from gpu_bddc.case.schema import Case
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.physics.domain import Domain
from gpu_bddc.physics.materials import Materials
from gpu_bddc.physics.meshing import file_domain, generated_domain, require_room, tissue_grid

log = logging.getLogger("gpu_bddc")

_UNKNOWNS_PER_SUBDOMAIN = {1: 64, 2: 200, 3: 125}  # by dimension, with shared unknowns counted in parts
_UPSTROKE = 1.0  # ms: a front is about as wide as the diffusion length of this time


def load_domain(case: Case, executor: Executor, comm: Communicator) -> Domain:
    def nodes_per_subdomain(dimension: int) -> float:
        if case.model == "monodomain":  # its subdomains only balance the ranks
            return 2000
        fields = {"split": 1, "imex": 2, "newton": 2, "monolithic": 3}[case.time.scheme]
        return _UNKNOWNS_PER_SUBDOMAIN[dimension] / fields * (1 if executor.kernels.on_host else 1.5)  # fewer levels

    if case.mesh.file:
        return file_domain(case, executor, comm, nodes_per_subdomain)
    require_room(case, comm, case.mesh.voxels)
    grid = tissue_grid(case)
    room = min(nodes_per_subdomain(sum(n > 2 for n in grid.voxels) or 1), case.mesh.voxels / max(comm.size, 2))
    boxes = [1] * len(grid.voxels)
    for done, axis in enumerate(np.argsort(grid.voxels)):  # a thin direction leaves more room to the others
        boxes[axis] = int(np.clip(round(grid.voxels[axis] / room ** (1 / (len(boxes) - done))), 1, grid.voxels[axis]))
        room /= grid.voxels[axis] / boxes[axis]
    return generated_domain(case, comm, grid, boxes)


def mark_tissue(domain: Domain, materials: Materials) -> None:
    """Give every element a `fibre` and a `tissue` flag. A zero fibre marks bath, as in openCARP."""
    anisotropic = any(np.ptp(materials.values(key), axis=1).any() for key in ("sigma_i", "sigma_e"))
    for block in domain.mesh.blocks:
        if "fibre" not in block.data:
            along = np.diff(domain.mesh.points[block.nodes], axis=1)[:, 0] if block.dimension == 1 else [1.0, 0.0, 0.0]
            block.data["fibre"] = np.broadcast_to(along, (len(block), 3))
            if anisotropic and block.dimension > 1:
                log.warning(
                    "the %s elements have no fibres, so these are taken along x; see the table `fibres`", block.kind
                )
        block.data["tissue"] = ~materials.on(block, "bath") & block.data["fibre"].any(axis=1)


def front_width(domain: Domain, materials: Materials) -> float:
    """Across the fibres, in the base tissue. Warns of a mesh that is too coarse for it, or of an unlikely size."""
    kind = next((kind for kind in materials.kinds if not kind.bath), materials.kinds[0])
    inner, outer = (np.array(sigma[: min(domain.dimension, 2)]) for sigma in (kind.sigma_i, kind.sigma_e))
    width = float(
        np.sqrt(_UPSTROKE * (inner * outer / (inner + outer)).min() / (kind.surface_to_volume * kind.capacitance))
    )
    if not 0.03 <= domain.extent <= 200:
        log.warning(
            "the mesh is %.3g cm across, with edges of %.3g cm: is its unit right?", domain.extent, domain.mean_edge
        )
    if domain.mean_edge > 2.5 * width > 0:
        message = (
            "edges of %.3g cm are too long for a front about %.3g cm wide, which may slow or stop: refine the mesh"
        )
        log.warning(message, domain.mean_edge, width)
    return width
