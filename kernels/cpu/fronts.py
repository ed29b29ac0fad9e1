"""The thickened front's kernel, on one thread's tiles. gpu_bddc.linalg.backend says what it does."""

from typing import Any

import numpy as np

from ..layout import BASE, NORMAL, OPPOSED, RAY, RISING, SLOPE, STEP, TILE, TRUST, Array
from .compiling import kernel
from .threads import tile_at


@kernel
def differentiate(
    begin: int,
    end: int,
    member: int,
    members: int,
    due: Array,
    stencil: Any,
    slots: Array,
    age: float,
    sums: Array,
    is_rising: Array,
) -> None:
    size = np.uint64(TILE * len(due))
    for place in range(begin, end):
        tile = tile_at(place, member, members)
        if not due[tile]:
            continue
        for slot in range(np.uint64(TILE * tile), np.uint64(TILE * (tile + 1))):
            if not slots[RISING, slot] > 0:
                continue
            is_rising[tile] = 1
            middle = age + slots[STEP, slot] / 2
            v = slots[BASE, slot] + slots[SLOPE, slot] * middle
            normal = slots[NORMAL, slot], slots[NORMAL + 1, slot], slots[NORMAL + 2, slot]
            ray = slots[RAY, slot], slots[RAY + 1, slot], slots[RAY + 2, slot]

            x = y = z = curvature = 0.0
            for entry in range(np.uint64(stencil.starts[slot]), np.uint64(stencil.starts[slot + np.uint64(1)])):
                other = np.uint32(stencil.columns[entry])
                b = stencil.weights[entry, 0], stencil.weights[entry, 1], stencil.weights[entry, 2]
                rise = slots[BASE, other] + slots[SLOPE, other] * middle - v
                x, y, z = x + b[0] * rise, y + b[1] * rise, z + b[2] * rise

                cosine = of_other = of_own = 0.0
                for axis in range(3):
                    cosine += normal[axis] * slots[NORMAL + axis, other]
                    of_other += b[axis] * slots[RAY + axis, other]
                    of_own += b[axis] * ray[axis]
                curvature += slots[TRUST, other] * (cosine > OPPOSED) * (of_other - cosine * of_own)

            sums[slot] = x
            sums[size + slot] = y
            sums[np.uint64(2) * size + slot] = z
            sums[np.uint64(3) * size + slot] = curvature * (slots[TRUST, slot] > 0)
