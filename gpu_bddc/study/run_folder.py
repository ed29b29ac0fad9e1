"""The observers that write a simulation into its folder: frames, traces, saved states and checkpoints."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..results.claim import Claim
from ..results.reader import Results, load_results
from ..results.trace_files import Marks, TraceFiles
from ..results.writer import ResultWriter, Thrift
from ..simulation.clock import Schedule
from ..simulation.maps import beat_maps
from ..simulation.parts import Observer
from ..simulation.simulation import Simulation
from .checkpoint import resume_from_checkpoint, save_checkpoint
from .frames import Frames
from .states import StateWriter
from .summary import summary_of


class _FrameWriter(Observer):
    """With `output.ecg = "solve"` each frame gives a row of the ECG too."""

    def __init__(self, simulation: Simulation, writer: ResultWriter, frames: Frames) -> None:
        self._simulation = simulation
        self._writer = writer
        self._frames = frames
        model = simulation.model
        output = model.case.output
        points = list(output.electrodes.values()) if output.ecg == "solve" else []
        self._electrodes = model.domain.electrode_weights(model.outside, points) if points else None

    def next_due(self, tick: int) -> float:
        return self._frames.after(tick)

    def observe(self, tick: int, is_due: bool) -> None:
        if not is_due:
            return
        simulation = self._simulation
        model = simulation.model
        with model.watch("output"):
            fields = simulation.state.read(simulation.state.variables.saved)
            self._writer.save_frame(simulation.time, fields)
            if self._electrodes is not None:
                readings = model.comm.sum_array(self._electrodes @ fields["ue"].on_host(model.executor))
                self._add_to_ecg([simulation.time], readings[None])

    def recover_ecg(self, folder: Path) -> None:
        """From the frames that a resumed run has kept."""
        if self._electrodes is None:
            return
        model = self._simulation.model
        nodes = model.comm.sum_array(self._electrodes @ model.outside.nodes).astype(np.int64)
        readings = []
        with model.comm.together():
            if model.comm.is_root:
                results = load_results(folder)
                readings = [results.field("ue", frame)[nodes] for frame in range(len(self._writer.times))]
        self._add_to_ecg(self._writer.times, np.array(readings))

    def _add_to_ecg(self, times: list[float], readings: np.ndarray) -> None:
        """(times, electrodes), on the root."""
        comm = self._simulation.model.comm
        with comm.together():
            if comm.is_root:
                self._simulation.recorder.traces.add_ecg(np.array(times), list(readings.T))


class RunFolder(Observer):
    """It starts the folder afresh, or `resumes` from its newest checkpoint. All but `abandon` is collective.

    The root has the `claim` on the folder.
    """

    synchronises = True

    def __init__(
        self,
        simulation: Simulation,
        folder: Path,
        claim: Claim | None = None,
        resumes: bool = False,
        thrift: Thrift | None = None,
    ) -> None:
        self._thrift = thrift
        self._claim = claim
        self.folder = folder = folder.absolute()  # the caller may change its working directory
        self._simulation = simulation
        self._model = simulation.model
        case = simulation.case
        self._checkpoints = Schedule(case.output.checkpoint_every, case.time.step)
        self._last_checkpoint: tuple[tuple[int, int], Path] | None = None

        with self._model.watch("output"):
            self._frame_writer = self._resume() if resumes else self._start()
            self._states = StateWriter(folder, simulation)
            if not resumes:
                self._states.observe(simulation.tick, is_due=simulation.tick == 0)
        simulation.observers += [self._frame_writer, self._states, self]

    def _start(self) -> _FrameWriter:
        self._frames = Frames(self._simulation.case, self._simulation.first_tick)
        frame_writer = self._open(kept_frames=None, marks={})
        frame_writer.observe(self._simulation.tick, is_due=bool(self._frames.period))
        return frame_writer

    def _resume(self) -> _FrameWriter:
        simulation = self._simulation
        counters, earlier_case, marks, rows = resume_from_checkpoint(self.folder, simulation)
        earlier_frames = Frames(earlier_case, counters.first_tick, counters.frame_period)
        self._frames = Frames(simulation.case, counters.first_tick, earlier_frames.period)
        last_came_early = earlier_frames.closes_early_at(counters.tick) and counters.tick < simulation.end

        if simulation.case.output.ecg == "solve":
            marks.pop("ecg", None)
        frame_writer = self._open(counters.frames - last_came_early, marks)
        frame_writer.recover_ecg(self.folder)
        with self._model.comm.together():
            if rows is not None:
                simulation.recorder.traces.add(rows)
        return frame_writer

    def _open(self, kept_frames: int | None, marks: Marks) -> _FrameWriter:
        variables = self._simulation.state.variables
        grids = {name: variables.grid_of(name) for name in variables.saved}
        self._writer = ResultWriter(self.folder, self._model, grids, kept_frames, self._thrift)
        with self._model.comm.together():
            if self._model.comm.is_root:
                self._traces = TraceFiles(self.folder, marks)
                self._simulation.recorder.traces.sink = self._traces
        return _FrameWriter(self._simulation, self._writer, self._frames)

    def require_ours(self) -> None:
        with self._model.comm.together():
            if self._claim and not self._claim.is_held():
                raise InputError(f"{self.folder} has been removed, or another run has taken it over")

    def next_due(self, tick: int) -> float:
        return self._checkpoints.after(tick)

    def observe(self, tick: int, is_due: bool) -> None:
        if is_due:
            self.save_checkpoint()

    def save_checkpoint(self) -> Path:
        simulation = self._simulation
        comm = self._model.comm
        version = simulation.tick, simulation.state.writes
        if self._last_checkpoint and self._last_checkpoint[0] == version:
            return self._last_checkpoint[1]

        simulation.synchronise()
        with self._model.watch("output"):
            simulation.recorder.flush()
            with comm.together():
                marks = self._traces.synced_marks() if comm.is_root else {}
            path = save_checkpoint(self.folder, simulation, len(self._writer.times), self._frames.period, marks)
        self._last_checkpoint = version, path
        return path

    def abandon(self) -> None:
        """After an error, which other ranks may not know of."""
        with suppress(InputError):
            if self._claim and self._claim.is_held():
                self._writer.write_index()

    def finish(self, setup_seconds: float, stepping_seconds: float, figures: dict[str, Any] | None = None) -> Results:
        """`figures` are for the summary."""
        simulation = self._simulation
        self.require_ours()
        if simulation.has_time:
            self.save_maps()
        self._writer.finish(summary_of(simulation, setup_seconds, stepping_seconds) | (figures or {}))

        # The next run may clear the folder as soon as this one lets go.
        with self._model.comm.together():
            results = load_results(self.folder)
            if not results.summary:
                raise InputError(f"{self.folder} has lost its summary.json")
        return results

    def save_maps(self) -> None:
        """With the beats, the crossings and the last checkpoint."""
        simulation = self._simulation
        crossings = simulation.crossings
        maps = simulation.map_maker
        simulation.synchronise()
        if simulation.case.output.checkpoint_every:
            self.save_checkpoint()
        if simulation.has_stopped:  # after the checkpoint, so that a resumed run drops this frame
            is_missing = bool(self._frames.period) and self._writer.times[-1:] != [simulation.time]
            self._frame_writer.observe(simulation.tick, is_due=is_missing)
        simulation.recorder.flush()

        maps.warn_of_missed_threshold(crossings.rows(), crossings.lowest_at_start)
        self._writer.save_maps(simulation.time, maps.of_first_beat(simulation.stepper.rows_of_maps()))
        self._writer.save_purkinje(simulation.purkinje)
        crossings.warn_of_lost_crossings()
        self._writer.save_beats(beat_maps(self._model, *times) for times in crossings.beats())
        self._writer.save_crossings(simulation.time, crossings.listed())
        self._states.warn_of_missed(simulation.tick)
