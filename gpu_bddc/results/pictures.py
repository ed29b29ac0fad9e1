"""Pictures of fields on the visible surface, and of traces. No display and no OpenGL are needed.

Every run draws one, so a field's figure is laid out by hand, in pixels: that spares resampling and a layout engine.
"""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.transforms import IdentityTransform

from ..linalg.comm import SERIAL, Communicator
from ..linalg.indexing import number_values
from ..linalg.slices import Slices
from .folder import frame_name
from .shared_file import read_arranged
from .storage import replacing
from .view import View

DPI = 100
_HEIGHT = 420
_TITLE_HEIGHT = 25
ROOM_FOR_VIEW = (430, 400)
_PANEL_WIDTH = 445
_COLOUR_BAR_WIDTH = 120  # with its numbers and its label
GREY = (0.8, 0.8, 0.8, 1.0)

_EYES = ([0.7, -1, 0.8], [-1, 0.5, -0.5])  # from above and from below, so that every face of a box is in one view
_FLAT = 1e-10  # of the points' largest variance: a smaller one is round-off
_MOST_DOTS = 20_000  # in the graph of a cable
_ISOLINES = 16  # at most
_OUTLIERS = 2  # percent at each end, beyond which the bulk of a map ends
_BEYOND_THE_BULK = 0.5  # of its range
_LEAST_MARGIN = 0.002  # of its size, so that round-off gets no colours
_NAME_WIDTH = 10  # letters in a line
LEAST_RANGE = 1e-9  # of the colours, for a field that is constant


class Painter:
    """Shows a solid or a curved surface from two sides, a flat sheet from above, and a cable as a graph.

    Each rank may have some of the triangles, with their points. It is collective.
    """

    def __init__(self, points: np.ndarray, triangles: np.ndarray, comm: Communicator = SERIAL) -> None:
        self._comm = comm
        self._used = np.flatnonzero(np.bincount(triangles.ravel()))
        self._used_points = points[self._used]
        only_lines = not comm.any((triangles[:, 1] != triangles[:, 2]).any())
        eyes = [] if only_lines else _eyes(self._used_points, comm)
        self._show([(View(points, triangles, eye, ROOM_FOR_VIEW, comm), "") for eye in eyes], comm)

    def _show(self, views: list[tuple[View, str]], comm: Communicator = SERIAL) -> None:
        """Each has a title."""
        self._comm = comm
        self._views = views

    def _in_view(self, number: int, values: np.ndarray) -> np.ndarray:
        """At the points of that view."""
        return values

    def figure(
        self,
        values: np.ndarray,
        label: str,
        limits: tuple[float, float] | None = None,
        colours: str = "turbo",
        isolines: bool = False,
        lines: Sequence[np.ndarray] = (),
    ) -> Figure:
        """Of values (points,), where NaN is grey. Save it at its own resolution.

        The colours `phase` are for an angle. Each of the `lines` (n, 3) ends in a dot, and is drawn where it is seen.
        """
        if not self._views:
            return self._graph(values, label, limits)

        known = values[np.isfinite(values)]
        minus_least, most = self._comm.max_array(np.array([-known.min(initial=np.inf), known.max(initial=-np.inf)]))
        low, high = limits or ((-minus_least, most) if np.isfinite(most) else (0, 1))
        high = max(high, low + LEAST_RANGE)
        is_an_angle = colours == "phase"
        scale = ScalarMappable(
            Normalize(low, high), colormaps["hsv" if is_an_angle else colours].with_extremes(bad=GREY)
        )
        spacing = np.diff(MaxNLocator(_ISOLINES, steps=[1, 2, 5, 10]).tick_values(low, high)[:2])[0] if isolines else 0

        panels_width = _PANEL_WIDTH * len(self._views)
        width = panels_width + _COLOUR_BAR_WIDTH
        height = _HEIGHT + _TITLE_HEIGHT * any(title for _, title in self._views)
        figure = Figure((width / DPI, height / DPI), dpi=DPI)
        for number, (view, title) in enumerate(self._views):
            own = self._in_view(number, values)
            at_pixels = (
                np.arctan2(*map(view.interpolate, (np.sin(own), np.cos(own)))) if is_an_angle else view.interpolate(own)
            )
            image = _image(view, at_pixels, scale, spacing)
            corner = _PANEL_WIDTH * number + (_PANEL_WIDTH - image.shape[1]) // 2, (_HEIGHT - image.shape[0]) // 2
            figure.figimage(image, *corner, origin="lower")
            if title:
                figure.text((_PANEL_WIDTH * (number + 0.5)) / width, 0.99, title, ha="center", va="top", size=14)
            for line in lines:
                x, y = (view.pixels_of(line) + corner).T
                style: dict[str, Any] = {"color": "black", "marker": "o", "markerfacecolor": "white", "markevery": [-1]}
                figure.add_artist(Line2D(x, y, linewidth=1.2, transform=IdentityTransform(), zorder=2, **style))
        bar = figure.add_axes(((panels_width + 15) / width, 0.1, 16 / width, 0.8))
        beyond = ("neither", "min", "max", "both")[int(-minus_least < low) + 2 * int(most > high)]
        label += f"\nlines every {spacing:g}" * isolines
        figure.colorbar(scale, cax=bar, label=label, extend=beyond, format=ScalarFormatter(useOffset=False))
        return figure

    def _graph(self, values: np.ndarray, label: str, limits: tuple[float, float] | None) -> Figure:
        figure = Figure((6, _HEIGHT / DPI), dpi=DPI)
        axes = figure.add_axes((0.14, 0.12, 0.83, 0.84))
        every = 1 + self._comm.sum(len(self._used)) // _MOST_DOTS
        dots = np.column_stack([self._used_points, values[self._used]])[::every]
        dots = self._comm.combine(dots, lambda lower, higher: np.vstack([lower, higher]))
        axes.plot(np.linalg.norm(dots[:, :3] - dots[0, :3], axis=1), dots[:, 3], ".")
        axes.set(xlabel="distance from the first node (cm)", ylabel=label)
        if limits:
            axes.set_ylim(limits[0], max(limits[1], limits[0] + LEAST_RANGE))
        return figure


