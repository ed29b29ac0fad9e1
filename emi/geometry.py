"""Meshes of cells. Tag 0 of a generated mesh is the extracellular space, and cells count from 1, with x fastest."""

import logging
from collections.abc import Callable
from math import prod

import numpy as np

from gpu_bddc.case.schema import Case, MeshTable
from gpu_bddc.errors import InputError
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.linalg.indexing import number_rows
from gpu_bddc.mesh.grids import Grid
from gpu_bddc.mesh.mesh import Mesh
from gpu_bddc.physics.domain import Domain, tag_numbers
from gpu_bddc.physics.meshing import file_domain, generated_domain, require_room

log = logging.getLogger("gpu_bddc")

_NODES_PER_SUBDOMAIN = {1: 64, 2: 150, 3: 90}
_BOX_VOXELS = {2: 12, 3: 4}

Tagger = Callable[[np.ndarray], np.ndarray]


def load_domain(case: Case, executor: Executor, comm: Communicator) -> Domain:
    """No subdomain holds two tags, unless both are extracellular."""
    table = case.mesh
    if table.file:
        return file_domain(case, executor, comm, _NODES_PER_SUBDOMAIN.__getitem__, lambda mesh: _groups(mesh, table))
    assert table.cells and table.cell_size
    require_room(case, comm, table.voxels)
    cells, m = np.array(table.cells), table.elements_per_cell
    if table.shape == "myocytes" and len(cells) < 3:  # in a plane, the bridges would seal the clefts
        raise InputError("myocytes need three dimensions")
    if len(cells) < 2 or m % 4 or (table.shape == "convex" and cells.max() > 2):
        raise InputError(
            "cells need 2 or 3 dimensions and elements_per_cell in multiples of 4; convex has at most 2 a side"
        )
    per_cell, margin = np.full(len(cells), m), m * (table.shape == "convex")
    per_cell[0] *= 2 if table.shape == "myocytes" else 1
    tagger = {"cross": _cross, "convex": _convex, "myocytes": _myocytes}[str(table.shape)](table, cells, m)
    voxels = cells * per_cell + margin

    def describe(voxel: np.ndarray) -> dict[str, np.ndarray]:
        voxel = voxel >> table.refine
        return {
            "tag": tagger(voxel).astype(np.int32),
            "around": _cell_number(voxel * cells // voxels, cells).astype(np.int32),
        }

    grid = Grid(
        tuple(int(n) << table.refine for n in voxels), lambda x: x * voxels / per_cell * table.cell_size, describe, True
    )
    boxes = [max(1, round(n / _BOX_VOXELS[len(cells)])) for n in grid.voxels]
    if whole_cells := case.solver.subdomains == "cells":
        boxes = [1, *table.cells[1:]] if table.shape == "myocytes" else table.cells
    domain = generated_domain(case, comm, grid, boxes)
    data = domain.mesh.blocks[0].data
    around = data.pop("around")
    part = np.where(data["tag"] > 0, 0, around) if whole_cells else data["subdomain"]
    data["subdomain"] = number_rows(data["subdomain"], part, data["tag"])[0].astype(np.int32)
    return domain


def check_size(domain: Domain) -> None:
    if not 2e-4 <= domain.extent <= 10:
        log.warning(
            "the mesh is %.3g cm across, with edges of %.3g cm: is its unit right?", domain.extent, domain.mean_edge
        )


def is_extracellular(mesh: Mesh, table: MeshTable) -> np.ndarray:
    return np.isin(mesh.column("tag"), tag_numbers(mesh, table.extracellular_tags))


def _groups(mesh: Mesh, table: MeshTable) -> np.ndarray:
    mesh.blocks = [block for block in mesh.blocks if block.dimension == mesh.dimension]
    if mesh.dimension < 2:
        raise InputError("the EMI model needs a mesh of two or three dimensions")
    return np.where(is_extracellular(mesh, table), 0, 1 + np.unique(mesh.column("tag"), return_inverse=True)[1])


def _cell_number(index: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return 1 + np.ravel_multi_index(tuple(index.T), tuple(cells), mode="clip", order="F")


def _cross(table: MeshTable, cells: np.ndarray, m: int) -> Tagger:
    """A voxel belongs to the cell if at most one of its indices lies outside the middle half."""
    return lambda voxel: _cell_number(voxel // m, cells) * (((voxel + m // 4) % m < m // 2).sum(axis=1) <= 1)


def _convex(table: MeshTable, cells: np.ndarray, m: int) -> Tagger:
    """Boxes that touch, with half a cell of space around them."""

    def tags(voxel: np.ndarray) -> np.ndarray:
        index = (voxel - m // 2) // m
        return _cell_number(index, cells) * ((index >= 0) & (index < cells)).all(axis=1)

    return tags


def _myocytes(table: MeshTable, cells: np.ndarray, m: int) -> Tagger:
    """Rows of bricks along x, of random lengths and staggered. Bridges cross the clefts between rows."""
    rows = np.indices(tuple(cells[1:])).reshape(len(cells) - 1, -1, order="F")
    jitter = np.random.default_rng(table.seed).uniform(-0.5, 0.5, (prod(cells[1:]), cells[0])) * table.length_spread
    begins = np.rint(2 * m * (np.arange(cells[0]) + (rows.sum(axis=0)[:, None] % 2 - 0.5) / 2 + jitter))
    begins[:, 0] = 0
    begins += 2 * m * cells[0] * np.arange(len(begins))[:, None]  # as if the rows lay end to end

    def tags(voxel: np.ndarray) -> np.ndarray:
        x, across = voxel[:, 0], voxel[:, 1:]
        cleft = across % m < m // 4
        middle = (across % m >= m // 2) & (across % m < 3 * m // 4)
        bridge = (
            (cleft.sum(axis=1) == 1) & (cleft | middle).all(axis=1) & (x % m < m // 4) & (across >= m // 4).all(axis=1)
        )
        along = x + 2 * m * cells[0] * (_cell_number(across // m, cells[1:]) - 1)
        return np.searchsorted(begins.ravel(), along, side="right") * (~cleft.any(axis=1) | bridge)

    return tags
