"""The mesh of a tissue model, in subdomains of a size that suits its scheme."""

import logging
from dataclasses import replace
from math import factorial

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case, MeshTable
from gpu_bddc.domain.domain import Domain
from gpu_bddc.domain.generated_meshes import generated_domain, require_room, round_boxes, tissue_grid
from gpu_bddc.domain.materials import Materials
from gpu_bddc.domain.mesh_files import Cutting, file_domain
from gpu_bddc.domain.sites import Sites
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.linalg.space import Space
from gpu_bddc.mesh.mesh import Block, Mesh, renumbered
from gpu_bddc.mesh.metric import voxel_edges
from gpu_bddc.mesh.spreading import count_used_nodes

from .conduction import Conduction
from .demands import Demands

log = logging.getLogger("gpu_bddc")

# By dimension, with shared unknowns counted in parts. Larger blocks stream more bytes, and smaller ones more levels.
_UNKNOWNS_PER_SUBDOMAIN = {1: 64, 2: 200, 3: 125}
_LARGER_ON_A_GPU = 1.5  # where each level costs launches
_NODES_PER_SUBDOMAIN_WITHOUT_ENGINE = 2000  # these only balance the ranks
NODES_PER_PATCH = 2000  # at least. In a solid, a quarter of them are shared, and their cells computed twice.
_SUBDOMAINS_PER_PATCH = 4  # so that the patches can be of equal size
_THIN = 2  # elements: a direction with no more does not count as a dimension

_UPSTROKE = 1.0  # ms: a front is about as wide as the diffusion length of this time
_LIKELY_EXTENT = (0.03, 200)  # cm: from a few cells to a torso


def load_domain(case: Case, executor: Executor, comm: Communicator, demands: Demands) -> Domain:
    def nodes_per_subdomain(dimension: int) -> float:
        if demands.follows_fronts and not demands.fields:
            return NODES_PER_PATCH / _SUBDOMAINS_PER_PATCH
        if not demands.fields:
            return _NODES_PER_SUBDOMAIN_WITHOUT_ENGINE
        nodes = _UNKNOWNS_PER_SUBDOMAIN[dimension] / demands.fields
        return nodes if executor.kernels.on_host else nodes * _LARGER_ON_A_GPU

    patch_nodes = NODES_PER_PATCH if demands.follows_fronts else None
    sigma = np.add(case.tissue.sigma_i, case.tissue.sigma_e) if demands.fields else None
    if not case.mesh.is_grid:

        def cutting_for(mesh: Mesh) -> Cutting:
            return Cutting(np.array([count_used_nodes(mesh, comm) / nodes_per_subdomain(mesh.dimension)]), sigma=sigma)

        return file_domain(case, executor, comm, demands.bytes_per_node_in, cutting_for, patch_nodes)

    axes = len(case.mesh.elements or [])
    elements = case.mesh.voxels * (factorial(axes) if case.mesh.simplices else 1)
    require_room(executor, comm, case.mesh.voxels, elements, demands.bytes_per_node_in(axes))
    grid = tissue_grid(case)
    dimension = max(1, sum(count > _THIN for count in grid.voxels))
    fewest_boxes = max(comm.size, 2)
    voxels_per_box = min(nodes_per_subdomain(dimension), case.mesh.voxels / fewest_boxes)
    edges = np.ones(len(grid.voxels)) if sigma is None else voxel_edges(grid, sigma, case.fibres.direction)
    boxes = round_boxes(grid.voxels, voxels_per_box, edges)
    return generated_domain(case, comm, grid, boxes, patch_nodes)


def set_sections(domain: Domain, table: MeshTable) -> None:
    """Give lines and sheets their `section`. It changes v only beside elements of another dimension."""
    keys = {
        1: ("cross_section", "lines are taken as rods of 1 cm^2"),
        2: ("thickness", "sheets are taken as 1 cm thick"),
    }
    dimensions = {block.dimension for block in domain.mesh.blocks}
    for dimension, (key, assumption) in keys.items():
        section = getattr(table, key)
        if section is None and dimension in dimensions and len(dimensions) > 1:
            if table.mixed_width:
                section = table.mixed_width ** (3 - dimension)
            else:
                log.warning("the mesh mixes dimensions, and its %s: set mesh.%s", assumption, key)
        for block in domain.mesh.blocks:
            if section is not None and block.dimension == dimension:
                block.data["section"] = np.full(len(block), section)


