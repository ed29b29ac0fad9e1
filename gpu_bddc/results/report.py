"""One self-contained HTML page about a run: its physiology first, and then how it was computed."""

import json
from collections.abc import Iterator, Mapping
from html import escape
from pathlib import Path

import numpy as np

from ..case.output import TWELVE_LEADS
from ..errors import InputError
from .biomarkers import NAMES, biomarkers, last_beat
from .cell_pictures import CellPainter, read_cut
from .csv_files import read_csv
from .cuts import CutPainter
from .heart_pictures import heart_figures
from .heart_summary import has_twelve_leads
from .movie import Film
from .page import choice, image, paragraph, table, write_page
from .pictures import Painter, robust_limits, rows_figure, trace_figure
from .reader import Results, load_results
from .study import Study, is_study
from .study_report import study_sections

_MOST_FRAMES = 40  # of the animation, whose pictures are all in the page
_MOST_TRACES = 30  # in one figure
_MOST_BEATS = 8
_VELOCITY_ROOM = 2  # medians, at which its colours end, since it is unbounded at a stimulus
_MOST_SPACING = 10  # ms between frames, from which phases are drawn
_SHORTEST_PATH = 3  # frames
_MAPS = {
    "activation": "activation time (ms)",
    "repolarisation": "repolarisation time (ms)",
    "apd": "action potential duration (ms)",
    "velocity": "conduction velocity (m/s)",
}


def write_report(folder: Path, beats: list[int] | None = None) -> Path:
    """With the maps of these beats, which count from 1; by default of some from the first to the last."""
    if is_study(folder):
        return write_page(folder, study_sections(Study(folder)))
    results = load_results(folder)
    painter = Painter(results.points(), results.triangles())
    cells = CellPainter(cut, results.maps.get("activation")) if (cut := read_cut(folder)) else None
    sections = {
        "Physiology": _physiology(results),
        "The heart": (image(figure, description) for _, figure, description in heart_figures(results)),
        "From cell to cell": _cells(results, cells),
        "Maps": _beats(results, painter, beats),
        "Re-entry": _reentry(results, painter),
        "The front": _animation(results, painter),
        "Traces": _traces(results),
        "The run": _run(results),
        "The case, with its defaults": [f"<pre>{escape(json.dumps(results.case, indent=1, ensure_ascii=False))}</pre>"],
    }
    return write_page(folder, sections)


def _physiology(results: Results) -> Iterator[str]:
    if not results.summary:
        yield paragraph("This run has not reached its end.")
    if results.maps:
        figures = {NAMES[key]: value for key, value in biomarkers(results).items() if value is not None}
        if (axis := results.summary.get("ecg", {}).get("axis_degrees")) is not None:
            figures["axis of the first QRS (°)"] = axis
        yield table(figures, [figures.values()])
        beat = "last whole beat" if results.beats else "first beat"
        yield paragraph(
            f"Of the {beat}. The velocity and the APD are medians, and the dispersion spans 90% of the nodes."
        )
    if probes := results.summary.get("probes"):
        heads = ["probe", *next(iter(probes.values()))]
        yield table(heads, ([name, *figures.values()] for name, figures in probes.items()))


def _beats(results: Results, painter: Painter, wanted: list[int] | None) -> Iterator[str]:
    beats = results.beats or [results.maps] * bool(results.maps)
    if absent := [number for number in wanted or () if not 1 <= number <= len(beats)]:
        hint = "" if results.beats else "; output.beats keeps them all"
        raise InputError(f"there is no beat {absent[0]}: the run has the maps of {len(beats)}{hint}")
    if beats:
        numbers = wanted or np.unique(np.linspace(1, len(beats), _MOST_BEATS).round().astype(int)).tolist()
        cuts = CutPainter(results)
        panels = {f"{number} of {len(beats)}": _maps(beats[number - 1], painter, cuts) for number in numbers}
        last = last_beat(results)
        shown = [k for k, number in enumerate(numbers) if beats[number - 1] is last]
        yield choice("Beat", panels, *shown[:1])


def _maps(maps: Mapping[str, np.ndarray], painter: Painter, cuts: CutPainter) -> Iterator[str]:
    for name, label in _MAPS.items():
        values = maps[name]
        if np.isfinite(values).any():
            is_a_time = name in ("activation", "repolarisation")
            limits = (
                (0.0, _VELOCITY_ROOM * float(np.nanmedian(values))) if name == "velocity" else robust_limits(values)
            )
            for each in [painter, cuts][: 1 + (cuts.has_cuts and name in ("activation", "apd"))]:
                yield image(each.figure(values, label, limits, isolines=is_a_time), label)


