"""Fibres and transmural depth for `fibres.endo`, from Laplace problems solved with the engine.

The depth is harmonic, 0 on the endocardium and 1 on the epicardium. A second harmonic function rises from the apex to
the base. Their gradients give the wall's frame, in which the helix angle turns linearly with depth.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import InputError
from ..linalg import Executor
from ..linalg.comm import SERIAL, Communicator
from ..linalg.space import Space
from ..mesh.fibres import radians_between, unit_vectors
from ..mesh.mesh import Block, Mesh
from ..mesh.shapes import SHAPES
from .harmonic import DirichletProblem, Laplacian

_DEPTH_DECIMALS = 9  # the solver's error lies below them, so that a layer has the same elements on any ranks
_TIE = 1e-9  # of a distance
_NO_GRADIENT = 1e-9  # of the mean: less is the solver's error


def add_ventricular_fibres(
    executor: Executor,
    mesh: Mesh,
    endo: np.ndarray,
    epi: np.ndarray,
    base: np.ndarray,
    angles: Sequence[float],
    comm: Communicator = SERIAL,
) -> None:
    """`endo`, `epi` and `base` are masks (nodes,). The mesh has only the wall's elements and nodes. Collective."""
    if mesh.dimension != 3 or comm.any((endo & epi).any()):
        raise InputError("rule-based fibres need a solid wall whose endocardium and epicardium share no node")
    laplacian = Laplacian(executor, mesh, comm).matrix()
    space = laplacian.space
    depth = DirichletProblem(laplacian, endo | epi).solve(epi)
    height = DirichletProblem(laplacian, _apex(space, mesh.points, epi, base) | base).solve(base)

    for block in mesh.blocks:
        outward, upward = _gradient_directions(space, mesh, block, [depth, height])
        around = unit_vectors(np.cross(upward, outward))
        block.data["depth"] = depth[block.nodes].mean(axis=1).clip(0, 1).round(_DEPTH_DECIMALS)
        angle = radians_between(angles, block.data["depth"])[:, None]
        block.data["fibre"] = np.cos(angle) * around + np.sin(angle) * np.cross(outward, around)
        block.data["sheet"] = outward


def _apex(space: Space, points: np.ndarray, epi: np.ndarray, base: np.ndarray) -> np.ndarray:
    """A mask (nodes,) of the epicardium's furthest point from the plane that fits the base."""
    comm = space.comm
    on_base = points[base & space.owned]
    centre = comm.sum_array(on_base.sum(axis=0)) / comm.sum(len(on_base))
    _, axes = np.linalg.eigh(comm.sum_array((on_base - centre).T @ (on_base - centre)))
    normal = axes[:, 0]
    distance = np.where(epi, np.abs((points - centre) @ normal), -1)
    return distance >= (1 - _TIE) * comm.max(distance.max(initial=0))


def _gradient_directions(space: Space, mesh: Mesh, block: Block, functions: list[np.ndarray]) -> Iterator[np.ndarray]:
    """For each function (nodes,), unit vectors (elements, 3)."""
    slopes = SHAPES[block.kind].gradients.mean(axis=0)
    inverse_jacobians = np.linalg.pinv(np.einsum("eax,ad->edx", mesh.points[block.nodes], slopes))
    for function in functions:
        gradient = np.einsum("exd,ed->ex", inverse_jacobians, function[block.nodes] @ slopes)

        # An element with all its nodes on one surface has no gradient of its own: it takes that of its nodes.
        size = np.linalg.norm(gradient, axis=1, keepdims=True)
        at_nodes = np.zeros_like(mesh.points)
        np.add.at(at_nodes, block.nodes, gradient[:, None, :])
        of_nodes = space.reduce(at_nodes)[block.nodes].sum(axis=1)
        mean_size = space.comm.sum(size.sum()) / max(space.comm.sum(len(size)), 1)
        yield unit_vectors(np.where(size > _NO_GRADIENT * mean_size, gradient, of_nodes))
