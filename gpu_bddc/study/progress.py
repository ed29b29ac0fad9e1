"""How far a run has come: a bar on a terminal, and a line for each tenth in a log, as under mpiexec."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

from ..linalg import Communicator
from ..simulation.parts import Observer

log = logging.getLogger("gpu_bddc")


@contextmanager
def progress_display(end: int, step: float, comm: Communicator) -> Iterator[Observer]:
    console = Console(stderr=True)
    if not (comm.is_root and log.isEnabledFor(logging.INFO)):
        yield _Showing(lambda tick: None)
    elif console.is_terminal:
        with Progress(*Progress.get_default_columns(), TimeElapsedColumn(), console=console) as bar:
            task = bar.add_task("stepping", total=end)
            yield _Showing(lambda tick: bar.update(task, completed=tick))
    else:
        yield _Showing(_Tenths(end, step).show)


class _Showing(Observer):
    def __init__(self, show: Callable[[int], None]) -> None:
        self._show = show

    def observe(self, tick: int, is_due: bool) -> None:
        self._show(tick)


class _Tenths:
    def __init__(self, end: int, step: float) -> None:
        self._end = end
        self._step = step
        self._shown = 0

    def show(self, tick: int) -> None:
        tenths = 10 * tick // self._end
        if tenths > self._shown:
            self._shown = tenths
            log.info("[%-10s] %g of %g ms", "#" * tenths, tick * self._step, self._end * self._step)
