"""What the traces and the frames can know of the ticks within a macro step."""

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import selection
from gpu_bddc.linalg.linop import sparse_product
from gpu_bddc.physics.stepper import SharpParts

from ..tissue import CellTissue
from .diffusion import Diffusion
from .long_steps import LongSteps
from .window import FrontWindow


class Readings:
    """The `Lines` of the cells, and the sharp parts of the probes and the electrodes.

    A sharp part sums the changes that are known step by step: v's in steps of all cells, and all in a window. The
    `functionals` (k, interface) read them.
    """

    def __init__(self, tissue: CellTissue, long_steps: LongSteps, whole: Diffusion) -> None:
        self._tissue = tissue
        self._executor = tissue.executor
        self._long_steps = long_steps
        self._whole = whole
        self.control = long_steps.control
        self.is_running = True
        self._watch(sp.csr_array((0, tissue.interface.space.size)))

    def _watch(self, functionals: sp.csr_array) -> None:
        self.functionals = functionals
        self._sums, self._last_change = self._executor.zeros(2, functionals.shape[0])

    def of_probes(self, nodes: list[int | None], sites: list[int | None]) -> SharpParts:
        interface = self._tissue.interface
        jumps = interface.jumps

        def picked(unknowns: np.ndarray, places: list[int | None], size: int = interface.space.size) -> sp.csr_array:
            owned = np.array([number for number, place in enumerate(places) if place is not None], int)
            return selection(owned, len(places)).T @ selection(
                unknowns[[place for place in places if place is not None]], size
            )

        of_v = picked(jumps.inner, sites) - picked(jumps.outer, sites)
        self._watch(sp.vstack([picked(jumps.outer, nodes), of_v, self._tissue.electrode_functionals], "csr"))
        of_sites = picked(np.arange(jumps.sites), sites, jumps.sites)
        none = [sp.csr_array((count, jumps.sites)) for count in (len(sites), len(self._sums) - 2 * len(sites))]
        self._read_v = sparse_product(self._executor, sp.vstack([none[0], of_sites, none[1]]))
        return self._sample

    def _sample(self, time: float, out: Array) -> None:
        start, end = self._last_step
        self._executor.xp.multiply(self._last_change, (time - end) / (end - start), out=out)
        out += self._sums

    def reach(self, time: float) -> None:
        """All cells have."""
        self._window: FrontWindow | None = None
        self._time = self._end = time
        self._last_step = time - 1, time

    def open(self, window: FrontWindow, end: float) -> None:
        """All cells outside it have taken their long step to this time."""
        self._window = window
        self._end = end
        self._place_of_site = self._executor.adopt(window.cells.place_of_site)

    def follow_whole(self, start: float, end: float) -> None:
        """All cells have taken this step."""
        self._last_step = start, end
        if len(self._sums):
            self._read_v(self._whole.at_sites["change"], self._last_change, 1.0, False)
            self._executor.kernels.axpby(1.0, self._last_change, 1.0, self._sums)

    def follow_window(self, start: float, end: float) -> None:
        """The window has taken this step."""
        assert self._window is not None
        self._last_step = start, end
        if len(self._sums):
            self._window.surroundings.read(self._window.diffusion.change, self._last_change)
            self._executor.kernels.axpby(1.0, self._last_change, 1.0, self._sums)

    def update_states(self) -> None:
        if self._window:
            self._window.cells.store()

    def lines_and_lags(self, sites: Array, time: float) -> tuple[Array, Array, Array]:
        slope = self._whole.at_sites["slope"].take(sites)
        v = self._tissue.membrane.v.take(sites) + (time - self._time) * slope
        outside = v, slope, self._long_steps.lag.take(sites) + (time - self._end)
        if not self._window or not self._window.cells.space.size:
            return outside

        xp = self._executor.xp
        places = self._place_of_site.take(sites)
        lag = time - self._last_step[1]
        slope = self._window.diffusion.at_sites["slope"].take(xp.maximum(places, 0))
        inside = self._window.cells.v.take(xp.maximum(places, 0)) + lag * slope, slope, lag
        v, slope, lags = (xp.where(places < 0, *both) for both in zip(outside, inside))
        return v, slope, lags

    def delays(self, sites: Array) -> None:
        """No front is thickened."""
