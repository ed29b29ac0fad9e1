"""A generic adult chest around a heart, with its lungs, the blood in the ventricles, and the standard electrodes.

Its own frame has x to the left, y to the back and z to the head, with the heart's centre at z = 0. Lengths are in cm.
"""

from itertools import pairwise
from math import ceil

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree

from ..errors import InputError
from ..linalg import Communicator
from ..linalg.indexing import number_values
from ..mesh.fibres import unit_vectors
from ..mesh.mesh import Block, Mesh
from ..mesh.shapes import VOXEL_CORNERS
from .anatomy import Anatomy
from .clouds import thinned

BODY, LUNGS, BLOOD = 0, 1, 2
"""Tags."""

# The apex points to the left, forwards and down, and the septum faces the right ventricle in front of it.
_TO_BASE = (-0.60, 0.64, 0.48)
_TO_SEPTUM = (-0.72, -0.69, 0.03)
_HUMAN_LENGTHS = (5.0, 15.0)  # of the left ventricle

_HALF_WIDTH, _HALF_DEPTH = 16.5, 11.0
_SQUARENESS = 2.6  # the exponent of the cross-section's superellipse
_BOTTOM, _TOP = -30.0, 20.0
_HEART_TO_THE_LEFT = 2.0
_CHEST_WALL = 3.3  # from the heart to the skin in front of it
_LUNG_CENTRE, _LUNG_AXES = (8.0, 1.0, 5.0), (6.0, 7.5, 12.0)  # of the left one
_PERICARDIUM = 0.8  # from the heart to a lung
_EDGES = (0.6, 1.2)  # of the voxels near the heart, and of the others
_NEAR = 3.0
_SAMPLES = 0.25

_LIMBS = {"RA": (-15.0, 0.0, _TOP), "LA": (15.0, 0.0, _TOP), "LL": (7.0, 0.0, _BOTTOM)}
_ON_CHEST = {  # x and z: beside the sternum in the fourth intercostal space, and in the fifth out to the armpit's line
    "C1": (-2.5, 2.0),
    "C2": (2.5, 2.0),
    "C3": (5.8, 0.0),
    "C4": (9.0, -2.0),
    "C5": (13.5, -2.0),
    "C6": (_HALF_WIDTH, -2.0),
}


def _front(x: np.ndarray | float) -> np.ndarray:
    """The y of the skin."""
    return -_HALF_DEPTH * (1 - np.minimum(np.abs(x) / _HALF_WIDTH, 1) ** _SQUARENESS) ** (1 / _SQUARENESS)


class Chest:
    """For this rank's part of a heart. The constructor is collective, and then all ranks have the whole."""

    def __init__(self, anatomy: Anatomy, heart: Mesh, comm: Communicator) -> None:
        if not _HUMAN_LENGTHS[0] <= anatomy.axes.length <= _HUMAN_LENGTHS[1]:
            raise InputError(
                f"the left ventricle is {anatomy.axes.length:.2g} cm long, and the generated torso and its electrodes "
                "are for a human one of about 9: check mesh.unit, or give output.electrodes"
            )
        to_base = unit_vectors(np.array(_TO_BASE))
        to_front = unit_vectors(np.cross(to_base, _TO_SEPTUM))
        self._rotation = anatomy.axes.frame.T @ np.array([np.cross(to_front, to_base), to_front, to_base])

        def sampled(points: np.ndarray) -> np.ndarray:
            return thinned(comm, points, _SAMPLES) @ self._rotation

        clouds = {key: sampled(heart.points[anatomy.at_nodes[key] == 1]) for key in ("epi", "lv", "rv")}
        clouds["wall"] = sampled(heart.centres()[np.isfinite(heart.column("depth"))])
        epi = clouds["epi"]
        self._shift = [_HEART_TO_THE_LEFT, 0, 0] - (epi.min(axis=0) + epi.max(axis=0)) / 2
        x, y, _ = (epi + self._shift).T
        self._shift[1] += _CHEST_WALL - (y - _front(x)).min()
        self._clouds = {key: cloud + self._shift for key, cloud in clouds.items()}

    def _in_mesh(self, points: np.ndarray) -> np.ndarray:
        return (points - self._shift) @ self._rotation.T

    def electrodes(self) -> dict[str, list[float]]:
        """In the mesh's frame, to 0.1 mm."""
        places = _LIMBS | {name: (x, float(_front(x)), z) for name, (x, z) in _ON_CHEST.items()}
        return {name: self._in_mesh(np.array(place)).round(2).tolist() for name, place in places.items()}

    def mesh(self) -> Mesh:
        """Voxels, in the mesh's frame."""
        epi = self._clouds["epi"]
        bounds = zip(
            (-_HALF_WIDTH, -_HALF_DEPTH, _BOTTOM), epi.min(axis=0), epi.max(axis=0), (_HALF_WIDTH, _HALF_DEPTH, _TOP)
        )
        planes = [_planes(*each) for each in bounds]
        counts = [len(each) for each in planes]
        voxels = np.indices([count - 1 for count in counts]).reshape(3, -1).T
        centres = np.column_stack([(each[at] + each[at + 1]) / 2 for each, at in zip(planes, voxels.T)])
        is_inside = np.abs(centres[:, 1]) < -_front(centres[:, 0])

        corners = [np.ravel_multi_index((voxels[is_inside] + corner).T, counts) for corner in VOXEL_CORNERS]
        used, nodes = number_values(np.stack(corners, axis=1))
        points = np.column_stack([each[at] for each, at in zip(planes, np.unravel_index(used, counts))])
        return Mesh(self._in_mesh(points), [Block("hexahedron", nodes, {"tag": self._tags(centres[is_inside])})])

    def _tags(self, centres: np.ndarray) -> np.ndarray:
        clouds = self._clouds
        in_heart = Delaunay(clouds["epi"][ConvexHull(clouds["epi"]).vertices]).find_simplex(centres) >= 0
        is_clear = ~in_heart & np.isinf(KDTree(clouds["epi"]).query(centres, distance_upper_bound=_PERICARDIUM)[0])
        mirrored = np.column_stack([np.abs(centres[:, 0]), centres[:, 1:]])
        in_lung = (((mirrored - _LUNG_CENTRE) / _LUNG_AXES) ** 2).sum(axis=1) < 1
        tags = np.where(in_lung & is_clear, LUNGS, BODY).astype(np.int32)

        cavities, muscle = (np.vstack([clouds[key] for key in keys]) for keys in (("lv", "rv"), ("epi", "wall")))
        to_cavity, to_muscle = (KDTree(each).query(centres[in_heart])[0] for each in (cavities, muscle))
        tags[in_heart] = np.where(to_cavity < to_muscle, BLOOD, BODY)
        return tags


def _planes(low: float, first: float, last: float, high: float) -> np.ndarray:
    """Between the voxels along one axis, on which the heart reaches from `first` to `last`."""
    breaks = [low, max(first - _NEAR, low), min(last + _NEAR, high), high]
    breaks[1:3] = [
        low if breaks[1] - low < _EDGES[0] else breaks[1],
        high if high - breaks[2] < _EDGES[0] else breaks[2],
    ]
    edges = (_EDGES[1], _EDGES[0], _EDGES[1])
    parts = [np.linspace(a, b, ceil((b - a) / edge), endpoint=False) for (a, b), edge in zip(pairwise(breaks), edges)]
    return np.concatenate([*parts, [high]])
