"""Element matrices and their assembly."""

import numpy as np

from ..layout import Array
from .threads import inlined, kernel

_BATCH = 64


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
    """The innermost loops run across a batch of elements, which makes them vector code."""
    points, k, dimension = gradients.shape
    position, tensor, result = np.zeros((k, 3, _BATCH)), np.zeros((3, 3, _BATCH)), np.empty((k, k, _BATCH))
    tangent, dual, grad = np.empty((3, 3, _BATCH)), np.empty((3, 3, _BATCH)), np.empty((k, 3, _BATCH))
    flux, measure, mass = np.empty((3, _BATCH)), np.empty(_BATCH), np.zeros(_BATCH)
    for first in range(begin, end, _BATCH):
        count = min(_BATCH, end - first)
        for e in range(count):
            mass[e] = density[first + e]
            for x in range(3):
                for a in range(k):
                    position[a, x, e] = corners[first + e, a, x]
                for y in range(3):
                    tensor[x, y, e] = tensors[first + e, x, y]
        result[:] = 0
        for q in range(points):
            if q == 0 or k > dimension + 1:  # a simplex has one Jacobian
                _combinations(gradients[q].T, position, tangent)
                _dual_basis(tangent, dimension, dual, measure)
                _combinations(gradients[q], dual, grad)
            for a in range(k):
                for x in range(3):
                    for e in range(_BATCH):
                        flux[x, e] = _dot(tensor, x, grad, a, e)
                for b in range(a + 1):
                    weight, both = weights[q], values[q, a] * values[q, b]
                    for e in range(_BATCH):
                        stiffness = flux[0, e] * grad[b, 0, e] + flux[1, e] * grad[b, 1, e] + flux[2, e] * grad[b, 2, e]
                        result[a, b, e] += weight * measure[e] * (stiffness + mass[e] * both)
        for e in range(count):
            for a in range(k):
                for b in range(a + 1):
                    out[first + e, a, b] = out[first + e, b, a] = result[a, b, e]


@inlined
def _dot(left: Array, i: int, right: Array, j: int, e: int) -> float:
    return left[i, 0, e] * right[j, 0, e] + left[i, 1, e] * right[j, 1, e] + left[i, 2, e] * right[j, 2, e]


@kernel
def _combinations(weights: Array, vectors: Array, out: Array) -> None:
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
    """The gradients of the reference coordinates, by Gram-Schmidt, and the measure."""
    overlap = np.empty((3, _BATCH))
    measure[:] = 1
    for d in range(dimension):
        for x in range(3):
            for e in range(_BATCH):
                dual[d, x, e] = tangent[d, x, e]
        for c in range(d):
            for e in range(_BATCH):
                overlap[c, e] = _dot(dual, c, tangent, d, e)
            for x in range(3):
                for e in range(_BATCH):
                    dual[d, x, e] -= overlap[c, e] * tangent[c, x, e]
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
    k = nodes.shape[1]
    for visit in range(starts[begin], starts[end]):
        e, a = divmod(order[visit], k)
        row = nodes[e, a]
        for b in range(k):
            at = indptr[row]
            while indices[at] != nodes[e, b]:
                at += 1
            data[at] += local[e, a, b]
