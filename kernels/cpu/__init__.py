"""CPU kernels: numba with explicit vectors, and LLVM code for generated programs.

Each method hands its kernel to the team of threads, with the length of its range and the bytes that it moves.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import caching
from ..host import HostKernels
from ..krylov import ALPHA, BETA, MOVES
from ..layout import Array, Product
from . import blocks, crossings, elements, fronts, inverse, packing, sparse, vectors
from .eikonal import EikonalKernels
from .program import CompiledProgram, CompiledTileProgram
from .threads import Team
from .tiles import TileKernels


class Kernels(HostKernels):
    longest_panel = 192  # a bundle's part of x and y then stays in the first cache

    def __init__(self, threads: int) -> None:
        self._team = Team(threads)
        self._run = self._team.run
        if threads > 1 and caching.before_compiling is None:
            from .ahead import Helpers  # a helper imports this package, and then runs that module

            caching.before_compiling = Helpers(threads - 1).wait_for
        self.description = f"cpu ({threads} thread{'s' if threads > 1 else ''})"

    def axpby(self, alpha: float, x: Array, beta: float, y: Array) -> None:
        self._run(vectors.axpby, len(y), 3 * y.nbytes, float(alpha), x, float(beta), y)

    def multiply(self, scale: Array, x: Array, y: Array) -> None:
        self._run(vectors.multiply, len(y), 3 * y.nbytes, scale, x, y)

    def gather(self, x: Array, index: Array, y: Array) -> None:
        self._run(vectors.gather, len(y), 3 * y.nbytes, x, index, y)

    def scatter(self, x: Array, index: Array, y: Array) -> None:
        self._run(vectors.scatter, len(x), 3 * x.nbytes, x, index, y)

    def dots(self, basis: Array, x: Array, owned: Array, out: Array) -> None:
        kernel = vectors.dot if len(basis) == 1 else vectors.dots
        out[: len(basis)] = sum(self._run(kernel, len(x), basis.nbytes, basis, x, owned))

    def combine(self, basis: Array, weights: Array, y: Array) -> None:
        self._run(vectors.combine, len(y), basis.nbytes, basis, weights, y)

    def cg_dots(self, r: Array, z: Array, w: Array, s: Array, owned: Array, out: Array) -> None:
        out[:9] = sum(self._run(vectors.cg_dots, len(r), 4 * r.nbytes, r, z, w, s, owned))

    def cg_update(self, state: Array, z: Array, w: Array, p: Array, s: Array, x: Array, r: Array) -> None:
        if state[MOVES]:
            self._run(
                vectors.cg_update, len(r), 10 * r.nbytes, float(state[ALPHA]), float(state[BETA]), z, w, p, s, x, r
            )

    def max_distance(self, x: Array, y: Array, out: Array) -> None:
        out[0] = max(self._run(vectors.max_distance, len(x), 2 * x.nbytes, x, y))

    def track_crossings(
        self, v: Array, time: float, step: float, level: float, recovery: float, reach: float, still: float, rows: Array
    ) -> None:
        scalars = map(float, (time, step, level, recovery, reach, still))
        self._run(crossings.track_crossings, len(v), rows.nbytes, v, *scalars, rows)

    def sparse_product(self, matrix: sp.csr_array) -> Product:
        return sparse.SlicedMatrix(self._team, matrix)

    def invert_blocks(self, dense: Array, scales: np.ndarray) -> Array:
        out = np.zeros(dense.shape)
        passes = dense.shape[1] / inverse.PANEL
        if not all(
            self._run(inverse.invert, len(dense), passes * dense.nbytes, np.ascontiguousarray(dense), scales, out)
        ):
            raise np.linalg.LinAlgError("singular matrix")
        return out

    def pack_blocks(
        self, dense: Array, left: Array, right: Array, sizes: Array, starts: Array, symmetric: bool, packed: Array
    ) -> None:
        self._run(packing.pack, len(dense), dense.nbytes, dense, left, right, sizes, starts, symmetric, packed)

    def interleave(self, packed: Array, panels: Array, starts: Array, widths: Array, data: Array) -> None:
        self._run(packing.interleave, len(panels), 2 * data.nbytes, packed, panels, starts, widths, data)

    def block_product(self, batch: Any, transposed: bool) -> Product:
        return blocks.BlockProduct(self._team, batch, transposed)

    def triangular_solver(
        self, strict: sp.csr_array, diagonal: np.ndarray, starts: np.ndarray, lower: bool
    ) -> Callable[[Array], None]:
        arrays = starts, strict.indptr.astype(np.int64), strict.indices.astype(np.int32), strict.data, diagonal
        traffic = sparse.BYTES_PER_ENTRY * strict.nnz

        def solve(x: Array) -> None:
            self._run(sparse.solve_triangular, len(starts) - 1, traffic, *arrays, lower, x)

        return solve

    def element_matrices(
        self, corners: Array, tensors: Array, density: Array, values: Array, gradients: Array, weights: Array
    ) -> Array:
        count, k, _ = corners.shape
        out = np.zeros((count, k, k))
        arguments = corners, tensors, density, values, gradients, weights, out
        self._run(elements.element_matrices, count, len(weights) * out.nbytes, *arguments)
        return out

    def assemble(
        self, local: Array, nodes: Array, order: Array, starts: Array, indptr: Array, indices: Array, data: Array
    ) -> None:
        self._run(elements.assemble, len(starts) - 1, local.nbytes, local, nodes, order, starts, indptr, indices, data)

    def compile_program(self, source: Any) -> Callable[..., None]:
        return CompiledProgram(self._team, source)

    def compile_tile_program(self, source: Any) -> Callable[..., None]:
        return CompiledTileProgram(self._team, source)

    def differentiate_front(
        self, stencil: Any, slots: Array, due: Array, age: float, sums: Array, is_rising: Array
    ) -> None:
        is_rising.fill(0)
        bytes_per_tile = stencil.weights.nbytes / max(len(due), 1)
        arguments = due, stencil, slots, float(age), sums, is_rising
        self._team.run_on_tiles(fronts.differentiate, range(len(due)), due, bytes_per_tile, *arguments)

    def tile_kernels(self, tiles: Any) -> TileKernels:
        return TileKernels(self._team, tiles)

    def eikonal_kernels(self, stars: Any, front: Any) -> EikonalKernels:
        return EikonalKernels(self._team, stars, front)
