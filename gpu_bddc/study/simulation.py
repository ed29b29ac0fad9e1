"""The public Simulation, which reads its case and may write a folder, and `run`, which takes one to its end."""

import logging
import time
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from ..case.schema import Case
from ..domain.array_mesh import Mesh
from ..errors import InputError
from ..linalg import Communicator, Executor, world
from ..memory import return_free_memory
from ..physics.scheme import Problem
from ..results.claim import Claim
from ..results.folder import check_folder, checkpoints, saved_case, spare_checkpoint
from ..results.reader import Results
from ..simulation import simulation as in_memory
from .eikonal import Eikonal
from .eikonal_run import write_solution
from .footprint import Footprint
from .identity import same_study
from .progress import progress_display
from .protocol import run_protocol
from .run_folder import RunFolder
from .signals import CheckpointOnSignals, Signals
from .startup import CaseLike, loaded, one_blas_thread, problem_of
from .states import StartingState
from .study_folder import claimed

log = logging.getLogger("gpu_bddc")


class Simulation(in_memory.Simulation):
    """A case that is set up, and that its caller advances, reads and changes. docs/python.md has examples.

    `mesh` takes the place of the case's own. With `out` it writes that folder as `run` does, and `close` or the end of
    a `with` block adds the maps and the summary. Under MPI, all ranks make the same calls and read the same properties.
    """

    def __init__(
        self,
        case: CaseLike,
        mesh: Mesh | None = None,
        out: str | Path | None = None,
        *,
        resume: bool = False,
        overwrite: bool = False,
        executor: str | Executor = "auto",
        threads: int | None = None,
        comm: Communicator | None = None,
    ) -> None:
        began = time.perf_counter()
        comm = comm or world()
        case = loaded(case, comm, mesh)
        if resume and out is None:
            raise InputError("resume needs the folder `out`")
        self._is_closed = False
        self._claim: Claim | None = None
        self._results: Results | None = None
        try:
            with comm.together():
                if out is not None and comm.is_root:
                    self._claim = Claim(Path(out))
            self._has_resumed = out is not None and _is_to_be_resumed(Path(out), case, resume, overwrite, comm)
            with one_blas_thread():
                self._set_up(problem_of(case, executor, threads, comm), None if out is None else Path(out), resume)
        except BaseException:
            self._release()
            raise
        return_free_memory()
        self._setup_seconds = time.perf_counter() - began
        self._stepping_seconds = 0.0

    def _set_up(self, problem: Problem, folder: Path | None, resume: bool) -> None:
        case = problem.model.case
        start = StartingState(case.start.state, problem.model) if case.start and not self._has_resumed else None
        footprint = Footprint(problem.model, start.tick if start else 0)
        footprint.require_memory()
        if folder and not self._has_resumed:
            footprint.warn_of_disk(folder)

        super().__init__(problem, start)
        log.info("%(dofs)d unknowns, %(subdomains)d subdomains, %(solver)s", self.description)
        self.expected_speed_error = self.model.expected_speed_error
        if self.has_time and not case.time.is_multirate:
            log.info("time.scheme = 'multirate' skips the work that buys no accuracy, and would likely finish sooner")
        if resume and not self._has_resumed and self.has_time:
            log.info("%s has no checkpoint yet, so the run starts at %g ms", folder, self.time)
        if folder and start:
            start.path = _spared(start.path, folder, self.model.comm)
        self.output = None if folder is None else RunFolder(self, folder, self._claim, self._has_resumed)
        if self._has_resumed:
            self._stop_if_quiet()
            if self.tick > self.end:
                log.warning("the checkpoint is at %g ms, after time.end, and the results go that far", self.time)

    def _release(self) -> None:
        if self._claim:
            self._claim.release()

    def advance(self, duration: float | None = None) -> None:
        began = time.perf_counter()
        with one_blas_thread():
            super().advance(duration)
        if self.output:
            self.recorder.flush()
        self._stepping_seconds += time.perf_counter() - began

    def reset(self) -> None:
        """Back to the start, with the case's own parameters. The set-up is kept, and `out` starts afresh."""
        self._require_open()
        if self._has_resumed:
            raise InputError("a simulation that was resumed cannot be reset, which would discard the earlier run")
        super().reset()
        self._stepping_seconds = 0.0
        if self.output:
            self.observers.clear()
            self.output = RunFolder(self, self.output.folder, self._claim)

    def _require_open(self) -> None:
        if self._is_closed:
            raise InputError("this simulation is closed, and can only be read")
        if self.output:
            self.output.require_ours()

    def _require_sound(self) -> None:
        self._require_open()
        super()._require_sound()

    def close(self) -> None:
        """Finish the folder, if there is one. The variables and the maps can still be read."""
        if self._failure:
            self._abandon()
        try:
            if self.output:
                with one_blas_thread():
                    self._results = self.output.finish(self._setup_seconds, self._stepping_seconds)
        finally:
            self._let_go()

    def _abandon(self) -> None:
        if self.output:
            self.output.abandon()
        self._let_go()

    def _let_go(self) -> None:
        """The observers refer back to it, which would keep its memory until Python next collects cycles."""
        self._is_closed = True
        self.output = None
        self.observers.clear()
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        """After an exception there is no summary. Nor are there maps on several ranks, of which some may not know."""
        if error is None:
            self.close()
            return
        is_sound = self.has_time and not self._failure
        if self.output and is_sound and self.model.comm.size == 1:
            with suppress(InputError), one_blas_thread():
                self.output.require_ours()
                self.output.save_maps()
        self._abandon()


