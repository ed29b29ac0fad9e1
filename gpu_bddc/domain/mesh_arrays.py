"""The arrays of a mesh that a case names, such as an image's intensity at its nodes or elements. All is collective.

Each becomes a column of the elements, in which one of nodes has its mean. That also stays whole on every rank.
"""

from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg import Communicator
from ..mesh.mesh import Mesh


class Arrays(NamedTuple):
    """By name, in the order of the whole mesh."""

    of_nodes: dict[str, np.ndarray]
    of_elements: dict[str, np.ndarray]


def column_of(name: str) -> str:
    return f"array {name}"


def _scalars(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {unquote(name): each for name, each in arrays.items() if each.shape[1:] in ((), (1,)) and name != "number"}


def read_arrays(names: list[str], mesh_slice: Mesh, source: str, comm: Communicator) -> Arrays:
    """From this rank's slice of the file. An element that lacks an array of elements has NaN."""
    arrays = Arrays({}, {})
    of_nodes, of_blocks = _scalars(mesh_slice.point_data), [_scalars(block.data) for block in mesh_slice.blocks]
    for name in names:
        if any(name in each for each in of_blocks):
            whole = np.zeros(comm.sum(mesh_slice.element_count))
            for block, each in zip(mesh_slice.blocks, of_blocks):
                whole[block.data["number"]] = np.ravel(each.get(name, np.nan))
            arrays.of_elements[name] = comm.sum_array(whole)
        elif name in of_nodes:
            arrays.of_nodes[name] = np.concatenate(comm.allgather(of_nodes[name].ravel().astype(float)))
        else:
            known = sorted({*of_nodes, *(key for each in of_blocks for key in each)})
            raise InputError(f"{source} has no array {name!r} with one number for each node or element; it has {known}")
    return arrays


def attach_arrays(arrays: Arrays, mesh: Mesh, source: str, comm: Communicator) -> None:
    """The elements have their `number`. Refuses an array that is no number on any of them."""
    for name, values in arrays.of_elements.items():
        mesh.set_column(column_of(name), values[mesh.column("number")])
    attach_means(arrays.of_nodes, mesh)
    for name in (*arrays.of_elements, *arrays.of_nodes):
        if count := comm.sum(int((~np.isfinite(mesh.column(column_of(name)))).sum())):
            raise InputError(f"{source}: the array {name!r} is not a finite number on {count} elements")


def attach_means(of_nodes: dict[str, np.ndarray], mesh: Mesh) -> None:
    for name, values in of_nodes.items():
        for block in mesh.blocks:
            block.data[column_of(name)] = values[mesh.ids][block.nodes].mean(axis=1)


def refine_arrays(arrays: Arrays, coarse: Mesh, fine: Mesh, interpolation: sp.csr_array, comm: Communicator) -> None:
    """In place. Those of nodes are interpolated."""
    for name, values in arrays.of_nodes.items():
        whole = np.full(max(comm.max(int(fine.ids.max(initial=0))) + 1, len(values)), -np.inf)
        whole[fine.ids] = interpolation @ values[coarse.ids]
        arrays.of_nodes[name] = comm.max_array(whole)
    attach_means(arrays.of_nodes, fine)
