"""The rows that a thickened front adds to the tiles' SLOT_ROWS, and its stencil. bidomain.thickening has the method."""

from typing import Any, NamedTuple

Array = Any

AXES = "xyz"

CLOCK_ROWS = ("delay", "factor", "drift")
"""For the cells' programs: dv/dt = (1 - delay) (the cell's own rate) + factor (diffusion rate) + drift."""

_OF_THE_SHAPE = ("trust", *(f"normal {axis}" for axis in AXES), *(f"ray {axis}" for axis in AXES))
_OF_THE_PAST = ("thinning", "memory", "calm", "early debt", "late debt")

FRONT_ROWS = (*CLOCK_ROWS, "inertia", "rising", *_OF_THE_SHAPE, *_OF_THE_PAST, "in foot")
"""The inertia is 1 / factor. `rising` goes from 0 to 1 in an upstroke, and `trust` is what it was when the normal and
the ray were last found. `thinning` is the part of the largest F that the front's direction spares, and `calm` the time
until F is back after a stimulus.
"""

CARRIED_ROWS = ("slope", "diffusion rate", *_OF_THE_SHAPE, *_OF_THE_PAST)
"""What one step hands to the next. They are all 0 in tissue that has always been at rest."""

SUMS = (*(f"gradient {axis}" for axis in AXES), "curvature")


class Stencil(NamedTuple):
    """This rank's part of the gradient, on slots: the sum over a row of b_j (v_j - v)."""

    starts: Array  # (slots + 1,) int64
    columns: Array  # (entries,) int32
    weights: Array  # (entries, 3) float32: b