def _is_to_be_resumed(folder: Path, case: Case, resume: bool, overwrite: bool, comm: Communicator) -> bool:
    """Refuses a folder that the run must not write. One without a checkpoint starts again, if it is this case's."""
    has_checkpoint = False
    with comm.together():
        if comm.is_root:
            check_folder(folder, case, resume, overwrite)
            has_checkpoint = bool(checkpoints(folder))
            earlier = saved_case(folder) if resume and not overwrite and not has_checkpoint else None
            if earlier is not None and not same_study(case, earlier):
                raise InputError(f"{folder} holds a run of another case: choose another --out, or add --overwrite")
    return resume and comm.broadcast(has_checkpoint) and case.model != "laplace"


def _spared(start: Path, folder: Path, comm: Communicator) -> Path:
    """Where the starting state lies once the folder is cleared. `reset` reads it again."""
    moved = None
    with comm.together():
        if comm.is_root and (moved := spare_checkpoint(folder, start)):
            log.warning("start.state is a checkpoint of the run that is overwritten, and is kept as %s", moved)
    return comm.broadcast(moved) or start


def _run_eikonal(
    case: Case,
    folder: Path,
    resume: bool,
    overwrite: bool,
    executor: str | Executor,
    threads: int | None,
    comm: Communicator,
) -> Results:
    """It has no checkpoints, so a resumption starts again."""
    began = time.perf_counter()
    with claimed(folder, comm), one_blas_thread():
        _is_to_be_resumed(folder, case, resume, overwrite, comm)
        return write_solution(Eikonal(case, executor=executor, threads=threads, comm=comm), folder, began)


def run(
    case: CaseLike,
    out: str | Path,
    *,
    resume: bool = False,
    overwrite: bool = False,
    executor: str | Executor = "auto",
    threads: int | None = None,
    comm: Communicator | None = None,
    mesh: Mesh | None = None,
) -> Any:
    """Simulate a case into the folder `out`. Gives its Results, or the Study of a [protocol]. Every rank calls this."""
    comm = comm or world()
    case = loaded(case, comm, mesh)
    if case.protocol:
        return run_protocol(case, Path(out), resume, overwrite, executor, threads, comm)
    if case.model == "eikonal":
        return _run_eikonal(case, Path(out), resume, overwrite, executor, threads, comm)
    with (
        Signals().listening() as signals,
        Simulation(
            case, None, Path(out), resume=resume, overwrite=overwrite, executor=executor, threads=threads, comm=comm
        ) as simulation,
    ):
        assert simulation.output is not None
        if simulation.has_time:
            with progress_display(simulation.end, simulation.case.time.step, simulation.model.comm) as progress:
                simulation.observers += [CheckpointOnSignals(signals, simulation, simulation.output), progress]
                simulation.advance()
    assert simulation._results is not None
    simulation._results.folder = Path(out)  # as it was named
    return simulation._results
