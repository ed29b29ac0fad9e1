"""CUDA kernels, launched through CuPy. All work is ordered by the device's default stream."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cupy
import cupyx
import numpy as np
import scipy.sparse as sp

from ..batched import invert_blocks
from ..layout import TILE, Array, Product
from .blocks import LONGEST_PANEL, THREADS_PER_BUNDLE, BlockProduct
from .launch import THREADS, Kernel, sources
from .program import write_source
from .sparse import SparseProduct, TriangularSolver
from .tiles import TileKernels

_ENTRIES_PER_BLOCK = 2048  # of a reduction, until it has THREADS blocks
_ROWS_AT_ONCE = 4  # of a basis, as in reductions.cu
_FEWER_THREADS = 128  # in a block, for kernels that need many registers


class Kernels:
    xp = cupy
    on_host = False
    longest_panel = LONGEST_PANEL
    invert_blocks = invert_blocks

    def __init__(self, device: int, gpu_aware_mpi: bool) -> None:
        device %= cupy.cuda.runtime.getDeviceCount()
        self._device = cupy.cuda.Device(device)
        self._device.use()
        self._gpu_aware = gpu_aware_mpi
        name = cupy.cuda.runtime.getDeviceProperties(device)["name"].decode()
        self.description = f"cuda ({name}, device {device}{', GPU-aware MPI' * gpu_aware_mpi})"

        self._sources = sources()
        names = "axpby", "multiply", "gather", "scatter", "combine", "cg_update"
        self._vectors = {name: self._kernel("vectors", name).on_threads for name in names}
        self._track_crossings = self._kernel("tiles", "track_crossings").on_threads
        self._reductions = {name: self._kernel("reductions", name) for name in ("dots", "cg_dots", "max_distance")}
        self._reserve(8)

    def _kernel(self, file: str, name: str, threads: int = THREADS) -> Kernel:
        return Kernel(self._sources[file], name, threads)

    def to_device(self, array: np.ndarray) -> Array:
        return cupy.array(np.asarray(array, order="C"))

    def to_host(self, array: Array) -> np.ndarray:
        return cupy.asnumpy(array)

    def synchronize(self) -> None:
        self._device.synchronize()

    def mpi_buffer(self, array: Array) -> Array:
        return array if self._gpu_aware else cupyx.empty_pinned(array.shape, array.dtype)

    def before_send(self, array: Array, buffer: Array) -> None:
        if not self._gpu_aware:
            array.get(out=buffer)
        self.synchronize()

    def after_receive(self, buffer: Array, array: Array) -> None:
        if not self._gpu_aware:
            array.set(buffer)

    def axpby(self, alpha: float, x: Array, beta: float, y: Array) -> None:
        self._vectors["axpby"](len(y), len(y), float(alpha), x, float(beta), y)

    def multiply(self, scale: Array, x: Array, y: Array) -> None:
        self._vectors["multiply"](len(y), len(y), scale, x, y)

    def gather(self, x: Array, index: Array, y: Array) -> None:
        self._vectors["gather"](len(y), len(y), x, index, y)

    def scatter(self, x: Array, index: Array, y: Array) -> None:
        self._vectors["scatter"](len(x), len(x), x, index, y)

    def combine(self, basis: Array, weights: Array, y: Array) -> None:
        self._vectors["combine"](len(y), len(y), len(basis), basis, weights, y)

    def cg_update(self, alpha: float, beta: float, z: Array, w: Array, p: Array, s: Array, x: Array, r: Array) -> None:
        self._vectors["cg_update"](len(r), len(r), float(alpha), float(beta), z, w, p, s, x, r)

    def track_crossings(
        self, v: Array, time: float, step: float, level: float, recovery: float, reach: float, still: float, maps: Array
    ) -> None:
        scalars = map(float, (time, step, level, recovery, reach, still))
        self._track_crossings(len(v), len(v), v, *scalars, maps)

    def dots(self, basis: Array, x: Array, owned: Array, out: Array) -> None:
        self._reduce("dots", len(x), -(-len(basis) // _ROWS_AT_ONCE), out, len(basis), basis, x, owned)

    def cg_dots(self, r: Array, z: Array, w: Array, s: Array, owned: Array, out: Array) -> None:
        self._reduce("cg_dots", len(r), 1, out, r, z, w, s, owned)

    def max_distance(self, x: Array, y: Array, out: Array) -> None:
        self._reduce("max_distance", len(x), 1, out, x, y)

    def _reserve(self, groups: int) -> None:
        """Scratch space for reductions, with so many groups of rows."""
        self._partials = cupy.zeros(groups * _ROWS_AT_ONCE * THREADS)
        self._tickets = cupy.zeros(groups, np.uint32)

    def _reduce(self, name: str, size: int, groups: int, out: Array, *inputs: Any) -> None:
        if groups > len(self._tickets):
            self._reserve(groups)
        blocks = min(size // _ENTRIES_PER_BLOCK + 1, THREADS)
        self._reductions[name].on_blocks((blocks, groups), size, *inputs, self._partials, self._tickets, out)

    def sparse_product(self, matrix: sp.csr_array) -> Product:
        return SparseProduct(self._kernel("sparse", "sparse_product"), matrix)

    def pack_blocks(
        self, dense: Array, left: Array, right: Array, sizes: Array, starts: Array, symmetric: bool, packed: Array
    ) -> None:
        kernel = self._kernel("blocks", f"pack_{packed.dtype.name}")
        kernel.on_blocks((len(dense),), dense, *dense.shape[1:], left, right, sizes, starts, int(symmetric), packed)

    def interleave(self, packed: Array, panels: Array, starts: Array, widths: Array, data: Array) -> None:
        kernel = self._kernel("blocks", f"interleave_{data.dtype.name}", THREADS_PER_BUNDLE)
        kernel.on_blocks((len(panels),), packed, panels, starts, widths, data)

    def block_product(self, batch: Any, transposed: bool) -> Product:
        kernel = self._kernel("blocks", f"product_{batch.data.dtype.name}", THREADS_PER_BUNDLE)
        return BlockProduct(kernel, self.sparse_product, batch, transposed)

    def triangular_solver(
        self, strict: sp.csr_array, diagonal: np.ndarray, starts: np.ndarray, lower: bool
    ) -> Callable[[Array], None]:
        return TriangularSolver(self._kernel("sparse", "solve_triangular"), strict, diagonal, starts, lower)

    def element_matrices(
        self, corners: Array, tensors: Array, density: Array, values: Array, gradients: Array, weights: Array
    ) -> Array:
        count = len(corners)
        points, k, dimension = gradients.shape
        inputs = corners, tensors, density, values, gradients, weights
        out = cupy.empty((count, k, k))
        kernel = self._kernel("elements", "element_matrices", _FEWER_THREADS)
        kernel.on_threads(count * k, count, k, points, dimension, *inputs, out)
        return out

    def assemble(
        self, local: Array, nodes: Array, order: Array, starts: Array, indptr: Array, indices: Array, data: Array
    ) -> None:
        rows = max(len(starts) - 1, 0)
        arrays = local, nodes, order, starts, indptr, indices, data
        self._kernel("elements", "assemble").on_threads(rows, rows, nodes.shape[1], *arrays)

    def compile_program(self, source: Any) -> Callable[..., None]:
        kernel = Kernel(write_source(source), "run", _FEWER_THREADS)

        def run(data: Array, table: Array, step: float, time: float, repeats: int) -> None:
            cells = data.shape[1]
            kernel.on_threads(cells, cells, data, table, float(step), float(time), int(repeats))

        return run

    def compile_tile_program(self, source: Any) -> Callable[..., None]:
        kernel = Kernel(write_source(source), "run", _FEWER_THREADS)

        def run(data: Array, table: Array, time: float, slots: Array, due: Array, first_tile: int) -> None:
            cells = TILE * len(due)
            shared = slots, slots.shape[1], TILE * first_tile, due
            kernel.on_threads(cells, cells, data, data.shape[1], table, float(time), *shared)

        return run

    def tile_kernels(self, tiles: Any) -> TileKernels:
        return TileKernels(partial(self._kernel, "tiles"), tiles)
