"""Products with bundles of dense blocks: one block to a lane, one stream of memory, and each entry read once.

layout.py describes the bundles, and gpu_bddc.linalg.backend their places. Narrow bundles work on copies of x and y in
float32, which stay in the cache.
"""

from functools import partial
from typing import Any

import numpy as np

from ..layout import LANES, Array
from .compiling import inlined, kernel
from .simd import aligned_zeros, fma, gather, load, prefetch, splat, store, times
from .threads import Team
from .vectors import add_up, narrow

_BYTES_PER_PLACE = 16  # that stream in the time of one lane's gather or scatter


@inlined
def _pair(data: Array, position: int) -> tuple[Any, Any]:
    """A strip's two vectors in one column."""
    prefetch(data, position)
    if data.itemsize > 2:
        prefetch(data, position + LANES)
    return load(data, position), load(data, position + LANES)


@kernel
def _product(
    begin: int,
    end: int,
    data: Array,
    table: Array,
    index: Array,
    scale: Array,
    direct: bool,
    mirrored: bool,
    local: Array,
    x: Array,
    y: Array,
    alpha: float,
    add: bool,
) -> None:
    """y += alpha B x with `direct`, and y += alpha B^T x with `mirrored`, for the bundles B from begin to end.

    Without `add`, y is cleared first. `table` (bundles, 4) has the start in the data; and, in entries of `index`, the
    first place, the rows and all places. `local` (2, longest) is scratch space, whose second row is left as zeros.
    """
    local_x = local[0]
    local_y = local[1]
    zero = splat(y.dtype.type(0))
    one = splat(y.dtype.type(1))
    factor = splat(y.dtype.type(alpha))
    if not add:
        for i in range(len(y)):
            y[i] = 0

    for bundle in range(begin, end):
        position = table[bundle, 0]
        first = table[bundle, 1]
        rows = table[bundle, 2]
        places = table[bundle, 3]
        first_column = rows if places > rows else 0

        for k in range(0 if mirrored else first_column, places if direct else rows, LANES):
            store(local_x, k, times(gather(x, index, first + k), load(scale, first + k)))

        for i in range(0, rows, 2 * LANES):
            end_column = places if first_column else i + 2 * LANES
            upper_x = load(local_x, i)
            lower_x = load(local_x, i + LANES)
            upper_y = lower_y = zero
            for j in range(first_column, end_column, LANES):
                upper, lower = _pair(data, position)
                position += 2 * LANES
                if direct:
                    upper_y = fma(upper, load(local_x, j), upper_y)
                    lower_y = fma(lower, load(local_x, j), lower_y)
                if mirrored:
                    store(local_y, j, fma(upper, upper_x, fma(lower, lower_x, load(local_y, j))))
            store(local_y, i, fma(upper_y, one, load(local_y, i)))
            store(local_y, i + LANES, fma(lower_y, one, load(local_y, i + LANES)))

        outputs = range(0 if direct else first_column, places if mirrored else rows, LANES)
        for k in outputs:
            store(local_x, k, times(times(load(local_y, k), load(scale, first + k)), factor))
            store(local_y, k, zero)
        for k in outputs:
            for lane in range(LANES):
                y[index[np.uint64(first + k + lane)]] += local_x[np.uint64(k + lane)]


class BlockProduct:
    def __init__(self, team: Team, batch: Any, transposed: bool) -> None:
        self._team = team
        self._is_narrow = batch.data.dtype != np.float64
        self._largest_scale = float(batch.scale.max(initial=0))

        places = np.diff(batch.place_starts)
        table = np.column_stack([batch.starts, LANES * batch.place_starts[:-1], LANES * batch.heights, LANES * places])
        index = batch.index.view(np.uint32).ravel()  # unsigned, which spares numba its check for negative ones
        directions = batch.symmetric or not transposed, batch.symmetric or transposed
        arguments = batch.data, table, index, batch.scale.ravel(), *directions

        def scratch() -> Array:
            length = LANES * int(places.max(initial=0))
            return aligned_zeros(2 * length, np.float32 if self._is_narrow else np.float64).reshape(2, length)

        # Bundles differ in size, so each thread gets as many bytes and not as many bundles.
        entries = batch.heights * np.where(batch.widths, batch.widths, batch.heights // 2 + 1)
        traffic = np.cumsum(LANES * (batch.data.itemsize * entries + _BYTES_PER_PLACE * places))
        total = traffic.max(initial=0)
        members = min(team.members_for(total), max(len(traffic), 1))
        cuts = [*np.searchsorted(traffic, total * np.arange(members) / members).tolist(), len(traffic)]
        self._pieces = [partial(_product, begin, end, *arguments, scratch()) for begin, end in zip(cuts, cuts[1:])]

    def __call__(self, x: Array, y: Array, alpha: float, add: bool) -> None:
        if len(self._pieces) == 1 and not self._is_narrow:
            self._pieces[0](x, y, alpha, add)
            return
        if self._is_narrow:
            x, unit = narrow(x, self._largest_scale)
            alpha *= unit

        # Threads must not add into the same entry, so each has a result of its own.
        sums = np.empty((len(self._pieces), len(y)), x.dtype)
        if len(sums) == 1:
            self._pieces[0](x, sums[0], 1.0, False)
        else:
            self._team.run_each([partial(piece, x, own, 1.0, False) for piece, own in zip(self._pieces, sums)])
        self._team.run(add_up, len(y), y.nbytes + sums.nbytes, sums, alpha, add, y)
