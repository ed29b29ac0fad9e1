"""One set-up, in which the cases of a family take turns. All is collective."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from ..case.schema import Case
from ..linalg import Communicator, Executor
from ..physics.family import Family
from ..results.reader import Results
from ..results.writer import Thrift
from ..simulation.calcium import CalciumWatch
from ..simulation.simulation import Simulation
from .eikonal import Eikonal
from .eikonal_run import write_solution
from .footprint import Footprint
from .relatives import in_family_of
from .run_folder import RunFolder
from .startup import one_blas_thread, problem_of
from .states import StartingState

log = logging.getLogger("gpu_bddc")

# Of the greatest dv/dt, within which cells can take the first case's front. Either costs under 0.5% of the speed.
_ALIKE_FOR_THICKENING = 0.04
_ALIKE_FOR_SPEEDS = 0.005


class Runner:
    """It is set up for the first of the `cases`. `takes` says which of them it can run."""

    def __init__(self, cases: Sequence[Case], executor: Executor, comm: Communicator, lender: Any = None) -> None:
        began = time.perf_counter()
        self._first = first = cases[0]
        self._thrift = Thrift()
        self.takes = [True] * len(cases)
        family = Family(cases, lender)
        with one_blas_thread():
            if first.model == "eikonal":
                self._eikonal = Eikonal(first, executor=executor, comm=comm, _family=family)
                self.model: Any = self._eikonal.model
            else:
                longest = first.time.model_copy(update={"end": max(each.time.end for each in cases)})
                problem = problem_of(first.model_copy(update={"time": longest}), executor, None, comm, family=family)
                self.model = problem.model
                Footprint(self.model).require_memory()
                self._simulation = Simulation(problem)
                self.model.expected_speed_error  # noqa: B018  (which warns)
                if len(cases) > 1 and (tolerance := _tolerance_of_upstrokes(self.model.case)):
                    self.takes = [True, *self.model.cells.upstrokes_are_alike(tolerance)[1:]]
        self._setup_seconds = time.perf_counter() - began

    def run(self, case: Case, folder: Path) -> Results:
        """The folder is cleared. The summary of the first run has the time of the set-up."""
        model = self.model
        began = time.perf_counter() - self._setup_seconds
        if not self._setup_seconds:
            model.watch.seconds.clear()
        self._setup_seconds = 0.0
        own = in_family_of(case, model.case)
        with one_blas_thread():
            if case.model == "eikonal":
                model.case = own
                return write_solution(self._eikonal, folder, began, self._thrift)

            simulation = self._simulation
            simulation.become(own, partial(StartingState, case.start.state, model) if case.start else None)
            output = RunFolder(simulation, folder, thrift=self._thrift)
            calcium = CalciumWatch(simulation)
            simulation.observers.append(calcium)
            ready = time.perf_counter()
            try:
                simulation.advance()
            except BaseException:
                output.abandon()
                raise
            figures: dict[str, Any] = {
                "calcium_amplitude": calcium.amplitude(),
                "calcium_since_ms": float(calcium.since),
            }
            if (case.tissue, case.region, case.drug) != (self._first.tissue, self._first.region, self._first.drug):
                figures["expected_speed_error"] = None
            return output.finish(ready - began, time.perf_counter() - ready, figures)


def _tolerance_of_upstrokes(case: Case) -> float | None:
    if case.has_eikonal_fronts:
        return _ALIKE_FOR_THICKENING if case.tissue.velocity else _ALIKE_FOR_SPEEDS
    return _ALIKE_FOR_THICKENING if case.tissue.front == "thickened" else None


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Nothing is logged meanwhile. The list gets each warning once."""
    found: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and record.getMessage() not in found:
            found.append(record.getMessage())
        return False

    level = log.level
    log.setLevel(logging.WARNING)
    log.filters.insert(0, keep)
    try:
        yield found
    finally:
        log.removeFilter(keep)
        log.setLevel(level)
