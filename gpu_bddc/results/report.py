"""One self-contained HTML page about a run."""

import base64
import io
import json
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..case.output import TWELVE_LEADS
from .cell_pictures import CellPainter, read_cut
from .csv_files import read_csv
from .heart_pictures import heart_figures
from .heart_summary import has_twelve_leads
from .pictures import Painter, trace_figure
from .reader import Results, load_results
from .storage import write_text

_MOST_FRAMES = 40  # of the animation, whose pictures are all in the page
_MOST_TRACES = 30  # in one figure
_VELOCITY_PERCENTILE = 90  # at which its colours end, since it is unbounded at a stimulus
_MAPS = {
    "activation": "activation time (ms)",
    "repolarisation": "repolarisation time (ms)",
    "apd": "action potential duration (ms)",
    "velocity": "conduction velocity (m/s)",
}


def write_report(folder: Path) -> Path:
    results = load_results(folder)
    painter = Painter(results.points(), results.triangles())
    cells = CellPainter(cut, results.maps.get("activation")) if (cut := read_cut(folder)) else None
    sections = {
        "Summary": _summary(results),
        "The heart": (_image(figure, description) for _, figure, description in heart_figures(results)),
        "From cell to cell": _cells(results, cells),
        "Maps": _maps(results, painter),
        "The front": _animation(results, painter, cells),
        "Traces": _traces(results),
        "Convergence": _convergence(results),
        "Timings": _timings(results),
        "The case, with its defaults": [f"<pre>{escape(json.dumps(results.case, indent=1, ensure_ascii=False))}</pre>"],
    }
    body = "\n".join(f"<h2>{title}</h2>\n{text}" for title, parts in sections.items() if (text := "\n".join(parts)))
    page = Template(Path(__file__).with_name("report.html").read_text("utf-8"))
    title = escape(f"gpu-bddc: {folder.resolve().name}")
    write_text(folder / "report.html", page.substitute(title=title, sections=body))
    return folder / "report.html"


def _image(figure: Figure, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi="figure")
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def _text(value: Any) -> str:
    if value is None:
        return "none"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _table(heads: list[str], rows: Iterable[Iterable[Any]]) -> str:
    def cells(tag: str, values: Iterable[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(_text(value))}</{tag}>" for value in values) + "</tr>"

    return f"<table>{cells('th', heads)}{''.join(cells('td', row) for row in rows)}</table>"


def _summary(results: Results) -> Iterator[str]:
    if not results.summary:
        yield "<p>This run has not reached its end.</p>"
    yield _table([], ((key, value) for key, value in results.summary.items() if not isinstance(value, dict)))
    if probes := results.summary.get("probes"):
        heads = ["probe", *next(iter(probes.values()))]
        yield _table(heads, ([name, *figures.values()] for name, figures in probes.items()))


def _maps(results: Results, painter: Painter) -> Iterator[str]:
    for name, label in _MAPS.items():
        values = results.maps.get(name)
        if values is not None and np.isfinite(values).any():
            limits = (0.0, float(np.nanpercentile(values, _VELOCITY_PERCENTILE))) if name == "velocity" else None
            yield _image(painter.figure(values, label, limits), label)


def _cells(results: Results, cells: CellPainter | None) -> Iterator[str]:
    if cells and results.maps:
        yield _image(cells.conduction(), "activation time in a cut through the cells")
    if cells and "ue" in results.fields:
        spans = {frame: np.ptp(np.nanpercentile(results.field("ue", frame), [0, 100])) for frame in _shown(results)}
        frame = max(spans, key=spans.__getitem__)
        label = f"u_e (mV) at {results.times[frame]:g} ms"
        yield _image(cells.figure(cells.of_volume(results.field("ue", frame)), label, None, "viridis", False), label)


def _shown(results: Results) -> np.ndarray:
    """The numbers of some frames."""
    return np.unique(np.linspace(0, len(results.times) - 1, _MOST_FRAMES).round().astype(int))


def _animation(results: Results, painter: Painter, cells: CellPainter | None) -> Iterator[str]:
    on_surface = [name for name in results.fields if results.grid_of(name) == results.grid_of("v")]
    if not on_surface:
        return
    name = "v" if "v" in on_surface else on_surface[0]
    label = {"v": "v (mV)", "ue": "u_e (mV)"}.get(name, name)
    frames = _shown(results)
    extremes = np.array([np.nanpercentile(results.field(name, frame), [0, 100]) for frame in frames])
    limits = extremes.min(), extremes.max()

    yield f'<p><input id="slider" type="range" aria-label="frame" max="{len(frames) - 1}">'
    yield '<button id="play">Play</button> <output id="clock"></output></p><div id="frames">'
    for frame in frames:
        values = results.field(name, frame)
        style = label, limits, "inferno"
        figure = cells.figure(cells.of_sites(values), *style) if cells else painter.figure(values, *style)
        yield _image(figure, f"{results.times[frame]:g} ms")
    yield "</div>"


def _traces(results: Results) -> Iterator[str]:
    for table, ending, label in (
        (results.probes, ".v_mV", "v (mV)"),
        (results.probes, ".ue_mV", "u_e (mV)"),
        *((results.probes, f".{name}", name) for name in results.case.get("output", {}).get("fields") or ()),
        (_some_of_the_ecg(results), "_mV", "ECG (mV)"),
    ):
        measured = [name for name in table if name.endswith(ending) and np.isfinite(table[name]).any()]
        if measured:
            traces = {name.removesuffix(ending): table[name] for name in measured[:_MOST_TRACES]}
            yield _image(trace_figure(table["time_ms"], traces, label), label)
        if len(measured) > _MOST_TRACES:
            yield f"<p>These are the first {_MOST_TRACES} traces. The CSV file has all.</p>"


def _some_of_the_ecg(results: Results) -> dict[str, np.ndarray]:
    """That of a grid of electrodes may not fit into memory."""
    path = results.folder / "ecg.csv"
    table = read_csv(path, _MOST_TRACES + 2) if path.exists() else {}
    if has_twelve_leads(results):  # which have their own picture
        standard = {f"{name}_mV" for lead, (plus, minus) in TWELVE_LEADS.items() for name in (lead, plus, *minus)}
        return {name: values for name, values in table.items() if name not in standard}
    return table


def _convergence(results: Results) -> Iterator[str]:
    if table := results.iterations:
        thinned = results.case.get("output", {}).get("traces_every")
        label = "iterations since the row before" if thinned else "iterations in each step"
        yield _image(trace_figure(table["time_ms"][1:], {"": table["linear_iterations"][1:]}, label), label)


def _timings(results: Results) -> Iterator[str]:
    if seconds := results.summary.get("seconds"):
        yield _table(["activity", "seconds"], seconds.items())
