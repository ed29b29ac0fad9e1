"""A macro step of EMI's `multirate` is one of three kinds.

1. All cells take the plain scheme's ticks, with a solve after one or a few of them.
2. All cells take long steps, with a solve after one or a few of them.
3. The cells in a window around the fronts do the first, many times, while all others take one long step.
"""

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
from .diffusion import Diffusion, Largest, Rules
from .lengths import FEWEST_IN_A_LONG_STEP, Lengths, Step
from .long_steps import LongSteps, Rows, take_ticks
from .readings import Readings
from .whole import WholeDiffusion
from .window import FrontWindow
from .window_planner import WindowPlanner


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
        self._lengths = Lengths(case.time, *accuracies)
        projects = solver.guess == "projection"
        rules = Rules(
            case.time.step,
            *accuracies,
            membrane.rest,
            self._lengths.memory,
            projects,
            solver.max_iterations,
            tissue.solvers.log,
        )
        self.most_ticks = self._lengths.most_between_solves
        self._long_steps = LongSteps(membrane, case.time.step)
        self._whole = WholeDiffusion(tissue, rules)
        self._readings = Readings(tissue, self._long_steps, self._whole)
        self._planner = WindowPlanner(tissue, self._whole, self._lengths, self._readings, rules)
        self._guess = self._interface.space.zeros()
        self._as_graph = self._kernels.graph_cache()
        self._is_running = False
        self._last_ticks = 1  # of the cells

    def describe(self) -> dict[str, Any]:
        return self._tissue.solvers.describe(self._interface.solver)

    def begin(self, *arguments: Any, **counts: Any) -> None:
        super().begin(*arguments, **counts)
        self._amplifier.forget()
        self._stop()

    def _stop(self) -> None:
        """The next step starts from the potentials and the states alone, as it does after a checkpoint."""
        self._is_running = False
        self._lengths.notice(self._tissue.membrane)
        self._long_steps.restart()
        self._whole.forget_solutions()
        self._planner.forget()
        self._readings.reach(self.time)

    def advance(self, limits: Limits, forcing: Forcing, between: Callable[[int], None]) -> None:
        end = min(*limits, forcing.next_change)
        with self._amplifier.holding(forcing.clamp):
            if forcing.has_new_extracellular or forcing.clamp or not self._is_running:
                self._step_from_potentials(forcing)
            else:
                self._choose_and_step(end, forcing, between)
        self._is_running = not forcing.clamp  # whose holding current is in the imbalance
        if forcing.clamp:
            self._track(self._detectors, self._tissue.membrane, self.tick - 1, 1, forcing.is_on)

    def _step_from_potentials(self, forcing: Forcing) -> None:
        """One tick, which needs no earlier step."""
        rows = self._whole.at_sites
        self._long_steps.catch_up(rows, self.time)
        self._whole.start_from_potentials()
        self._planner.forget()
        self._react(Step(1, False))

        # A clamp has set v, but not the potentials.
        self._kernels.axpby(1.0, self._tissue.membrane.v, 1.0, rows["ionic"])
        self._kernels.axpby(-1.0, rows["v"], 1.0, rows["ionic"])
        self._diffuse(1, None, forcing)

    def _choose_and_step(self, end: float, forcing: Forcing, between: Callable[[int], None]) -> None:
        lengths = self._lengths
        if forcing.changed_sites is not None:
            self._planner.heat_up(forcing.changed_sites)
        largest = self._largest(self._whole)

        most: float = min(lengths.around, FEWEST_IN_A_LONG_STEP * self._last_ticks)
        if lengths.is_hot(largest) and even_part(end - self.tick, most) >= FEWEST_IN_A_LONG_STEP:
            with self._tissue.watch("windows"):
                window = self._planner.window_at(self.tick)
            if window:
                most = min(most, lengths.allowed_by(self._planner.indicator_outside))
                self._step_around(
                    window, even_part(end - self.tick, max(most, FEWEST_IN_A_LONG_STEP)), forcing, between
                )
                return
        self._planner.drop_window()
        self._step_all(largest, end, forcing, between)

    def _largest(self, diffusion: Diffusion) -> Largest:
        with self._tissue.watch("probes and maps"):
            return diffusion.largest()

    def _step_all(self, largest: Largest, end: float, forcing: Forcing, between: Callable[[int], None]) -> None:
        whole, lengths = self._whole, self._lengths
        end = min(end, self.tick + self.most_ticks)
        span = lengths.between_solves(largest, whole.last_ticks)
        solve_by = min(end, self.tick + span)
        while True:
            first = self.tick
            of_states = self._tissue.comm.max(self._long_steps.states_indicator())
            step = lengths.step(largest, of_states, self._last_ticks, end - first, span)
            step = self._react(step)
            is_last = not step.is_long or step.ticks < lengths.around or first + 2 * step.ticks > solve_by
            if is_last:
                self._diffuse(step.ticks, None, forcing)
            else:
                whole.coast(step.ticks)
                self._kernels.axpby(1.0, whole.at_sites["change"], 1.0, self._tissue.membrane.v)
                self._count(step.ticks, forcing)

            with self._tissue.watch("probes and maps"):
                self._readings.follow_whole(first * self.tick_length, self.time)
                for tick in range(first + 1, self.tick + (not is_last)):
                    between(tick)
            if is_last:
                return
            largest = self._largest(whole)

    def _react(self, step: Step) -> Step:
        """Gives the one that was taken."""
        rows = self._whole.at_sites
        with self._tissue.watch("membrane"):
            if step.is_long:
                self._long_steps.take(rows, self.time, step.ticks * self.tick_length)
            else:
                self._long_steps.catch_up(rows, self.time)
                step = Step(self._take_ticks(self._tissue.membrane, rows, self.tick, step.ticks), False)
        self._cell_steps += 1 if step.is_long else step.ticks
        return step

    def _take_ticks(self, cells: Membrane, rows: Rows, first: int, most: int) -> int:
        return take_ticks(cells, rows, first, most, self.tick_length, self._lengths.leeway)

    def _diffuse(self, ticks: int, guess: Array | None, forcing: Forcing) -> None:
        with self._tissue.watch("main solve"):
            self._whole.step(ticks, guess, forcing.has_new_extracellular)
        self._kernels.axpby(1.0, self._whole.change, 1.0, self._interface.u)
        self._as_graph("publish", self._interface.publish)
        self._count(ticks, forcing)

    def _count(self, ticks: int, forcing: Forcing) -> None:
        """The membrane's v has gone so far."""
        if not forcing.clamp:
            self._track(self._detectors, self._tissue.membrane, self.tick, ticks, forcing.is_on)
        self.tick += ticks
        self.steps += 1
        self._last_ticks = ticks
        self._readings.reach(self.time)

    def _track(self, detectors: list[Detector], cells: Membrane, first: int, ticks: int, keeps_rest: bool) -> None:
        time, step = first * self.tick_length, ticks * self.tick_length
        with self._tissue.watch("probes and maps"):
            for detector in detectors:
                self._kernels.track_crossings(cells.v, time, step, *detector.arguments(step, keeps_rest))

    def _step_around(self, window: FrontWindow, ticks: int, forcing: Forcing, between: Callable[[int], None]) -> None:
        watch = self._tissue.watch
        whole = self._whole
        end = self.tick + ticks
        with watch("membrane"):
            self._long_steps.take(whole.at_sites, self.time, ticks * self.tick_length, window.is_outside)
        with watch("windows"):
            window.open(whole, self._detectors)
        self._readings.open(window, end * self.tick_length)
        self._step_window(window, end, between)

        with watch("windows"):
            window.hand_over(whole, ticks, self._guess)
            if self._interface.load:
                self._kernels.multiply(self._interface.load.is_free, self._guess, self._guess)
        self._diffuse(ticks, self._guess, forcing)
        with watch("windows"):
            window.close(whole, self._detectors)
        self._cell_steps += 1 + window.share * (ticks - 1)

    def _step_window(self, window: FrontWindow, end: int, between: Callable[[int], None]) -> None:
        watch = self._tissue.watch
        tick, ticks = self.tick, window.ticks_before
        while tick < end:
            ticks = self._lengths.plain_ticks(self._largest(window.diffusion), ticks, end - tick)
            with watch("membrane"):
                ticks = self._take_ticks(window.cells, window.diffusion.at_sites, tick, ticks)
            with watch("main solve"):
                window.diffuse(ticks)
            # A rough solve may halt the foot of a front for a step, which would then pass for the rest.
            self._track(window.detectors, window.cells, tick, ticks, keeps_rest=True)
            with watch("probes and maps"):
                self._readings.follow_window(tick * self.tick_length, (tick + ticks) * self.tick_length)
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
        membrane = self._tissue.membrane  # to remember all of its states would double them
        return LaggingCellReader(membrane, sites, self._readings, remembers=len(sites) < membrane.space.size)

    def sharp_parts(self, nodes: list[int | None], sites: list[int | None]) -> SharpParts:
        return self._readings.of_probes(nodes, sites)

    def fault(self) -> tuple[int, str] | None:
        self._readings.update_states()
        return super().fault()

    def savings(self, ticks: int) -> dict[str, Any]:
        return skipped_work(self, ticks)
