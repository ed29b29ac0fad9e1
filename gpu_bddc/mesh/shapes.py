"""The reference elements, in VTK's node order, with quadrature rules that are exact for their mass matrices."""

from dataclasses import dataclass
from itertools import product
from math import factorial

import numpy as np


@dataclass(frozen=True)
class Shape:
    facets: tuple[tuple[int, ...], ...]
    values: np.ndarray  # (points, nodes)
    gradients: np.ndarray  # (points, nodes, dimension)
    weights: np.ndarray  # (points,)

    @property
    def dimension(self) -> int:
        return self.gradients.shape[2]

    @property
    def size(self) -> int:
        return self.values.shape[1]

    def for_linear_integrands(self) -> "Shape":
        """A simplex then needs only its centre."""
        if self.size != self.dimension + 1:
            return self
        centre = np.full((1, self.size), 1 / self.size)
        return Shape(self.facets, centre, self.gradients[:1], self.weights.sum(keepdims=True))


Rule = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The values, gradients and weights of a Shape."""


def _simplex(dimension: int) -> Rule:
    """One quadrature point near each node, where the other barycentric coordinates are all `far`."""
    nodes = dimension + 1
    far = (dimension + 2 - np.sqrt(dimension + 2)) / (nodes * (dimension + 2))
    values = far + (1 - nodes * far) * np.eye(nodes)
    gradients = np.tile(np.vstack([-np.ones(dimension), np.eye(dimension)]), (nodes, 1, 1))
    return values, gradients, np.full(nodes, 1 / factorial(nodes))


def _extruded(base: Rule, merge: list[int] | None = None) -> Rule:
    """The base times a line. Node a of the result is added to node merge[a], to reorder or to collapse."""
    base_values, base_gradients, base_weights = base
    line_values, line_gradients, line_weights = _simplex(1)
    points = list(product(range(len(base_weights)), range(len(line_weights))))

    values = np.array([np.kron(line_values[p], base_values[q]) for q, p in points])
    across = np.array([np.kron(line_values[p][:, None], base_gradients[q]) for q, p in points])
    along = np.array([np.kron(line_gradients[p], base_values[q][:, None]) for q, p in points])
    weights = np.array([base_weights[q] * line_weights[p] for q, p in points])

    targets = np.arange(values.shape[1]) if merge is None else np.array(merge)
    merging = np.eye(targets.max() + 1)[targets]
    gradients = np.einsum("qad,ab->qbd", np.concatenate([across, along], axis=2), merging, order="C")
    return values @ merging, np.ascontiguousarray(gradients), weights


_QUAD = _extruded(_simplex(1), [0, 1, 3, 2])
_HEXAHEDRON_FACETS = ((0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7))

SHAPES = {
    "line": Shape(((0,), (1,)), *_simplex(1)),
    "triangle": Shape(((0, 1), (1, 2), (2, 0)), *_simplex(2)),
    "quad": Shape(((0, 1), (1, 2), (2, 3), (3, 0)), *_QUAD),
    "tetra": Shape(((0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)), *_simplex(3)),
    "hexahedron": Shape(_HEXAHEDRON_FACETS, *_extruded(_QUAD)),
    "wedge": Shape(((0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)), *_extruded(_simplex(2))),
    "pyramid": Shape(
        ((0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)), *_extruded(_QUAD, [0, 1, 2, 3, 4, 4, 4, 4])
    ),
}
VOXEL_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
FACET_KINDS = {2: "line", 3: "triangle", 4: "quad"}


def linear_kind(kind: str) -> str | None:
    """`tetra` for `tetra10`; None for points and for what is unknown."""
    name = kind.rstrip("0123456789")
    return name if name in SHAPES else None


def signed_measures(kind: str, corners: np.ndarray) -> np.ndarray:
    """From corners (elements, nodes, 3) to each quadrature point's share (elements, points).

    A solid's has a sign. A surface's is negative where its normal has turned over.
    """
    shape = SHAPES[kind]
    simplex = shape.size == shape.dimension + 1  # its Jacobian is constant
    gradients = shape.gradients[: 1 if simplex else None].transpose(2, 0, 1).reshape(-1, shape.size)

    # (3, dimension, points, elements): the elements come last, so that NumPy's inner loops are long.
    by_axis = gradients @ np.ascontiguousarray(corners.transpose(2, 1, 0))
    a, *others = by_axis.reshape(3, shape.dimension, len(gradients) // shape.dimension, len(corners)).swapaxes(0, 1)
    span = a
    if others:
        b = others[0]
        span = np.array([a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))])
    if shape.dimension == 3:
        return shape.weights * np.einsum("xqe,xqe->qe", span, others[1]).T
    measures = np.sqrt(np.einsum("xqe,xqe->qe", span, span))
    if shape.dimension == 2:
        measures *= np.where(np.einsum("xqe,xe->qe", span, span[:, 0]) < 0, -1, 1)
    return shape.weights * measures.T


def corner_simplices(kind: str) -> np.ndarray:
    """(simplices, dimension + 1): each node with the ends of its edges. They overlap, and so prefer no diagonal."""
    shape = SHAPES[kind]
    if shape.size == shape.dimension + 1:
        return np.arange(shape.size)[None]
    edges = {(facet[k], facet[k - 1]) for facet in shape.facets for k in range(len(facet))}
    around = [sorted({end for edge in edges if node in edge for end in edge}) for node in range(shape.size)]
    return np.array([nodes for nodes in around if len(nodes) == shape.dimension + 1])
