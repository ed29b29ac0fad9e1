"""Pictures in which one can see EMI's cells: a cut through them, and the way of a front from cell to cell."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..linalg.comm import Communicator
from ..physics.model import Cut
from .pictures import DPI, GREY, LEAST_RANGE, save_figure
from .shared_file import shared_file
from .view import View

_ARRAYS = "corners", "tags", "is_cell", "ends", "fractions", "sites"
_UM = 1e4  # in a cm
_CLOSE_UP = 8, 12  # cells along the cut, and across it
_LEEWAY = 1.5  # a cut that is only so much larger needs no close-up
_ROOM = 1600, 480  # pixels of an image
_FLATTEST = 8  # a longer cut is stretched across


def save_cut(folder: Path, cut: Cut, comm: Communicator) -> None:
    """Collective."""
    with shared_file(comm, folder / "cut.h5", {"axes": cut.axes}) as file:
        for name in _ARRAYS:
            file.concatenate(name, getattr(cut, name))


def read_cut(folder: Path) -> Cut | None:
    if not (folder / "cut.h5").exists():
        return None
    with h5py.File(folder / "cut.h5", locking=False) as file:
        return Cut(file.attrs["axes"], *(file[name][()] for name in _ARRAYS))


def save_cell_picture(folder: Path) -> None:
    """cells.png, if the run has a cut."""
    if cut := read_cut(folder):
        with h5py.File(folder / "maps.h5", locking=False) as maps:
            save_figure(CellPainter(cut, maps["activation"][()]).conduction(), folder / "cells.png")


class _Panel:
    """Some triangles of a cut, as an image with the cells' outlines."""

    def __init__(self, cut: Cut, chosen: np.ndarray, has_outlines: bool) -> None:
        self._chosen = chosen
        corners = cut.corners[chosen].reshape(-1, 2).astype(float)
        low, high = corners.min(axis=0), corners.max(axis=0)
        self.extent = _UM * np.column_stack([low, high]).ravel()
        self.stretch = max(np.divide(*(high - low)) / _FLATTEST, 1.0)

        points = np.column_stack([corners * [1, self.stretch], np.zeros(len(corners))])
        self._view = View(points, np.arange(len(points)).reshape(-1, 3), np.array([0.0, 0.0, 1.0]), _ROOM)
        self._is_cell = self._image(cut.is_cell.repeat(3).reshape(-1, 3)) > 0.5
        cells = cut.is_cell * (1 + np.unique(cut.tags, return_inverse=True)[1])
        tags = np.rint(self._image(cells.repeat(3).reshape(-1, 3)))
        self._is_outline = np.zeros(tags.shape, bool)
        if has_outlines:
            self._is_outline[1:] |= np.abs(np.diff(tags, axis=0)) > 0
            self._is_outline[:, 1:] |= np.abs(np.diff(tags, axis=1)) > 0

    def _image(self, at_corners: np.ndarray) -> np.ndarray:
        image = np.full(self._view.covered.shape, np.nan)
        image[self._view.covered] = self._view.interpolate(at_corners[self._chosen].ravel().astype(float))
        return image

    def range_of(self, at_corners: np.ndarray) -> tuple[float, float]:
        values = at_corners[self._chosen]
        known = values[np.isfinite(values)]
        return (known.min(), known.max()) if known.size else (0.0, 1.0)

    def draw(self, axes: Any, at_corners: np.ndarray, scale: ScalarMappable, of_cells: bool) -> None:
        """The other space stays white."""
        colours = scale.to_rgba(self._image(at_corners))
        colours[(self._is_cell != of_cells) | ~self._view.covered] = 1.0
        colours[self._is_outline] = 0.0, 0.0, 0.0, 1.0
        axes.imshow(colours, origin="lower", extent=self.extent, aspect=self.stretch)


