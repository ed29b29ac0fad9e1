"""Element matrices and their assembly.

Work arrays have the elements of a batch as their last axis, so that the innermost loops are vector code.
"""

import numpy as np

from ..layout import Array
from .threads import inlined, kernel

_BATCH = 64  # elements: long enough for vector loops, and a hexahedron's work arrays still stay in the cache


@kernel
def element_matrices(
    begin: int,
    end: int,
    corners: Array,
    tensors: Array,
    density: Array,
    values: Array,
    gradients: Array,
    weights: Array,
    out: Array,
) -> None:
    """For the elements begin to end, which have k nodes. gpu_bddc.linalg.backend gives the shapes."""
    points, k, dimension = gradients.shape
    is_simplex = k == dimension + 1

    position = np.zeros((k, 3, _BATCH))
    tensor = np.zeros((3, 3, _BATCH))
    mass_density = np.zeros(_BATCH)
    tangent = np.empty((3, 3, _BATCH))  # dx / d(reference coordinate)
    dual = np.empty((3, 3, _BATCH))  # grad(reference coordinate)
    grad = np.empty((k, 3, _BATCH))  # of the shape functions
    measure = np.empty(_BATCH)
    flux = np.empty((3, _BATCH))
    result = np.empty((k, k, _BATCH))

    for first in range(begin, end, _BATCH):
        count = min(_BATCH, end - first)
        for e in range(count):
            mass_density[e] = density[first + e]
            for x in range(3):
                for a in range(k):
                    position[a, x, e] = corners[first + e, a, x]
                for y in range(3):
                    tensor[x, y, e] = tensors[first + e, x, y]

        result[:] = 0
        for q in range(points):
            if q == 0 or not is_simplex:  # a simplex has one Jacobian
                _combinations(gradients[q].T, position, tangent)
                _dual_basis(tangent, dimension, dual, measure)
                _combinations(gradients[q], dual, grad)
            weight = weights[q]
            for a in range(k):
                # flux = tensor grad(a)
                for x in range(3):
                    for e in range(_BATCH):
                        flux[x, e] = _dot(tensor, x, grad, a, e)
                # result[a, b] += weight measure (flux . grad(b) + density a b), in the lower triangle
                for b in range(a + 1):
                    overlap = values[q, a] * values[q, b]
                    for e in range(_BATCH):
                        stiffness = flux[0, e] * grad[b, 0, e] + flux[1, e] * grad[b, 1, e] + flux[2, e] * grad[b, 2, e]
                        result[a, b, e] += weight * measure[e] * (stiffness + mass_density[e] * overlap)

        for e in range(count):
            for a in range(k):
                for b in range(a + 1):
                    out[first + e, a, b] = out[first + e, b, a] = result[a, b, e]


@inlined
def _dot(left: Array, i: int, right: Array, j: int, e: int) -> float:
    """left[i] . right[j] in element e, for arrays of vectors (n, 3, batch)."""
    return left[i, 0, e] * right[j, 0, e] + left[i, 1, e] * right[j, 1, e] + left[i, 2, e] * right[j, 2, e]


@kernel
def _combinations(weights: Array, vectors: Array, out: Array) -> None:
    """out[i] = sum of weights[i, j] vectors[j], for arrays of vectors (n, 3, batch)."""
    for i in range(weights.shape[0]):
        for x in range(3):
            for e in range(_BATCH):
                out[i, x, e] = 0.0
            for j in range(weights.shape[1]):
                weight = weights[i, j]
                for e in range(_BATCH):
                    out[i, x, e] += weight * vectors[j, x, e]


@kernel
def _dual_basis(tangent: Array, dimension: int, dual: Array, measure: Array) -> None:
    """Vectors in the span of the tangents with dual[c] . tangent[d] = (c == d), and the measure that those span.

    Gram-Schmidt takes one tangent after another, so it serves lines and surfaces in space too.
    """
    overlap = np.empty((3, _BATCH))
    measure[:] = 1
    for d in range(dimension):
        # height = tangent[d] less its part in the span of the earlier ones
        for x in range(3):
            for e in range(_BATCH):
                dual[d, x, e] = tangent[d, x, e]
        for c in range(d):
            for e in range(_BATCH):
                overlap[c, e] = _dot(dual, c, tangent, d, e)
            for x in range(3):
                for e in range(_BATCH):
                    dual[d, x, e] -= overlap[c, e] * tangent[c, x, e]

        # dual[d] = height / |height|^2, and the earlier duals become orthogonal to tangent[d]
        for e in range(_BATCH):
            squared_height = _dot(dual, d, dual, d, e)
            measure[e] *= np.sqrt(squared_height)
            overlap[d, e] = 1 / squared_height
        for x in range(3):
            for e in range(_BATCH):
                dual[d, x, e] *= overlap[d, e]
            for c in range(d):
                for e in range(_BATCH):
                    dual[c, x, e] -= overlap[c, e] * dual[d, x, e]


@kernel
def assemble(
    begin: int,
    end: int,
    local: Array,
    nodes: Array,
    order: Array,
    starts: Array,
    indptr: Array,
    indices: Array,
    data: Array,
) -> None:
    """A thread takes the whole rows begin to end, so that no two add to the same entry."""
    k = nodes.shape[1]
    entry_of_column = np.empty(len(indptr), np.uint32)
    for number in range(begin, end):
        element, a = divmod(order[starts[number]], k)
        row = nodes[element, a]
        for entry in range(indptr[row], indptr[row + 1]):
            entry_of_column[indices[entry]] = entry
        for visit in range(starts[number], starts[number + 1]):
            element, a = divmod(order[visit], k)
            for b in range(k):
                data[entry_of_column[nodes[element, b]]] += local[element, a, b]
