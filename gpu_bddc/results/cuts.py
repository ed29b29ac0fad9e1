"""Pictures of a field inside a solid, on three planes through its middle."""

import numpy as np

from ..mesh.mesh import Block
from ..mesh.sections import section_of
from .pictures import ROOM_FOR_VIEW, Painter
from .reader import Results
from .view import View

_OFF_THE_NODES = 1.234e-5  # of the extent


class CutPainter(Painter):
    """It takes values at the mesh's points, like any painter. `has_cuts` says whether the mesh is a solid."""

    def __init__(self, results: Results) -> None:
        points = results.points()
        blocks = [Block(kind, nodes) for kind, nodes in results.elements().items()]
        solids = [block for block in blocks if block.dimension == 3]
        self.has_cuts = bool(solids)
        self._sections = []
        views: list[tuple[View, str]] = []
        if solids:
            used = np.unique(results.triangles())
            axes, names = _axes(results, points)
            turned = points @ axes.T
            for axis, name in enumerate(names):
                level = np.median(turned[used, axis]) / 2 + (turned[used, axis].min() + turned[used, axis].max()) / 4
                title = name.format(round(level, 4) + 0.0)
                level += _OFF_THE_NODES * np.ptp(turned[used, axis])
                _, ends, fractions = map(
                    np.concatenate, zip(*(section_of(each, turned, axis, level) for each in solids))
                )
                if len(ends):
                    self._sections.append((ends.reshape(-1, 2), fractions.ravel()))
                    corners = self._on_section(len(views), turned.T).T
                    view = View(corners, np.arange(len(corners)).reshape(-1, 3), np.eye(3)[axis], ROOM_FOR_VIEW)
                    views.append((view, title))
        self._show(views)

    def _on_section(self, number: int, values: np.ndarray) -> np.ndarray:
        ends, fractions = self._sections[number]
        return values[..., ends[:, 0]] * (1 - fractions) + values[..., ends[:, 1]] * fractions

    def _in_view(self, number: int, values: np.ndarray) -> np.ndarray:
        return self._on_section(number, values)


def _axes(results: Results, points: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Three normals as rows, and the planes' titles. In a heart the last is its long axis."""
    height = results.anatomy.get("apicobasal")
    if height is None:
        return np.eye(3), [f"{name} = {{:.3g}} cm" for name in "xyz"]
    known = np.isfinite(height)
    centred = points[known] - points[known].mean(axis=0)
    up = np.linalg.lstsq(centred, height[known] - height[known].mean())[0]
    up /= np.linalg.norm(up)
    across = centred - np.outer(centred @ up, up)
    widest = np.linalg.eigh(across.T @ across)[1][:, -1]
    return np.array([widest, np.cross(up, widest), up]), ["long axis", "the other long axis", "short axis"]
