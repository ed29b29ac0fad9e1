"""How a batch of dense blocks lies in memory, on every executor.

Blocks are cut into *panels* of bounded size, and `LANES` panels of like size make a *bundle*, with one panel in each
lane of a vector. A bundle is stored in *strips* of two rows: for each column a vector of the upper row, then one of
the lower. A symmetric block is L + L^T, where L is its lower triangle with half the diagonal. Its panels on the
diagonal are *triangles*, whose strip s has 2 s + 2 columns.
"""

from collections.abc import Callable
from typing import Any

LANES = 16  # one register of AVX-512 in float32, which is the arithmetic of narrow blocks
TILE = LANES  # slots, as in gpu_bddc.linalg.tiles
RUN = 128  # tiles that one thread of the CPU takes in a row
V, STEP, TIME_LEFT, SUBSTEP, STATE_INDICATOR, DIFFUSION_RATE, SLOPE, BASE, AREA, OLD_SLOPE = range(10)  # its SLOT_ROWS
RISING, TRUST, NORMAL, RAY = 14, 15, 16, 19  # of the rows that follow, as in gpu_bddc.linalg.fronts
OPPOSED = -0.3  # the cosine between two normals below which they belong to fronts that meet
BEFORE, REST, PEAK, UP, DOWN, CALM_RATE, COUNT, TIMES = range(8)  # a detector's rows, as in gpu_bddc.linalg.crossings
ROOM_FOR_WAVERS = 2  # the first entries of its list
IN_A_BEAT, RECOVERING = -1.0, float("inf")  # its calm rates
FACES = 8  # as in gpu_bddc.linalg.eikonal, like the next
PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
FLAT = 1e-9  # of the product of its diagonal: a Gram matrix with a lesser determinant is singular
INT16_RANGE = 32767.0  # to which narrow entries are scaled, as in gpu_bddc.linalg.blocks

Array = Any
Product = Callable[[Array, Array, float, bool], None]
