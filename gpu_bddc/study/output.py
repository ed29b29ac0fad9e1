"""The folder of a run's results. docs/results.md describes its files."""

import csv
import io
import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..linalg import Communicator
from ..mesh.formats.xdmf import TOPOLOGIES
from ..mesh.partition import outer_triangles
from .checkpoint import checkpoints
from .model import Field, Model, OutputGrid
from .recorder import Recorder
from .storage import FORMAT, SharedFile, replacing, shared_file, write_text
from .xdmf import write_xdmf

_FILES = (
    "summary.json case.json mesh.h5 maps.h5 maps.xdmf fields.xdmf volume.xdmf membrane.xdmf activation.png report.html"
)
_FILES += " probes.csv ecg.csv iterations.csv v.igb ue.igb ui.igb"


def saved_files(folder: Path) -> list[Path]:
    """All that a run may have written there, and nothing else."""
    named = [folder / name for name in _FILES.split() if (folder / name).exists()]
    return [*named, *checkpoints(folder), *folder.glob("frames/" + "[0-9]" * 6 + ".h5")]


def check_folder(folder: Path, resume: bool, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder for results")
    if resume and (folder / "summary.json").exists() and not checkpoints(folder) and not overwrite:
        raise InputError(f"{folder} holds a finished run and no checkpoint, so there is nothing to resume")
    if saved_files(folder) and not (resume or overwrite):
        raise InputError(f"{folder} holds earlier results: choose another --out, or add --resume or --overwrite")


class Output:
    """Keeps the first `frames` saved frames and the checkpoints, or with none starts afresh. Methods are collective."""

    def __init__(self, folder: Path, model: Model, frames: int | None) -> None:
        self._folder, self._model, self._comm = folder, model, model.comm
        self.times: list[float] = []
        self._names: dict[str, list[str]] = {}
        with self._comm.together():
            if self._comm.is_root:
                self._clear(frames)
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

    def _clear(self, frames: int | None) -> None:
        kept = [self._folder / self._frame_name(number) for number in range(frames or 0)]
        try:
            for path in kept:
                with h5py.File(path, locking=False) as file:
                    self.times.append(float(file.attrs["time"]))
            (self._folder / "frames").mkdir(parents=True, exist_ok=True)
            for path in set(saved_files(self._folder)) - set(
                [] if frames is None else [*kept, *checkpoints(self._folder)]
            ):
                path.unlink()
        except OSError as error:
            raise InputError(f"cannot use the results in {self._folder}: {error}") from error

    @staticmethod
    def _frame_name(number: int) -> str:
        return f"frames/{number:06d}.h5"

    def save_frame(self, time: float) -> None:
        self._save(self._frame_name(len(self.times)), time, self._model.fields())
        self.times.append(time)
        if len(self.times) & (len(self.times) - 1) == 0 or len(self.times) < 50:  # the index grows with the frames
            with self._comm.together():
                self._write_index()

    def _save(self, name: str, time: float, fields: dict[str, Field]) -> None:
        with shared_file(self._comm, self._folder / name, {"time": time}) as file:
            for key, field in fields.items():
                file.arrange(key, self._sizes[field.grid], field.numbers, field.values)

    def _write_index(self) -> None:
        files = [(time, self._frame_name(number)) for number, time in enumerate(self.times)]
        for grid, names in self._names.items() if self._comm.is_root and files else ():
            write_xdmf(self._folder / f"{grid}.xdmf", grid, names, files)

    def save_maps(self, time: float, maps: dict[str, Field]) -> None:
        self._save("maps.h5", time, maps)
        with self._comm.together():
            if self._comm.is_root:
                write_xdmf(self._folder / "maps.xdmf", self._model.surface[0], list(maps), [(time, "maps.h5")])

    def save_traces(self, recorder: Recorder) -> None:
        recorder.flush()
        with self._comm.together():
            self._write_index()
            if self._comm.is_root:
                output, (time, iterations, *rest) = self._model.case.output, recorder.table.T
                probes = dict(zip(recorder.columns[2:], rest[: 2 * len(output.probes)]))
                electrodes = dict(zip(output.electrodes, rest[2 * len(output.probes) :]))
                leads = {
                    n: electrodes[p] - np.mean([electrodes[m] for m in minus], axis=0)
                    for n, (p, minus) in output.leads.items()
                }
                ecg = {f"{name}_mV": values for name, values in (electrodes | leads).items()}
                for name, columns in (
                    ("probes", probes),
                    ("ecg", ecg),
                    ("iterations", {"linear_iterations": iterations}),
                ):
                    if columns:
                        write_csv(self._folder / f"{name}.csv", {"time_ms": time, **columns})

    def finish(self, summary: dict[str, Any]) -> None:
        """summary.json comes last, and marks a run that reached its end."""
        from .pictures import save_activation_map

        with self._comm.together():
            if self._comm.is_root:
                for grid, names in self._names.items() if self._model.case.output.igb and self.times else ():
                    for name in names:
                        self._write_igb(name, self._sizes[grid])
                save_activation_map(self._folder)
                write_text(self._folder / "summary.json", json.dumps({"format": FORMAT, **summary}, indent=1))

    def _write_igb(self, name: str, size: int) -> None:
        gaps = np.diff(self.times)  # the format has even spacing, which an early last frame would break
        count = len(self.times) - bool(
            len(gaps) > 1 and self._model.case.output.every is None and gaps[-1] < 0.999 * gaps[0]
        )
        span = self.times[count - 1] - self.times[0]
        words = f"x:{size} y:1 z:1 t:{count} type:float systeme:little_endian\r\nunites:mV unites_t:ms\r\n"
        words += f"org_t:{self.times[0]:g} inc_t:{span / max(count - 1, 1):.9g} dim_t:{span:.9g}\r\n"
        with replacing(self._folder / f"{name}.igb") as partial, partial.open("wb") as igb:
            igb.write(words.ljust(1023).encode() + b"\f")
            for number in range(count):
                with h5py.File(self._folder / self._frame_name(number), locking=False) as frame:
                    igb.write(np.nan_to_num(frame[name][()]).astype("<f4").tobytes())


def write_csv(path: Path, columns: dict[str, np.ndarray]) -> None:
    """A name that a spreadsheet would take for a formula gets a leading apostrophe."""
    text = io.StringIO()
    names = ["'" + name if name.lstrip()[:1] in ("=", "+", "-", "@", "'") else name for name in columns]
    csv.writer(text, lineterminator="\n").writerow(names)
    np.savetxt(text, np.column_stack(list(columns.values())), "%.10g", ",")
    write_text(path, text.getvalue())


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
