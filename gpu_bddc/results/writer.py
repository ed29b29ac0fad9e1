"""Writing a run's results. docs/results.md describes the files."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ..linalg import Communicator
from ..mesh.formats.xdmf import TOPOLOGIES
from ..mesh.partition import outer_triangles
from ..physics.model import Field, Model, OutputGrid
from .exports import write_igb, write_traces
from .folder import clear_folder, frame_name
from .pictures import save_activation_map
from .storage import FORMAT, SharedFile, shared_file, write_text
from .xdmf import write_xdmf


class Output:
    """Keeps the first `frames` saved frames and the checkpoints, or with none starts afresh. Methods are collective."""

    def __init__(self, folder: Path, model: Model, frames: int | None) -> None:
        self._folder, self._model, self._comm = folder, model, model.comm
        self.times: list[float] = []
        self._names: dict[str, list[str]] = {}
        with self._comm.together():
            if self._comm.is_root:
                self.times = clear_folder(folder, frames)
                write_text(folder / "case.json", model.case.model_dump_json(indent=1))
        self.times = self._comm.broadcast(self.times)
        grids = model.grids()
        self._sizes = {name: grid.size for name, grid in grids.items()}
        kinds = {name: _kind(self._comm, grid) for name, grid in grids.items()}
        surface_name, surface = model.surface
        with shared_file(self._comm, folder / "mesh.h5", {**kinds, "surface": surface_name}) as file:
            for name, grid in grids.items():
                _write_grid(file, name, grid, kinds[name])
            file.concatenate("skin", surface.numbers[outer_triangles(surface.points, surface.blocks)])
        for name, field in model.fields().items():
            self._names.setdefault(field.grid, []).append(name)

    def save_frame(self, time: float) -> None:
        self._save(frame_name(len(self.times)), time, self._model.fields())
        self.times.append(time)
        if len(self.times) & (len(self.times) - 1) == 0 or len(self.times) < 50:  # the index grows with the frames
            with self._comm.together():
                self._write_index()

    def _save(self, name: str, time: float, fields: dict[str, Field]) -> None:
        with shared_file(self._comm, self._folder / name, {"time": time}) as file:
            for key, field in fields.items():
                file.arrange(key, self._sizes[field.grid], field.numbers, field.values)

    def _write_index(self) -> None:
        files = [(time, frame_name(number)) for number, time in enumerate(self.times)]
        for grid, names in self._names.items() if self._comm.is_root and files else ():
            write_xdmf(self._folder / f"{grid}.xdmf", grid, names, files)

    def save_maps(self, time: float, maps: dict[str, Field]) -> None:
        self._save("maps.h5", time, maps)
        with self._comm.together():
            if self._comm.is_root:
                write_xdmf(self._folder / "maps.xdmf", self._model.surface[0], list(maps), [(time, "maps.h5")])

    def save_traces(self, columns: list[str], table: np.ndarray) -> None:
        with self._comm.together():
            self._write_index()
            if self._comm.is_root:
                write_traces(self._folder, self._model.case.output, columns, table)

    def finish(self, summary: dict[str, Any]) -> None:
        """summary.json comes last, and marks a run that reached its end."""
        with self._comm.together():
            if self._comm.is_root:
                if self._model.case.output.igb:
                    write_igb(self._folder)
                save_activation_map(self._folder)
                write_text(self._folder / "summary.json", json.dumps({"format": FORMAT, **summary}, indent=1))


def _kind(comm: Communicator, grid: OutputGrid) -> str:
    kinds = set().union(*comm.allgather({block.kind for block in grid.blocks if len(block)}))
    return kinds.pop() if len(kinds) == 1 else "mixed"


def _write_grid(file: SharedFile, name: str, grid: OutputGrid, kind: str) -> None:
    file.arrange(f"{name}/points", grid.size, grid.numbers, grid.points)
    rows = [np.zeros((0, TOPOLOGIES[kind][2]) if kind != "mixed" else 0, np.int64)]
    for block in (block for block in grid.blocks if len(block)):
        code = TOPOLOGIES[block.kind][1]
        heading = np.tile([code, 2] if block.kind == "line" else [code], (len(block), 1))
        rows.append(
            np.hstack([heading, grid.numbers[block.nodes]]).ravel() if kind == "mixed" else grid.numbers[block.nodes]
        )
    file.concatenate(f"{name}/topology", np.concatenate(rows))
    file.concatenate(f"{name}/tag", np.concatenate([block.data["tag"] for block in grid.blocks]).astype(np.int32))
