"""Checkpoints: a state_file with all else that a run needs to go on. Of its frames and traces they note the extent."""

import json
import logging
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from ..case.schema import Case
from ..errors import InputError
from ..results.folder import checkpoint_name, checkpoints
from ..results.shared_file import SharedFile
from ..results.storage import CHECKPOINT_FORMAT, check_format, is_sealed
from ..results.trace_files import Marks
from ..simulation.simulation import Simulation
from ..simulation.traces import Running
from . import checkpoint_format_1
from .identity import first_difference, identity, without_tags
from .purkinje_state import load_purkinje
from .state_file import load_cells, load_potentials, read_on_sites, state_file, write_on_sites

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
    frame_period: float | None = None  # in ms; the earliest files lack it
    cell_steps: float | None = None  # of the mean site; where it is not stored, it equals `steps`
    first_tick: int = 0  # that of the state from which the run started


class Resumed(NamedTuple):
    """What a checkpoint says of the folder."""

    counters: Counters
    case: Case  # with which it was saved
    marks: Marks
    rows: np.ndarray | None  # of the traces, on the root, if it holds those itself


def save_checkpoint(folder: Path, simulation: Simulation, frames: int, frame_period: float, marks: Marks) -> Path:
    """Of a simulation that is synchronised, and whose traces are flushed. Collective."""
    model = simulation.model
    stepper = simulation.stepper
    counters = Counters(
        tick=stepper.tick,
        steps=stepper.steps,
        allowed=stepper.allowed,
        frames=frames,
        solves=model.solvers.log.solves,
        iterations=model.solvers.log.iterations,
        newton=model.solvers.newton_iterations,
        frame_period=frame_period,
        cell_steps=stepper.cell_steps,
        first_tick=simulation.first_tick,
    )
    path = folder / checkpoint_name(stepper.tick)
    attributes = {"progress": json.dumps(asdict(counters)), "identity": json.dumps(_identity(simulation))}
    with state_file(path, simulation, format=CHECKPOINT_FORMAT, **attributes) as file:
        traces = {"marks": marks, "running": asdict(simulation.recorder.traces.running)}
        file.put("extent of traces", np.frombuffer(json.dumps(traces).encode(), np.uint8))
        for name in model.membrane.changed_parameters:
            write_on_sites(
                file, model, f"parameters/{name}", simulation.state.read([name])[name].on_host(model.executor)
            )
        _write_crossings(file, simulation)

    with model.comm.together():
        if model.comm.is_root:
            for old in [other for other in checkpoints(folder) if other <= path][_KEPT:]:
                old.unlink()
    return path


def _write_crossings(file: SharedFile, simulation: Simulation) -> None:
    model = simulation.model
    crossings = simulation.crossings
    write_on_sites(file, model, "detector", crossings.rows().T)
    for name, history in crossings.histories.items():
        depth = max(crossings.depth(history), 1)
        file.put(f"events/{name}/latest", np.array(crossings.latest(name)))
        write_on_sites(file, model, f"events/{name}/found", history.found.table(depth).T)
        write_on_sites(file, model, f"events/{name}/recovery", history.recovery.table(depth).T)


def _identity(simulation: Simulation) -> dict[str, Any]:
    return identity(simulation.case, simulation.model.domain, simulation.crossings.threshold)


def resume_from_checkpoint(folder: Path, simulation: Simulation) -> Resumed:
    """The newest that is whole, into a simulation that has just been set up. Collective."""
    model = simulation.model
    comm = model.comm
    with comm.together():
        newest = _newest_whole(folder) if comm.is_root else None
    path = comm.broadcast(newest)

    with h5py.File(path, locking=False) as file:
        check_format(file.attrs["format"], path, CHECKPOINT_FORMAT)
        is_format_1 = file.attrs["format"] == 1
        stored_case = Case.model_validate(json.loads(file["case"][()].tobytes()))
        found, stored = _identity(simulation), json.loads(file.attrs["identity"])
        if is_format_1:
            found = without_tags(found, stored, model.domain)
        part = first_difference(found, model.case, stored, stored_case)
        potentials = load_potentials(file, model)
        if part or potentials is None:
            raise InputError(f"{path} cannot be resumed with this case, which has a different {part or 'mesh'}")

        for name, values in list(file.get("parameters", {}).items()):  # h5py's iterator would hold its lock meanwhile
            simulation.state.write(name, model.executor.array(read_on_sites(values, model)))
        (checkpoint_format_1.load_cells if is_format_1 else load_cells)(file, model)
        if not load_purkinje(file, model, with_activation=True):
            raise InputError(f"{path} cannot be resumed with this case, which has a different Purkinje system")
        counters = Counters(**json.loads(file.attrs["progress"]))
        _read_crossings(file, simulation, counters.tick * model.case.time.step)

        model.solvers.restart_counts(counters.solves, counters.iterations, counters.newton)
        cell_steps = counters.steps if counters.cell_steps is None else counters.cell_steps
        simulation.first_tick = counters.first_tick
        simulation.go_on(
            counters.tick, potentials, steps=counters.steps, cell_steps=cell_steps, allowed=counters.allowed
        )
        log.info("resuming from %s", path)

        if is_format_1:
            simulation.recorder.resume(Running())
            return Resumed(counters, stored_case, {}, file["traces"][()] if comm.is_root else None)
        traces = json.loads(file["extent of traces"][()].tobytes())
        simulation.recorder.resume(Running(**traces["running"]))
        return Resumed(counters, stored_case, traces["marks"], None)


def _read_crossings(file: h5py.File, simulation: Simulation, time: float) -> None:
    model = simulation.model
    is_format_1 = file.attrs["format"] == 1
    read = checkpoint_format_1.read_on_sites if is_format_1 else read_on_sites
    rows = checkpoint_format_1.detector_rows(file, model) if is_format_1 else read(file["detector"], model).T
    simulation.crossings.restore(rows)
    for name, history in simulation.crossings.histories.items():
        if (stored := file.get(f"events/{name}")) is None:  # for a `stop` that is new, and has seen nothing yet
            history.latest = time
            continue
        found, recovery = (np.ascontiguousarray(read(stored[key], model).T) for key in ("found", "recovery"))
        history.restore(found, recovery, float(stored["latest"][()]))


def _newest_whole(folder: Path) -> Path:
    for path in checkpoints(folder):
        if is_sealed(path):
            return path
        log.warning("%s is truncated or damaged, and is refused", path)
    raise InputError(f"every checkpoint in {folder} is truncated or damaged")
