"""A macro step of EMI's `multirate` is one of three kinds.

1. All cells take the plain scheme's ticks, with a solve after one or a few of them.
2. All cells take a long step.
3. The cells in a window around the fronts do the first, many times, while all others do the second.
"""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_bddc.ionic.lagging_cells import LaggingCellReader
from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.crossings import Detector
from gpu_bddc.linalg.indexing import even_part
from gpu_bddc.physics.amplifier import Amplifier
from gpu_bddc.physics.stepper import Forcing, Limits, SharpParts, Stepper, skipped_work
from gpu_bddc.substructure import SubdomainMatrix

from ..tissue import CellTissue
from .diffusion import Rules
from .lengths import Lengths, Step
from .long_steps import LongSteps, take_ticks
from .readings import Readings
from .whole import WholeDiffusion
from .window import FrontWindow
from .window_planner import WindowPlanner

log = logging.getLogger("gpu_bddc")

_FEWEST_AROUND_A_WINDOW = 4  # ticks, and the most by which that step grows


class Multirate(Stepper):
    @staticmethod
    def main_matrix(tissue: CellTissue, step: float) -> SubdomainMatrix:
        return tissue.matrix(step)

    def __init__(self, tissue: CellTissue) -> None:
        super().__init__(tissue)
        case, membrane = tissue.case, tissue.membrane
        self._tissue = tissue
        self._kernels = tissue.executor.kernels
        self._interface = tissue.interface
        self._amplifier = Amplifier(tissue)

        solver = case.solver
        accuracies = membrane.accuracy, membrane.millivolt
        projects = solver.guess == "projection"
        rules = Rules(case.time.step, *accuracies, membrane.rest, projects, solver.max_iterations, tissue.solvers.log)
        self._lengths = Lengths(case.time, *accuracies)
        self._long_steps = LongSteps(membrane, case.time.step)
        self._whole = WholeDiffusion(tissue, rules)
        self._readings = Readings(tissue, self._long_steps, self._whole)
        self._planner = WindowPlanner(tissue, self._whole, self._lengths, self._readings, rules)
        self._guess = self._interface.space.zeros()
        self._as_graph = self._kernels.graph_cache()
        self._is_running = False

    def describe(self) -> dict[str, Any]:
        return self._tissue.solvers.describe(self._interface.solver)

    def begin(self, *arguments: Any, **counts: Any) -> None:
        super().begin(*arguments, **counts)
        self._amplifier.forget()
        self._stop()

    def _stop(self) -> None:
        """The next step starts from the potentials and the states alone, as it does after a checkpoint."""
        self._is_running = False
        self._long_steps.restart()
        self._whole.forget_solutions()
        self._planner.forget()
        self._readings.reach(self.time)

    def advance(self, limits: Limits, forcing: Forcing, between: Callable[[int], None]) -> None:
        room = min(*limits, forcing.next_change) - self.tick
        has_new_load = forcing.has_new_extracellular
        with self._amplifier.holding(forcing.clamp):
            if has_new_load or forcing.clamp or not self._is_running:
                self._start(forcing)
                self._step_all(Step(1, False), forcing, between, has_new_load)
            else:
                self._choose_and_step(room, forcing, between)
        self._is_running = not forcing.clamp  # whose holding current is in the residual
        if forcing.clamp:
            self._track(self._detectors, self._tissue.membrane, self.tick - 1, 1, forcing)

    def _start(self, forcing: Forcing) -> None:
        self._long_steps.catch_up(self._whole.at_sites, self.time)
        self._whole.start_from_potentials()
        self._planner.forget()

    def _choose_and_step(self, room: float, forcing: Forcing, between: Callable[[int], None]) -> None:
        lengths = self._lengths
        last_ticks = self._whole.last_ticks
        with self._tissue.watch("probes and maps"):
            if forcing.changed_sites is not None:
                self._planner.heat_up(forcing.changed_sites)
            largest = self._whole.largest()

        around = even_part(room, min(lengths.around, _FEWEST_AROUND_A_WINDOW * last_ticks))
        window = None
        if lengths.is_hot(*largest) and around >= _FEWEST_AROUND_A_WINDOW:
            with self._tissue.watch("windows"):
                window = self._planner.window_at(self.tick)
        if window:
            self._step_around(window, around, forcing, between)
        else:
            self._planner.drop_window()
            of_states = self._tissue.comm.max(self._long_steps.states_indicator())
            self._step_all(lengths.step(*largest, last_ticks, room, of_states), forcing, between)

    def _step_all(self, step: Step, forcing: Forcing, between: Callable[[int], None], is_new: bool = False) -> None:
        membrane = self._tissue.membrane
        rows = self._whole.at_sites
        with self._tissue.watch("membrane"):
            if step.is_long:
                self._long_steps.take(rows, self.time, step.ticks * self.tick_length)
            else:
                self._long_steps.catch_up(rows, self.time)
                take_ticks(membrane, rows, self.tick, step.ticks, self.tick_length)
        if forcing.clamp:  # which has set v, but not the potentials
            self._kernels.axpby(-1.0, rows["v"], 1.0, rows["ionic"])
            self._kernels.axpby(1.0, membrane.v, 1.0, rows["ionic"])

        first = self.tick
        self._end_step(step, None, forcing, is_new)
        self._cell_steps += 1 if step.is_long else step.ticks
        self._readings.reach(self.time)
        for tick in range(first + 1, self.tick):
            between(tick)

    def _end_step(self, step: Step, guess: Array | None, forcing: Forcing, has_new_load: bool = False) -> None:
        """The whole diffusion."""
        with self._tissue.watch("main solve"):
            self._whole.step(step.ticks, guess, has_new_load)
        self._kernels.axpby(1.0, self._whole.change, 1.0, self._interface.u)
        self._as_graph("publish", self._interface.publish)
        if not forcing.clamp:
            self._track(self._detectors, self._tissue.membrane, self.tick, step.ticks, forcing)
        self.tick += step.ticks
        self.steps += 1

    def _track(self, detectors: list[Detector], cells: Membrane, first: int, ticks: int, forcing: Forcing) -> None:
        time, step = first * self.tick_length, ticks * self.tick_length
        with self._tissue.watch("probes and maps"):
            for detector in detectors:
                self._kernels.track_crossings(cells.v, time, step, *detector.arguments(step, forcing.is_on))

    def _step_around(self, window: FrontWindow, ticks: int, forcing: Forcing, between: Callable[[int], None]) -> None:
        watch = self._tissue.watch
        whole = self._whole
        end = self.tick + ticks
        with watch("membrane"):
            self._long_steps.take(whole.at_sites, self.time, ticks * self.tick_length, window.is_outside)
        with watch("windows"):
            window.open(whole, self._detectors)
        self._readings.open(window, end * self.tick_length)
        self._step_window(window, end, forcing, between)

        with watch("windows"):
            window.hand_over(whole, ticks, self._guess)
            if self._interface.load:
                self._kernels.multiply(self._interface.load.is_free, self._guess, self._guess)
        self._end_step(Step(ticks, True), self._guess, forcing)
        with watch("windows"):
            window.close(whole, self._detectors)
        self._cell_steps += 1 + window.share * (ticks - 1)
        self._readings.reach(self.time)

    def _step_window(self, window: FrontWindow, end: int, forcing: Forcing, between: Callable[[int], None]) -> None:
        watch = self._tissue.watch
        tick, ticks = self.tick, window.ticks_before
        while tick < end:
            ticks, _ = self._lengths.step(*window.diffusion.largest(), ticks, end - tick, None)
            with watch("membrane"):
                take_ticks(window.cells, window.diffusion.at_sites, tick, ticks, self.tick_length)
            with watch("main solve"):
                window.diffuse(ticks)
            self._track(window.detectors, window.cells, tick, ticks, forcing)
            with watch("probes and maps"):
                self._readings.follow(tick * self.tick_length, (tick + ticks) * self.tick_length)
                for passed in range(tick + 1, min(tick + ticks + 1, end)):
                    between(passed)
            tick += ticks
            self.steps += 1

    def restore(self, potentials: np.ndarray) -> None:
        self._interface.restore(potentials)
        self._stop()

    def synchronise(self) -> None:
        self._long_steps.catch_up(self._whole.at_sites, self.time)
        self._stop()

    def collect_crossings(self) -> None:
        """They are in the rows already."""

    def cell_reader(self, sites: np.ndarray) -> LaggingCellReader:
        return LaggingCellReader(self._tissue.membrane, sites, self._readings)

    def sharp_parts(self, nodes: list[int | None], sites: list[int | None]) -> SharpParts:
        return self._readings.of_probes(nodes, sites)

    def fault(self) -> tuple[int, str] | None:
        self._readings.update_states()
        return super().fault()

    def savings(self, ticks: int) -> dict[str, Any]:
        return skipped_work(self, ticks)
