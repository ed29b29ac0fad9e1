"""Generated meshes: logically rectangular grids, of which any set of boxes can be built on its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import permutations
from math import prod

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg.indexing import distinct, ranges
from .mesh import Block, Mesh

_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


@dataclass(frozen=True)
class Grid:
    """`place` maps points of the unit cube into space; `describe` gives the data of voxels from their indices.

    Nodes are numbered with x fastest. With `simplices` each voxel is cut along its diagonal (Kuhn). A `closed` grid
    joins its ends in the first direction.
    """

    voxels: tuple[int, ...]
    place: Callable[[np.ndarray], np.ndarray]
    describe: Callable[[np.ndarray], dict[str, np.ndarray]]
    simplices: bool = False
    closed: bool = False

    @property
    def nodes(self) -> tuple[int, ...]:
        return (self.voxels[0] + (not self.closed), *(n + 1 for n in self.voxels[1:]))

    def whole(self) -> Mesh:
        return self.build((1,) * len(self.voxels), np.array([0]))

    def cuts(self, boxes: Sequence[int]) -> list[np.ndarray]:
        if len(boxes) != len(self.voxels) or any(b > n for b, n in zip(boxes, self.voxels)):
            raise InputError(f"solver.subdomains {list(boxes)} does not fit a grid of {list(self.voxels)} elements")
        return [np.arange(b + 1) * n // b for b, n in zip(boxes, self.voxels)]

    def build(self, boxes: Sequence[int], chosen: np.ndarray) -> Mesh:
        """The elements of the chosen boxes, box after box; a box's number is their `subdomain`."""
        dimension, cuts = len(self.voxels), self.cuts(boxes)
        box = np.unravel_index(chosen, boxes, order="F")
        low, size = (np.stack([f(cut)[b] for cut, b in zip(cuts, box)], axis=1) for f in (np.asarray, np.diff))
        owner = np.repeat(np.arange(len(chosen)), size.prod(axis=1))
        within = ranges(np.zeros(len(chosen), int), size.prod(axis=1))
        strides = np.cumprod(size, axis=1) // size
        voxel = low[owner] + within[:, None] // strides[owner] % size[owner]
        data = {
            "tag": np.zeros(len(voxel), np.int32),
            **self.describe(voxel),
            "subdomain": chosen[owner].astype(np.int32),
        }

        corners = _CORNERS[: 2**dimension, :dimension]
        numbers = [np.ravel_multi_index(tuple((voxel + c).T), self.nodes, mode="wrap", order="F") for c in corners]
        ids = distinct(np.concatenate([distinct(column) for column in numbers]))
        nodes = np.stack([np.searchsorted(ids, column).astype(np.int32) for column in numbers], axis=1)
        kind = ("line", "quad", "hexahedron")[dimension - 1]
        if self.simplices and dimension > 1:
            paths = [np.cumsum([0 * order[0], *order], axis=0) for order in permutations(np.eye(dimension, dtype=int))]
            picks = [[corners.tolist().index(step) for step in path.tolist()] for path in paths]
            kind, nodes = ("triangle", "tetra")[dimension - 2], nodes[:, picks].reshape(-1, dimension + 1)
            data = {name: np.repeat(values, len(paths), axis=0) for name, values in data.items()}
        index = np.stack(np.unravel_index(ids, self.nodes, order="F"), axis=1)
        points = self.place(index / self.voxels)
        mesh = Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [Block(kind, nodes, data)], ids)
        mesh.corners = np.all([np.isin(column, cut) for column, cut in zip(index.T, cuts)], axis=0)
        mesh.prolongations = self._prolongations
        return mesh

    def _prolongations(self) -> list[sp.csr_array]:
        """Halve the grid for as long as every direction allows it."""
        found, voxels = [], self.voxels
        while all(n % 2 == 0 for n in voxels) and prod(voxels) > 200:
            lines = [_interpolation(n, self.closed and axis == 0) for axis, n in enumerate(voxels)]
            found.append(sp.csr_array(reduce(lambda fast, slow: sp.kron(slow, fast, "csr"), lines)))
            voxels = tuple(n // 2 for n in voxels)
        return found


def _interpolation(voxels: int, closed: bool) -> sp.csr_array:
    fine, coarse = np.arange(voxels + (not closed)), voxels // 2 + (not closed)
    parents = np.concatenate([fine // 2, (fine + 1) // 2 % coarse])
    return sp.csr_array((np.full(len(parents), 0.5), (np.tile(fine, 2), parents)))


def slab(size: Sequence[float], elements: Sequence[int], angles: Sequence[float], simplices: bool = False) -> Grid:
    """A cable, sheet or slab. Fibres turn from angles[0] (degrees from x) at z = 0 to angles[1] at the top."""

    def describe(voxel: np.ndarray) -> dict[str, np.ndarray]:
        solid = len(elements) == 3
        depth = (voxel[:, 2] + 0.5) / elements[2] if solid else np.zeros(len(voxel))
        angle = np.radians(angles[0] + (angles[1] - angles[0]) * depth)
        fibre = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)
        sheet = np.broadcast_to([0.0, 0.0, 1.0], fibre.shape) if solid else np.cross([0, 0, 1], fibre)
        return {"fibre": fibre, "sheet": sheet, "depth": depth}

    return Grid(tuple(elements), lambda unit: unit * size, describe, simplices)


def ellipsoid(
    elements: Sequence[int],
    phi: Sequence[float],
    theta: Sequence[float],
    inner: Sequence[float],
    outer: Sequence[float],
    angles: Sequence[float],
    simplices: bool = False,
) -> Grid:
    """A truncated ellipsoidal wall on a grid in (phi, theta, r), with angles in degrees and semi-axes inner and outer.

    Fibres turn from angles[0] (from the circumference) inside to angles[1] outside; sheets point across the wall.
    """

    def place(unit: np.ndarray) -> np.ndarray:
        p, t = (np.radians(ends[0] + (ends[1] - ends[0]) * u) for ends, u in zip((phi, theta), unit.T))
        axes = inner + unit[:, 2:] * np.subtract(outer, inner)
        return axes * np.stack([np.cos(t) * np.cos(p), np.cos(t) * np.sin(p), np.sin(t)], axis=1)

    def describe(voxel: np.ndarray) -> dict[str, np.ndarray]:
        centre = (voxel + 0.5) / elements
        around, upward = (unit_vectors(place(centre + step) - place(centre - step)) for step in 1e-5 * np.eye(3)[:2])
        angle = np.radians(angles[0] + (angles[1] - angles[0]) * centre[:, 2:])
        fibre = unit_vectors(np.cos(angle) * around + np.sin(angle) * upward)
        return {"fibre": fibre, "sheet": unit_vectors(np.cross(around, upward)), "depth": centre[:, 2].copy()}

    return Grid(tuple(elements), place, describe, simplices, closed=bool(np.isclose(abs(phi[1] - phi[0]), 360)))


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Zero vectors stay zero."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1.0)
