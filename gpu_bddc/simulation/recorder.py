"""Traces at probes and electrodes. They collect in the executor's memory, and reach the root in batches."""

from typing import NamedTuple

import numpy as np

from ..domain.sites import Nearest
from ..linalg import Executor
from ..linalg.backend import Array
from ..physics.model import Body
from ..physics.state import Variable
from ..physics.stepper import SharpParts, Stepper
from .between import fill_between
from .traces import InMemory, Running, Table, Traces

_BATCH = 512  # steps: one wait for the device and one reduction in so many cost nothing
_NUMBERS_IN_A_BATCH = 1 << 20  # nor do they in fewer steps, if those have this many numbers


def rows_in_a_batch(width: int) -> int:
    return min(_BATCH, 1 + _NUMBERS_IN_A_BATCH // width)


def locate_probes(model: Body) -> dict[str, Nearest]:
    """Each probe's site on the model's `outside`. Refuses one that misses the mesh. Collective."""
    found = {}
    for name, point in model.case.output.probes.items():
        found[name] = model.outside.nearest(point)
        model.domain.require_near(point, found[name].distance, f"the probe {name!r}")
    return found


class _Samples:
    """The entries of one vector at those of some probes that this rank owns, which fill these `columns`."""

    def __init__(self, executor: Executor, vector: Array, probes: list[Nearest], first_column: int, rows: int) -> None:
        self.vector = vector
        self.columns = [first_column + number for number, probe in enumerate(probes) if probe.index is not None]
        self.indices = executor.indices([probe.index for probe in probes if probe.index is not None])
        self.batch = executor.zeros(rows, len(self.columns))


class _CellSamples:
    """Variables of the cells at those of the probes that this rank owns, which fill these `columns`."""

    def __init__(
        self, stepper: Stepper, variables: list[Variable], probes: list[Nearest], first_column: int, rows: int
    ) -> None:
        owned = {number: probe.index for number, probe in enumerate(probes) if probe.index is not None}
        self._variables = variables
        self._reader = stepper.cell_reader(np.array(list(owned.values()), np.int64))
        self.columns = [first_column + k * len(probes) + number for k in range(len(variables)) for number in owned]
        self.batch = stepper.model.executor.zeros(rows, len(self.columns))

    def record(self, time: float, row: int) -> None:
        self.batch[row] = self._reader.read([each.of_cells for each in self._variables], time).ravel()


class _SharpSamples(NamedTuple):
    sample: SharpParts
    batch: Array


class Recorder:
    """It takes a row at each tick that the stepper names, with the `saved` variables of the cells. Collective.

    What a probe cannot measure is NaN. The root's `traces` get the rows.
    """

    def __init__(self, stepper: Stepper, saved: dict[str, Variable]) -> None:
        model = stepper.model
        self._stepper = stepper
        self._model = model
        self._executor = model.executor
        self._comm = model.comm

        output = model.case.output
        of_cells = {name: each for name, each in saved.items() if not each.potential}
        has_ui = "ui" in (output.fields or ())
        self.traces = Traces(output, stepper.tick_length, list(of_cells), has_ui)
        self._batch_rows = rows_in_a_batch(self.traces.width)
        self._capacity = self._batch_rows + stepper.most_ticks  # a batch ends with a whole row
        self._set_up_probes(list(of_cells.values()))

        electrodes = output.electrodes_of_steps
        self._electrodes = model.executor.zeros(self._capacity, len(electrodes))
        self._leads = model.leads(list(electrodes.values())) if electrodes else None

    def _set_up_probes(self, of_cells: list[Variable]) -> None:
        model = self._model
        nodes = list(locate_probes(model).values())
        sites = [model.sites.nearest(point) for point in model.case.output.probes.values()]
        count = len(sites)
        self._sites = sites
        self._in_bath = np.array([site.distance > node.distance for site, node in zip(sites, nodes)], bool)
        lacks_ue = np.full(count, model.ue is None)
        self._unmeasured = 2 + np.flatnonzero(np.concatenate([lacks_ue, np.tile(self._in_bath, 1 + len(of_cells))]))

        of_ue = _Samples(self._executor, model.ue, nodes, 2, self._capacity)
        of_v = _Samples(self._executor, model.membrane.v, sites, 2 + count, self._capacity)
        self._samples = [each for each in (of_ue, of_v) if each.vector is not None and each.columns]
        self._of_cells = None
        if of_cells and count:
            self._of_cells = _CellSamples(self._stepper, of_cells, sites, 2 + 2 * count, self._capacity)

        with model.watch("solver set-up"):
            width = 2 * count + len(model.case.output.electrodes_of_steps)
            sample = self._stepper.sharp_parts(*([each.index for each in both] for both in (nodes, sites)))
        self._sharp = _SharpSamples(sample, self._executor.zeros(self._capacity, width)) if sample and width else None

    def begin(self) -> None:
        """With no rows but that of this tick."""
        self.traces.sink = InMemory()
        self.resume(Running())
        self.record()

    def resume(self, running: Running) -> None:
        """After the row of this tick."""
        if self._leads:
            self._leads.complete(self._electrodes)  # rows from before a reset would otherwise come in later
        self.traces.running = running
        self._pending: list[tuple[float, int]] = []
        self._between: list[int] = []  # which of the pending rows are not whole
        self._last_sharp = np.zeros((1, self.traces.width))
        self._iterations = self._model.solvers.log.iterations

    def record_between(self, tick: int) -> None:
        """A row that `fill_between` will make. It is this rank's alone."""
        self._between.append(len(self._pending))
        self._append(tick, 0, reads_cells=self._of_cells is not None and bool(self._sharp) and self.traces.keeps(tick))

    def _append(self, tick: int, iterations: int, reads_cells: bool) -> None:
        time = tick * self._stepper.tick_length
        if self._sharp is not None:
            self._sharp.sample(time, self._sharp.batch[len(self._pending)])
        if self._of_cells is not None and reads_cells:
            self._of_cells.record(time, len(self._pending))
        self._pending.append((time, iterations))

    def record(self) -> None:
        """A whole row, from the model's vectors."""
        kernels = self._executor.kernels
        row = len(self._pending)
        for samples in self._samples:
            kernels.gather(samples.vector, samples.indices, samples.batch[row])
        if self._leads:
            self._leads.record(self._electrodes, row)

        iterations = self._model.solvers.log.iterations
        self._append(self._stepper.tick, iterations - self._iterations, reads_cells=True)
        self._iterations = iterations
        if len(self._pending) >= self._batch_rows:
            self.flush()

    def flush(self) -> None:
        """Up to the last whole row."""
        count = len(self._pending)
        between = list(self._between)
        while between[-1:] == [count - 1]:
            count = between.pop()
        if not count:
            return

        rows = np.zeros((count, self.traces.width))
        for samples in filter(None, [*self._samples, self._of_cells]):
            rows[:, samples.columns] = self._executor.to_host(samples.batch[:count])
        if self._leads:
            self._leads.complete(self._electrodes)
            rows[:, -self._electrodes.shape[1] :] = self._executor.to_host(self._electrodes[:count])
        rows = self._comm.sum_array(rows) + 0.0  # -0 becomes 0
        rows[:, self._unmeasured] = np.nan
        rows[:, :2] = self._pending[:count]
        sharp = self._sharp_parts(rows)

        self._keep_rows_from(count)
        with self._comm.together():
            if self._comm.is_root:
                self.traces.add(self._filled(rows, sharp, between) if between else rows)
                self._last_sharp = sharp[-1:]

    def _keep_rows_from(self, first: int) -> None:
        """Those of an open macro step."""
        self._pending = self._pending[first:]
        self._between = list(range(len(self._pending)))
        for samples in filter(None, [self._sharp, self._of_cells]) if self._pending else ():
            samples.batch[: len(self._pending)] = samples.batch[first : first + len(self._pending)].copy()

    def _sharp_parts(self, rows: np.ndarray) -> np.ndarray:
        """Where v is known at every tick, the cells' variables are known in full."""
        sharp = np.zeros_like(rows)
        if self._sharp is not None:
            of_potentials = self._comm.sum_array(self._executor.to_host(self._sharp.batch[: len(rows)]))
            of_cells = slice(2 + 2 * len(self._sites), self.traces.width - self._electrodes.shape[1])
            sharp[:, 2 : of_cells.start], sharp[:, of_cells.stop :] = np.split(of_potentials, [of_cells.start - 2], 1)
            sharp[:, of_cells] = rows[:, of_cells]
        return sharp

    def _filled(self, rows: np.ndarray, sharp: np.ndarray, between: list[int]) -> np.ndarray:
        """The last row of the batch before comes first, for the lines that start there."""
        before = np.reshape(self.traces.running.last_row, (-1, self.traces.width))
        rows = np.vstack([before, rows])
        sharp = np.vstack([self._last_sharp[: len(before)], sharp])
        is_whole = np.ones(len(rows), bool)
        is_whole[len(before) :][between] = False
        fill_between(rows[:, 0], rows[:, 2:], sharp[:, 2:], is_whole)
        return rows[len(before) :]

    def table(self, name: str) -> Table:
        """All its rows so far, on every rank."""
        self.flush()
        with self._comm.together():
            table = self.traces.sink.read(name) if self._comm.is_root else None
        return self._comm.broadcast(table)

    def probe_figures(self, activation: np.ndarray) -> dict[str, dict[str, float | None]]:
        """On the root, with the probes' times from these (sites,)."""
        self.flush()
        own = [0.0 if site.index is None else activation[site.index] for site in self._sites]
        of_probes = np.where(self._in_bath, np.nan, self._comm.sum_array(np.array(own)))
        return self.traces.probe_figures(of_probes) if self._comm.is_root else {}