def mark_tissue(domain: Domain, materials: Materials) -> np.ndarray:
    """Give every element a `fibre` and a `tissue` flag; return the flags. A zero fibre marks bath, as in openCARP."""
    mesh = domain.mesh
    anisotropic = any(np.ptp(materials.values(key), axis=1).any() for key in ("sigma_i", "sigma_e"))
    anisotropic |= any(kind.velocity and np.ptp(kind.velocity) for kind in materials.kinds)
    for block in mesh.blocks:
        if "fibre" not in block.data and block.dimension == 1:
            block.data["fibre"] = mesh.points[block.nodes[:, 1]] - mesh.points[block.nodes[:, 0]]
        elif "fibre" not in block.data:
            block.data["fibre"] = np.broadcast_to([1.0, 0.0, 0.0], (len(block), 3))
            if anisotropic:
                message = "the %s elements have no fibres, so these are taken along x; see the table `fibres`"
                log.warning(message, block.kind)
        block.data["tissue"] = ~materials.on(block, "bath") & block.data["fibre"].any(axis=1)
    return mesh.column("tissue")


def material_of_sites(case: Case, domain: Domain, sites: Sites, materials: Materials) -> np.ndarray:
    """(sites,): the latest of those around each, or with `border_cells` that of the highest tag. Collective."""
    if case.tissue.border_cells == "later":
        return sites.largest(materials.of_elements)
    tags = domain.mesh.column("tag")
    places = np.searchsorted(domain.comm.union(tags), tags)
    count = len(materials.kinds)
    return sites.largest(places * count + materials.of_elements) % count


def front_width(domain: Domain, materials: Materials, conduction: Conduction) -> float:
    """Across the fibres, in the base tissue. Warns of a mesh of an unlikely size."""
    kind = next((kind for kind in materials.kinds if not kind.bath), materials.kinds[0])
    directions = min(domain.dimension, 2)
    intra = np.array(kind.sigma_i[:directions])
    extra = np.array(kind.sigma_e[:directions])

    # width = sqrt(upstroke sigma / (chi C_m))
    slowest = conduction.combined("monodomain", intra, extra).min()
    width = float(np.sqrt(_UPSTROKE * slowest / (kind.surface_to_volume * kind.capacitance)))

    domain.warn_unless_extent_within(*_LIKELY_EXTENT)
    return width


def nodes_of(executor: Executor, domain: Domain, chosen: np.ndarray) -> tuple[Sites, list[Block]]:
    """The nodes of the chosen elements (elements,), and those elements in terms of them. Collective."""
    mesh = domain.mesh
    masks = mesh.split(chosen)
    blocks = mesh.blocks if chosen.all() else [block[mask] for block, mask in zip(mesh.blocks, masks)]
    used = replace(mesh, blocks=blocks).used_nodes()
    nodes, points = mesh.ids, mesh.points
    if not used.all():
        blocks, nodes, points = renumbered(blocks, used), nodes[used], points[used]

    element_numbers = mesh.split(np.arange(len(chosen), dtype=np.int32))
    corners = [(numbers[mask], block.nodes) for numbers, mask, block in zip(element_numbers, masks, blocks)]
    return Sites(Space(executor, domain.comm, nodes), points, nodes, corners), blocks


def nested_grids(domain: Domain, ids: np.ndarray) -> list[sp.csr_array]:
    """For the unknowns of one field. Only coarse nodes that are among the fine ones are kept, for full rank."""
    nodes = ids % domain.node_count
    interpolations = []
    for whole in domain.mesh.prolongations():
        rows = whole[nodes]
        nodes = np.unique(rows.indices[rows.data == 1])
        interpolations.append(rows[:, nodes])
    return interpolations
