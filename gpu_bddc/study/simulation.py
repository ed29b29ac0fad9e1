"""The time loop."""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from ..errors import Interrupted, NumericalError
from ..linalg import Communicator, Executor, world
from ..memory import peak_memory
from ..physics.model import Model
from ..results.folder import check_folder, checkpoints
from ..results.reader import Results, load_results
from ..results.writer import Output
from .checkpoint import Checkpoints
from .maps import Maps
from .recorder import Recorder, probe_figures
from .startup import CaseLike, opened
from .stepping import Schedule, StepSizes
from .stimuli import Stimuli, first_tick

log = logging.getLogger("gpu_bddc")

_DEFAULT_FRAMES = 20


def run(
    case: CaseLike,
    out: str | Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    executor: str | Executor = "auto",
    threads: int | None = None,
    comm: Communicator | None = None,
) -> Results:
    """Simulate a case and write its results into the folder `out`. Every rank calls this."""
    folder, start, comm = Path(out), time.perf_counter(), comm or world()
    with comm.together():
        check_folder(folder, resume, overwrite)
    with _caught_signals() as signals, opened(case, executor, threads, comm) as model:
        simulation = Simulation(model, folder, resume)
        setup_seconds = time.perf_counter() - start
        simulation.run(signals)
        simulation.finish(setup_seconds, time.perf_counter() - start - setup_seconds)
    return load_results(folder)


