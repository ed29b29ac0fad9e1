"""The state of a model in an HDF5 file, which is a saved state by itself, and the core of a checkpoint.

Its arrays are in the order of the mesh's nodes, so any ranks and any executor can read it. It names what it holds: a
site takes its cell from the file if that had the same states, whatever its parameters were. All is collective.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..domain.nodal_values import nodal_values
from ..ionic.model import matches
from ..linalg.fronts import CARRIED_ROWS
from ..physics.model import Model
from ..results.shared_file import SharedFile, read_arranged, shared_file
from ..simulation.crossings import CARRIED_OVER
from ..simulation.simulation import Simulation
from .purkinje_state import save_purkinje


@contextmanager
def state_file(path: Path, simulation: Simulation, **attributes: Any) -> Iterator[SharedFile]:
    """Of a simulation that is synchronised. The caller may add to it."""
    model = simulation.model
    kinds = _kinds_of_cell(model)
    attributes |= {"time": simulation.time, "model": model.case.model, "cells": json.dumps(kinds)}
    attributes["initial"] = json.dumps(list(model.membrane.given))
    with shared_file(model.comm, path, attributes, sealed=True) as file:
        file.put("case", np.frombuffer(model.case.model_dump_json().encode(), np.uint8))
        space, potentials = model.potentials()
        file.arrange("potentials", space.global_size, space.positions, potentials)
        write_on_sites(file, model, "points", model.surface.points)
        phases = simulation.crossings.rows()[CARRIED_OVER]
        write_on_sites(file, model, "rests", phases[:2].T)
        write_on_sites(file, model, "peaks", phases[2])
        for number, kind in enumerate(kinds):
            for row in range(1 + len(kind)):
                write_on_sites(file, model, f"cells/{number}/{row}", _of_kind(model, kind, row))
        for number, values in enumerate(model.membrane.given.values()):
            write_on_sites(file, model, f"initial/{number}", values)
        for name, values in zip(CARRIED_ROWS, model.membrane.front):
            write_on_sites(file, model, f"front/{name}", model.executor.to_host(values))
        save_purkinje(file, model)
        yield file


def write_on_sites(file: SharedFile, model: Model, name: str, values: np.ndarray) -> None:
    """(sites, ...)."""
    file.arrange(name, model.surface.size, model.surface.numbers, values)


def read_on_sites(dataset: h5py.Dataset, model: Model) -> np.ndarray:
    return read_arranged(model.comm, dataset, model.surface.numbers)


def _kinds_of_cell(model: Model) -> list[list[str]]:
    """The names of the states, for each model. Its variants are one kind."""
    kinds = dict.fromkeys(tuple(population.model.states) for population in model.membrane.populations)
    return [list(kind) for kind in kinds]


def _of_kind(model: Model, kind: list[str], row: int) -> np.ndarray:
    """(sites,): v for row 0, and then the states. NaN where the cell is of another kind."""
    membrane = model.membrane
    to_host = model.executor.to_host
    values = np.full(membrane.space.size, np.nan)
    for population, sites in zip(membrane.populations, membrane.sites):
        if population.model.states == kind:
            values[sites] = to_host(population[kind[row - 1]]) if row else to_host(membrane.v)[sites]
    return values


def load_cells(file: h5py.File, model: Model) -> np.ndarray:
    """Into the membrane. Gives the sites (sites,) that the file had a cell for."""
    membrane = model.membrane
    kinds = json.loads(file.attrs["cells"])
    v = model.executor.to_host(membrane.v).copy()
    is_taken = np.zeros(len(v), bool)
    for population, sites in zip(membrane.populations, membrane.sites):
        if population.model.states not in kinds:
            continue
        rows = file[f"cells/{kinds.index(population.model.states)}"]
        stored_v = read_on_sites(rows["0"], model)[sites]
        is_stored = np.isfinite(stored_v)
        is_taken[sites] = is_stored
        v[sites[is_stored]] = stored_v[is_stored]
        for row, name in enumerate(population.model.states, start=1):
            own = model.executor.to_host(population[name])
            population.restart({name: np.where(is_stored, read_on_sites(rows[str(row)], model)[sites], own)})
    membrane.v[:] = model.executor.array(v)
    for name, values in zip(CARRIED_ROWS, membrane.front):  # a plain front has left none
        stored = read_on_sites(file[f"front/{name}"], model) if "front" in file else 0.0
        values[:] = model.executor.array(np.where(is_taken, stored, 0.0))
    return is_taken


def load_v(file: h5py.File, model: Model) -> np.ndarray:
    """(sites,), whatever their cells were."""
    return np.fmax.reduce([read_on_sites(rows["0"], model) for rows in list(file["cells"].values())])


def load_tables(file: h5py.File) -> list[dict[str, Any]]:
    """The `tissue` and the regions of the case that saved it."""
    case = json.loads(file["case"][()].tobytes())
    return [case["tissue"], *case["region"]]


def had_initial(file: h5py.File, model: Model, name: str) -> np.ndarray:
    """(sites,): where the case that saved it had the same `initial` value of this state as the model's."""
    given = model.membrane.given[name]
    if "initial" in file.attrs:
        names = json.loads(file.attrs["initial"])
        return given == (read_on_sites(file[f"initial/{names.index(name)}"], model) if name in names else np.nan)

    # Earlier files have only their case, of which any table counts. Its files are known by name, since studies move.
    ours = [value for table in (model.case.tissue, *model.case.region) for value in table.initial.values()]
    files = {value.name: value for value in ours if isinstance(value, Path)}
    count = model.domain.node_count
    is_same = np.zeros(len(given), bool)
    for key, stored in (item for table in load_tables(file) for item in table["initial"].items()):
        value = files.get(Path(stored).name) if isinstance(stored, str) else stored
        if isinstance(value, Path | float | int | list) and matches(key, [name]):
            is_same |= given == np.broadcast_to(nodal_values(value, key, count), count)[model.sites.nodes]
    return is_same


def load_phases(file: h5py.File, model: Model) -> np.ndarray:
    """For `Crossings.begin`. Earlier files have no peaks."""
    rests = read_on_sites(file["rests"], model)
    peaks = read_on_sites(file["peaks"], model) if "peaks" in file else np.full(len(rests), np.nan)
    return np.column_stack([rests, peaks])


def load_potentials(file: h5py.File, model: Model) -> np.ndarray | None:
    """For `Stepper.restore`. None if they are of another space."""
    space, _ = model.potentials()
    stored = file["potentials"]
    return read_arranged(model.comm, stored, space.positions) if len(stored) == space.global_size else None