def _eyes(points: np.ndarray, comm: Communicator) -> list[np.ndarray]:
    centred = points - comm.sum_array(points.sum(axis=0)) / comm.sum(len(points))
    variances, axes = np.linalg.eigh(comm.sum_array(centred.T @ centred))
    if variances[0] >= _FLAT * variances[2]:
        return [np.array(eye) for eye in _EYES]
    normal = axes[:, 0]
    return [normal if normal.sum() >= 0 else -normal]


def _image(view: View, at_pixels: np.ndarray, scale: ScalarMappable, spacing: float) -> np.ndarray:
    """RGBA bytes (height, width, 4), on white. With a `spacing`, it has a dark line at each multiple of that."""
    fractions = np.asarray(scale.norm(at_pixels))  # without its mask, so that NaN counts as bad
    colours = scale.cmap(fractions, bytes=True)
    colours[:, :3] = colours[:, :3] * view.light[:, None]
    image = np.full((*view.covered.shape, 4), 255, np.uint8)
    image.view(np.uint32)[view.covered] = colours.view(np.uint32)  # whole pixels move faster than their bytes
    if spacing:
        bands = np.full(view.covered.shape, np.nan)
        bands[view.covered] = at_pixels // spacing
        is_on_line = (np.abs(np.diff(bands, axis=0, prepend=np.nan)) > 0) | (np.abs(np.diff(bands, prepend=np.nan)) > 0)
        image[is_on_line, :3] //= 3
    return image


def robust_limits(values: np.ndarray) -> tuple[float, float]:
    """Their whole range, but for outliers that lie far beyond that of the bulk. Some must be numbers."""
    least, low, high, most = np.nanpercentile(values, [0, _OUTLIERS, 100 - _OUTLIERS, 100])
    margin = max(_BEYOND_THE_BULK * (high - low), _LEAST_MARGIN * max(abs(low), abs(high)))
    limits = float(least if least > low - margin else low), float(most if most < high + margin else high)
    return limits if limits[1] - limits[0] > margin else (limits[0] - margin / 2, limits[1] + margin / 2)


def rows_figure(time: np.ndarray, traces: Mapping[str, np.ndarray], label: str) -> Figure:
    """With a row and a scale for each trace."""
    height = 0.8 + len(traces) * float(np.clip(4 / len(traces), 0.7, 2))
    figure = Figure((9.6, height), dpi=DPI)
    figure.subplots_adjust(left=0.17, right=0.98, bottom=0.5 / height, top=1 - 0.3 / height, hspace=0.2)
    panels: Any = figure.subplots(len(traces), sharex=True, squeeze=False)[:, 0]
    for axes, (name, values) in zip(panels, traces.items()):
        axes.plot(time, values, "k", linewidth=1)
        name = textwrap.fill(name, _NAME_WIDTH, max_lines=4, placeholder="…")
        axes.text(-0.08, 0.5, name, transform=axes.transAxes, ha="right", va="center", parse_math=False)
        axes.locator_params("y", nbins=3)
        axes.ticklabel_format(useOffset=False)
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_title(label, loc="left", fontsize=10, parse_math=False)
    panels[-1].set_xlabel("time (ms)")
    return figure


def trace_figure(time: np.ndarray, traces: Mapping[str, np.ndarray], label: str, x_label: str = "time (ms)") -> Figure:
    figure = Figure((8, 3.4), dpi=DPI, layout="constrained")
    axes: Any = figure.subplots()
    lines = [axes.plot(time, values, linewidth=1.2)[0] for values in traces.values()]
    axes.set(xlabel=x_label, ylabel=label)
    if any(traces):
        legend = figure.legend(lines, list(traces), loc="outside right upper", fontsize="small")
        for text in legend.get_texts():
            text.set_parse_math(False)  # users' names stay text
    return figure


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, format="png", dpi="figure")


class Picture(NamedTuple):
    """What every run draws: the `dataset` of a `source` file in its folder."""

    name: str
    source: str
    dataset: str
    label: str


def picture_of(model: str) -> Picture:
    if model == "laplace":
        return Picture("potential.png", frame_name(0), "ue", "u_e (mV)")
    return Picture("activation.png", "maps.h5", "activation", "activation time (ms); grey: never")


def save_picture(folder: Path, picture: Picture, comm: Communicator) -> None:
    """From a run's files, of which each rank reads a slice. Collective."""
    with (
        h5py.File(folder / "mesh.h5", locking=False) as mesh,
        h5py.File(folder / picture.source, locking=False) as file,
    ):
        skin = mesh["skin"]
        numbers, triangles = number_values(skin[Slices(comm, len(skin)).own])
        points = read_arranged(comm, mesh[mesh.attrs["surface"]]["points"], numbers)
        values = read_arranged(comm, file[picture.dataset], numbers)
    figure = Painter(points, triangles, comm).figure(values, picture.label)
    with comm.together():
        if comm.is_root:
            save_figure(figure, folder / picture.name)
