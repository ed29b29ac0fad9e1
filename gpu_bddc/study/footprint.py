"""Estimates of the memory and the disk that a run needs, from its model before the solver's set-up. Collective."""

import logging
import shutil
from pathlib import Path

from ..memory import memory_of_run, require_memory
from ..physics.model import Model
from ..physics.state import Variables
from ..physics.strengths import strength_of
from ..simulation.clock import first_tick
from ..simulation.recorder import rows_in_a_batch
from ..simulation.waveforms import staircase
from .frames import Frames

log = logging.getLogger("gpu_bddc")

_COPIES_OF_A_BATCH = 28  # as the root adds it up, fills it in and prints it
_BYTES_PER_POINT_OF_A_TRACE = 1500  # its name and its place, in the case and in its copies as text
_BYTES_PER_FRAME_IN_THE_INDEX = 3000  # for each field, while the XDMF file is written
_BYTES_PER_NUMBER_IN_CSV = 15  # ten digits, and mostly a sign, a point and some zeros
_BYTES_PER_CHANGE = 125  # of a stimulus's level, while the timetable is sorted
_SAMPLED_STIMULI = 30
_BYTES_PER_FILE = 4096
_BYTES_PER_STATE_FILE = 24_000  # its HDF5 structure and its case
_BYTES_PER_STIMULUS = 600  # in case.json
_BYTES_PER_ELEMENT = 60  # its nodes, its tag, and its part of the visible surface
_ROWS_BESIDE_THE_STATES = 16  # of a checkpoint: the points, the potentials and the detector
_SHORTEST_CYCLE = 100  # ms: pulses that come faster do not each start a beat
_WORTH_A_REFUSAL = 0.1  # of the mesh's memory, whose own estimate is no better


class Footprint:
    def __init__(self, model: Model, first: int = 0) -> None:
        """Of a run from the tick `first`."""
        case = model.case
        output = case.output
        variables = Variables(model)
        self._model = model
        self._sites = model.surface.size
        self._ticks = max(first_tick(case.time.end, case.time.step) - first, 0)

        period = Frames(case, first).period
        self.frames = 1 + int(self._ticks * case.time.step / max(period, case.time.step) + 1e-9) if period else 0
        self._fields = len(variables.saved)
        self._values_of_a_frame = sum(model.size_of_grid(variables.grid_of(name)) for name in variables.saved)
        of_a_probe = len({"v", "ue", *variables.saved})
        self._columns = 2 + of_a_probe * len(output.probes) + len(output.electrodes) + len(output.lead_table)

        # Each time at which a pulse begins is taken to start one beat.
        starts = {
            start + number * (each.period or 0)
            for each in case.stimulus
            for start, pulses in zip(each.start, each.pulses_until(case.time.end))
            for number in range(pulses)
        }
        beats = max(min(len(starts), int(case.time.end / _SHORTEST_CYCLE) + 1), 1)
        self._beats = beats * output.beats
        self._listed_times = 2 * beats * bool(output.beats or case.stop)
        self._listed_times += sum(1 if each.first_only else beats for each in output.crossings.values())

        self._of_mesh = memory_of_run(
            model.domain.node_count, model.domain.element_count, model.bytes_per_node, model.comm.size
        )
        self._of_leads = 8.0 * model.values_of_leads(len(output.electrodes_of_steps))
        self._of_stimuli = _memory_of_stimuli(model)

    @property
    def _of_output(self) -> float:
        case = self._model.case
        points = len(case.output.probes) + len(case.output.electrodes)
        batch = 8 * self._columns * min(rows_in_a_batch(self._columns) + case.time.most_ticks, self._ticks + 1)
        return (
            self._of_leads
            + self._of_stimuli
            + batch * (_COPIES_OF_A_BATCH + 3 * (self._model.comm.size - 1))
            + points * _BYTES_PER_POINT_OF_A_TRACE * self._model.comm.size
            + 16 * self._values_of_a_frame
            + self.frames * self._fields * _BYTES_PER_FRAME_IN_THE_INDEX
            + 16 * self._listed_times * self._sites
        )

    @property
    def memory(self) -> float:
        """The peak in bytes, of all ranks together."""
        return self._of_mesh + self._of_output

    @property
    def disk(self) -> float:
        """In bytes, if the run reaches `time.end`."""
        model = self._model
        output = model.case.output
        step = model.case.time.step
        rows = 1 + self._ticks * step / max(output.traces_every or step, step)
        frame = (8 + 4 * output.igb) * self._values_of_a_frame + _BYTES_PER_FILE
        frame += 4 * self._sites * len(output.igb_files)
        state = 8 * (self._sites * (model.membrane.state_count + _ROWS_BESIDE_THE_STATES) + self._values_of_a_frame)
        checkpoints = 3 * bool(output.checkpoint_every)  # two, and the one that is being written
        return (
            self.frames * frame
            + rows * self._columns * _BYTES_PER_NUMBER_IN_CSV
            + (checkpoints + len(output.states)) * (state + _BYTES_PER_STATE_FILE)
            + (1 + checkpoints + len(output.states)) * len(model.case.stimulus) * _BYTES_PER_STIMULUS
            + 8 * self._sites * (4 * (1 + self._beats) + (1 + checkpoints) * self._listed_times)
            + 24 * model.domain.node_count
            + _BYTES_PER_ELEMENT * model.domain.element_count
        )

    def require_memory(self) -> None:
        """Where the mesh fits, but not with its output. A mesh that is too large has been refused before."""
        comm = self._model.comm
        if self._of_output < _WORTH_A_REFUSAL * self._of_mesh:
            return
        share = self._of_output / self.memory
        what = f"this run, of whose memory the stimuli, electrodes, traces and maps take {share:.0%},"
        remedy = "use fewer stimuli, electrodes, probes or frames, output.ecg = 'solve' for lead fields, or more nodes"
        with comm.together():
            require_memory(self.memory * comm.node_size / comm.size, what, remedy, comm.node_size)

    def warn_of_disk(self, folder: Path) -> None:
        if self._model.comm.is_root and self.disk > (free := free_disk(folder)):
            message = "the results need about %.3g GB, and %s has %.3g GB free: see output.every and traces_every"
            log.warning(message, self.disk / 1e9, folder, free / 1e9)


def _memory_of_stimuli(model: Model) -> float:
    """From an even sample of them. Each keeps its sites with their strengths, and on every rank its timetable."""
    case = model.case
    numbers = range(0, len(case.stimulus), len(case.stimulus) // _SAMPLED_STIMULI + 1)
    sites = changes = 0
    for number in numbers:
        stimulus = case.stimulus[number]
        sites += len(strength_of(model, number).indices)
        with model.comm.together():
            stairs = len(staircase(stimulus, case.time.step, case.time.end).times)
        changes += stairs * sum(stimulus.pulses_until(case.time.end))
    of_sample = model.comm.sum(16 * sites + _BYTES_PER_CHANGE * changes)
    return of_sample * len(case.stimulus) / max(len(numbers), 1)


def free_disk(folder: Path) -> int:
    """A quota may leave less."""
    return shutil.disk_usage(folder).free
