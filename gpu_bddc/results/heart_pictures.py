"""A twelve-lead ECG as a clinic prints it, and the Purkinje system in its heart."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..case.output import TWELVE_LEADS
from .ecg_figures import ecg_figures
from .heart_summary import has_twelve_leads
from .pictures import DPI, GREY
from .reader import Results

# On the paper, in mm
_PER_MS = 0.025
_PER_MV = 10.0
_MARGIN = 10.0
_COLUMNS = (25.0, 62.5)  # the narrowest, and the usual 2.5 s
_PIXELS = 8  # in a mm
_ROOM = (3, 8)  # large squares above a baseline, and below it
_MOST_DOTS = 6000


def heart_figures(results: Results) -> Iterator[tuple[str, Figure, str]]:
    """Those that the run has, each with the name of its file and a description."""
    if has_twelve_leads(results) and len(results.ecg.get("time_ms", ())) > 1:
        yield "ecg.png", clinical_figure(results.ecg, ecg_figures(results.ecg, results.maps)), "the twelve-lead ECG"
    if results.purkinje:
        skin = results.points()[np.unique(results.triangles())]
        yield "purkinje.png", purkinje_figure(results.purkinje, skin), "activation of the Purkinje system"


def clinical_figure(ecg: Mapping[str, np.ndarray], found: Mapping[str, float | None]) -> Figure:
    """Three by four, at 25 mm/s and 10 mm/mV. Every column shows the same time, which is the first 2.5 s at most."""
    along = (ecg["time_ms"] - ecg["time_ms"][0]) * _PER_MS
    column = float(np.clip(5 * np.ceil(along[-1] / 5 + 1), *_COLUMNS))
    indent = min(5.0, max(column - along[-1], 0.0))
    shown = along <= column - indent
    traces = _PER_MV * np.array([ecg[f"{lead}_mV"][shown] for lead in TWELVE_LEADS])

    # Each row has the room that its largest waves need, up to a limit. Baselines are on the thick lines.
    of_rows = np.nan_to_num(traces).reshape(4, 3, -1)
    above, below = (5 * np.ceil((sign * of_rows).max(axis=(0, 2)) / 5).clip(*_ROOM) for sign in (1, -1))
    width, height = _MARGIN + 4 * column + 5, (above + below).sum() + _MARGIN
    baselines = height - 5 - np.cumsum(above + below) + below

    figure = Figure((width * _PIXELS / DPI, height * _PIXELS / DPI), dpi=DPI, facecolor="#fff8f7")
    axes: Any = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()
    for spacing, colour in ((1, "#f8d5d2"), (5, "#eb9c96")):
        axes.vlines(np.arange(0, width, spacing), 0, height, colour, linewidth=0.72)
        axes.hlines(np.arange(0, height, spacing), 0, width, colour, linewidth=0.72)

    for number, (lead, trace) in enumerate(zip(TWELVE_LEADS, traces)):
        left, baseline = _MARGIN + column * (number // 3), baselines[number % 3]
        axes.plot(left + np.append(0, indent + along[shown]), baseline + np.append(trace[0], trace), "k", linewidth=1.1)
        axes.text(left, baseline + 11, lead, fontsize=13, weight="bold")
        if number < 3:  # the calibration: 1 mV for 200 ms
            axes.plot([1, 2, 2, 7, 7, 8], baseline + _PER_MV * np.array([0, 0, 1, 1, 0, 0]), "k", linewidth=1.1)

    formats = {"qrs_ms": "QRS {:.0f} ms", "qt_ms": "QT {:.0f} ms", "axis_degrees": "axis {:.0f}°"}
    notes = [text.format(found[key]) for key, text in formats.items() if found[key] is not None]
    axes.text(2, 1.5, "     ".join(["25 mm/s", "10 mm/mV", *notes]), fontsize=11)
    return figure


def purkinje_figure(purkinje: Mapping[str, np.ndarray], skin: np.ndarray) -> Figure:
    """Both trees from two sides, before some of the points (n, 3) of the heart's surface."""
    points, segments, side = (purkinje[key] for key in ("points", "segments", "side"))
    times = purkinje["activation"][segments].mean(axis=1)
    limits = (np.nanmin(times), np.nanmax(times)) if np.isfinite(times).any() else (0, 1)
    present = [number for number in (2, 1) if (side == number).any()]

    # Up is along the His bundle, and the view is across the line between the trees.
    up = (points[0] - points[1]) / np.linalg.norm(points[0] - points[1])
    between = points[side == present[0]].mean(axis=0) - points[side == present[-1]].mean(axis=0)
    across = np.linalg.svd([up, between])[2][2]
    across *= 1 if np.cross(up, between) @ across >= 0 else -1
    views = [np.column_stack([right, up]) for right in (np.cross(up, across), across)]

    figure = Figure((10, 4.6), dpi=DPI, layout="constrained")
    panels: Any = figure.subplots(1, 2)
    for axes, view, title in zip(panels, views, ("from the front", "through the septum")):
        axes.scatter(*(skin[:: len(skin) // _MOST_DOTS + 1] @ view).T, s=70, color="#efe6e6", linewidths=0)
        lines = LineCollection((points @ view)[segments], array=times, cmap="turbo", clim=limits, linewidths=1.1)
        lines.set_cmap(lines.get_cmap().with_extremes(bad=GREY))
        axes.add_collection(lines)
        axes.set(aspect="equal", title=title)
        axes.set_axis_off()
    figure.colorbar(lines, ax=panels, label="activation time (ms); grey: never", shrink=0.8)
    return figure
