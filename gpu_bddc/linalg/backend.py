"""What an executor's kernels must do.

`Array` is a contiguous array in the executor's own memory, and `np.ndarray` one on the host. Where no shape is given,
an array is a vector (n,) of float64, and an index a vector of int32.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from .eikonal import EikonalKernels, Front, Stars
from .fronts import Stencil
from .tiles import TileKernels, Tiles

Array = Any
Product = Callable[[Array, Array, float, bool], None]
"""product(x, y, alpha, add): y = alpha A x, added to the old y if `add`."""


@dataclass(frozen=True)
class BlockBatch:
    """A sum of small dense blocks, in the bundles that kernels/layout.py describes.

    A *place* is a row or a column of a bundle. The rows come first, and a triangle's serve as its columns too.
    """

    shape: tuple[int, int]
    symmetric: bool
    data: Array
    starts: np.ndarray  # (bundles,): in the data. Identical bundles have the same.
    heights: np.ndarray  # (bundles,)
    place_starts: np.ndarray  # (bundles + 1,)
    index: np.ndarray  # (places, lanes), int32: the entry of the vector that this row or column stands for
    scale: np.ndarray  # (places, lanes), float32: the factor on it, which is 0 in the padding

    @property
    def widths(self) -> np.ndarray:
        """0 for a triangle."""
        return np.diff(self.place_starts) - self.heights

    @property
    def bytes_read(self) -> int:
        return self.data.nbytes + self.index.nbytes + self.scale.nbytes


class Mirror(Protocol):
    """An `array`, and its copy on the `host`. Copies take their turn among the kernels, so wait before you look."""

    array: Array
    host: np.ndarray

    def upload(self) -> None: ...

    def download(self) -> None: ...


class Relay(Protocol):
    """The host turns what it finds in the `outbox` into an `inbox`, while the kernels in between are running."""

    outbox: Any
    inbox: Any

    def send(self, start: Callable[[], object]) -> None:
        """`start` is called once the outbox is full: now, or in `receive`."""

    def receive(self, finish: Callable[[], object]) -> None:
        """Later kernels see what `finish` has left in the inbox."""


class GraphCache(Protocol):
    def __call__(self, key: Hashable, work: Callable[..., None], *scalars: float) -> None:
        """work(*scalars), which a GPU captures as graphs, and then launches without calling it.

        For one key it must always call the same kernels on the same arrays. It may use mirrors, relays, `aside` and
        other such work, but may neither wait nor upload, nor allocate after its first time. It may hand its scalars to
        `axpby`, to a program as the time or age, and to the tiles' kernels as a time, age or tick;
        it cannot compute with them.
        """


class Kernels(Protocol):
    """A call may return before its work is done. Work is done in the order of the calls."""

    description: str
    on_host: bool
    longest_panel: int  # rows or columns of a bundle, at most
    batch_entries: int  # in one padded batch of the set-up's dense blocks
    size_classes: int  # for each doubling of a block's size; a batch holds one class
    xp: Any  # numpy or cupy, for the dense algebra of the set-up

    def to_device(self, array: np.ndarray) -> Array: ...

    def to_host(self, array: Array) -> np.ndarray: ...

    def synchronize(self) -> None: ...

    def device(self) -> tuple[str, int] | None:
        """A GPU's UUID, and the bytes of it that this process holds or could get."""

    def mirror(self, array: Array) -> Mirror: ...

    def relay(self, sent: Array, received: Array, for_messages: bool) -> Relay:
        """Its boxes are NumPy arrays; or, `for_messages`, any memory that MPI can read."""

    def graph_cache(self) -> GraphCache: ...

    def aside(self, action: Callable[[], object]) -> None:
        """Call the action. Within captured work it is called each time, and is free to do anything."""

    def axpby(self, alpha: float, x: Array, beta: float, y: Array) -> None:
        """y = alpha x + beta y. With beta = 0 the old y is not used."""

    def multiply(self, scale: Array, x: Array, y: Array) -> None:
        """y = scale * x, entry by entry."""

    def gather(self, x: Array, index: Array, y: Array) -> None:
        """y = x[index]."""

    def scatter(self, x: Array, index: Array, y: Array) -> None:
        """y[index] = x, for distinct indices."""

    def dots(self, basis: Array, x: Array, owned: Array, out: Array) -> None:
        """out[k] = basis[k] . x over the entries whose `owned` (uint8) is 1, for a basis (rows, n)."""

    def combine(self, basis: Array, weights: Array, y: Array) -> None:
        """y += sum over k of weights[k] basis[k], for a basis (rows, n)."""

    def dense_product(self, matrix: Array, x: Array, y: Array) -> None:
        """y = matrix x, for a matrix (m, n)."""

    def mix_rows(self, weights: Array, basis: Array) -> None:
        """basis[:k] = weights basis, for weights (k, rows) and a basis (rows, n) of at most 24 rows."""

    def cg_dots(self, r: Array, z: Array, w: Array, s: Array, owned: Array, out: Array) -> None:
        """out = r.z, z.w, z.s, r.r, r.w, r.s, w.w, w.s, s.s."""

    def start_solve(self, squares: Array, limits: Array, state: Array) -> None:
        """Find the target, and clear the rest of the state. tally.py describes the three arrays."""

    def cg_scalars(self, dots: Array, state: Array) -> None:
        """If the solve is running: alpha, beta and the next residual from `cg_dots`, and with that its new status."""

    def cg_update(self, state: Array, z: Array, w: Array, p: Array, s: Array, x: Array, r: Array) -> None:
        """If `cg_scalars` has found a step: p = z + beta p; s = w + beta s; x += alpha p; r -= alpha s."""

    def max_distance(self, x: Array, y: Array, out: Array) -> None:
        """out[0] = max |x - y|."""

    def track_crossings(
        self, v: Array, time: float, step: float, level: float, recovery: float, reach: float, still: float, rows: Array
    ) -> None:
        """Update a detector's `rows` with v (n,) at time + step, by the rules of crossings.py."""

    def sparse_product(self, matrix: sp.csr_array) -> Product: ...

    def pack_blocks(
        self, dense: Array, left: Array, right: Array, sizes: Array, starts: Array, symmetric: bool, packed: Array
    ) -> None:
        """Store diag(left[b]) dense[b] diag(right[b]) row after row, from packed[starts[b]] on.

        dense: (blocks, height, width). sizes (blocks, 2) has the rows and columns to store; it and `starts` are int64.
        Of a symmetric block it is the lower triangle with half the diagonal.
        Rounding noise over a zero diagonal is huge, so narrow entries are clipped to the range of int16.
        """

    def interleave(self, packed: Array, panels: Array, starts: Array, widths: Array, data: Array) -> None:
        """Copy panels of packed blocks into bundles, which begin at `starts` (bundles,) in a `data` of zeros.

        panels (bundles, lanes, 6) has the block's start and width, or 0 if it is symmetric; and the panel's top, left,
        height and width. widths: (bundles,), 0 for a triangle. All three are int64.
        """

    def invert_blocks(self, dense: Array, scales: np.ndarray) -> Array:
        """Invert each block on the rows and columns whose equilibrating scale is not 0; the rest becomes 0.

        dense and the result: (blocks, size, size). scales: (blocks, size). A singular block raises LinAlgError.
        """

    def solve_blocks(self, matrices: Array, right: Array) -> Array:
        """As numpy.linalg.solve, for matrices (blocks, size, size) and right-hand sides (blocks, size, k)."""

    def block_product(self, batch: BlockBatch, transposed: bool) -> Product: ...

    def triangular_solver(
        self, strict: sp.csr_array, diagonal: np.ndarray, starts: np.ndarray, lower: bool
    ) -> Callable[[Array], None]:
        """Solve with strict + diag(diagonal) in place. The diagonal blocks that begin at `starts` are independent."""

    def element_matrices(
        self, corners: Array, tensors: Array, density: Array, values: Array, gradients: Array, weights: Array
    ) -> Array:
        """The integrals of grad(a) . tensor grad(b) + density a b, as (elements, k, k).

        corners: (elements, k, 3). tensors: (elements, 3, 3). density: (elements,).
        At q quadrature points, values: (q, k); gradients: (q, k, dimension); weights: (q,).
        """

    def assemble(
        self, local: Array, nodes: Array, order: Array, starts: Array, indptr: Array, indices: Array, data: Array
    ) -> None:
        """Add element matrices `local` (elements, k, k) into CSR data, at the rows and columns `nodes` (elements, k).

        `order` sorts nodes.ravel(), and `starts` marks each new row in it.
        """

    def compile_program(self, source: Any) -> Callable[[Array, Array, float, float, int], None]:
        """Compile a `gpu_bddc.ionic.program.Program` to run(data, table, step, time, repeats)."""

    def compile_tile_program(
        self, source: Any
    ) -> Callable[[Array, Array, Array, float, float, Array, Array, int], None]:
        """The same for one with slot rows, to run(data, table, controls, time, age, slots, due, first_tile).

        Its cells are those of the tiles from first_tile on, and only those that are `due` (their tiles,) take part.
        """

    def differentiate_front(
        self, stencil: Stencil, slots: Array, due: Array, age: float, sums: Array, is_rising: Array
    ) -> None:
        """This rank's part of the SUMS of fronts.py (4 slots,), at the rising slots of due tiles. It finds them zero.

        The gradient is that of the slots' lines, at the middle of the tile's step. The curvature is div(ray): the sum
        of b_j . (ray_j - cosine_j ray), with the cosine of the two normals. A neighbour counts as far as it is trusted,
        and not if its normal is opposed. The curvature is 0 at a slot without trust.
        `is_rising` (tiles,), of int32, becomes 1 for the tiles with such slots, and else 0.
        """

    def tile_kernels(self, tiles: Tiles) -> TileKernels: ...

    def eikonal_kernels(self, stars: Stars, front: Front) -> EikonalKernels: ...
