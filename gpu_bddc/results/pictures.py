"""Pictures of fields on the visible surface, and of traces. No display and no OpenGL are needed."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..linalg.indexing import ranges
from ..mesh.grids import unit_vectors
from .reader import load_results
from .storage import replacing

_GREY = (0.8, 0.8, 0.8, 1.0)


class View:
    """A depth-buffered orthographic view, which knows the triangle and the weights behind each pixel."""

    def __init__(self, points: np.ndarray, triangles: np.ndarray, towards_eye: np.ndarray, pixels: int) -> None:
        eye = unit_vectors(towards_eye)
        right = unit_vectors(np.cross([0, 0, 1] if abs(eye[2]) < 0.99 else [0, 1, 0], eye))
        seen = points @ np.stack([right, np.cross(eye, right), eye], axis=1)
        used = seen[np.unique(triangles)]
        seen = (seen - used.min(axis=0)) * (pixels - 1) / np.ptp(used[:, :2], axis=0).max()
        width, height = np.ceil(seen[np.unique(triangles), :2].max(axis=0)).astype(int) + 1
        self._depth = np.full((height, width), -np.inf)
        self._nodes, self._weights = np.zeros((height, width, 3), int), np.zeros((height, width, 3))
        self._light = np.ones((height, width))
        for start in range(0, len(triangles), 4096):
            self._draw(seen, triangles[start : start + 4096])

    def _draw(self, seen: np.ndarray, triangles: np.ndarray) -> None:
        corners = seen[triangles]
        normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        low = np.ceil(corners[:, :, :2].min(axis=1)).astype(int)
        size = (np.floor(corners[:, :, :2].max(axis=1)).astype(int) - low + 1) * (np.abs(normal[:, 2:]) > 1e-9)
        which = np.repeat(np.arange(len(triangles)), size.prod(axis=1))
        row, column = np.divmod(ranges(np.zeros(len(triangles), int), size.prod(axis=1)), size[which, 0])
        x, y = low[which, 0] + column, low[which, 1] + row
        dx, dy = corners[which, :, 0] - x[:, None], corners[which, :, 1] - y[:, None]
        weights = (dx[:, [1, 2, 0]] * dy[:, [2, 0, 1]] - dx[:, [2, 0, 1]] * dy[:, [1, 2, 0]]) / normal[which, 2:]
        depth = (weights * corners[which, :, 2]).sum(axis=1)
        front = np.flatnonzero((weights.min(axis=1) > -1e-9) & (depth > self._depth[y, x]))
        front = front[np.argsort(depth[front])]  # the nearest is written last
        at, which = (y[front], x[front]), which[front]
        self._depth[at], self._nodes[at], self._weights[at] = depth[front], triangles[which], weights[front]
        self._light[at] = 0.55 + 0.45 * np.abs(unit_vectors(normal)[which, 2])

    def image(self, values: np.ndarray, colours: ScalarMappable) -> np.ndarray:
        rgba = colours.to_rgba(np.ma.masked_invalid((values[self._nodes] * self._weights).sum(axis=2)))
        rgba[:, :, :3] *= self._light[:, :, None]
        rgba[np.isinf(self._depth)] = 1.0
        return rgba[::-1]


class Painter:
    """Shows a solid or a curved surface from two sides, a flat sheet from above, and a cable as a graph."""

    def __init__(self, points: np.ndarray, triangles: np.ndarray, pixels: int = 600) -> None:
        self._views: list[View] = []
        self._used = np.unique(triangles)
        centred = points[self._used] - points[self._used].mean(axis=0)
        spreads, axes = np.linalg.eigh(centred.T @ centred)
        self._along = np.linalg.norm(points[self._used] - points[self._used[0]], axis=1)
        if (triangles[:, 1] != triangles[:, 2]).any():
            flat = spreads[0] < 1e-10 * spreads[2]
            eyes = (
                [axes[:, 0] * np.sign(axes[:, 0].sum() or 1)]
                if flat
                else [np.array([0.7, -1, 0.8]), np.array([-1, 0.5, -0.5])]
            )
            self._views = [View(points, triangles, eye, pixels) for eye in eyes]

    def figure(
        self, values: np.ndarray, label: str, limits: tuple[float, float] | None = None, colours: str = "turbo"
    ) -> Figure:
        known = values[np.isfinite(values)]
        low, high = limits or ((known.min(), known.max()) if len(known) else (0, 1))
        figure = Figure((2 + 4 * max(len(self._views), 1), 4.2), layout="constrained")
        if not self._views:
            axes = figure.subplots()
            axes.plot(self._along, values[self._used], ".")
            axes.set(xlabel="distance from the first node (cm)", ylabel=label, ylim=limits)
            return figure
        scale = ScalarMappable(Normalize(low, max(high, low + 1e-9)), colormaps[colours].with_extremes(bad=_GREY))
        panels = figure.subplots(1, len(self._views), squeeze=False)[0]
        for axes, view in zip(panels, self._views):
            axes.imshow(view.image(values, scale))
            axes.set_axis_off()
        figure.colorbar(scale, ax=panels, label=label, shrink=0.8)
        return figure


def trace_figure(time: np.ndarray, traces: Mapping[str, np.ndarray], label: str) -> Figure:
    figure = Figure((8, 3.4), layout="constrained")
    axes: Any = figure.subplots()
    lines = [axes.plot(time, values, linewidth=1.2)[0] for values in traces.values()]
    axes.set(xlabel="time (ms)", ylabel=label)
    if len(lines) > 1 or next(iter(traces)):
        for text in figure.legend(lines, list(traces), loc="outside right upper", fontsize="small").get_texts():
            text.set_parse_math(False)
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, format="png", dpi=100)


def save_activation_map(folder: Path) -> None:
    results = load_results(folder)
    painter = Painter(results.points(), results.triangles())
    save_figure(
        painter.figure(results.maps["activation"], "activation time (ms); grey: never"), folder / "activation.png"
    )
