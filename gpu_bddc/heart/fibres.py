"""Rule-based fibres in two ventricles, after Bayer et al. (2012).

Three harmonic functions are each 1 on one of the surfaces lv, rv and epi, and 0 on the others. Each ventricle has a
frame, from the gradient of its own function, and a helix angle that is their weighted sum. Seen from one ventricle,
the other's endocardium has the opposite angle, so in the septum both frames give the same fibre. They are blended by
the squares of the gradients, which leaves each free wall to its own ventricle, and has no jump anywhere.
"""

from collections.abc import Sequence

import numpy as np

from ..mesh.fibres import unit_vectors

_NEGLIGIBLE = 0.1

Angles = Sequence[float]
"""In degrees, on the endocardium and on the epicardium."""


def fibres_and_sheets(
    harmonic: np.ndarray, gradients: np.ndarray, left: Angles, right: Angles
) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (n, 3), from the functions of lv and rv (n, 2), and the gradients (n, 3, 3) of those and the height.

    The sheet points across the wall.
    """
    on_epi = 1 - harmonic.sum(axis=1)
    upward = gradients[:, 2]
    fibre = np.zeros_like(upward)
    sheet = np.zeros_like(upward)
    for own, (angles, others) in enumerate([(left, right), (right, left)]):
        helix = np.radians(angles[0] * harmonic[:, own] + angles[1] * on_epi - others[0] * harmonic[:, 1 - own])
        outward = unit_vectors(-gradients[:, own])
        around = unit_vectors(np.cross(upward, outward))
        weight = (gradients[:, own] ** 2).sum(axis=1, keepdims=True)
        fibre = _added(fibre, weight * _turned(around, np.cross(outward, around), helix))
        sheet = _added(sheet, weight * outward)

    # Where a gradient vanishes, as in a spur of the wall, any direction is as good. A zero would mark a bath.
    fibre = unit_vectors(np.where(fibre.any(axis=1, keepdims=True), fibre, [1.0, 0.0, 0.0]))
    return fibre, unit_vectors(sheet - fibre * np.einsum("nx,nx->n", sheet, fibre)[:, None])


def _turned(first: np.ndarray, second: np.ndarray, angle: np.ndarray) -> np.ndarray:
    return np.cos(angle)[:, None] * first + np.sin(angle)[:, None] * second


def _added(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of directions, whose signs mean nothing. The left one keeps its own, unless it is negligible."""
    total = left + np.where(np.einsum("nx,nx->n", left, right)[:, None] < 0, -right, right)
    sizes = np.linalg.norm([left, right], axis=2)
    is_flipped = (sizes[0] < _NEGLIGIBLE * sizes[1]) & (np.einsum("nx,nx->n", total, right) < 0)
    return np.where(is_flipped[:, None], -total, total)
