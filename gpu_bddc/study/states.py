"""Saved states, from which another case on the same mesh can start. All methods are collective."""

import logging
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf, isclose
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..physics.model import Model
from ..results.folder import is_state
from ..results.storage import CHECKPOINT_FORMAT, check_format, is_sealed
from ..simulation.clock import first_tick
from ..simulation.parts import Observer
from ..simulation.simulation import Simulation
from .purkinje_state import load_purkinje
from .state_file import (
    had_initial,
    load_cells,
    load_phases,
    load_potentials,
    load_tables,
    load_v,
    read_on_sites,
    state_file,
)

log = logging.getLogger("gpu_bddc")

_SAME_PLACE = 1e-3  # of the mean edge: more than a file's rounding, and less than any other mesh
_SAME_TIME = 1e-9  # relative


class StateWriter(Observer):
    """Writes the case's `output.states` that come after the simulation's start, and those at 0 ms."""

    synchronises = True

    def __init__(self, folder: Path, simulation: Simulation) -> None:
        self._folder = folder
        self._simulation = simulation
        case = simulation.case
        self._ticks = {name: first_tick(time, case.time.step) for name, time in case.output.states.items()}
        self._names_at: dict[int, list[str]] = {}
        for name, due in self._ticks.items():
            self._names_at.setdefault(due, []).append(name)
        self._dues = [*sorted(self._names_at), inf]
        self._first = simulation.first_tick

    def next_due(self, tick: int) -> float:
        return self._dues[bisect_right(self._dues, tick)]

    def observe(self, tick: int, is_due: bool) -> None:
        for name in self._names_at.get(tick, ()) if is_due else ():
            with self._simulation.model.watch("output"), state_file(self._folder / name, self._simulation):
                pass
            log.info("saved the state at %g ms as %s", self._simulation.time, self._folder / name)
            if changed := self._simulation.model.membrane.changed_parameters:
                log.warning("%s keeps no parameters, so a run from it needs %s set again", name, ", ".join(changed))

    def warn_of_missed(self, last: int) -> None:
        if missed := [name for name, due in self._ticks.items() if due > last or 0 < due <= self._first]:
            log.warning("the run did not pass the times of these states, which are not written: %s", ", ".join(missed))


class StartingState:
    """A Start, from a saved state or a checkpoint.

    The case's `initial` is applied over it, unless the case that saved it had the same: that one only goes on.
    """

    def __init__(self, path: Path, model: Model) -> None:
        self._model = model
        self.path = path
        self._jump = np.zeros(model.membrane.space.size)  # of v, from the file's
        with model.comm.together():
            if model.comm.is_root:
                _require_whole_state(path)

        with self._opened() as file:
            self._require_same_mesh(file)
            self.tick = self._tick_of(float(file.attrs["time"]))
            self._warn_of_idle_keys(load_tables(file))

    @contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        with h5py.File(self.path, locking=False) as file:
            check_format(file.attrs["format"], self.path, CHECKPOINT_FORMAT)
            yield file

    def _require_same_mesh(self, file: h5py.File) -> None:
        model = self._model
        if (file.attrs["model"] == "emi") != (model.case.model == "emi"):
            raise InputError(f"{self.path} is a state of the model {file.attrs['model']!r}, not {model.case.model!r}")
        if len(file["points"]) != model.surface.size:
            counts = f"{len(file['points'])} points, and this one has {model.surface.size}"
            discs = ", or with other [discs]" if model.case.model == "emi" else ""
            raise InputError(f"{self.path} is a state on another mesh{discs}, with {counts}")
        has_moved = (
            np.abs(read_on_sites(file["points"], model) - model.surface.points) > _SAME_PLACE * model.domain.mean_edge
        )
        if model.comm.any(has_moved.any()):
            raise InputError(f"{self.path} is a state on another mesh, whose points lie elsewhere")

    def _tick_of(self, time: float) -> int:
        table = self._model.case.time
        tick = round(time / table.step)
        if tick > first_tick(table.end, table.step):
            raise InputError(f"{self.path} is a state at {time:g} ms, which is after time.end: the clock goes on")
        if not isclose(tick * table.step, time, rel_tol=_SAME_TIME):
            log.warning("the state's %g ms are no multiple of the step, and count as %.9g ms", time, tick * table.step)
        log.info("starting at %g ms from %s", tick * table.step, self.path)
        return tick

    def _warn_of_idle_keys(self, earlier: list[dict[str, Any]]) -> None:
        """Those that the state's own case had have acted on it."""
        case = self._model.case
        for name, table in {"tissue": case.tissue, **case.named_regions}.items():
            for key, value in table.model_dump(mode="json", include={"cell_state", "prepace"}).items():
                if value and all(_without_folders(value) != _without_folders(each.get(key)) for each in earlier):
                    log.warning("%s.%s sets no state at the points whose cells come from start.state", name, key)

    def load_cells(self) -> np.ndarray:
        model = self._model
        membrane = model.membrane
        with self._opened() as file:
            is_taken = load_cells(file, model)
            if not load_purkinje(file, model, with_activation=False):
                log.warning("%s has no Purkinje system with these trees and cells, so that starts at rest", self.path)
            is_new = {name: self._apply_initial(file, name, is_taken) for name in membrane.given}
            goes_on = is_taken & ~is_new.get("v", np.False_)
            phases = np.where(goes_on[:, None], load_phases(file, model), np.nan)
            self._jump = np.nan_to_num(model.executor.to_host(membrane.v) - load_v(file, model))

        left = model.comm.sum(int((~is_taken & membrane.space.owned).sum()))
        if left == membrane.space.global_size:
            raise InputError(f"{self.path} has the states of other cell models than this case's, at every point")
        if left:
            log.warning("%d points have another cell model than in the state, and start from its initial values", left)
        return phases

    def _apply_initial(self, file: h5py.File, name: str, is_taken: np.ndarray) -> np.ndarray:
        """For v or one state. Gives the sites (sites,) at which it replaces the file's value."""
        model = self._model
        membrane = model.membrane
        given = membrane.given[name]
        is_given = is_taken & np.isfinite(given)
        is_new = is_given & ~had_initial(file, model, name)

        values = membrane.v if name == "v" else membrane.space.zeros()
        if name != "v":
            membrane.read(name, values)
        values[:] = model.executor.array(np.where(is_new, given, model.executor.to_host(values)))
        membrane.write(name, values)

        new, old = (model.comm.sum(int((each & membrane.space.owned).sum())) for each in (is_new, is_given & ~is_new))
        if new:
            log.info("`initial` sets %s at %d points, over the state", name, new)
        if old:
            log.info("`initial` does not set %s again at %d points, as the state's case had that value", name, old)
        return is_new

    def potentials(self) -> np.ndarray:
        """If other elements conduct now, u_e starts from 0."""
        model = self._model
        with self._opened() as file:
            stored = load_potentials(file, model)
        if stored is None:
            return np.zeros(model.potentials()[0].size)
        if not model.comm.any(self._jump.any()):
            return stored
        # In EMI, v is a difference of the potentials, which must jump with it.
        return model.potentials_after(stored, model.executor.array(self._jump))


def _without_folders(value: Any) -> Any:
    """A study may have moved."""
    if isinstance(value, dict):
        return {key: _without_folders(item) for key, item in value.items()}
    return Path(value).name if isinstance(value, str) else value


def _require_whole_state(path: Path) -> None:
    if not path.is_file():
        raise InputError(f"the state {path} does not exist")
    if not (is_state(path) and is_sealed(path)):
        raise InputError(f"{path} is damaged, or is no state that output.states wrote; openCARP's own cannot be read")
