"""Element matrices and their assembly."""

import numpy as np

from ..layout import Array
from .threads import kernel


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
    points, k, dimension = gradients.shape
    tangent, dual = np.empty((3, 3)), np.empty((3, 3))
    grad, flux = np.empty((k, 3)), np.empty(3)
    for e in range(begin, end):
        for q in range(points):
            for d in range(dimension):
                for x in range(3):
                    total = 0.0
                    for a in range(k):
                        total += corners[e, a, x] * gradients[q, a, d]
                    tangent[d, x] = total
            measure = weights[q] * _dual_basis(tangent, dimension, dual)
            for a in range(k):
                for x in range(3):
                    total = 0.0
                    for d in range(dimension):
                        total += gradients[q, a, d] * dual[d, x]
                    grad[a, x] = total
            for a in range(k):
                for x in range(3):
                    flux[x] = tensors[e, x, 0] * grad[a, 0] + tensors[e, x, 1] * grad[a, 1]
                    flux[x] += tensors[e, x, 2] * grad[a, 2]
                for b in range(a + 1):
                    stiffness = flux[0] * grad[b, 0] + flux[1] * grad[b, 1] + flux[2] * grad[b, 2]
                    out[e, a, b] += measure * (stiffness + density[e] * values[q, a] * values[q, b])
                    out[e, b, a] = out[e, a, b]


@kernel
def _dual_basis(tangent: Array, dimension: int, dual: Array) -> float:
    """Fill `dual` with the gradients of the reference coordinates, by Gram-Schmidt; return the measure."""
    squared_measure = 1.0
    for d in range(dimension):
        for x in range(3):
            dual[d, x] = tangent[d, x]
        for c in range(d):
            overlap = dual[c, 0] * tangent[d, 0] + dual[c, 1] * tangent[d, 1] + dual[c, 2] * tangent[d, 2]
            for x in range(3):
                dual[d, x] -= overlap * tangent[c, x]
        squared_height = dual[d, 0] ** 2 + dual[d, 1] ** 2 + dual[d, 2] ** 2
        squared_measure *= squared_height
        for x in range(3):
            dual[d, x] /= squared_height
        for c in range(d):
            overlap = dual[c, 0] * tangent[d, 0] + dual[c, 1] * tangent[d, 1] + dual[c, 2] * tangent[d, 2]
            for x in range(3):
                dual[c, x] -= overlap * dual[d, x]
    return np.sqrt(squared_measure)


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
    k = nodes.shape[1]
    for visit in range(starts[begin], starts[end]):
        e, a = divmod(order[visit], k)
        row = nodes[e, a]
        for b in range(k):
            at = indptr[row]
            while indices[at] != nodes[e, b]:
                at += 1
            data[at] += local[e, a, b]
