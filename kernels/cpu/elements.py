"""Element matrices, one element to a lane, and their assembly.

A work array is flat, and holds a vector for each index. Where it holds points in space, each has three in a row.
"""

from typing import Any

import numpy as np

from ..layout import LANES, Array
from .compiling import kernel, subroutine
from .simd import fma, load, reciprocal, splat, square_root, store, times

_POINT = 3 * LANES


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
    """For the elements begin to end. gpu_bddc.linalg.backend gives the shapes."""
    k = corners.shape[1]
    inputs = corners.reshape(-1, 3 * k), tensors.reshape(-1, 9), density.reshape(-1, 1), values, gradients, weights
    _element_matrices(begin, end, *inputs, out, np.zeros((8, LANES * max(9, k * k))))


@kernel
def _element_matrices(
    begin: int,
    end: int,
    corners: Array,
    tensors: Array,
    densities: Array,
    values: Array,
    gradients: Array,
    weights: Array,
    out: Array,
    work: Array,
) -> None:
    points, k, dimension = gradients.shape
    position = work[0]
    tensor = work[1]
    density = work[2]
    tangent = work[3]  # dx / d(reference coordinate)
    dual = work[4]  # grad(reference coordinate)
    grad = work[5]  # of the shape functions
    flux = work[6]
    result = work[7]

    for first in range(begin, end, LANES):
        count = min(LANES, end - first)
        _into_lanes(corners, first, count, position)
        _into_lanes(tensors, first, count, tensor)
        _into_lanes(densities, first, count, density)
        _clear(result, k * k)

        measure = splat(1.0)
        for q in range(points):
            if q == 0 or k > dimension + 1:  # a simplex has one Jacobian
                _clear(tangent, 3 * dimension)
                _clear(grad, 3 * k)
                for a in range(k):
                    for d in range(dimension):
                        _add_multiple(tangent, d, splat(gradients[q, a, d]), position, a)
                measure = _dual_basis(tangent, dimension, dual)
                for a in range(k):
                    for d in range(dimension):
                        _add_multiple(grad, a, splat(gradients[q, a, d]), dual, d)

            weight = times(measure, splat(weights[q]))
            for a in range(k):
                # flux = tensor grad(a)
                for x in range(3):
                    store(flux, LANES * x, _dot(tensor, x, grad, a))
                # result[a, b] += weight (flux . grad(b) + density a b), in the lower triangle
                for b in range(a + 1):
                    integrand = fma(
                        load(density, 0), splat(values[q, a] * values[q, b]), _dot(flux, np.int64(0), grad, b)
                    )
                    entry = LANES * (k * a + b)
                    store(result, entry, fma(weight, integrand, load(result, entry)))

        for lane in range(count):
            for a in range(k):
                for b in range(a + 1):
                    out[first + lane, a, b] = out[first + lane, b, a] = result[LANES * (k * a + b) + lane]


@subroutine
def _into_lanes(rows: Array, first: int, count: int, vectors: Array) -> None:
    for lane in range(count):
        for column in range(rows.shape[1]):
            vectors[LANES * column + lane] = rows[first + lane, column]


@subroutine
def _clear(vectors: Array, count: int) -> None:
    for number in range(count):
        store(vectors, LANES * number, splat(0.0))


@subroutine
def _dot(left: Array, i: int, right: Array, j: int) -> Any:
    """left[i] . right[j]."""
    total = splat(0.0)
    for x in range(0, _POINT, LANES):
        total = fma(load(left, _POINT * i + x), load(right, _POINT * j + x), total)
    return total


@subroutine
def _add_multiple(target: Array, i: int, factor: Any, source: Array, j: int) -> None:
    """target[i] += factor source[j]."""
    for x in range(0, _POINT, LANES):
        store(target, _POINT * i + x, fma(factor, load(source, _POINT * j + x), load(target, _POINT * i + x)))


@subroutine
def _dual_basis(tangent: Array, dimension: int, dual: Array) -> Any:
    """Vectors in the span of the tangents with dual[c] . tangent[d] = (c == d). Gives the measure that those span.

    Gram-Schmidt takes one tangent after another, so it serves lines and surfaces in space too.
    """
    minus = splat(-1.0)
    measure = splat(1.0)
    for d in range(dimension):
        # height = tangent[d] less its part in the span of the earlier ones
        for x in range(_POINT * d, _POINT * (d + 1), LANES):
            store(dual, x, load(tangent, x))
        for c in range(d):
            _add_multiple(dual, d, times(minus, _dot(dual, c, tangent, d)), tangent, c)

        # dual[d] = height / |height|^2, and the earlier duals become orthogonal to tangent[d]
        squared_height = _dot(dual, d, dual, d)
        measure = times(measure, square_root(squared_height))
        for x in range(_POINT * d, _POINT * (d + 1), LANES):
            store(dual, x, times(load(dual, x), reciprocal(squared_height)))
        for c in range(d):
            _add_multiple(dual, c, times(minus, _dot(dual, c, tangent, d)), dual, d)
    return measure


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
    k = np.uint32(nodes.shape[1])  # unsigned indices need no test for their sign
    entry_of_column = np.empty(len(indptr), np.uint32)
    for number in range(begin, end):
        element, a = divmod(np.uint32(order[starts[number]]), k)
        row = nodes[element, a]
        for entry in range(np.uint32(indptr[row]), np.uint32(indptr[row + 1])):
            entry_of_column[np.uint32(indices[entry])] = entry
        for visit in range(np.uint32(starts[number]), np.uint32(starts[number + 1])):
            element, a = divmod(np.uint32(order[visit]), k)
            for b in range(k):
                data[entry_of_column[np.uint32(nodes[element, b])]] += local[element, a, b]
