"""The cells around the fronts, which take every tick while all others take one long step.

The currents across the window's border stay as they were at that step's start. The window then hands its result to
the whole diffusion, as a guess and as rows that say the same, and that step corrects what the border has missed.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.ionic.membrane_part import MembranePart
from gpu_bddc.linalg import LinOp
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.crossings import Detector
from gpu_bddc.linalg.indexing import places_among
from gpu_bddc.linalg.linop import Csr, Function
from gpu_bddc.substructure.windows import Window

from ..interface import InterfacePotentials
from ..jumps import JumpOperators
from .diffusion import Diffusion, Rules
from .surroundings import Surroundings

_GOING_IN = ("v", "rate", "trend", "slope", "last step", "indicator", "rise")  # rows
_COMING_BACK = ("trend", "indicator", "rise", "off the trend")


class FrontWindow:
    """Around the bins `chosen`. `is_outside` (sites,) is 0 or 1, and `share` its part of all sites. Collective."""

    def __init__(
        self,
        window: Window,
        chosen: np.ndarray,
        surroundings: Surroundings,
        interface: InterfacePotentials,
        membrane: Membrane,
        preconditioner_for: Callable[[float], LinOp],
        rules: Rules,
    ) -> None:
        self.chosen = chosen
        self.surroundings = surroundings
        self._executor = executor = window.space.executor
        self._kernels = executor.kernels
        self._tick = rules.tick

        jumps, numbers = interface.jumps.within(places_among(window.indices, interface.space.size))
        self._indices = executor.indices(window.indices)
        self._jumps = executor.indices(numbers)
        self.cells = MembranePart(membrane, numbers[: jumps.sites])
        self.share = self.cells.space.global_size / membrane.space.global_size
        self.is_outside = executor.array(self.cells.place_of_site < 0)

        is_free = interface.is_free[window.indices]
        difference = sp.csr_array(jumps.difference(window.space.size).multiply(is_free))
        coupling = sp.csr_array(difference.T) @ ((jumps.mass + rules.tick * jumps.conductance) @ difference)
        operators = JumpOperators(window.space, jumps, is_free)
        self.diffusion = Diffusion(_matrix(window, coupling), jumps, operators, preconditioner_for, rules)
        self._change, self._imbalance = executor.zeros(2, window.space.size)
        self._ionic, self._jump_change, self._work = executor.zeros(3, jumps.size)
        self.detectors: list[Detector] = []

    def open(self, whole: Diffusion, detectors: list[Detector]) -> None:
        """From the states, the rows and the detectors of the whole, which are all of the present tick."""
        kernels = self._kernels
        rows = self.diffusion.rows
        self.cells.load()
        for name in _GOING_IN:
            kernels.gather(whole.rows[name], self._jumps, rows[name])
        self._executor.copy(rows["rate"], rows["mean"])
        self.ticks_before, self.diffusion.last_ticks = self.diffusion.last_ticks, 1
        for total in (self._change, self._ionic, self._jump_change):
            total.fill(0.0)
        self.detectors = [each._replace(rows=each.rows.take(self.cells.indices, axis=1)) for each in detectors]

    def diffuse(self, ticks: int) -> None:
        """After its cells have taken these ticks."""
        diffusion = self.diffusion
        diffusion.step(ticks)
        self._kernels.axpby(1.0, diffusion.change, 1.0, self._change)
        self._kernels.axpby(1.0, diffusion.rows["ionic"], 1.0, self._ionic)
        self._kernels.axpby(1.0, diffusion.rows["change"], 1.0, self._jump_change)
        self._kernels.axpby(1.0, diffusion.at_sites["change"], 1.0, self.cells.v)

    def hand_over(self, whole: Diffusion, ticks: int, guess: Array) -> None:
        """Before the whole step over these ticks, which would then give the window's jumps and its last rate."""
        kernels = self._kernels
        step = ticks * self._tick
        theta = whole.theta(ticks)

        # change = ionic + step (theta rate + (1 - theta) mean)
        self._executor.copy(self._jump_change, self._work)
        kernels.axpby(-1.0, self._ionic, 1.0, self._work)
        kernels.axpby(-theta / (1 - theta), self.diffusion.rows["rate"], 1 / ((1 - theta) * step), self._work)
        kernels.scatter(self._work, self._jumps, whole.rows["mean"])
        kernels.scatter(self._ionic, self._jumps, whole.rows["ionic"])

        self.surroundings.extend(self._change, guess)
        self._add_imbalance(-1.0, whole)
        self.cells.store()

    def close(self, whole: Diffusion, detectors: list[Detector]) -> None:
        """After that step. The window knows better how its sites move now, and when they crossed."""
        rows = self.diffusion.rows
        for name in _COMING_BACK:
            self._kernels.scatter(rows[name], self._jumps, whole.rows[name])
        self._add_imbalance(1.0, whole)
        for own, of_whole in zip(self.detectors, detectors):
            for number in range(len(own.rows)):
                self._kernels.scatter(own.rows[number], self.cells.indices, of_whole.rows[number])

    def _add_imbalance(self, sign: float, whole: Diffusion) -> None:
        """What the window's last solve has left is its own to mend, and would count for a whole step there."""
        self._kernels.gather(whole.imbalance, self._indices, self._imbalance)
        self._kernels.axpby(sign, self.diffusion.imbalance, 1.0, self._imbalance)
        self._kernels.scatter(self._imbalance, self._indices, whole.imbalance)


def _matrix(window: Window, coupling: sp.csr_array) -> LinOp:
    sparse_part = Csr(window.space, window.a_gg + coupling)

    def apply(b: Array, x: Array) -> None:
        window.interiors(b, x, -1.0, False)
        sparse_part.multiply(b, x, 1.0, True)

    return Function(window.space, apply, is_capturable=True)
