"""What is known of a heart once its coordinates are found, and the AHA segments that follow from them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..mesh.mesh import Block

COORDINATES = ("ventricle", "transmural", "apicobasal", "rotational")
FREE_WALL = 2 / 3
"""`rotational` runs from the posterior junction of the ventricles over a free wall to the anterior one, which has this
value, and back through the septum to 1."""

_APICAL_CAP = 0.13  # of `apicobasal`. The three rings share the rest equally.
_BASAL_SEGMENTS = np.array([4, 5, 6, 1, 2, 3])  # in the sixths of `rotational`
_APICAL_SEGMENTS = np.array([15, 16, 13, 14])  # in quarters, of which the first is centred on segment 4


class Axes(NamedTuple):
    """Of the left ventricle. The last three are a right-handed frame (3,) each."""

    apex: np.ndarray
    length: float  # from there to the middle of the base
    to_septum: np.ndarray
    to_front: np.ndarray
    to_base: np.ndarray

    @property
    def frame(self) -> np.ndarray:
        """(3, 3), with a direction in each row."""
        return np.array([self.to_septum, self.to_front, self.to_base])


@dataclass(frozen=True)
class Anatomy:
    """`at_nodes` is on this rank's nodes, with NaN outside the wall. The rest is of the whole heart.

    It has the COORDINATES (nodes,), `fibre` and `sheet` (nodes, 3), and for each surface 1 on it and else 0.
    """

    at_nodes: dict[str, np.ndarray]
    axes: Axes
    has_right_ventricle: bool

    def of_elements(self, name: str, block: Block) -> np.ndarray:
        """A coordinate, or `aha`, at their centres: (elements,)."""
        if name == "aha":
            return aha_segments(*(self.of_elements(each, block) for each in ("ventricle", "apicobasal", "rotational")))
        corners = self.at_nodes[name][block.nodes.T]
        if name == "rotational":
            return (corners[0] + ((corners - corners[0] + 0.5) % 1 - 0.5).mean(axis=0)) % 1
        return corners.mean(axis=0).round() if name == "ventricle" else corners.mean(axis=0)

    def fields(self) -> dict[str, np.ndarray]:
        """For the results."""
        fields = {name: self.at_nodes[name] for name in ("fibre", "sheet", *COORDINATES)}
        if self.has_right_ventricle:
            fields["aha"] = aha_segments(fields["ventricle"], fields["apicobasal"], fields["rotational"])
        return fields


def aha_segments(ventricle: np.ndarray, apicobasal: np.ndarray, rotational: np.ndarray) -> np.ndarray:
    """1 to 17 (Cerqueira et al. 2002) in the left ventricle with the whole septum, and 0 in the right free wall."""
    around = np.nan_to_num(rotational)
    ring = np.digitize(apicobasal, np.linspace(_APICAL_CAP, 1, 4)[:-1])
    basal = _BASAL_SEGMENTS[(6 * around).astype(int) % 6]
    apical = _APICAL_SEGMENTS[(4 * (around - 1 / 12) + 0.5 + 4).astype(int) % 4]
    segments = np.choose(ring, [17, apical, basal + 6, basal])
    return np.where(np.isnan(apicobasal), np.nan, segments * ((ventricle == 0) | (around >= FREE_WALL)))
