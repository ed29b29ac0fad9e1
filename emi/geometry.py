"""Meshes of cells, in subdomains of which none holds two tags, unless both are extracellular."""

import logging
from collections.abc import Callable
from dataclasses import replace
from math import factorial, prod

import numpy as np

from gpu_bddc.case.schema import Case, MeshTable
from gpu_bddc.domain.domain import Domain
from gpu_bddc.domain.generated_meshes import generated_domain, require_room, round_boxes
from gpu_bddc.domain.mesh_files import Cutting, file_domain
from gpu_bddc.errors import InputError
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.linalg.indexing import number_rows, number_values
from gpu_bddc.mesh.grids import Grid
from gpu_bddc.mesh.mesh import Mesh
from gpu_bddc.mesh.partition import deal_out, nodes_in_groups
from gpu_bddc.mesh.shapes import SHAPES, signed_measures
from gpu_bddc.mesh.spreading import count_used_nodes
from gpu_bddc.mesh.tags import FURTHER_TAGS, tagged

from .coarse_space import takes_small_space
from .shapes import MYOCYTE_ELONGATION, TAGGERS, cell_number, with_fibroblasts

log = logging.getLogger("gpu_bddc")

_BYTES_PER_NODE = 1400  # at least, for a whole run
_NODES_PER_PATCH = 20_000  # at least: some 150 myocytes

# By dimension.
_NODES_PER_SUBDOMAIN = {2: 150, 3: 110}
_VOXELS_ALONG_A_BOX = {2: 12, 3: 4}
_VOXELS_IN_A_ROUND_BOX = {2: 144, 3: 72}
_BOXES_IN_A_WHOLE_CELL = 2  # at most, with the space around it
_SHIFTS = {"cross": 1 / 4, "myocytes": 1 / 2}  # of a cell, by which the boxes start early
_SUBDOMAINS_IN_A_WHOLE_CELL = 4.5  # at most, in a mesh file
_SAMPLED_ELEMENTS = 20_000
_LIKELY_EXTENT = (2e-4, 10)  # cm: from a part of a cell to a heart


def load_domain(case: Case, executor: Executor, comm: Communicator) -> tuple[Domain, bool]:
    """And whether it gets the small coarse space."""
    if not case.mesh.shape:
        domain, is_small = _from_file(case, executor, comm)
    else:
        voxels = case.mesh.voxels
        require_room(executor, comm, voxels, factorial(len(case.mesh.cells or [])) * voxels, _BYTES_PER_NODE)
        grid = _cell_grid(case)
        is_small = takes_small_space(case, grid.spacing().prod() ** (1 / len(grid.voxels)))
        domain = (_round_subdomains if is_small else _boxes_cut_by_tags)(case, comm, grid)
    domain.warn_unless_extent_within(*_LIKELY_EXTENT)
    return domain, is_small


def _patch_nodes(case: Case) -> int | None:
    """The work of `multirate` is where the front is, so each rank gets patches from all over the mesh."""
    return _NODES_PER_PATCH if case.time.scheme == "multirate" else None


def _from_file(case: Case, executor: Executor, comm: Communicator) -> tuple[Domain, bool]:
    is_small = False

    def cutting_for(mesh: Mesh) -> Cutting:
        nonlocal is_small
        spaces = _spaces(mesh, case.mesh, comm)
        unknowns = nodes_in_groups(mesh, spaces, comm)
        doubled_fraction = unknowns.sum() / count_used_nodes(mesh, comm) - 1
        is_small = takes_small_space(case, _spacing(mesh, comm), doubled_fraction)

        parts = unknowns / _NODES_PER_SUBDOMAIN[mesh.dimension]
        if is_small:
            parts[1:][parts[1:] < _SUBDOMAINS_IN_A_WHOLE_CELL] = 1
        return Cutting(parts, spaces)

    domain = file_domain(case, executor, comm, lambda _: _BYTES_PER_NODE, cutting_for, _patch_nodes(case))
    return domain, is_small


