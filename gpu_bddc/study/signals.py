"""SIGTERM and SIGUSR1 are noted when they come, and acted on between steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import Interrupted
from ..linalg import Communicator
from ..simulation.parts import Observer
from ..simulation.simulation import Simulation
from .run_folder import RunFolder


class Signals:
    def __init__(self) -> None:
        self._caught: set[int] = set()

    @contextmanager
    def listening(self) -> Iterator["Signals"]:
        """Python lets only its main thread listen."""
        on_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGUSR1) if on_main_thread else ()
        previous = {number: signal.signal(number, lambda caught, _: self._caught.add(caught)) for number in numbers}
        try:
            yield self
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def poll(self, comm: Communicator) -> tuple[bool, bool]:
        """Whether any rank was told to save a checkpoint, and whether to stop then. Collective."""
        stop, save = comm.sum_array(np.array([signal.SIGTERM in self._caught, bool(self._caught)], float))
        if save:
            self._caught.discard(signal.SIGUSR1)
        return bool(save), bool(stop)


class CheckpointOnSignals(Observer):
    def __init__(self, signals: Signals, simulation: Simulation, output: RunFolder) -> None:
        self._signals = signals
        self._simulation = simulation
        self._output = output

    def observe(self, tick: int, is_due: bool) -> None:
        simulation = self._simulation
        if not simulation.stepper.all_steps_have_ended():
            return
        told_to_save, told_to_stop = self._signals.poll(simulation.model.comm)
        if told_to_save:
            path = self._output.save_checkpoint()
        if told_to_stop:
            raise Interrupted(f"stopped by SIGTERM at {simulation.time:g} ms; --resume goes on from {path}")
