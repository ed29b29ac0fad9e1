"""The IMEX step: K u = M_membrane v* + M_gap [u_old], where v* is v moved by the ionic current and the stimulus.

A step works on the interface alone. Only electrodes put a load on the interiors, and that seldom changes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg import stop
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.linop import Csr, sparse_product
from gpu_bddc.physics.scheme import PerStep
from gpu_bddc.physics.step_sizes import StepSizes
from gpu_bddc.physics.stepper import Forcing, Limits, skipped_work
from gpu_bddc.physics.whole_steps import WholeSteps
from gpu_bddc.substructure import SubdomainMatrix

from .faces import is_gap
from .long_steps import LongSteps
from .tissue import CellTissue

# The accuracy over these, in mV, is the fraction of the change, or of b, that a solve may leave.
_VOLTAGE_SCALE = 10  # a front then moves by about a tenth of the step's own error
_VOLTAGE_SCALE_AT_REST = 5e5  # the default rtol at the default accuracy


class Imex:
    @staticmethod
    def main_matrix(tissue: CellTissue, step: float) -> SubdomainMatrix:
        return tissue.matrix(step)

    def __init__(self, tissue: CellTissue) -> None:
        self._tissue = tissue
        self._interface = tissue.interface
        self.solver = self._interface.solver
        self._solvers = PerStep(tissue.watch, lambda step: tissue.solvers.generate(tissue.matrix(step)))
        self._solvers[tissue.case.time.step] = self.solver

        layout = tissue.layout
        to_rows = self._interface.to_rows()
        membrane_mass = layout.jump_mass(lambda face: layout.capacitance(face) * ~is_gap(face))
        gap_mass = layout.jump_mass(lambda face: layout.capacitance(face) * is_gap(face))
        # With u_i = v* and u_e = 0, the jump across a membrane is v*.
        from_sites = self._interface.to_sites.T
        to_free = to_rows.T @ sp.diags_array(layout.is_free[layout.unknown_of_row].astype(float))
        self._from_membranes = sparse_product(tissue.executor, to_free @ membrane_mass @ to_rows @ from_sites)
        if tissue.case.has_clamp:  # whose current is a load on its own nodes
            lumped = layout.jump_mass(lambda face: layout.capacitance(face) * ~is_gap(face), lumped=True)
            self._from_clamps = sparse_product(tissue.executor, to_free @ lumped @ to_rows @ from_sites)
        self._from_gaps = Csr(self._interface.space, sp.csr_array(to_rows.T @ gap_mass @ to_rows))

        self._moved = tissue.sites.space.zeros()
        self._b = self._interface.space.zeros()
        self._as_graph = tissue.executor.kernels.graph_cache()

    def advance(self, time: float, step: float) -> None:
        self._tissue.membrane.as_graph(step, partial(self._set_right_hand_side, step), time)
        with self._tissue.watch("main solve"):
            interface_solver = self._solvers[step].inner
            assert interface_solver is not None
            self._solve(interface_solver)
        self._as_graph("publish", self._interface.publish)

    def _set_right_hand_side(self, step: float, time: float) -> None:
        with self._tissue.watch("membrane"):
            self._react(step, time)

        # b = M_membrane v* + M_gap [u]
        self._from_membranes(self._moved, self._b, 1.0, False)
        if (holding := self._tissue.membrane.holding) is not None:
            self._from_clamps(holding, self._b, 1.0, True)
        self._from_gaps.multiply(self._interface.u, self._b, 1.0, True)
        if load := self._interface.load:
            self._tissue.executor.kernels.axpby(1.0, load.condensed, 1.0, self._b)

    def _react(self, step: float, time: float) -> None:
        self._tissue.membrane.react(step, time, self._moved)

    def _solve(self, solver: KrylovSolver) -> None:
        solver.apply(self._b, self._interface.u)

    def restore(self, potentials: np.ndarray) -> None:
        self._interface.restore(potentials)


class _ControlledImex(Imex):
    """What carries over from tissue: a tolerance that follows from the accuracy, and error control on the states.

    The tolerance is a fraction of the change in b since the last step. b itself is mostly the resting potential.
    A new load on the electrodes dwarfs the membranes' part of that change, and so is solved for in full.
    """

    def __init__(self, tissue: CellTissue) -> None:
        super().__init__(tissue)
        self._change = self._interface.space.zeros()
        self._load_solved_for: int | None = None

        table = tissue.case.time.with_accuracy(tissue.membrane.accuracy)
        self._long_steps = LongSteps(tissue.membrane, table.step) if table.longer_steps else None
        self._diffusion_rate = tissue.sites.space.zeros()
        self._last_step: float | None = None

    def advance(self, time: float, step: float) -> None:
        executor = self._tissue.executor
        if step > self._tissue.case.time.step and self._last_step:
            # diffusion rate = (v - v*) / step, of the last step
            executor.copy(self._moved, self._diffusion_rate)
            executor.kernels.axpby(
                1 / self._last_step, self._tissue.membrane.v, -1 / self._last_step, self._diffusion_rate
            )
        super().advance(time, step)
        self._last_step = step

    def _react(self, step: float, time: float) -> None:
        if step > self._tissue.case.time.step and self._long_steps:
            self._long_steps.react(step, time, self._diffusion_rate, self._moved)
        else:
            super()._react(step, time)

    def _set_right_hand_side(self, step: float, time: float) -> None:
        executor = self._tissue.executor
        executor.copy(self._b, self._change)
        super()._set_right_hand_side(step, time)
        executor.kernels.axpby(1.0, self._b, -1.0, self._change)

    def _solve(self, solver: KrylovSolver) -> None:
        case = self._tissue.case
        is_new = self._load_solved_for != self._interface.load_number
        self._load_solved_for = self._interface.load_number
        fraction_of_change = 0.0 if is_new else case.time.accuracy / _VOLTAGE_SCALE
        criteria: stop.Criteria = [
            stop.RelativeTo(fraction_of_change, self._change),
            stop.RelativeResidual(case.time.accuracy / _VOLTAGE_SCALE_AT_REST),
            stop.Iterations(case.solver.max_iterations),
        ]
        solver.apply(self._b, self._interface.u, criteria)

    def restore(self, potentials: np.ndarray) -> None:
        super().restore(potentials)
        self._load_solved_for = None
        self._last_step = None


class Multirate(WholeSteps):
    """All cells take a long step together, while v changes by less than the accuracy in it."""

    main_matrix = staticmethod(Imex.main_matrix)

    def __init__(self, tissue: CellTissue) -> None:
        membrane = tissue.membrane
        longer_steps = tissue.case.time.with_accuracy(membrane.accuracy).longer_steps
        sizes = StepSizes(tissue, longer_steps, membrane.accuracy * membrane.millivolt)
        super().__init__(tissue, _ControlledImex(tissue), sizes)

    def advance(self, limits: Limits, forcing: Forcing, between: Callable[[int], None]) -> None:
        first = self.tick
        super().advance(limits, forcing, between)
        for passed in range(first + 1, self.tick):
            between(passed)

    def savings(self, ticks: int) -> dict[str, Any]:
        return skipped_work(self, ticks)
