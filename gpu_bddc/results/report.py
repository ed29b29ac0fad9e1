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

from .pictures import Painter, trace_figure
from .reader import Results, load_results
from .storage import write_text

_MOST_FRAMES = 40
_MAPS = {
    "activation": "activation time (ms)",
    "repolarisation": "repolarisation time (ms)",
    "apd": "action potential duration (ms)",
    "velocity": "conduction velocity (m/s)",
}


def write_report(folder: Path) -> Path:
    results = load_results(folder)
    painter = Painter(results.points(), results.triangles(), 420)
    sections = {
        "Summary": _summary(results),
        "Maps": _maps(results, painter),
        "The front": _animation(results, painter),
        "Traces": _traces(results),
        "Convergence": _convergence(results),
        "Timings": [_table(["activity", "seconds"], seconds.items())]
        if (seconds := results.summary.get("seconds"))
        else [],
        "The case, with its defaults": [f"<pre>{escape(json.dumps(results.case, indent=1, ensure_ascii=False))}</pre>"],
    }
    body = "\n".join(f"<h2>{title}</h2>\n{text}" for title, parts in sections.items() if (text := "\n".join(parts)))
    page = Template(Path(__file__).with_name("report.html").read_text("utf-8"))
    write_text(
        folder / "report.html", page.substitute(title=escape(f"gpu-bddc: {folder.resolve().name}"), sections=body)
    )
    return folder / "report.html"


def _image(figure: Figure, description: str) -> str:
    figure.savefig(png := io.BytesIO(), format="png", dpi=90)
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'


def _table(heads: list[str], rows: Iterable[Iterable[Any]]) -> str:
    def cells(tag: str, values: Iterable[Any]) -> str:
        texts = ("none" if x is None else f"{x:.4g}" if isinstance(x, float) else str(x) for x in values)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    return f"<table>{cells('th', heads)}{''.join(cells('td', row) for row in rows)}</table>"


def _summary(results: Results) -> Iterator[str]:
    if not results.summary:
        yield "<p>This run has not reached its end.</p>"
    yield _table([], ((key, value) for key, value in results.summary.items() if not isinstance(value, dict)))
    if probes := results.summary.get("probes"):
        yield _table(
            ["probe", *next(iter(probes.values()))], ([name, *figures.values()] for name, figures in probes.items())
        )


def _maps(results: Results, painter: Painter) -> Iterator[str]:
    for name, label in _MAPS.items():
        if name in results.maps and np.isfinite(values := results.maps[name]).any():
            limits = (
                (0.0, float(np.nanpercentile(values, 90))) if name == "velocity" else None
            )  # it is unbounded at a stimulus
            yield _image(painter.figure(values, label, limits), label)


def _animation(results: Results, painter: Painter) -> Iterator[str]:
    if len(results.times):
        numbers = np.unique(np.linspace(0, len(results.times) - 1, _MOST_FRAMES).round().astype(int))
        extremes = np.array([np.nanpercentile(results.field("v", number), [0, 100]) for number in numbers])
        limits = extremes.min(), extremes.max() + 1e-9
        yield f'<p><input id="slider" type="range" aria-label="frame" max="{len(numbers) - 1}">'
        yield '<button id="play">Play</button> <output id="clock"></output></p><div id="frames">'
        for number in numbers:
            yield _image(
                painter.figure(results.field("v", number), "v (mV)", limits, "inferno"), f"{results.times[number]:g} ms"
            )
        yield "</div>"


def _traces(results: Results) -> Iterator[str]:
    for table, ending, label in (
        (results.probes, ".v_mV", "v (mV)"),
        (results.probes, ".ue_mV", "u_e (mV)"),
        (results.ecg, "_mV", "ECG (mV)"),
    ):
        if traces := {
            name.removesuffix(ending): x for name, x in table.items() if name.endswith(ending) and np.isfinite(x).any()
        }:
            yield _image(trace_figure(table["time_ms"], traces, label), label)


def _convergence(results: Results) -> Iterator[str]:
    if table := results.iterations:
        label = "iterations in each step"
        yield _image(trace_figure(table["time_ms"][1:], {"": table["linear_iterations"][1:]}, label), label)
