"""Generated meshes: logically rectangular grids, of which any set of boxes can be built on its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import permutations
from math import prod

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg.indexing import count_within, distinct, number_values
from .fibres import radians_between, unit_vectors
from .mesh import Block, Mesh, chunks_of, in_three_dimensions

_CUBE_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
_VOXEL_KINDS = {1: "line", 2: "quad", 3: "hexahedron"}
_SIMPLEX_KINDS = {2: "triangle", 3: "tetra"}
_COARSEST_VOXELS = 200  # of nested grids; so few are solved directly
_DIFFERENCE_STEP = 1e-5  # in the unit cube: about where a central difference is most exact


@dataclass(frozen=True)
class Grid:
    """`place` maps points (n, dimension) of the unit cube into space; `describe` gives voxels' data from their indices.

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

    def spacing(self) -> np.ndarray:
        """The lengths (dimension,) of the edges of the voxel in the middle."""
        half_edges = np.diag(0.5 / np.array(self.voxels))
        return np.linalg.norm(self.place(0.5 + half_edges) - self.place(0.5 - half_edges), axis=1)

    def box_extents(self, boxes: Sequence[int], chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first voxel and the number of voxels (n, dimension) of the chosen boxes (n,), which count x fastest."""
        cuts = self._cuts(boxes)
        indices = np.unravel_index(chosen, boxes, order="F")
        starts = np.stack([cut[index] for cut, index in zip(cuts, indices)], axis=1)
        ends = np.stack([cut[index + 1] for cut, index in zip(cuts, indices)], axis=1)
        return starts, ends - starts

    def build(self, boxes: Sequence[int], chosen: np.ndarray) -> Mesh:
        """The elements of the chosen boxes, box after box; a box's number is their `subdomain`."""
        dimension = len(self.voxels)
        starts, sizes = self.box_extents(boxes, chosen)
        counts = sizes.prod(axis=1)
        voxels = _voxels_in(starts, sizes)
        data = {
            "tag": np.zeros(len(voxels), np.int32),
            **_by_chunks(self.describe, voxels),
            "subdomain": np.repeat(chosen.astype(np.int32), counts),
        }
        ids, nodes = self._nodes_of(voxels)
        block = Block(_VOXEL_KINDS[dimension], nodes, data)
        if self.simplices and dimension > 1:
            block = _cut_into_simplices(block, dimension)

        def of_nodes(ids: np.ndarray) -> dict[str, np.ndarray]:
            indices = np.unravel_index(ids, self.nodes, order="F")
            points = in_three_dimensions(self.place(np.stack(indices, axis=1) / self.voxels))
            return {"points": points, "corners": np.all([*map(np.isin, indices, self._cuts(boxes))], axis=0)}

        points, corners = _by_chunks(of_nodes, ids).values()
        return Mesh(points, [block], ids, corners=corners, prolongations=self._prolongations)

    def require_fit(self, boxes: Sequence[int]) -> None:
        if len(boxes) != len(self.voxels) or any(count > voxels for count, voxels in zip(boxes, self.voxels)):
            raise InputError(f"solver.subdomains {list(boxes)} does not fit a grid of {list(self.voxels)} elements")

    def _cuts(self, boxes: Sequence[int]) -> list[np.ndarray]:
        """Along each axis, the voxels at which boxes start, and then the end."""
        return [np.arange(count + 1) * voxels // count for count, voxels in zip(boxes, self.voxels)]

    def _nodes_of(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ids of the nodes of voxels (n, dimension), and each voxel's corners (n, 2^dimension) among them."""
        corners = _corners(len(self.voxels))
        strides = np.cumprod(self.nodes) // self.nodes
        nodes = np.empty((len(voxels), len(corners)), np.int32)
        ids_of_chunks = []
        for chunk in chunks_of(len(voxels)):
            ids = (voxels[chunk] @ strides)[:, None] + corners @ strides
            if self.closed:
                ids[voxels[chunk, 0] == self.voxels[0] - 1] -= self.voxels[0] * corners[:, 0]
            ids, nodes[chunk] = number_values(ids)
            ids_of_chunks.append(ids)

        ids = distinct(np.concatenate([np.zeros(0, np.int64), *ids_of_chunks]))
        for chunk, own in zip(chunks_of(len(voxels)), ids_of_chunks):
            nodes[chunk] = np.searchsorted(ids, own).take(nodes[chunk])
        return ids, nodes

    def _prolongations(self) -> list[sp.csr_array]:
        """Halve the grid for as long as every direction allows it, and a small one once."""
        prolongations: list[sp.csr_array] = []
        voxels = self.voxels
        while all(count % 2 == 0 for count in voxels) and (prod(voxels) > _COARSEST_VOXELS or not prolongations):
            along_axes = [_interpolation(count, self.closed and axis == 0) for axis, count in enumerate(voxels)]
            prolongations.append(sp.csr_array(reduce(lambda fast, slow: sp.kron(slow, fast, "csr"), along_axes)))
            voxels = tuple(count // 2 for count in voxels)
        return prolongations


def _corners(dimension: int) -> np.ndarray:
    return _CUBE_CORNERS[: 2**dimension, :dimension]


def _voxels_in(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For boxes (n, dimension), the indices of each of their voxels, with x fastest."""
    voxels = starts
    for axis in reversed(range(starts.shape[1])):
        counts = sizes[:, axis]
        voxels = np.repeat(voxels, counts, axis=0)
        voxels[:, axis] += count_within(counts)
        sizes = np.repeat(sizes[:, :axis], counts, axis=0)
    return voxels


def _by_chunks(function: Callable[[np.ndarray], dict[str, np.ndarray]], rows: np.ndarray) -> dict[str, np.ndarray]:
    """What a function gives for each of the rows, with temporaries that stay in the cache."""
    whole = {name: np.empty((len(rows), *none.shape[1:]), none.dtype) for name, none in function(rows[:0]).items()}
    for chunk in chunks_of(len(rows)):
        for name, values in function(rows[chunk]).items():
            whole[name][chunk] = values
    return whole


def _cut_into_simplices(voxels: Block, dimension: int) -> Block:
    """One for each path along the edges from a voxel's first corner to the opposite one."""
    corners = _corners(dimension).tolist()
    simplices = []
    for steps in permutations(np.eye(dimension, dtype=int)):
        path = np.cumsum([np.zeros(dimension, int), *steps], axis=0)
        simplices.append([corners.index(corner) for corner in path.tolist()])
    return voxels.cut_into(_SIMPLEX_KINDS[dimension], voxels.nodes[:, simplices])


def _interpolation(voxels: int, closed: bool) -> sp.csr_array:
    """Along one axis. A fine node takes half of each of its two parents, which coincide where it is a coarse one."""
    fine = np.arange(voxels + (not closed))
    coarse_count = voxels // 2 + (not closed)
    parents = np.concatenate([fine // 2, (fine + 1) // 2 % coarse_count])
    return sp.csr_array((np.full(len(parents), 0.5), (np.tile(fine, 2), parents)))


def slab(size: Sequence[float], elements: Sequence[int], angles: Sequence[float], simplices: bool = False) -> Grid:
    """A cable, sheet or slab. Fibres turn from angles[0] (degrees from x) at z = 0 to angles[1] at the top."""

    def describe(voxel: np.ndarray) -> dict[str, np.ndarray]:
        solid = len(elements) == 3
        depth = (voxel[:, 2] + 0.5) / elements[2] if solid else np.zeros(len(voxel))
        angle = radians_between(angles, depth)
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
        longitude = radians_between(phi, unit[:, 0])
        latitude = radians_between(theta, unit[:, 1])
        semi_axes = inner + unit[:, 2:] * np.subtract(outer, inner)
        on_sphere = [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
        return semi_axes * np.stack(on_sphere, axis=1)

    def tangent(unit: np.ndarray, axis: int) -> np.ndarray:
        step = _DIFFERENCE_STEP * np.eye(3)[axis]
        return unit_vectors(place(unit + step) - place(unit - step))

    def describe(voxel: np.ndarray) -> dict[str, np.ndarray]:
        centre = (voxel + 0.5) / elements
        around = tangent(centre, 0)
        upward = tangent(centre, 1)
        depth = centre[:, 2].copy()
        angle = radians_between(angles, depth)[:, None]
        fibre = unit_vectors(np.cos(angle) * around + np.sin(angle) * upward)
        return {"fibre": fibre, "sheet": unit_vectors(np.cross(around, upward)), "depth": depth}

    closed = bool(np.isclose(abs(phi[1] - phi[0]), 360))
    return Grid(tuple(elements), place, describe, simplices, closed)
