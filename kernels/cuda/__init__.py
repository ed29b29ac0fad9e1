"""CUDA kernels, launched through CuPy. All work is ordered by its current stream."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cupy
import numpy as np
import scipy.sparse as sp

from ..layout import TILE, Array, Product
from . import dense
from .blocks import LONGEST_PANEL, THREADS_PER_BUNDLE, BlockProduct
from .capture import aside
from .eikonal import EikonalKernels
from .graph_cache import HAS_GRAPHS, GraphCache
from .identity import unique_name
from .launch import THREADS, Kernel, scalar, sources
from .program import write_source
from .reductions import Reductions
from .sparse import SparseProduct
from .tiles import TileKernels
from .transfers import Mirror, Relay, to_device
from .triangular import TriangularSolver

_FEWER_THREADS = 128  # in a block, for kernels that need many registers
_MOST_MIXED_ROWS = 24  # as in vectors.cu


class Kernels:
    xp = cupy
    on_host = False
    longest_panel = LONGEST_PANEL
    batch_entries = 24_000_000  # 190 MB: some hundreds of subdomains, and cuBLAS gives each one thread block
    size_classes = 2
    invert_blocks = dense.invert_blocks
    solve_blocks = staticmethod(dense.solve_blocks)
    aside = staticmethod(aside)
    to_device = staticmethod(to_device)
    mirror = Mirror

    def __init__(self, device: int, gpu_aware_mpi: bool) -> None:
        device %= cupy.cuda.runtime.getDeviceCount()
        self._device = cupy.cuda.Device(device)
        self._device.use()
        self._gpu_aware = gpu_aware_mpi
        name = cupy.cuda.runtime.getDeviceProperties(device)["name"].decode()
        notes = ", GPU-aware MPI" * gpu_aware_mpi + ", no graphs" * (not HAS_GRAPHS)
        self.description = f"cuda ({name}, device {device}{notes})"

        self._sources = sources()
        names = "axpby", "multiply", "gather", "scatter", "combine", "mix_rows"
        self._vectors = {name: self._kernel("vectors", name).on_threads for name in names}
        self._set_scalars = self._kernel("vectors", "set_scalars", 1)
        self._on_one_thread = {name: self._kernel("krylov", name, 1) for name in ("start_solve", "cg_scalars")}
        self._cg_update = self._kernel("krylov", "cg_update").on_threads
        self._track_crossings = self._kernel("tiles", "track_crossings").on_threads

        reductions = Reductions(partial(self._kernel, "reductions"))
        self.dots = reductions.dots
        self.cg_dots = reductions.cg_dots
        self.max_distance = reductions.max_distance
        self.dense_product = reductions.dense_product

    def _kernel(self, file: str, name: str, threads: int = THREADS) -> Kernel:
        return Kernel(self._sources[file], name, threads)

    def device(self) -> tuple[str, int]:
        free, _ = self._device.mem_info
        return unique_name(self._device), free + cupy.get_default_memory_pool().total_bytes()

    def to_host(self, array: Array) -> np.ndarray:
        return cupy.asnumpy(array)

    def synchronize(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    def relay(self, sent: Array, received: Array, for_messages: bool) -> Relay:
        return Relay(sent, received, is_staged=not (for_messages and self._gpu_aware))

    def graph_cache(self) -> GraphCache:
        return GraphCache(self._set_scalars)

    def axpby(self, alpha: float, x: Array, beta: float, y: Array) -> None:
        self._vectors["axpby"](len(y), len(y), scalar(alpha), x, scalar(beta), y)

    def multiply(self, scale: Array, x: Array, y: Array) -> None:
        self._vectors["multiply"](len(y), len(y), scale, x, y)

    def gather(self, x: Array, index: Array, y: Array) -> None:
        self._vectors["gather"](len(y), len(y), x, index, y)

    def scatter(self, x: Array, index: Array, y: Array) -> None:
        self._vectors["scatter"](len(x), len(x), x, index, y)

    def combine(self, basis: Array, weights: Array, y: Array) -> None:
        self._vectors["combine"](len(y), len(y), len(basis), basis, weights, y)

    def mix_rows(self, weights: Array, basis: Array) -> None:
        assert len(basis) <= _MOST_MIXED_ROWS
        self._vectors["mix_rows"](basis.shape[1], basis.shape[1], *weights.shape, weights, basis)

    def start_solve(self, squares: Array, limits: Array, state: Array) -> None:
        self._on_one_thread["start_solve"].on_threads(1, squares, limits, state)

    def cg_scalars(self, dots: Array, state: Array) -> None:
        self._on_one_thread["cg_scalars"].on_threads(1, dots, state)

    def cg_update(self, state: Array, z: Array, w: Array, p: Array, s: Array, x: Array, r: Array) -> None:
        self._cg_update(len(r), len(r), state, z, w, p, s, x, r)

    def track_crossings(
        self, v: Array, time: float, step: float, level: float, recovery: float, reach: float, still: float, rows: Array
    ) -> None:
        scalars = map(float, (time, step, level, recovery, reach, still))
        self._track_crossings(len(v), len(v), v, *scalars, rows, len(rows))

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
        return TriangularSolver(self.sparse_product, strict, diagonal, lower)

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
            for repeat in range(repeats):
                kernel.on_threads(cells, 0, cells, data, table, float(step), scalar(time), float(repeat * step))

        return run

    def compile_tile_program(self, source: Any) -> Callable[..., None]:
        kernel = Kernel(write_source(source), "run", _FEWER_THREADS)

        def run(
            data: Array,
            table: Array,
            controls: Array,
            time: float,
            age: float,
            slots: Array,
            due: Array,
            first_tile: int,
        ) -> None:
            cells = TILE * len(due)
            shared = slots, slots.shape[1], TILE * first_tile, due
            kernel.on_threads(cells, 0, cells, data, data.shape[1], table, controls, scalar(time), scalar(age), *shared)

        return run

    def differentiate_front(
        self, stencil: Any, slots: Array, due: Array, age: float, sums: Array, is_rising: Array
    ) -> None:
        count = TILE * len(due)
        arguments = due, *stencil, slots, slots.shape[1], scalar(age), sums, is_rising
        self._kernel("fronts", "differentiate_front").on_threads(count, count, *arguments)

    def tile_kernels(self, tiles: Any) -> TileKernels:
        return TileKernels(self._kernel, tiles)

    def eikonal_kernels(self, stars: Any, front: Any) -> EikonalKernels:
        return EikonalKernels(self._kernel, self.graph_cache(), stars, front)
