"""Writing a run's results. docs/results.md describes the files."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..case.output import Output
from ..linalg import Communicator
from ..mesh.facets import outer_triangles
from ..mesh.formats.xdmf import TOPOLOGIES
from ..mesh.mesh import Block, Mesh
from ..mesh.orientation import right_side_out
from ..physics.model import Field, Model, OutputGrid
from .activation_files import write_activation_files
from .csv_files import write_csv
from .folder import beat_name, clear_folder, frame_name
from .igb import write_igb
from .pictures import picture_of, save_picture
from .reader import load_results
from .shared_file import SharedFile, shared_file
from .storage import FORMAT, write_text
from .xdmf import write_xdmf

_ALWAYS_INDEXED = 50  # frames. The index grows with them, so after these it is rewritten only at powers of two.


class ResultWriter:
    """Keeps the first `kept_frames` and the checkpoints, or with None starts afresh. Methods are collective."""

    def __init__(self, folder: Path, model: Model, kept_frames: int | None) -> None:
        self._folder = folder
        self._model = model
        self._comm = model.comm

        kept_times = None
        with self._comm.together():
            if self._comm.is_root:
                kept_times = clear_folder(folder, kept_frames)
                write_text(folder / "case.json", model.case.model_dump_json(indent=1))
        self.times: list[float] = self._comm.broadcast(kept_times)

        grids = model.grids()
        self._grid_sizes = {grid.name: grid.size for grid in grids}
        self._twins = {grid.name: grid.twins for grid in grids}
        _write_mesh(self._comm, folder / "mesh.h5", grids, model.surface)

        self._fields_on_grid: dict[str, list[str]] = {}
        for name, field in model.fields().items():
            self._fields_on_grid.setdefault(field.grid, []).append(name)
        self._nodes_of_electrodes = _nodes_of_electrodes(model) if model.case.output.ecg == "solve" else []

    def save_frame(self, time: float) -> None:
        self._save_fields(frame_name(len(self.times)), time, self._model.fields())
        self.times.append(time)
        count = len(self.times)
        if count < _ALWAYS_INDEXED or count.bit_count() == 1:
            with self._comm.together():
                if self._comm.is_root:
                    self._write_index()

    def save_maps(self, time: float, maps: dict[str, Field]) -> None:
        self._save_fields("maps.h5", time, maps)
        with self._comm.together():
            if self._comm.is_root:
                write_xdmf(self._folder / "maps.xdmf", self._model.surface.name, list(maps), [(time, "maps.h5")])

    def save_beats(self, beats: Iterable[dict[str, Field]]) -> None:
        """The maps of each. In ParaView a beat's number stands for the time."""
        files = []
        for number, maps in enumerate(beats):
            with self._comm.together():
                if self._comm.is_root:
                    (self._folder / beat_name(number)).parent.mkdir(exist_ok=True)
            self._save_fields(beat_name(number), number, maps)
            files.append((float(number), beat_name(number)))
        with self._comm.together():
            if self._comm.is_root and files:
                write_xdmf(self._folder / "beats.xdmf", self._model.surface.name, list(maps), files)

    def save_crossings(self, time: float, crossings: dict[str, Field]) -> None:
        if crossings:
            self._save_fields("crossings.h5", time, crossings)

    def save_traces(self, columns: list[str], table: np.ndarray) -> None:
        """From the root's table (steps, columns): the time, the iterations, the probes' u_e and v, the electrodes."""
        with self._comm.together():
            if self._comm.is_root:
                self._write_index()
                self._write_traces(columns, table)

    def _write_traces(self, columns: list[str], table: np.ndarray) -> None:
        output = self._model.case.output
        time, iterations, *traces = table.T
        probe_columns = 2 * len(output.probes)
        if output.probes:
            write_csv(self._folder / "probes.csv", {"time_ms": time, **dict(zip(columns[2:], traces[:probe_columns]))})
        write_csv(self._folder / "iterations.csv", {"time_ms": time, "linear_iterations": iterations})

        if output.electrodes_of_steps:
            _write_ecg(self._folder, output, time, traces[probe_columns:])
        elif output.electrodes:
            results = load_results(self._folder)
            of_frames = [results.field("ue", frame)[self._nodes_of_electrodes] for frame in range(len(self.times))]
            _write_ecg(self._folder, output, np.array(self.times), list(np.transpose(of_frames)))

    def finish(self, summary: dict[str, Any]) -> None:
        """summary.json comes last, and marks a run that reached its end."""
        save_picture(self._folder, picture_of(self._model.case.model), self._comm)
        with self._comm.together():
            if self._comm.is_root:
                results = load_results(self._folder)
                if self._model.case.output.igb:
                    write_igb(results)
                write_activation_files(results)
                write_text(self._folder / "summary.json", json.dumps({"format": FORMAT, **summary}, indent=1))

    def _save_fields(self, file_name: str, time: float, fields: dict[str, Field]) -> None:
        with shared_file(self._comm, self._folder / file_name, {"time": time}) as file:
            for name, field in fields.items():
                grid = field.grid
                file.arrange(name, self._grid_sizes[grid], field.numbers, field.values, self._twins[grid])

    def _write_index(self) -> None:
        files = [(time, frame_name(number)) for number, time in enumerate(self.times)]
        if files:
            for grid, names in self._fields_on_grid.items():
                write_xdmf(self._folder / f"{grid}.xdmf", grid, names, files)


