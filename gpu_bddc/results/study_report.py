"""The sections of the page about a sweep or a protocol."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .biomarkers import NAMES
from .page import choice, image, paragraph, table
from .pictures import DPI, Painter, robust_limits
from .reader import Results
from .study import Study

_FIGURES = NAMES | {"reentries": "trials with re-entry", "cycle_length_ms": "shortest cycle (ms)"}
_MOST_COLUMNS = 6  # of plots
_MOST_TRACED = 60  # variants
_MOST_TRACES = 4  # of each kind
_MOST_MAPPED = 8  # trials
_CHANGE = 1.005  # the ratio of a biomarker's extremes, from which it is plotted
_WIDE = 100  # the ratio of a key's extremes, from which its axis is logarithmic
_MARKS = {"no capture": ("x", "grey"), "no re-entry": ("o", "tab:blue"), "re-entry": ("*", "tab:red")}
_MARKS["undecided"] = "s", "tab:orange"


def study_sections(study: Study) -> dict[str, Iterable[str]]:
    filled = [name for name in study.columns if any(row[name] not in (None, "") for row in study.rows)]
    rows = [table(filled, ([row[name] for name in filled] for row in study.rows))]
    if study.kind == "protocol":
        return {"Verdicts": _verdicts(study), "Re-entries": _reentries(study), "The trials": rows}
    return {"Biomarkers": _biomarkers(study), "Traces": _traces(study), "The variants": rows}


def _numeric(study: Study) -> dict[str, np.ndarray]:
    """The keys that take several numbers, or else the variants' own."""
    columns = {name: study.table[name] for name in study.varied if study.table[name].dtype == float}
    columns |= {name: values for name, values in study.varied.items() if np.isfinite(values).any()}
    varying = {name: values for name, values in columns.items() if len(np.unique(values[np.isfinite(values)])) > 1}
    return dict(list(varying.items())[:_MOST_COLUMNS]) or {"variant": np.arange(len(study.rows), dtype=float)}