def _reentry(results: Results, painter: Painter) -> Iterator[str]:
    times = results.times
    if "v" not in results.fields or len(times) < 2 * _MOST_FRAMES or np.median(np.diff(times)) > _MOST_SPACING:
        return
    found = results.singularities()
    paths, lengths = np.unique(found["path"], return_counts=True)
    paths = paths[np.argsort(-lengths)][: np.count_nonzero(lengths >= _SHORTEST_PATH)]
    places = np.column_stack([found[key] for key in ("x_cm", "y_cm", "z_cm")])
    if len(paths):
        spans = [found["time_ms"][found["path"] == path][[0, -1]] for path in paths]
        rows = ([int(path), *span.tolist()] for path, span in zip(paths[:_MOST_BEATS], spans))
        yield table(["phase singularity", "from (ms)", "to (ms)"], rows)
        time = times[np.searchsorted(times, min(spans[0][1], times[-1] - 2 * _MOST_SPACING)) - 1]
        label = f"phase at {time:.0f} ms, and the singularities"
        figure = painter.figure(
            results.phase(time=time),
            label,
            (-np.pi, np.pi),
            "phase",
            lines=[places[found["path"] == each] for each in paths],
        )
        yield image(figure, label)
    if np.isfinite(frequency := results.dominant_frequency(start=times[len(times) // 2])).any():
        label = "dominant frequency in the second half (Hz)"
        yield image(painter.figure(frequency, label, robust_limits(frequency), "viridis"), label)


def _cells(results: Results, cells: CellPainter | None) -> Iterator[str]:
    if cells and results.maps:
        yield image(cells.conduction(), "activation time in a cut through the cells")
    if cells and "ue" in results.fields:
        spans = {frame: np.ptp(np.nanpercentile(results.field("ue", frame), [0, 100])) for frame in _shown(results)}
        frame = max(spans, key=spans.__getitem__)
        label = f"u_e (mV) at {results.times[frame]:g} ms"
        yield image(cells.figure(cells.of_volume(results.field("ue", frame)), label, None, "viridis", False), label)


def _shown(results: Results) -> np.ndarray:
    """The numbers of some frames."""
    return np.unique(np.linspace(0, len(results.times) - 1, _MOST_FRAMES).round().astype(int))


def _animation(results: Results, painter: Painter) -> Iterator[str]:
    on_surface = [name for name in results.fields if results.grid_of(name) == results.grid_of("v")]
    if not on_surface:
        return
    film, frames = Film(results, "v" if "v" in on_surface else on_surface[0], painter), _shown(results)
    yield f'<p><input id="slider" type="range" aria-label="frame" max="{len(frames) - 1}">'
    yield '<button id="play">Play</button> <output id="clock"></output></p><div id="frames">'
    yield from (image(film.figure(frame), f"{results.times[frame]:g} ms") for frame in frames)
    yield "</div>"


def _traces(results: Results) -> Iterator[str]:
    for columns, ending, label in (
        (results.probes, ".v_mV", "v (mV)"),
        (results.probes, ".ue_mV", "u_e (mV)"),
        *((results.probes, f".{name}", name) for name in results.case.get("output", {}).get("fields") or ()),
        (_some_of_the_ecg(results), "_mV", "ECG (mV)"),
    ):
        measured = [name for name in columns if name.endswith(ending) and np.isfinite(columns[name]).any()]
        if measured:
            traces = {name.removesuffix(ending): columns[name] for name in measured[:_MOST_TRACES]}
            yield image(rows_figure(columns["time_ms"], traces, label), label)
        if len(measured) > _MOST_TRACES:
            yield paragraph(f"These are the first {_MOST_TRACES} traces. The CSV file has all.")


def _some_of_the_ecg(results: Results) -> dict[str, np.ndarray]:
    """That of a grid of electrodes may not fit into memory."""
    path = results.folder / "ecg.csv"
    columns = read_csv(path, _MOST_TRACES + 2) if path.exists() else {}
    if has_twelve_leads(results):  # which have their own picture
        standard = {f"{name}_mV" for lead, (plus, minus) in TWELVE_LEADS.items() for name in (lead, plus, *minus)}
        return {name: values for name, values in columns.items() if name not in standard}
    return columns


def _run(results: Results) -> Iterator[str]:
    if results.summary:
        yield table([], ((key, value) for key, value in results.summary.items() if not isinstance(value, dict)))
    if seconds := results.summary.get("seconds"):
        yield table(["activity", "seconds"], seconds.items())
    if (columns := results.iterations) and columns["linear_iterations"].any():
        thinned = results.case.get("output", {}).get("traces_every")
        label = "iterations since the row before" if thinned else "iterations in each step"
        yield image(trace_figure(columns["time_ms"][1:], {"": columns["linear_iterations"][1:]}, label), label)
