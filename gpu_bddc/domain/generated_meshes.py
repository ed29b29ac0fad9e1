"""The Domain of a case whose mesh is generated. Each rank builds its own boxes."""

from collections.abc import Sequence
from math import prod

import numpy as np

from ..case.schema import Case
from ..errors import InputError
from ..linalg import Communicator, Executor
from ..memory import memory_of_run, require_memory
from ..mesh import grids
from ..mesh.mesh import Mesh
from ..mesh.partition import build_in_parts
from .device_memory import require_device_memory
from .domain import Domain
from .element_values import attach_values_of_voxels
from .node_sets import find_node_sets

_SLAB_ANGLES = (0, 0)
_ELLIPSOID_ANGLES = (75, -45)  # of the fibres, as in the papers
_STRETCHED = 3  # a voxel's longest edge over its shortest


def require_room(executor: Executor, comm: Communicator, nodes: float, elements: float, bytes_per_node: float) -> None:
    """For the share of a mesh that this machine's ranks get. Collective."""
    with comm.together():
        needed = memory_of_run(nodes, elements, bytes_per_node, comm.size) * comm.node_size / comm.size
        require_memory(needed, f"a mesh of {nodes:.3g} nodes", processes=comm.node_size)
    require_device_memory(executor, comm, nodes, bytes_per_node)


def tissue_grid(case: Case) -> grids.Grid:
    table = case.mesh
    elements = [count << table.refine for count in table.elements or []]
    if table.shape == "slab":
        return grids.slab(table.size or [], elements, case.fibres.angles or _SLAB_ANGLES, table.simplices)
    angles = case.fibres.angles or _ELLIPSOID_ANGLES
    return grids.ellipsoid(elements, table.phi, table.theta, table.inner, table.outer, angles, table.simplices)


def generated_domain(
    case: Case, comm: Communicator, grid: grids.Grid, boxes: Sequence[int], patch_nodes: float | None = None
) -> Domain:
    """`boxes` count the subdomains along each axis, unless the case chooses them. `ranks_of` explains patches."""
    wanted = case.solver.subdomains
    dimension = len(grid.voxels)
    if isinstance(wanted, list):
        only_ones_to_spare = prod(wanted[dimension:]) == 1
        boxes = wanted[:dimension] if only_ones_to_spare else wanted
    elif isinstance(wanted, int):
        boxes = _boxes_for_count(grid.voxels, wanted)

    mesh = build_in_parts(grid, boxes, comm, patch_nodes)
    with comm.together():
        if case.fibres.file or case.fibres.array or case.fibres.endo or case.fibres.lv:
            raise InputError("a generated mesh takes its fibres from `fibres.angles` or `fibres.direction`")
        if case.mesh.shape == "ellipsoid":
            mesh.check_shapes("the ellipsoid")
        if case.fibres.direction:
            mesh.set_fibre(case.fibres.direction)
    attach_values_of_voxels(case, mesh, grid, comm)
    without_surfaces = Mesh(np.zeros((0, 3)), [])
    return Domain(comm, mesh, find_node_sets(case, without_surfaces, prod(grid.nodes), comm))


def round_boxes(voxels: Sequence[int], voxels_per_box: float, spacing: np.ndarray) -> list[int]:
    """How many boxes along each axis, so that they are near cubes if a voxel's edges are `spacing` (dimension,).

    The axis that limits a box most comes first, and leaves the others the room that it cannot use.
    """
    boxes = [1] * len(voxels)
    left = list(range(len(voxels)))
    room = voxels_per_box
    while left:
        side = (room * spacing[left].prod()) ** (1 / len(left))
        longest = max(left, key=spacing.__getitem__)
        is_stretched = spacing[longest] > _STRETCHED * spacing[left].min()
        axis = min(left, key=lambda a: voxels[a] * spacing[a])
        if side < spacing[longest] * (2 if is_stretched else 1) and side < voxels[axis] * spacing[axis]:
            # A face that spans two long elements costs far more iterations than one that spans one.
            axis = longest
            boxes[axis] = voxels[axis]
        else:
            boxes[axis] = int(np.clip(round(voxels[axis] * spacing[axis] / side), 1, voxels[axis]))
        room /= voxels[axis] / boxes[axis]
        left.remove(axis)
    return boxes


def _boxes_for_count(voxels: Sequence[int], count: int) -> list[int]:
    """Give each prime factor, the largest first, to the direction in which the boxes are longest."""
    boxes = [1] * len(voxels)
    for factor in reversed(_prime_factors(count)):
        longest = int(np.argmax(np.divide(voxels, boxes)))
        boxes[longest] *= factor
    return boxes


def _prime_factors(number: int) -> list[int]:
    """In ascending order."""
    factors = []
    divisor = 2
    while divisor * divisor <= number:
        if number % divisor:
            divisor += 1
        else:
            factors.append(divisor)
            number //= divisor
    return [*factors, number] if number > 1 else factors
