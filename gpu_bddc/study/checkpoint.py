"""Checkpoints. Their arrays are ordered by the numbers of the unknowns, so any ranks and any executor can resume."""

import json
import logging
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..case.schema import Case
from ..errors import InputError
from ..linalg.backend import Array
from ..physics.model import Model
from ..physics.scheme import Scheme, TiledScheme
from ..results.folder import checkpoint_name, checkpoints
from ..results.shared_file import SharedFile, read_arranged, shared_file
from ..results.storage import check_format, is_sealed
from .events import Events
from .identity import first_difference, identity
from .maps import Maps
from .recorder import Recorder

log = logging.getLogger("gpu_bddc")

_KEPT = 2  # so that a damaged one has another before it


@dataclass(frozen=True)
class Counters:
    """How far a run has come. The names are those in the file."""

    tick: int
    steps: int
    allowed: int  # ticks in the next step
    frames: int
    solves: int
    iterations: int
    newton: int  # iterations
    frame_period: float | None = None  # in ms; the first release did not store it
    cell_steps: float | None = None  # of the mean site; where it is not stored, it equals `steps`
    first_tick: int = 0  # that of the state from which the run started


class Checkpoints:
    """All methods are collective."""

    def __init__(
        self, folder: Path, model: Model, scheme: Scheme | TiledScheme, maps: Maps, events: Events, recorder: Recorder
    ) -> None:
        self._folder = folder
        self._model = model
        self._scheme = scheme
        self._maps = maps
        self._events = events
        self._recorder = recorder
        self._comm = model.comm
        self._state_names = [f"state {number}" for number in range(1, model.membrane.state_count + 1)]

    def save(self, counters: Counters) -> Path:
        model = self._model
        path = self._folder / checkpoint_name(counters.tick)
        self._recorder.flush()
        attributes = {
            "progress": json.dumps(asdict(counters)),
            "identity": json.dumps(self._identity()),
        }
        with shared_file(self._comm, path, attributes, sealed=True) as file:
            file.put("case", np.frombuffer(model.case.model_dump_json().encode(), np.uint8))
            file.put("traces", self._recorder.table)
            space, potentials = model.potentials()
            file.arrange("potentials", space.global_size, space.positions, potentials)
            self._write_on_sites(file, "maps", self._maps.rows)
            self._write_on_sites(file, "v", model.membrane.v)
            for name in self._state_names:
                state = model.sites.space.zeros()
                model.membrane.read(name, state)
                self._write_on_sites(file, name, state)
            self._write_events(file)

        with self._comm.together():
            if self._comm.is_root:
                up_to_this = [other for other in checkpoints(self._folder) if other <= path]
                for old in up_to_this[_KEPT:]:
                    old.unlink()
        return path

    def _identity(self) -> dict[str, Any]:
        return identity(self._model.case, self._model.domain, self._maps.threshold)

    def load(self) -> tuple[Counters, Case]:
        """From the newest that is whole. Also gives the case with which that was saved."""
        model = self._model
        with self._comm.together():
            newest = _newest_whole(self._folder) if self._comm.is_root else None
        path = self._comm.broadcast(newest)

        with h5py.File(path, locking=False) as file:
            check_format(file.attrs["format"], path)
            stored = json.loads(file.attrs["identity"])
            stored_case = Case.model_validate(json.loads(file["case"][()].tobytes()))
            space, _ = model.potentials()
            part = first_difference(self._identity(), model.case, stored, stored_case)
            if part := part or ("mesh" if len(file["potentials"]) != space.global_size else None):
                raise InputError(f"{path} cannot be resumed with this case, which has a different {part}")

            if self._comm.is_root:
                self._recorder.restore(file["traces"][()])
            self._maps.restore(self._read_to_host(file["maps"]))
            model.membrane.v[:] = self._read_on_sites(file["v"])
            for name in self._state_names:
                model.membrane.write(name, self._read_on_sites(file[name]))
            counters = Counters(**json.loads(file.attrs["progress"]))
            self._read_events(file, counters.tick * model.case.time.step)
            self._scheme.restore(read_arranged(self._comm, file["potentials"], space.positions))
            log.info("resuming from %s", path)
            return counters, stored_case

    def _write_events(self, file: SharedFile) -> None:
        """They have just been collected."""
        for name, history in self._events.histories.items():
            depth = max(self._events.depth(history), 1)
            file.put(f"events/{name}/latest", np.array(self._comm.max(history.latest)))
            self._write_on_sites(file, f"events/{name}/rows", history.detector.rows)
            self._write_from_host(file, f"events/{name}/found", history.found.table(depth))
            self._write_from_host(file, f"events/{name}/recovery", history.recovery.table(depth))

    def _read_events(self, file: h5py.File, time: float) -> None:
        """A `stop` that is new has seen nothing yet."""
        for name, history in self._events.histories.items():
            if (stored := file.get(f"events/{name}")) is None:
                self._events.restart(history, time)
                continue
            history.detector.rows[:] = self._read_on_sites(stored["rows"])
            found, recovery = (self._read_to_host(stored[key]) for key in ("found", "recovery"))
            history.restore(found, recovery, float(stored["latest"][()]))

    def _write_on_sites(self, file: SharedFile, name: str, values: Array) -> None:
        self._write_from_host(file, name, self._model.executor.to_host(values))

    def _write_from_host(self, file: SharedFile, name: str, values: np.ndarray) -> None:
        """The sites are the last axis in memory, and the first in the file."""
        space = self._model.sites.space
        file.arrange(name, space.global_size, space.positions, values.T)

    def _read_on_sites(self, dataset: h5py.Dataset) -> Array:
        return self._model.executor.array(self._read_to_host(dataset))

    def _read_to_host(self, dataset: h5py.Dataset) -> np.ndarray:
        return np.ascontiguousarray(read_arranged(self._comm, dataset, self._model.sites.space.positions).T)


def _newest_whole(folder: Path) -> Path:
    for path in checkpoints(folder):
        if is_sealed(path):
            return path
        log.warning("%s is truncated or damaged, and is refused", path)
    raise InputError(f"every checkpoint in {folder} is truncated or damaged")