def _spacing(mesh: Mesh, comm: Communicator) -> float:
    """The edge of a cube that would be cut into elements of the typical size. Long edges would overrate it."""
    edges = []
    for block in mesh.blocks:
        sample = block[:: 1 + mesh.element_count // _SAMPLED_ELEMENTS]
        sizes = np.abs(signed_measures(block.kind, mesh.points[sample.nodes]).sum(axis=1))
        edges.append((sizes / SHAPES[block.kind].weights.sum()) ** (1 / mesh.dimension))
    return comm.sum(float(np.concatenate(edges).sum())) / comm.sum(sum(map(len, edges)))


def is_extracellular(mesh: Mesh, table: MeshTable) -> np.ndarray:
    """(elements,)."""
    return tagged(mesh, table.extracellular_tags)


def _spaces(mesh: Mesh, table: MeshTable, comm: Communicator) -> np.ndarray:
    """Drop the mesh's lines, and give each other element 0 if it is extracellular, or else a number for its cell."""
    mesh.blocks = [block for block in mesh.blocks if block.dimension == mesh.dimension]
    if mesh.dimension < 2:
        raise InputError("the EMI model needs a mesh of two or three dimensions")
    if any(FURTHER_TAGS in block.data for block in mesh.blocks):
        log.warning("some elements have several tags, and the first of them says which cell they belong to")
    tags = mesh.column("tag")
    tag_rank = np.searchsorted(comm.union(tags), tags)
    return np.where(is_extracellular(mesh, table), 0, 1 + tag_rank)


def _round_subdomains(case: Case, comm: Communicator, grid: Grid) -> Domain:
    """For the small coarse space. Cells stay whole unless they are large, and all else is cut into round boxes."""
    room = _VOXELS_IN_A_ROUND_BOX[len(grid.voxels)]
    boxes = round_boxes(grid.voxels, room, grid.spacing())
    cells_are_small = prod(grid.voxels) <= _BOXES_IN_A_WHOLE_CELL * room * prod(case.mesh.cells or [])
    box_of = _boxes_across_cells(case.mesh, grid, boxes) if cells_are_small else None

    def describe(voxel: np.ndarray) -> dict[str, np.ndarray]:
        return {"tag": grid.describe(voxel)["tag"]} | ({"box": box_of(voxel)} if box_of else {})

    domain = generated_domain(case, comm, replace(grid, describe=describe), boxes)
    data = domain.mesh.blocks[0].data
    if not cells_are_small:
        data["subdomain"] = number_rows(data["subdomain"], data["tag"])[0].astype(np.int32)
        return domain

    # A cell that the ranks' boxes had cut lengthwise would have one constraint for a face of all its length.
    data["subdomain"] = np.where(data["tag"] > 0, -data["tag"], data.pop("box"))
    if comm.size > 1:
        return Domain(comm, deal_out(domain.mesh, comm, _patch_nodes(case)), domain.node_sets)
    data["subdomain"] = number_values(data["subdomain"])[1]
    return domain


def _boxes_across_cells(table: MeshTable, grid: Grid, boxes: list[int]) -> Callable[[np.ndarray], np.ndarray]:
    """From voxels (n, dimension) to their boxes (n,). There are about so many along each axis.

    A box that is wider than a cell spans whole cells, and ends within one, where the space between them is narrowest.
    That takes a fifth fewer iterations than cuts at random places, or between the cells.
    """
    m = table.elements_per_cell << table.refine
    sides = np.divide(grid.voxels, boxes)
    is_wide = (sides >= m) & (sides < grid.voxels) & (table.shape in _SHIFTS)
    sides = np.where(is_wide, np.ceil(sides / m) * m, sides)
    shifts = is_wide * _SHIFTS.get(str(table.shape), 0) * m
    counts = np.add(boxes, 1)
    return lambda voxel: cell_number(((voxel + shifts + 0.5) // sides).astype(int), counts).astype(np.int32)


def _boxes_cut_by_tags(case: Case, comm: Communicator, grid: Grid) -> Domain:
    """For the paper's coarse space."""
    table = case.mesh
    assert table.cells
    whole_cells = case.solver.subdomains == "cells"
    if not whole_cells:
        boxes = [max(1, round(count / _VOXELS_ALONG_A_BOX[len(grid.voxels)])) for count in grid.voxels]
    elif table.shape == "myocytes":  # staggered cells cross any cut along x
        boxes = [1, *table.cells[1:]]
    else:
        boxes = table.cells
    domain = generated_domain(case, comm, grid, boxes)

    # Cut each box by its tags. With whole cells, the space around them is cut by the nearest cell too.
    data = domain.mesh.blocks[0].data
    nearest_cell = data.pop("nearest cell")
    part = np.where(data["tag"] > 0, 0, nearest_cell) if whole_cells else data["subdomain"]
    subdomain, _ = number_rows(data["subdomain"], part, data["tag"])
    data["subdomain"] = subdomain.astype(np.int32)
    return domain


def _cell_grid(case: Case) -> Grid:
    table = case.mesh
    counts = np.array(table.cells)
    m = table.elements_per_cell
    if table.shape == "myocytes" and len(counts) < 3:  # in a plane, the bridges would seal the clefts
        raise InputError("myocytes need three numbers in mesh.cells; in two dimensions, take mesh.shape 'cross'")
    if len(counts) < 2 or m % 4 or (table.shape == "convex" and counts.max() > 2):
        raise InputError(
            "cells need 2 or 3 dimensions and elements_per_cell in multiples of 4; convex has at most 2 a side"
        )

    voxels_per_cell = np.full(len(counts), m)
    if table.shape == "myocytes":
        voxels_per_cell[0] *= MYOCYTE_ELONGATION
    margin = m if table.shape == "convex" else 0
    voxels = counts * voxels_per_cell + margin
    tagger = with_fibroblasts(table, case.fibroblasts.share) if case.fibroblasts else TAGGERS[str(table.shape)](table)

    def place(unit: np.ndarray) -> np.ndarray:
        return unit * voxels / voxels_per_cell * np.array(table.cell_size)

    def describe(refined_voxel: np.ndarray) -> dict[str, np.ndarray]:
        voxel = refined_voxel >> table.refine
        nearest_cell = cell_number(voxel * counts // voxels, counts)
        return {"tag": tagger(voxel).astype(np.int32), "nearest cell": nearest_cell.astype(np.int32)}

    return Grid(tuple(int(count) << table.refine for count in voxels), place, describe, simplices=True)