def _biomarkers(study: Study) -> Iterator[str]:
    statuses = [row["status"] for row in study.rows]
    yield paragraph(", ".join(f"{statuses.count(each)} {each}" for each in dict.fromkeys(statuses)) + ".")
    known = {
        name: study.table[name] for name in _FIGURES if name in study.table and np.isfinite(study.table[name]).any()
    }
    if not known:
        return
    spreads = ([_FIGURES[name], *np.nanpercentile(values, [0, 50, 100]).tolist()] for name, values in known.items())
    yield table(["", "least", "median", "most"], spreads)

    keys = _numeric(study)
    shown = {name: values for name, values in known.items() if np.nanmax(values) > _CHANGE * np.nanmin(values)} or known
    across = min(len(shown), 3) if len(keys) == 1 else len(keys)
    down = -(-len(shown) * len(keys) // across)
    figure = Figure((9.6, 2.3 * down + 0.3), dpi=DPI, layout="constrained")
    for number, (name, key) in enumerate(((name, key) for name in shown for key in keys), 1):
        axes = figure.add_subplot(down, across, number)
        axes.plot(keys[key], shown[name], "o", markersize=4)
        axes.set_xlabel(key, fontsize=9, parse_math=False)
        axes.set_ylabel(_FIGURES[name], fontsize=9)
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(nbins=4)
        axes.tick_params(labelsize=8)
        positive = keys[key][keys[key] > 0]
        if len(positive) and np.nanmin(keys[key]) >= 0 and positive.max() >= _WIDE * positive.min():
            axes.set_xscale("symlog", linthresh=positive.min())
    yield image(figure, "each biomarker against each key")


def _traces(study: Study) -> Iterator[str]:
    """Those of all variants on one axis, in the colours of the first key."""
    key, values = next(iter(_numeric(study).items()))
    done = [number for number, row in enumerate(study.rows) if row["status"] == "done"]
    runs = {number: study.results(number) for number in done[:: len(done) // _MOST_TRACED + 1]}
    traces: dict[str, dict[int, tuple[np.ndarray, np.ndarray]]] = {}
    for number, results in runs.items():
        for columns in (results.probes, results.ecg) if isinstance(results, Results) else ():
            names = [name for name in columns if name != "time_ms" and np.isfinite(columns[name]).any()]
            standard = [name for name in ("II_mV", "V1_mV", "V5_mV") if name in columns]
            for name in standard or names[:_MOST_TRACES]:
                traces.setdefault(name, {})[number] = columns["time_ms"], columns[name]
    if not traces:
        return
    scale = ScalarMappable(
        Normalize(np.nanmin(values), np.nanmax(values)), colormaps["viridis"].with_extremes(bad="grey")
    )
    figure = Figure((9.6, 2.2 * len(traces) + 0.5), dpi=DPI, layout="constrained")
    panels: Any = figure.subplots(len(traces), sharex=True, squeeze=False)[:, 0]
    for axes, (name, of_variants) in zip(panels, traces.items()):
        for number, (time, trace) in of_variants.items():
            axes.plot(time, trace, color=scale.to_rgba(values[number]), linewidth=1)
        axes.set_ylabel(name, parse_math=False)
    panels[-1].set_xlabel("time (ms)")
    figure.colorbar(scale, ax=panels, aspect=15 * len(traces)).set_label(key, parse_math=False)
    yield image(figure, "the variants' traces")


def _verdicts(study: Study) -> Iterator[str]:
    found = [row for row in study.rows if row["verdict"] == "re-entry"]
    yield paragraph(f"{len(found)} of {len(study.rows)} trials have re-entered.")
    extra = [row for row in study.rows if row["intervals_ms"]]
    if not extra:
        return
    levels = list(dict.fromkeys(f"{row['site']}, {row['stimulus']}" for row in extra))
    figure = Figure((9.6, 1.3 + 0.4 * len(levels)), dpi=DPI, layout="constrained")
    axes: Any = figure.subplots()
    for verdict, (marker, colour) in _MARKS.items():
        rows = [row for row in extra if row["verdict"] == verdict]
        intervals = [float(row["intervals_ms"].rpartition(",")[2]) for row in rows]
        heights = [levels.index(f"{row['site']}, {row['stimulus']}") for row in rows]
        axes.plot(intervals, heights, marker, color=colour, markersize=13 if marker == "*" else 8, label=verdict)
    axes.set_yticks(range(len(levels)), levels, parse_math=False)
    axes.set(xlabel="coupling interval (ms)", ylim=(len(levels) - 0.5, -0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside upper center", ncols=len(_MARKS), frameon=False)
    yield image(figure, "the verdict at each coupling interval")


def _reentries(study: Study) -> Iterator[str]:
    """Each node's first activation from a cycle before the first return, so that the map shows the circuit."""
    numbers = [number for number, row in enumerate(study.rows) if row["verdict"] == "re-entry"][:_MOST_MAPPED]
    panels, painter = {}, None
    for number in numbers:
        row, results = study.rows[number], study.results(number)
        assert isinstance(results, Results)
        painter = painter or Painter(results.points(), results.triangles())
        times = results.crossings["activation"]
        since = row["first_return_ms"] - (0 if row["cycles"] > 1 else row["cycle_length_ms"])
        first = np.fmin.reduce(np.where(times >= since, times, np.nan), axis=1) - since
        place = [np.array([[row[key] for key in ("x_cm", "y_cm", "z_cm")]])]
        label = f"activation (ms after {since:.0f} ms)"
        figure = painter.figure(first, label, robust_limits(first), isolines=True, lines=place)
        text = f"A cycle takes {row['cycle_length_ms']:.0f} ms. The dot is where the front first returns."
        panels[f"{row['site']}, {row['stimulus']} at {row['intervals_ms'] or 'its own period'}"] = [
            image(figure, label),
            paragraph(text),
        ]
    if panels:
        yield choice("Trial", panels)
