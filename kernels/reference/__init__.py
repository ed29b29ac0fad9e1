"""Plain NumPy kernels: the truth that the other executors are tested against."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from ..batched import invert_blocks
from ..host import HostKernels
from ..krylov import ALPHA, BETA, MOVES
from ..layout import TILE, Array, Product
from . import blocks, crossings, program
from .eikonal import EikonalKernels
from .fronts import differentiate_front
from .tiles import TileKernels


class Kernels(HostKernels):
    description = "reference (NumPy)"
    invert_blocks = invert_blocks
    longest_panel = 128
    pack_blocks = staticmethod(blocks.pack)
    interleave = staticmethod(blocks.interleave)
    eikonal_kernels = EikonalKernels
    track_crossings = staticmethod(crossings.track_crossings)

    def axpby(self, alpha: float, x: Array, beta: float, y: Array) -> None:
        y[:] = alpha * x + beta * y if beta else alpha * x

    def multiply(self, scale: Array, x: Array, y: Array) -> None:
        y[:] = scale * x

    def gather(self, x: Array, index: Array, y: Array) -> None:
        y[:] = x[index]

    def scatter(self, x: Array, index: Array, y: Array) -> None:
        y[index] = x

    def dots(self, basis: Array, x: Array, owned: Array, out: Array) -> None:
        out[: len(basis)] = basis @ (owned * x)

    def combine(self, basis: Array, weights: Array, y: Array) -> None:
        y += weights[: len(basis)] @ basis

    def cg_dots(self, r: Array, z: Array, w: Array, s: Array, owned: Array, out: Array) -> None:
        pairs = (r, z), (z, w), (z, s), (r, r), (r, w), (r, s), (w, w), (w, s), (s, s)
        out[:9] = [(owned * a) @ b for a, b in pairs]

    def cg_update(self, state: Array, z: Array, w: Array, p: Array, s: Array, x: Array, r: Array) -> None:
        if not state[MOVES]:
            return
        alpha = state[ALPHA]
        beta = state[BETA]
        p[:] = z + beta * p
        s[:] = w + beta * s
        x += alpha * p
        r -= alpha * s

    def max_distance(self, x: Array, y: Array, out: Array) -> None:
        out[0] = np.abs(x - y).max(initial=0.0)

    def sparse_product(self, matrix: sp.csr_array) -> Product:
        def product(x: Array, y: Array, alpha: float, add: bool) -> None:
            self.axpby(alpha, matrix @ x, float(add), y)

        return product

    def block_product(self, batch: Any, transposed: bool) -> Product:
        matrix = blocks.to_sparse(batch)
        return self.sparse_product(matrix.T if transposed else matrix)

    def triangular_solver(
        self, strict: sp.csr_array, diagonal: np.ndarray, starts: np.ndarray, lower: bool
    ) -> Callable[[Array], None]:
        matrix = sp.csr_array(strict + sp.diags_array(diagonal))

        def solve(x: Array) -> None:
            x[:] = spsolve_triangular(matrix, x, lower=lower)

        return solve

    def element_matrices(
        self, corners: Array, tensors: Array, density: Array, values: Array, gradients: Array, weights: Array
    ) -> Array:
        # The indices: e element, q quadrature point, a and b nodes, x axis of space, d axis of the reference element.
        jacobian = np.einsum("eax,qad->eqxd", corners, gradients)
        metric = jacobian.swapaxes(2, 3) @ jacobian
        measure = weights * np.sqrt(np.linalg.det(metric))
        grad = gradients @ np.linalg.inv(metric) @ jacobian.swapaxes(2, 3)
        stiffness = np.einsum("eq,eqab->eab", measure, grad @ tensors[:, None] @ grad.swapaxes(2, 3))
        mass = np.einsum("eq,qa,qb->eab", density[:, None] * measure, values, values)
        return stiffness + mass

    def assemble(
        self, local: Array, nodes: Array, order: Array, starts: Array, indptr: Array, indices: Array, data: Array
    ) -> None:
        if not len(nodes):
            return
        size = len(indptr) - 1
        k = nodes.shape[1]
        # Entry (i, j) has the key i size + j.
        pattern = np.repeat(np.arange(size), np.diff(indptr)) * size + indices
        entries = np.repeat(nodes.astype(np.int64), k, axis=1) * size + np.tile(nodes, k)
        np.add.at(data, np.searchsorted(pattern, entries.ravel()), local.ravel())

    def compile_program(self, source: Any) -> Callable[..., None]:
        def run(data: Array, table: Array, step: float, time: float, repeats: int) -> None:
            for repeat in range(repeats):
                program.evaluate(source.exact, data, {"step": step, "time": time + repeat * step})

        return run

    def compile_tile_program(self, source: Any) -> Callable[..., None]:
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
            cells = np.flatnonzero(np.repeat(due, TILE))
            their_slots = TILE * first_tile + cells
            rows = np.vstack([slots[: source.slot_rows, their_slots], data[:, cells]])
            if source.repeats_while is None:
                program.evaluate(source.exact, rows, {"time": time, "age": age}, controls)
            while source.repeats_while is not None and (rows[source.repeats_while] > 0).any():
                program.evaluate(source.exact, rows, {"time": time, "age": age}, controls)
            slots[: source.slot_rows, their_slots] = rows[: source.slot_rows]
            data[:, cells] = rows[source.slot_rows :]

        return run

    differentiate_front = staticmethod(differentiate_front)

    def tile_kernels(self, tiles: Any) -> TileKernels:
        return TileKernels(tiles)
