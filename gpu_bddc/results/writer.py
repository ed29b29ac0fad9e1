"""Writing a run's results. docs/results.md describes the files."""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..linalg import Communicator
from ..memory import return_free_memory
from ..mesh.facets import outer_triangles
from ..mesh.formats.xdmf import TOPOLOGIES
from ..mesh.mesh import Block, Mesh
from ..mesh.orientation import right_side_out
from ..physics.model import Body, Field, HasCells, OutputGrid, anatomy_fields
from .activation_files import write_activation_files
from .cell_pictures import save_cell_picture, save_cut
from .folder import beat_name, clear_folder, frame_name
from .heart_pictures import heart_figures
from .heart_summary import heart_summary
from .igb import IgbWriter
from .pictures import picture_of, save_figure, save_picture
from .reader import load_results
from .shared_file import SharedFile, shared_file
from .storage import FORMAT, write_text
from .topology import heading
from .xdmf import write_purkinje_xdmf, write_xdmf

_ALWAYS_INDEXED = 50  # frames. The index grows with them, so after these it is rewritten only now and then:
_GROWTH_OF_THE_INDEX = 1.25  # when they have grown by this factor


def igb_writer(model: Body, grid_of_field: dict[str, str]) -> IgbWriter:
    return IgbWriter(model.case.output, {name: model.size_of_grid(grid) for name, grid in grid_of_field.items()})


class Thrift:
    """For the many runs of one set-up: they draw no pictures, and their mesh.h5 is one file under several names."""

    mesh: Path | None = None

    def has_linked(self, path: Path, comm: Communicator) -> bool:
        """Some file systems have no links."""
        is_linked = False
        if self.mesh and comm.is_root:
            with suppress(OSError):
                path.hardlink_to(self.mesh)
                is_linked = True
        self.mesh = path
        return comm.broadcast(is_linked)


class ResultWriter:
    """Keeps the first `kept_frames` and the checkpoints, or with None starts afresh. Methods are collective."""

    def __init__(
        self,
        folder: Path,
        model: Body,
        grid_of_field: dict[str, str],
        kept_frames: int | None,
        thrift: Thrift | None = None,
    ) -> None:
        self._draws = thrift is None
        self._folder = folder
        self._model = model
        self._comm = model.comm

        kept_times = None
        with self._comm.together():
            if self._comm.is_root:
                self._igb = igb_writer(model, grid_of_field)
                kept_times = clear_folder(folder, kept_frames)
                write_text(folder / "case.json", model.case.model_dump_json(indent=1))
        self.times: list[float] = self._comm.broadcast(kept_times)

        grids = model.grids()
        self._grid_sizes = {grid.name: grid.size for grid in grids}
        self._merged_nodes = {grid.name: grid.merged_nodes for grid in grids}
        if not (thrift and thrift.has_linked(folder / "mesh.h5", self._comm)):
            _write_mesh(self._comm, folder / "mesh.h5", grids, model.surface)
        if isinstance(model, HasCells):
            save_cut(folder, model.cut(grids[0]), self._comm)

        if anatomy := anatomy_fields(model):
            self._save_maps("anatomy", 0.0, anatomy)

        self._fields_on_grid: dict[str, list[str]] = {}
        for name, grid_name in grid_of_field.items():
            self._fields_on_grid.setdefault(grid_name, []).append(name)
        self._save_index()

    def save_frame(self, time: float, fields: dict[str, Field]) -> None:
        self._save_fields(frame_name(len(self.times)), time, fields)
        self.times.append(time)
        if not _ALWAYS_INDEXED <= len(self.times) < _GROWTH_OF_THE_INDEX * self._indexed:
            self._save_index()

    def _save_index(self) -> None:
        self._indexed = len(self.times)
        with self._comm.together():
            if self._comm.is_root:
                self.write_index()

    def save_maps(self, time: float, maps: dict[str, Field]) -> None:
        self._save_maps("maps", time, maps)

    def _save_maps(self, stem: str, time: float, maps: dict[str, Field]) -> None:
        self._save_fields(f"{stem}.h5", time, maps)
        with self._comm.together():
            if self._comm.is_root:
                write_xdmf(self._folder / f"{stem}.xdmf", self._model.surface.name, list(maps), [(time, f"{stem}.h5")])

    def save_purkinje(self, arrays: dict[str, np.ndarray]) -> None:
        if not arrays:
            return
        with shared_file(self._comm, self._folder / "purkinje.h5", {}) as file:
            for name, values in arrays.items():
                file.put(name, values)
        with self._comm.together():
            if self._comm.is_root:
                write_purkinje_xdmf(self._folder / "purkinje.xdmf", len(arrays["points"]), len(arrays["segments"]))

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

    def finish(self, summary: dict[str, Any]) -> None:
        """summary.json comes last, and marks a run that reached its end."""
        self._save_index()
        if self._draws:
            return_free_memory()
            save_picture(self._folder, picture_of(self._model.case.model), self._comm)
        with self._comm.together():
            if self._comm.is_root:
                results = load_results(self._folder)
                if self._draws:
                    save_cell_picture(self._folder)
                    for name, figure, _ in heart_figures(results):
                        save_figure(figure, self._folder / name)
                summary |= heart_summary(results, summary.get("end_ms", 0.0))
                self._igb.write(results)
                write_activation_files(results)
                write_text(self._folder / "summary.json", json.dumps({"format": FORMAT, **summary}, indent=1))

    def _save_fields(self, file_name: str, time: float, fields: dict[str, Field]) -> None:
        with shared_file(self._comm, self._folder / file_name, {"time": time}) as file:
            for name, field in fields.items():
                grid = field.grid
                file.arrange(
                    name,
                    self._grid_sizes[grid],
                    field.numbers,
                    field.on_host(self._model.executor),
                    self._merged_nodes[grid],
                )

    def write_index(self) -> None:
        """On the root."""
        files = [(time, frame_name(number)) for number, time in enumerate(self.times)]
        if files:
            for grid, names in self._fields_on_grid.items():
                write_xdmf(self._folder / f"{grid}.xdmf", grid, names, files)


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
    is_plane = not grid.points[:, 2].any()

    def topology(chunk: Block) -> np.ndarray:
        nodes = grid.numbers[right_side_out(grid.points, chunk, is_plane)]
        if kind != "mixed":
            return nodes
        return np.hstack([np.tile(heading(chunk.kind), (len(chunk), 1)), nodes]).ravel()

    if kind == "mixed":
        shape = [sum(block.nodes.size + len(block) * len(heading(block.kind)) for block in grid.blocks)]
    else:
        shape = [sum(map(len, grid.blocks)), TOPOLOGIES[kind].nodes]
    tags = np.concatenate([block.data["tag"] for block in grid.blocks]).astype(np.int32)

    file.arrange(f"{grid.name}/points", grid.size, grid.numbers, grid.points)
    file.stream(f"{grid.name}/topology", shape, np.int64, map(topology, Mesh(grid.points, grid.blocks).chunks()))
    file.concatenate(f"{grid.name}/tag", tags)
