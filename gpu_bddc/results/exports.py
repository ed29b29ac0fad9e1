"""Results for other programs: traces as CSV, and fields in openCARP's .igb format."""

import csv
import io
from pathlib import Path

import numpy as np

from ..case.schema import Output
from .reader import load_results
from .storage import replacing, write_text


def write_csv(path: Path, columns: dict[str, np.ndarray]) -> None:
    """A name that a spreadsheet would take for a formula gets a leading apostrophe."""
    text = io.StringIO()
    names = ["'" + name if name.lstrip()[:1] in ("=", "+", "-", "@", "'") else name for name in columns]
    csv.writer(text).writerow(names)
    np.savetxt(text, np.column_stack(list(columns.values())), "%.10g", ",", "\r\n")
    write_text(path, text.getvalue())


def write_traces(folder: Path, output: Output, names: list[str], table: np.ndarray) -> None:
    """From a Recorder's columns and table."""
    time, iterations, *rest = table.T
    probes = dict(zip(names[2:], rest[: 2 * len(output.probes)]))
    electrodes = dict(zip(output.electrodes, rest[len(probes) :]))
    ecg = {f"{name}_mV": values for name, values in electrodes.items()}
    for name, (plus, minus) in output.leads.items():
        ecg[f"{name}_mV"] = electrodes[plus] - np.mean([electrodes[m] for m in minus], axis=0)
    for name, columns in {"probes": probes, "ecg": ecg, "iterations": {"linear_iterations": iterations}}.items():
        if columns:
            write_csv(folder / f"{name}.csv", {"time_ms": time, **columns})


def write_igb(folder: Path) -> None:
    """The format has evenly spaced frames, so a last one that came early is left out."""
    results = load_results(folder)
    times, gaps = results.times, np.diff(results.times)
    if len(gaps) > 1 and results.case["output"]["every"] is None and gaps[-1] < 0.999 * gaps[0]:
        times = times[:-1]
    names = {"monodomain": ["v"], "bidomain": ["v", "ue"], "emi": ["v", "ue", "ui"]}[results.case["model"]]
    for name in names if len(times) else ():
        words = f"x:{len(results.field(name, 0))} y:1 z:1 t:{len(times)} type:float systeme:little_endian\r\n"
        words += f"org_t:0 inc_t:{times[-1] / max(len(times) - 1, 1):.9g} dim_t:{times[-1]:.9g} unites_t:ms\r\n"
        with replacing(folder / f"{name}.igb") as partial, partial.open("wb") as igb:
            igb.write(words.ljust(1023).encode() + b"\f")
            for number in range(len(times)):
                igb.write(np.nan_to_num(results.field(name, number)).astype("<f4").tobytes())
