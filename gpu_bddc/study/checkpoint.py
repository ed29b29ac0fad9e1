"""Checkpoints. Their arrays are ordered by the numbers of the unknowns, so any ranks and any executor can resume."""

import hashlib
import json
import logging
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..linalg.indexing import scramble
from ..physics.model import Model
from ..results.folder import checkpoints
from ..results.storage import check_format, is_sealed, read_arranged, shared_file
from ..text import read_bytes
from .maps import Maps
from .recorder import Recorder

log = logging.getLogger("gpu_bddc")

_KEPT = 2


class Checkpoints:
    """All methods are collective. `progress` is a dict of whole numbers, with the `tick` among them."""

    def __init__(self, folder: Path, model: Model, maps: Maps, recorder: Recorder) -> None:
        self._folder, self._model, self._maps, self._recorder, self._comm = folder, model, maps, recorder, model.comm

    def save(self, progress: dict[str, int]) -> Path:
        model, sites, executor = self._model, self._model.sites.space, self._model.executor
        path = self._folder / f"checkpoint-{progress['tick']:012d}.h5"
        self._recorder.flush()
        attributes = {"progress": json.dumps(progress), "identity": json.dumps(self._identity())}
        with shared_file(self._comm, path, attributes, sealed=True) as file:
            file.put("case", np.frombuffer(model.case.model_dump_json().encode(), np.uint8))
            file.put("traces", self._recorder.table)
            space, potentials = model.potentials()
            file.arrange("potentials", space.global_size, space.positions, potentials)
            file.arrange("maps", sites.global_size, sites.positions, executor.to_host(self._maps.rows).T)
            file.arrange("v", sites.global_size, sites.positions, executor.to_host(model.membrane.v))
            for number in range(1, model.membrane.state_count + 1):
                model.membrane.read(f"state {number}", state := sites.zeros())
                file.arrange(f"state {number}", sites.global_size, sites.positions, executor.to_host(state))
        with self._comm.together():
            earlier = [other for other in checkpoints(self._folder) if other <= path and self._comm.is_root]
            for old in earlier[_KEPT:]:
                old.unlink()
        return path

    def load(self) -> dict[str, int]:
        """From the newest that is whole."""
        model, sites, executor, comm = self._model, self._model.sites.space, self._model.executor, self._comm
        with comm.together():
            newest = _newest_whole(self._folder) if comm.is_root else None
        path = comm.broadcast(newest)
        with h5py.File(path, locking=False) as file:
            check_format(file.attrs["format"], path)
            stored = json.loads(file.attrs["identity"])
            if changed := [part for part, value in self._identity().items() if stored.get(part) != value]:
                raise InputError(f"{path} cannot be resumed with this case, which has a different {changed[0]}")
            self._recorder.restore(file["traces"][()] if comm.is_root else self._recorder.table)
            self._maps.rows[:] = executor.array(read_arranged(comm, file["maps"], sites.positions).T)
            model.membrane.v[:] = executor.array(read_arranged(comm, file["v"], sites.positions))
            for name in (f"state {number}" for number in range(1, model.membrane.state_count + 1)):
                model.membrane.write(name, executor.array(read_arranged(comm, file[name], sites.positions)))
            model.restore(read_arranged(comm, file["potentials"], model.potentials()[0].positions))
            log.info("resuming from %s", path)
            return json.loads(file.attrs["progress"])

    def _identity(self) -> dict[str, Any]:
        """What must not change. The stimuli, the end, the scheme and the solver may."""
        case, domain, total = self._model.case, self._model.domain, 0
        places = _mixed(domain.mesh.ids.astype(np.uint64), domain.mesh.points / domain.mean_edge)
        for chunk in domain.mesh.chunks():
            names = places[chunk.nodes].sum(axis=1) + chunk.data["tag"].astype(np.uint64)
            total += int(_mixed(names, chunk.data.get("fibre", np.zeros((len(chunk), 3)))).sum())
        physics = case.model_dump(
            include={"model", "tissue", "region", "junction", "ground", "fibres"}, exclude_defaults=True
        )
        physics["junctions"] = case.mesh.lost_junctions, case.mesh.seed
        return {
            "mesh": self._comm.sum(total) % 2**64,
            "model": hashlib.sha256(json.dumps(_by_content(physics), sort_keys=True).encode()).hexdigest(),
            "time step": case.time.step,
            "set of probes or electrodes": [
                [name, *at] for name, at in (*case.output.probes.items(), *case.output.electrodes.items())
            ],
        }


def _mixed(names: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A hash of each name with its vector, to three decimals. The odd offset keeps round numbers off the rounding."""
    for component in np.floor(1000 * vectors + 0.314159).astype(np.int64).T:
        names = scramble(scramble(names) + component.astype(np.uint64))
    return names


def _by_content(value: Any) -> Any:
    """Files count by their bytes, so that a study can move."""
    if isinstance(value, dict):
        return {key: _by_content(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_by_content(item) for item in value]
    is_file = isinstance(value, str | Path) and Path(value).is_absolute()
    return hashlib.sha256(read_bytes(Path(value))).hexdigest() if is_file else value


def _newest_whole(folder: Path) -> Path:
    for path in checkpoints(folder):
        if is_sealed(path):
            return path
        log.warning("%s is truncated or damaged, and is refused", path)
    raise InputError(f"every checkpoint in {folder} is truncated or damaged")
