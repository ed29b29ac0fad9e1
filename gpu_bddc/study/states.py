"""Saved states, from which another case on the same mesh can start. All methods are collective.

Unlike a checkpoint, a state has no results, and names what it holds: a site takes its cell from the file if that had
the same states, whatever its parameters were.
"""

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf, isclose
from pathlib import Path

import h5py
import numpy as np

from ..errors import InputError
from ..physics.model import Model
from ..physics.scheme import Scheme, TiledScheme
from ..results.folder import is_state
from ..results.shared_file import read_arranged, shared_file
from ..results.storage import check_format, is_sealed
from .clock import first_tick
from .maps import Maps

log = logging.getLogger("gpu_bddc")

_SAME_PLACE = 1e-3  # of the mean edge: more than a file's rounding, and less than any other mesh
_SAME_TIME = 1e-9  # relative


def _kinds_of_cell(model: Model) -> list[list[str]]:
    """The names of the states, for each model. Its variants are one kind."""
    kinds = dict.fromkeys(tuple(population.model.states) for population in model.membrane.populations)
    return [list(kind) for kind in kinds]


class StateWriter:
    """Writes the case's `output.states` that come after the tick `first`, and those at 0 ms."""

    def __init__(self, folder: Path, model: Model, maps: Maps, first: int) -> None:
        self._folder = folder
        self._model = model
        self._maps = maps
        self._ticks = {name: first_tick(time, model.case.time.step) for name, time in model.case.output.states.items()}
        self._first = first

    def after(self, tick: int) -> float:
        return min((due for due in self._ticks.values() if due > tick), default=inf)

    def save_due(self, tick: int) -> None:
        for name, due in self._ticks.items():
            if due == tick and (tick > self._first or tick == 0):
                self._save(self._folder / name, tick * self._model.case.time.step)

    def warn_of_missed(self, last: int) -> None:
        if missed := [name for name, due in self._ticks.items() if due > last or 0 < due <= self._first]:
            log.warning("the run did not pass the times of these states, which are not written: %s", ", ".join(missed))

    def _save(self, path: Path, time: float) -> None:
        model = self._model
        surface = model.surface
        kinds = _kinds_of_cell(model)
        attributes = {"time": time, "model": model.case.model, "cells": json.dumps(kinds)}
        with shared_file(model.comm, path, attributes, sealed=True) as file:

            def write_on_sites(name: str, values: np.ndarray) -> None:
                file.arrange(name, surface.size, surface.numbers, values)

            file.put("case", np.frombuffer(model.case.model_dump_json().encode(), np.uint8))
            space, potentials = model.potentials()
            file.arrange("potentials", space.global_size, space.positions, potentials)
            write_on_sites("points", surface.points)
            write_on_sites("rests", self._maps.rests())
            for number, kind in enumerate(kinds):
                for row in range(1 + len(kind)):
                    write_on_sites(f"cells/{number}/{row}", self._of_kind(kind, row))
        log.info("saved the state at %g ms as %s", time, path)

    def _of_kind(self, kind: list[str], row: int) -> np.ndarray:
        """(sites,): v for row 0, and then the states. NaN where the cell is of another kind."""
        membrane = self._model.membrane
        to_host = self._model.executor.to_host
        values = np.full(membrane.space.size, np.nan)
        for population, sites in zip(membrane.populations, membrane.sites):
            if population.model.states == kind:
                values[sites] = to_host(population[kind[row - 1]]) if row else to_host(membrane.v)[sites]
        return values


class StartingState:
    """Its constructor gives the model its cells. `rests` are for the Maps, and the run begins at `tick`."""

    def __init__(self, path: Path, model: Model) -> None:
        self._model = model
        self._path = path
        with model.comm.together():
            if model.comm.is_root:
                _require_whole_state(path)

        with self._opened() as file:
            self._require_same_mesh(file)
            self.tick = self._tick_of(float(file.attrs["time"]))
            is_taken = self._load_cells(file)
            self.rests = np.where(is_taken[:, None], self._on_sites(file["rests"]), np.nan)

    @contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        with h5py.File(self._path, locking=False) as file:
            check_format(file.attrs["format"], self._path)
            yield file

    def _on_sites(self, dataset: h5py.Dataset) -> np.ndarray:
        return read_arranged(self._model.comm, dataset, self._model.surface.numbers)

    def _require_same_mesh(self, file: h5py.File) -> None:
        model = self._model
        if (file.attrs["model"] == "emi") != (model.case.model == "emi"):
            raise InputError(f"{self._path} is a state of the model {file.attrs['model']!r}, not {model.case.model!r}")
        if len(file["points"]) != model.surface.size:
            counts = f"{len(file['points'])} points, and this one has {model.surface.size}"
            raise InputError(f"{self._path} is a state on another mesh, with {counts}")
        has_moved = np.abs(self._on_sites(file["points"]) - model.surface.points) > _SAME_PLACE * model.domain.mean_edge
        if model.comm.any(has_moved.any()):
            raise InputError(f"{self._path} is a state on another mesh, whose points lie elsewhere")

    def _tick_of(self, time: float) -> int:
        table = self._model.case.time
        tick = round(time / table.step)
        if tick > first_tick(table.end, table.step):
            raise InputError(f"{self._path} is a state at {time:g} ms, which is after time.end: the clock goes on")
        if not isclose(tick * table.step, time, rel_tol=_SAME_TIME):
            log.warning("the state's %g ms are no multiple of the step, and count as %.9g ms", time, tick * table.step)
        log.info("starting at %g ms from %s", tick * table.step, self._path)
        return tick

    def _load_cells(self, file: h5py.File) -> np.ndarray:
        """Gives the sites (sites,) that the file had a cell for."""
        model = self._model
        membrane = model.membrane
        kinds = json.loads(file.attrs["cells"])
        v = model.executor.to_host(membrane.v).copy()
        is_taken = np.zeros(len(v), bool)
        for population, sites in zip(membrane.populations, membrane.sites):
            if population.model.states not in kinds:
                continue
            rows = file[f"cells/{kinds.index(population.model.states)}"]
            stored_v = self._on_sites(rows["0"])[sites]
            is_stored = np.isfinite(stored_v)
            is_taken[sites] = is_stored
            v[sites[is_stored]] = stored_v[is_stored]
            for row, name in enumerate(population.model.states, start=1):
                own = model.executor.to_host(population[name])
                population.restart({name: np.where(is_stored, self._on_sites(rows[str(row)])[sites], own)})
        membrane.v[:] = model.executor.array(v)

        left = model.comm.sum(int((~is_taken & membrane.space.owned).sum()))
        if left == membrane.space.global_size:
            raise InputError(f"{self._path} has the states of other cell models than this case's, at every point")
        if left:
            log.warning("%d points have another cell model than in the state, and start from its initial values", left)
        return is_taken

    def restore_potentials(self, scheme: Scheme | TiledScheme) -> None:
        """If other elements conduct now, u_e starts from 0."""
        space, _ = self._model.potentials()
        with self._opened() as file:
            stored = file["potentials"]
            fits = len(stored) == space.global_size
            scheme.restore(read_arranged(self._model.comm, stored, space.positions) if fits else np.zeros(space.size))


def _require_whole_state(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"the state {path} does not exist")
    if not (is_state(path) and is_sealed(path)):
        raise InputError(f"{path} is damaged, or is no state that output.states wrote; openCARP's own cannot be read")