class CellPainter:
    """Shows the whole cut, and a close-up if the cells would be too small in that.

    The close-up lies around a typical cell in the midst of those that have an `activation` (membranes' points,).
    """

    def __init__(self, cut: Cut, activation: np.ndarray | None) -> None:
        self._cut = cut
        self._times = self.of_sites(activation) if activation is not None else np.full(cut.sites.shape, np.nan)
        centre, size = _typical_cell(cut, np.isfinite(self._times).all(axis=1))

        low, high = cut.corners.min(axis=1), cut.corners.max(axis=1)
        sides = size * _CLOSE_UP
        is_whole = high.max(axis=0) - low.min(axis=0) <= _LEEWAY * sides
        is_near = ((np.abs(cut.corners.mean(axis=1) - centre) <= sides / 2) | is_whole).all(axis=1)
        on_the_line = cut.is_cell & (low[:, 1] <= centre[1]) & (high[:, 1] >= centre[1])
        self._panels = [_Panel(cut, np.flatnonzero(is_near), has_outlines=True)]
        if not is_near.all():
            self._panels.insert(0, _Panel(cut, np.arange(len(is_near)), has_outlines=False))
        self._in_the_row = np.flatnonzero(on_the_line & is_near)

    def of_sites(self, values: np.ndarray) -> np.ndarray:
        """From values at the membranes' points to the cut's corners, each of which takes its cell's nearest."""
        return np.where(self._cut.sites >= 0, values[self._cut.sites], np.nan)

    def of_volume(self, values: np.ndarray) -> np.ndarray:
        first, second = np.moveaxis(values[self._cut.ends], 2, 0)
        return first + self._cut.fractions * (second - first)

    def figure(
        self,
        at_corners: np.ndarray,
        label: str,
        limits: tuple[float, float] | None = None,
        colours: str = "turbo",
        of_cells: bool = True,
        below: Callable[[Any], None] | None = None,
    ) -> Figure:
        """Without `limits`, each panel's colours span its own values. A further plot may be drawn `below`."""
        rows = len(self._panels) + bool(below)
        figure = Figure((10, 2.6 * rows), dpi=DPI, layout="constrained")
        all_axes = figure.subplots(rows, squeeze=False)[:, 0]
        for panel, axes in zip(self._panels, all_axes):
            low, high = limits or panel.range_of(at_corners)
            scale = ScalarMappable(
                Normalize(low, max(high, low + LEAST_RANGE)), colormaps[colours].with_extremes(bad=GREY)
            )
            panel.draw(axes, at_corners, scale, of_cells)
            axes.set(xlabel=f"{self._cut.axes[0]} (µm)", ylabel=f"{self._cut.axes[1]} (µm)")
            figure.colorbar(scale, ax=axes, label=label)
        if below:
            below(all_axes[-1])
        return figure

    def conduction(self) -> Figure:
        """With the times along one row of cells. The steps between them are the junctions' delays."""
        times = self._times

        def staircase(axes: Any) -> None:
            row = self._in_the_row
            for tag in np.unique(self._cut.tags[row]):
                own = row[self._cut.tags[row] == tag]
                x, place = np.unique(_UM * self._cut.corners[own, :, 0].ravel(), return_inverse=True)
                axes.plot(x, np.bincount(place, times[own].ravel()) / np.bincount(place), linewidth=2)
            axes.set(xlabel=f"{self._cut.axes[0]} (µm), with a colour for each cell", ylabel="activation time (ms)")
            axes.set_xlim(self._panels[-1].extent[:2])

        return self.figure(times, "activation time (ms)\ngrey: never", below=staircase)


def _typical_cell(cut: Cut, is_activated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its centre (2,) and its sides (2,), from a mask (triangles,)."""
    chosen = is_activated if is_activated.any() else cut.is_cell
    tags, cell = np.unique(cut.tags[chosen], return_inverse=True)
    low, high = np.full((len(tags), 2), np.inf), np.full((len(tags), 2), -np.inf)
    np.minimum.at(low, cell, cut.corners[chosen].min(axis=1))
    np.maximum.at(high, cell, cut.corners[chosen].max(axis=1))

    areas = (high - low).prod(axis=1)
    large = np.flatnonzero(areas >= areas.mean() * (1 - 1e-6))
    centres = (low + high)[large] / 2
    middle = np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()
    return centres[middle], (high - low)[large[middle]]
