"""A rank's slice of a mesh file. On one rank it is the whole mesh.

It is a Mesh whose `points` and `point_data` are this rank's `Slices`, and whose elements name their nodes by the file's
numbers. All ranks have the same blocks with the same arrays, and each has the next run of a block's elements.
"""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path

import numpy as np

from ...errors import InputError, one_line
from ...linalg.comm import Communicator
from ...linalg.slices import Slices
from ..mesh import Block, Mesh, in_three_dimensions
from ..shapes import SHAPES, linear_kind
from ..spreading import places_in_order

_LARGEST_COORDINATE = 1e50  # beyond it, the squares of volumes would overflow


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Damage shows in as many ways as there are libraries below. Each becomes an InputError."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        cause = one_line(error) or type(error).__name__
        raise InputError(f"{path} is damaged, or not in the format that its suffix names ({cause})") from error


def dealt(whole: Mesh | None, comm: Communicator) -> Mesh:
    """From the root's mesh. Collective."""
    if whole is None:
        return comm.deal(iter(()))

    def mesh_slice(rank: int) -> Mesh:
        def rows(count: int) -> slice:
            return Slices(comm, count).of_rank(rank)

        blocks = [block[rows(len(block))] for block in whole.blocks]
        point_data = {name: values[rows(len(values))] for name, values in whole.point_data.items()}
        return Mesh(whole.points[rows(len(whole.points))], blocks, point_data=point_data, groups=whole.groups)

    return (
        whole if comm.size == 1 else deepcopy(comm.deal(map(mesh_slice, range(comm.size))))
    )  # views would keep the whole


def same_blocks(found: dict[Hashable, Block], comm: Communicator) -> list[Block]:
    """One for each key that any rank has, in the order in which the keys appear. Collective."""
    empty = comm.combine({key: block[:0] for key, block in found.items()}, lambda lower, higher: lower | higher)
    return [found.get(key, block) for key, block in empty.items()]


def checked(mesh_slice: Mesh, path: Path | str, comm: Communicator) -> Mesh:
    """With points in space, elements that have a `number`, and no block that is empty on all ranks. Collective."""
    mesh_slice.blocks = [block for block in mesh_slice.blocks if comm.sum(len(block))]
    for block in mesh_slice.blocks:
        marks_a_surface = block.kind.startswith("polygon") and mesh_slice.dimension == 3
        if not (linear_kind(block.kind) or block.kind == "vertex" or marks_a_surface):
            raise InputError(f"{path} has {block.kind} elements, which cannot be used: cut them into simplices")
    if mesh_slice.dimension == 0:
        raise InputError(f"{path} holds no lines, surface elements or solid elements")

    for block, numbers in zip(mesh_slice.blocks, places_in_order(mesh_slice.blocks, comm)):
        block.nodes = block.nodes.astype(np.int64, copy=False)
        block.data.setdefault("number", numbers)

    mesh_slice.points = in_three_dimensions(np.asarray(mesh_slice.points, float))
    nodes = Slices(comm, comm.sum(len(mesh_slice.points)))
    with comm.together():
        usable = (np.abs(mesh_slice.points) < _LARGEST_COORDINATE).all(axis=1)
        if not usable.all():
            node = nodes.own.start + usable.argmin()
            raise InputError(f"{path}: the coordinates of node {node} are not usable numbers")
        for block in mesh_slice.blocks:
            _check_block(block, nodes.size, path)
    return mesh_slice


def _check_block(block: Block, node_count: int, path: Path | str) -> None:
    kind = linear_kind(block.kind)
    too_few_nodes = kind is not None and block.nodes.shape[1] < SHAPES[kind].size
    if too_few_nodes or any(len(values) != len(block) for values in block.data.values()):
        raise InputError(f"{path}: the arrays of its {block.kind} elements do not fit together")

    absent = (block.nodes < 0) | (block.nodes >= node_count)
    if absent.any():
        element = block.data["number"][absent.any(axis=1)][0]
        node = block.nodes[absent][0]
        raise InputError(f"{path}: element {element} names node {node}, but there are {node_count} nodes")
