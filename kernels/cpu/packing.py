"""From dense blocks to bundles, in two steps. gpu_bddc.linalg.backend says what each does."""

import numpy as np

from ..layout import INT16_RANGE, LANES, Array
from .compiling import kernel


@kernel
def pack(
    begin: int,
    end: int,
    dense: Array,
    left: Array,
    right: Array,
    sizes: Array,
    starts: Array,
    symmetric: bool,
    packed: Array,
) -> None:
    largest = INT16_RANGE if packed.itemsize < 8 else np.inf
    for block in range(begin, end):
        position = np.uint64(starts[block])
        for i in range(sizes[block, 0]):
            length = np.uint64(i + 1 if symmetric else sizes[block, 1])
            for j in range(length):
                value = min(max(dense[block, i, j] * left[block, i] * right[block, j], -largest), largest)
                value *= 0.5 if symmetric and j == i else 1.0
                packed[position + j] = np.rint(value) if packed.itemsize == 2 else value
            position += length


@kernel
def interleave(begin: int, end: int, packed: Array, panels: Array, starts: Array, widths: Array, data: Array) -> None:
    for bundle in range(begin, end):
        tallest = 0
        for lane in range(LANES):
            tallest = max(tallest, panels[bundle, lane, 4])

        for i in range(tallest):
            strip = i // 2
            columns_before = strip * (widths[bundle] if widths[bundle] else strip + 1)
            target = starts[bundle] + LANES * (2 * columns_before + i % 2)
            for lane in range(LANES):
                if i >= panels[bundle, lane, 4]:
                    continue
                stride = panels[bundle, lane, 1]
                row = panels[bundle, lane, 2] + i
                source = panels[bundle, lane, 0] + (row * stride if stride else row * (row + 1) // 2)
                source += panels[bundle, lane, 3]
                for j in range(panels[bundle, lane, 5] if widths[bundle] else i + 1):
                    data[np.uint64(target + 2 * LANES * j + lane)] = packed[np.uint64(source + j)]