def _nodes_of_electrodes(model: Model) -> list[int]:
    """Their numbers in the whole mesh. Collective."""
    weights = model.domain.electrode_weights(model.outside, list(model.case.output.electrodes.values()))
    return model.comm.sum_array(weights @ model.outside.nodes).astype(np.int64).tolist()


def _write_ecg(folder: Path, output: Output, time: np.ndarray, traces: list[np.ndarray]) -> None:
    electrodes = dict(zip(output.electrodes, traces))
    ecg = {f"{name}_mV": trace for name, trace in electrodes.items()}
    for lead, (plus, minus) in output.leads.items():
        ecg[f"{lead}_mV"] = electrodes[plus] - np.mean([electrodes[name] for name in minus], axis=0)
    write_csv(folder / "ecg.csv", {"time_ms": time, **ecg})


def _write_mesh(comm: Communicator, path: Path, grids: list[OutputGrid], surface: OutputGrid) -> None:
    kinds = {grid.name: _element_kind(comm, grid) for grid in grids}
    with shared_file(comm, path, {**kinds, "surface": surface.name}) as file:
        for grid in grids:
            _write_grid(file, grid, kinds[grid.name])
        skin = outer_triangles(Mesh(surface.points, surface.blocks, surface.numbers), comm)
        file.concatenate("skin", surface.numbers[skin])


def _element_kind(comm: Communicator, grid: OutputGrid) -> str:
    kinds = comm.combine({block.kind for block in grid.blocks if len(block)}, set.union)
    return min(kinds) if len(kinds) == 1 else "mixed"


def _write_grid(file: SharedFile, grid: OutputGrid, kind: str) -> None:
    def topology(chunk: Block) -> np.ndarray:
        nodes = grid.numbers[right_side_out(grid.points, chunk)]
        if kind != "mixed":
            return nodes
        return np.hstack([np.tile(_heading(chunk.kind), (len(chunk), 1)), nodes]).ravel()

    if kind == "mixed":
        shape = [sum(block.nodes.size + len(block) * len(_heading(block.kind)) for block in grid.blocks)]
    else:
        shape = [sum(map(len, grid.blocks)), TOPOLOGIES[kind].nodes]
    tags = np.concatenate([block.data["tag"] for block in grid.blocks]).astype(np.int32)

    file.arrange(f"{grid.name}/points", grid.size, grid.numbers, grid.points)
    file.stream(f"{grid.name}/topology", shape, np.int64, map(topology, Mesh(grid.points, grid.blocks).chunks()))
    file.concatenate(f"{grid.name}/tag", tags)


def _heading(kind: str) -> list[int]:
    """A mixed topology is one flat list of each element's code and then its nodes. A line also states how many."""
    topology = TOPOLOGIES[kind]
    return [topology.code, topology.nodes] if kind == "line" else [topology.code]
