"""What `run` and `check` do for the model `eikonal`. All is collective."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from ..case.limits import FRAMES
from ..errors import InputError
from ..memory import memory_limit, memory_of_run, peak_memory
from ..results.reader import Results, load_results
from ..results.trace_files import TraceFiles
from ..results.writer import ResultWriter, Thrift
from .eikonal import Eikonal, Solution


def write_solution(eikonal: Eikonal, folder: Path, began: float, thrift: Thrift | None = None) -> Results:
    """`began` is the clock's time at the start of the set-up."""
    model, output = eikonal.model, eikonal.case.output
    comm, surface = model.comm, model.surface
    setup_seconds = time.perf_counter() - began
    solution = eikonal.solve()
    rhythm = solution.rhythm
    rhythm.warn()
    frames = _frames(solution, output.every)
    tables = {"ecg": solution.ecg, "probes": solution.probes}
    maps = solution.fields_of(rhythm.beats[0])

    with model.watch("output"):
        writer = ResultWriter(folder, model, {"v": surface.name}, None, thrift)
        with comm.together():
            if comm.is_root:
                traces = TraceFiles(folder, {})
                for name in filter(tables.get, tables):
                    traces.append(name, tables[name])
        for frame in frames:
            writer.save_frame(
                frame, {"v": surface.field(rhythm.v(np.array([frame]), np.arange(len(surface.numbers)))[0])}
            )
        writer.save_maps(rhythm.end, maps)
        writer.save_purkinje(solution.purkinje)
        writer.save_beats(map(solution.fields_of, rhythm.beats if output.beats else []))
    writer.finish(_summary(eikonal, solution, setup_seconds))
    with comm.together():
        return load_results(folder)


def _frames(solution: Solution, period: float | None) -> list[float]:
    if period and solution.rhythm.end / period > FRAMES:
        raise InputError(f"frames {period:g} ms apart would pass the limit of {FRAMES:,}: raise output.every")
    return solution.times_every(period).tolist() if period else []


def _summary(eikonal: Eikonal, solution: Solution, setup_seconds: float) -> dict[str, Any]:
    model = eikonal.model
    comm, space = model.comm, model.sites.space
    first = solution.rhythm.beats[0]
    activation = first.activation
    at_probes = [0.0 if probe.index is None else activation[probe.index] for probe in eikonal.probes.values()]
    return {
        "model": model.case.model,
        "executor": model.executor.name,
        "device": str(model.executor),
        "ranks": comm.size,
        "eikonal_scheme": "factored" if first.is_factored else "plain",
        "dofs": space.global_size,
        "setup_seconds": setup_seconds,
        "end_ms": solution.rhythm.end,
        "beats": len(solution.rhythm.beats),
        "activated_fraction": comm.sum(int(np.isfinite(activation[space.owned]).sum())) / space.global_size,
        "probes": {
            name: {"activation_ms": None if np.isnan(each) else float(each)}
            for name, each in zip(eikonal.probes, comm.sum_array(np.array(at_probes)))
        },
        "seconds": dict(model.watch.seconds),
        "peak_memory_bytes": comm.max(peak_memory()),
    }


def checked(eikonal: Eikonal) -> dict[str, Any]:
    """A solve costs less than the set-up, and so is a part of the check."""
    model = eikonal.model
    domain = model.domain
    solution = eikonal.solve()
    solution.rhythm.warn()
    memory = memory_of_run(domain.node_count, domain.element_count, model.bytes_per_node, model.comm.size)
    return {
        "model": model.case.model,
        "executor": model.executor.name,
        "nodes": domain.node_count,
        "elements": domain.element_count,
        "beats": len(solution.rhythm.beats),
        "shortest_apd_ms": float(-model.comm.max(-solution.rhythm.apd.min(initial=np.inf))),
        "end_ms": solution.rhythm.end,
        "frames": len(_frames(solution, eikonal.case.output.every)),
        "bounding_box_cm": [domain.low.tolist(), domain.high.tolist()],
        "mean_edge_cm": domain.mean_edge,
        "memory_estimate_bytes": int(memory + 8 * len(eikonal.case.output.electrodes) * domain.node_count),
        "memory_limit_bytes": memory_limit(model.comm.node_size),
    }