class Simulation:
    def __init__(self, model: Model, folder: Path, resume: bool) -> None:
        self._model, self._watch, case, comm = model, model.watch, model.case, model.comm
        self._step, self._end = case.time.step, first_tick(case.time.end, case.time.step)
        self._stimuli, self._maps, self._sizes = Stimuli(model), Maps(model), StepSizes(model)
        with self._watch("solver set-up"):
            self._description = model.solvers.describe(model.prepare(self._step))
        log.info("%(dofs)d unknowns, %(subdomains)d subdomains, %(solver)s", self._description)
        self._recorder = Recorder(model)
        self._checkpoints = Checkpoints(folder, model, self._maps, self._recorder)
        every = self._step * -(-self._end // _DEFAULT_FRAMES) if case.output.every is None else case.output.every
        self._frames, self._saves = Schedule(every, self._step), Schedule(case.output.checkpoint_every, self._step)
        self._tick = self._steps = 0
        with self._watch("output"):
            if resume and comm.broadcast(bool(checkpoints(folder))):
                self._output = Output(folder, model, self._resume())
                return
            if resume:
                log.info("%s has no checkpoint yet, so the run starts at 0 ms", folder)
            self._output = Output(folder, model, None)
            self._recorder.record(0.0, 0)
            if every:
                self._output.save_frame(0.0)

    def _resume(self) -> int:
        progress, counts = self._checkpoints.load(), self._model.solvers.log
        self._tick, self._steps, self._sizes.allowed = progress["tick"], progress["steps"], progress["allowed"]
        counts.solves, counts.iterations, self._model.newton_iterations = (
            progress[k] for k in ("solves", "iterations", "newton")
        )
        return progress["frames"]

    def _save_checkpoint(self) -> Path:
        counts = self._model.solvers.log
        progress = {
            "tick": self._tick,
            "steps": self._steps,
            "allowed": self._sizes.allowed,
            "frames": len(self._output.times),
        }
        progress |= {"solves": counts.solves, "iterations": counts.iterations, "newton": self._model.newton_iterations}
        path = self._checkpoints.save(progress)
        self._save_traces()
        return path

    def _save_traces(self) -> None:
        self._recorder.flush()
        self._output.save_traces(self._recorder.columns, self._recorder.table)

    def run(self, signals: set[int]) -> None:
        comm = self._model.comm
        with _progress_bar(self._end, self._step, comm) as show:
            while self._tick < self._end:
                frame, save = self._frames.after(self._tick), self._saves.after(self._tick)
                self._advance(min(frame, save, self._end, self._stimuli.quiet_until(self._tick)) - self._tick)
                stop, asked = comm.sum_array(np.array([signal.SIGTERM in signals, bool(signals)], float))
                if asked:
                    signals -= {signal.SIGUSR1}
                with self._watch("output"):
                    if self._tick == frame or (self._tick == self._end and self._model.case.output.every is None):
                        self._output.save_frame(self._tick * self._step)
                    if asked or self._tick == save or (self._tick == self._end and save < np.inf):
                        path = self._save_checkpoint()
                if stop:
                    raise Interrupted(
                        f"stopped by SIGTERM at {self._tick * self._step:g} ms; --resume goes on from {path}"
                    )
                show(self._tick)

    def _advance(self, room: float) -> None:
        model, ticks = self._model, self._sizes.choose(room)
        now, step, before = self._tick * self._step, ticks * self._step, model.solvers.log.iterations
        self._stimuli.apply(self._tick)
        try:
            with self._watch("solver set-up"):
                model.prepare(step)
            with self._watch("right-hand sides"):
                model.advance(now, step)
        except NumericalError as error:
            self._save_traces()
            advice = "try a shorter time.step, a higher solver.max_iterations or solver.scaling = 'deluxe'"
            cause = f"{fault}; try a shorter time.step" if (fault := model.membrane.fault()) else f"{error}; {advice}"
            raise NumericalError(f"in the step from {now:g} ms, {cause}") from error
        self._tick, self._steps = self._tick + ticks, self._steps + 1
        with self._watch("probes and maps"):
            self._sizes.observe(ticks)
            self._maps.track(now, step)
            self._recorder.record(self._tick * self._step, model.solvers.log.iterations - before)

    def finish(self, setup_seconds: float, stepping_seconds: float) -> None:
        model, comm, counts = self._model, self._model.comm, self._model.solvers.log
        self._save_traces()
        self._output.save_maps(self._tick * self._step, self._maps.fields())
        columns, probes = dict(zip(self._recorder.columns, self._recorder.table.T)), {}
        for name in model.case.output.probes if comm.is_root else ():
            probes[name] = probe_figures(
                columns["time_ms"], columns[f"{name}.v_mV"], columns[f"{name}.ue_mV"], self._maps.threshold
            )
        summary = {
            "model": model.case.model,
            "executor": model.executor.name,
            "device": str(model.executor),
            "ranks": comm.size,
            **self._description,
            "steps": self._steps,
            "linear_iterations": counts.iterations / max(counts.solves, 1),
            "newton_iterations": model.newton_iterations / max(self._steps, 1),
            "setup_seconds": setup_seconds,
            "stepping_seconds": stepping_seconds,
            "seconds": dict(self._watch.seconds),
            "peak_memory_bytes": comm.max(peak_memory()),
            "activation_threshold_mV": self._maps.threshold,
            "activated_fraction": self._maps.activated_fraction(),
            "probes": probes,
        }
        self._output.finish(summary)


@contextmanager
def _caught_signals() -> Iterator[set[int]]:
    """SIGTERM and SIGUSR1 are noted, and acted on between steps."""
    caught: set[int] = set()
    numbers = (signal.SIGTERM, signal.SIGUSR1) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda number, _: caught.add(number)) for number in numbers}
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def _progress_bar(end: int, step: float, comm: Communicator) -> Iterator[Any]:
    """A bar on a terminal; a line for each tenth in a log, as under mpiexec."""
    console, shown = Console(stderr=True), comm.is_root and log.isEnabledFor(logging.INFO)
    with Progress(
        *Progress.get_default_columns(),
        TimeElapsedColumn(),
        console=console,
        disable=not (shown and console.is_terminal),
    ) as bar:
        task, tenths = bar.add_task("stepping", total=end), [0]

        def show(tick: int) -> None:
            if not bar.disable:
                bar.update(task, completed=tick)
            elif shown and 10 * tick // end > tenths[0]:
                tenths[0] = 10 * tick // end
                log.info("[%-10s] %g of %g ms", "#" * tenths[0], tick * step, end * step)

        yield show
