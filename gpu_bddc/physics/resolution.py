"""How coarse a tissue's mesh is for a plane front: the elements of a cable that has the same error.

For a wave along the unit vector d, with s_ij = d . (x_i - x_j) and the stiffness K,

    sum K_ij cos(k s_ij) = -k^2 / 2 sum K_ij s_ij^2 + k^4 / 24 sum K_ij s_ij^4 - ...

A cable with elements of length h has the same ratio of these two terms if h^2 = sum K_ij s_ij^4 / sum K_ij s_ij^2.
Along the axis of a grid that is its spacing, however the voxels are cut.
"""

from dataclasses import replace

import numpy as np

from ..case.schema import Case
from ..domain.loading import plain_domain
from ..domain.materials import Materials
from ..domain.selection import select_elements
from ..errors import InputError
from ..fem.assembly import Assembler
from ..linalg import CpuExecutor
from ..linalg.comm import SERIAL
from ..mesh.fibres import conductivity_tensors, fibres_and_sheets, unit_vectors
from ..mesh.mesh import Block

_MOST_ELEMENTS = 100_000  # which stand for the rest
_LEAST_SPACING = 0.3  # of the elements' extent. Irregular ones can hasten a front across the fibres, as no cable does.
_ON_A_GRID = 0.02  # along its axes, the spacing is the elements' extent
_FLAT = 1e-12  # of the largest moment: the mesh has no extent in such a direction


def cable_spacings(case: Case, region: int | None, sigma: np.ndarray) -> tuple[list[float], bool]:
    """As `equivalent_cables`, for a region or for all tissue. Only the ratios of sigma (3,) count."""
    points, blocks = _sampled_tissue(case, region)
    spacings, is_grid = equivalent_cables(points, blocks, sigma)
    return [float(f"{spacing / 2**case.mesh.refine:.5g}") for spacing in spacings], is_grid


def equivalent_cables(points: np.ndarray, blocks: list[Block], sigma: np.ndarray) -> tuple[np.ndarray, bool]:
    """Their spacings along the fibre, the sheet and its normal; and whether the mesh is a grid along those."""
    of_chunks = [_moments(points, chunk, sigma) for block in blocks for chunk in block.chunks()]
    second, fourth, extents = np.sum(of_chunks, axis=0)

    has_extent = second > _FLAT * second.max()
    is_grid = np.allclose(fourth[has_extent], extents[has_extent], rtol=_ON_A_GRID, atol=0)
    squares = np.maximum(fourth, _LEAST_SPACING**2 * extents)[has_extent] / second[has_extent]
    spacings = np.full(3, np.sqrt(squares[0]))
    spacings[has_extent] = np.sqrt(squares)
    return spacings, is_grid


def _sampled_tissue(case: Case, region: int | None) -> tuple[np.ndarray, list[Block]]:
    """The points, and some elements of the highest dimension, before any refinement."""
    bare = case.bare()
    domain = plain_domain(bare, CpuExecutor(), SERIAL)
    mesh = domain.mesh

    materials = Materials(bare, domain)
    chosen = ~materials.values("bath")[materials.of_elements]
    if region is not None:
        chosen &= select_elements(domain, bare.region[region], mesh.centres())
    blocks = [_with_fibres(block[mask]) for block, mask in zip(mesh.blocks, mesh.split(chosen))]
    blocks = [block for block in blocks if len(block)]
    if not blocks:
        raise InputError("there are no such elements of tissue to take the spacing from: give it with --spacing")

    dimension = max(block.dimension for block in blocks)
    blocks = [block for block in blocks if block.dimension == dimension]
    fraction = _MOST_ELEMENTS / sum(map(len, blocks))
    random = np.random.default_rng(0)
    return mesh.points, [block[random.random(len(block)) < fraction] for block in blocks]


def _with_fibres(block: Block) -> Block:
    """Without any they run along x, and a zero fibre marks bath."""
    fibre = block.data.get("fibre", np.broadcast_to([1.0, 0.0, 0.0], (len(block), 3)))
    sheet = {"sheet": block.data["sheet"]} if block.dimension == 3 and "sheet" in block.data else {}
    return Block(block.kind, block.nodes, {"fibre": fibre, **sheet})[np.flatnonzero(fibre.any(axis=1))]


def _moments(points: np.ndarray, block: Block, sigma: np.ndarray) -> np.ndarray:
    """(3, directions): the sums of -K_ij s_ij^2, of -K_ij s_ij^4, and of the first times the squared extent."""
    if block.dimension == 1:
        block = replace(block, data={"fibre": points[block.nodes[:, 1]] - points[block.nodes[:, 0]]})
    tensors = conductivity_tensors(points, block, np.broadcast_to(sigma, (len(block), 3)))
    stiffness = Assembler(CpuExecutor(), points, [block]).element_matrices(block, tensors, 0.0)
    directions, has_sheet = material_axes(points, block)

    places = np.einsum("edx,eax->eda", directions, points[block.nodes])
    squares = (places[..., :, None] - places[..., None, :]) ** 2
    second = -np.einsum("eab,edab->ed", stiffness, squares)
    fourth = -np.einsum("eab,edab->ed", stiffness, squares**2)
    moments = np.array([second, fourth, second * squares.max(axis=(2, 3))])

    # Without a sheet, one conductivity serves all directions across the fibre.
    moments[:, ~has_sheet, 1:] = moments[:, ~has_sheet, 1:].mean(axis=2, keepdims=True)
    return moments.sum(axis=1)


def material_axes(points: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The fibre and two across it (elements, 3, 3), and whether the first of those is a sheet (elements,)."""
    fibre, sheet = fibres_and_sheets(points, block)
    has_sheet = np.linalg.norm(sheet, axis=1) > 0
    any_across = unit_vectors(np.cross(fibre, np.eye(3)[np.abs(fibre).argmin(axis=1)]))
    second = np.where(has_sheet[:, None], sheet, any_across)
    third = np.cross(fibre, second) if block.dimension == 3 else second
    return np.stack([fibre, second, third], axis=1), has_sheet
