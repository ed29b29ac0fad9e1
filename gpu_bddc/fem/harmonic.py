"""Scalar diffusion problems of the set-up, on the engine, and the gradients of their solutions. All is collective."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..linalg import Cg, Communicator, Executor, stop
from ..linalg.indexing import number_values, selection
from ..linalg.space import Space
from ..mesh.bisection import bisect
from ..mesh.mesh import Mesh
from ..mesh.shapes import SHAPES
from ..substructure import Bddc, SubdomainMatrix
from .assembly import Assembler, break_apart

_NODES_PER_SUBDOMAIN = 200  # which the engine handles densely
_CRITERIA = (stop.RelativeResidual(1e-11), stop.Iterations(1000))


class Laplacian:
    """-div(k grad u) on a solid mesh that has no unused nodes. Vectors are (nodes,), on the host.

    Its subdomains come from bisection, which for a few solves pays better than METIS.
    """

    def __init__(self, executor: Executor, mesh: Mesh, comm: Communicator) -> None:
        self._mesh = mesh
        self.space = Space(executor, comm, mesh.ids)
        parted = replace(mesh, blocks=[replace(block, data={}) for block in mesh.blocks])
        parted.set_column("subdomain", bisect(mesh.centres(), np.ones(mesh.element_count), _parts(mesh)))
        blocks, _, self._node_of_row = break_apart(parted)
        self._assembler = Assembler(executor, mesh.points[self._node_of_row], blocks)

    def matrix(self, conductivity: np.ndarray | None = None) -> SubdomainMatrix:
        """For k (elements,), or 1."""
        mesh, space = self._mesh, self.space
        k = np.ones(mesh.element_count) if conductivity is None else conductivity
        for block, values in zip(self._assembler.blocks, mesh.split(k)):
            block.data["k"] = values
        stiffness = self._assembler.matrix(lambda chunk: (chunk.data["k"], 0.0))
        return SubdomainMatrix(space.executor, space.comm, stiffness, mesh.ids[self._node_of_row], space=space)


def _parts(mesh: Mesh) -> int:
    return max(len(mesh.points) // _NODES_PER_SUBDOMAIN, 1)


class DirichletProblem:
    """A matrix with u given on the nodes `is_held` (nodes,), set up for any number of solves."""

    def __init__(self, matrix: SubdomainMatrix, is_held: np.ndarray) -> None:
        self._matrix = matrix
        self._is_free = ~is_held
        self._solver = None
        if matrix.space.comm.any(self._is_free.any()):  # a wall may be one element thick
            self._solver = Cg(matrix.restricted(self._is_free), Bddc.factory(matrix.executor), _CRITERIA)

    def solve(self, values: np.ndarray, load: np.ndarray | float = 0.0) -> np.ndarray:
        """u (nodes,), which has the `values` where it is held, and elsewhere satisfies A u = load."""
        matrix, executor = self._matrix, self._matrix.executor
        u = np.where(self._is_free, 0.0, values)
        if self._solver is None:
            return u

        # A_ff u_f = load - A_fd u_d
        product = matrix.space.zeros()
        matrix.apply(executor.array(u), product)
        free = self._solver.space.zeros()
        self._solver.apply(executor.array((load - executor.to_host(product))[self._is_free]), free)
        u[self._is_free] = executor.to_host(free)
        return u


class Gradients(NamedTuple):
    """Of k functions on a solid mesh."""

    at_nodes: np.ndarray  # (nodes, k, 3): the mean by volume over the elements around each
    volumes: np.ndarray  # (nodes,)
    slopes: np.ndarray  # (elements, k): the norms at their centres


def gradients_of(space: Space, mesh: Mesh, functions: np.ndarray) -> Gradients:
    """From (nodes, k)."""
    count = functions.shape[1]
    sums = np.zeros((len(mesh.points), 3 * count + 1))
    slopes = [np.zeros((0, count))]
    for chunk in mesh.chunks():
        shape = SHAPES[chunk.kind]
        at_centre = shape.gradients.mean(axis=0).T
        a, b, c = (at_centre @ mesh.points.take(chunk.nodes, axis=0)).swapaxes(0, 1)

        # det(J) grad u = cofactors(J) du/dxi
        cofactors = np.stack([np.cross(b, c), np.cross(c, a), np.cross(a, b)], axis=1)
        determinants = np.einsum("ex,ex->e", a, cofactors[:, 0])
        weighted = (at_centre @ functions.take(chunk.nodes, axis=0)).swapaxes(1, 2) @ cofactors
        slopes.append(np.linalg.norm(weighted, axis=2) / np.abs(determinants)[:, None])

        rows = np.column_stack([weighted.reshape(len(chunk), -1), determinants])
        rows *= np.sign(determinants)[:, None] * shape.weights.sum() / shape.size
        nodes, places = number_values(chunk.nodes)
        sums[nodes] += selection(places.ravel(), len(nodes)).T @ np.repeat(rows, shape.size, axis=0)
    sums = space.reduce(sums)
    return Gradients((sums[:, :-1] / sums[:, -1:]).reshape(-1, count, 3), sums[:, -1], np.vstack(slopes))
