"""The trial of a front under the schemes that take v by backward Euler, which err far more in it than `split`."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_banded

from . import fronts
from .lone_cells import States
from .population import Population
from .single_cell import Pulse, pieces_of
from .trial import Reference

SHORTEST_TRIED_STEP = 0.005  # ms; the trial's cost grows as the error falls

_MARGIN = 1.25  # on the advised step, since the error falls a little less than in proportion
_MOST_ITERATIONS = 20  # where a rate jumps they never end, but stay close
_LARGEST_CHANGE = 20  # mV in one iteration
_CONVERGED = 0.01  # mV; Newton's method leaves about the square of its last change


class ImplicitCables:
    """Steps of cells with the tasks `jacobian`, or `implicit` and `current`. y is v and, with the first, the states.

    The mass and the stiffness are tridiagonal.
    """

    def __init__(
        self, cells: Population, mass: sp.csr_array, stiffness: sp.csr_array, step: float, millivolt: float
    ) -> None:
        self.step = step
        self._millivolt = millivolt
        self._cells = cells
        self._stiffness = stiffness
        self._bands = [_bands(each) for each in (mass, stiffness)]

        self._task = "jacobian" if "jacobian" in cells.programs else "current"
        fields = range(len(cells.model.initial) if self._task == "jacobian" else 1)
        self._y = [cells[f"state {k}"] for k in fields]
        self._rates = [cells[f"rate {k}"] for k in fields]
        self._slopes = [[cells[f"slope {k} {m}"] for m in fields] for k in fields]

    def take_step(self, time: float) -> None:
        if self._task == "current":
            self._cells.run("implicit", self.step, time)
        old = np.array(self._y)
        for _ in range(_MOST_ITERATIONS):
            self._cells.run(self._task, self.step, time + self.step)
            change = self._newton_change(old)
            size = np.abs(change[0]) / self._millivolt
            for row, of_row in zip(self._y, change / np.maximum(size / _LARGEST_CHANGE, 1)):
                row += of_row
            if not size.max() > _CONVERGED:
                break

    def _newton_change(self, old: np.ndarray) -> np.ndarray:
        """For (y - old) / step = rate(y) - e q, where e picks v and M q = A v. Each site's change is a - b q."""
        sides = np.zeros((2, *old.shape))
        sides[0] = self._rates - (self._y - old) / self.step
        sides[1, 0] = 1
        blocks = np.eye(len(old)) / self.step - np.transpose(self._slopes, (2, 0, 1))
        a, b = np.linalg.solve(blocks, sides.T).T

        # (M + A diag(b)) q = A (v + a)
        mass, stiffness = self._bands
        load = self._stiffness @ (self._y[0] + a[0])
        return a - b * solve_banded((1, 1), mass + stiffness * b[0], load, check_finite=False)


def _bands(matrix: sp.csr_array) -> np.ndarray:
    return np.array([np.append(0, matrix.diagonal(1)), matrix.diagonal(), np.append(matrix.diagonal(-1), 0)])


class _Cables(ImplicitCables):
    """An Integrator, with a cable for each of the cells."""

    def __init__(self, cells: Population, values: States, step: float, millivolt: float) -> None:
        on_sites = {name: np.repeat(each, fronts.CABLE_SITES) for name, each in values.items()}
        count = len(values["v"])
        cells = cells.sample(cells.executor, count * fronts.CABLE_SITES, on_sites)
        super().__init__(cells, sp.eye_array(cells.size), fronts.stiffness_of_cables(count), step, millivolt)
        site = np.tile(np.arange(fronts.CABLE_SITES), count)
        self._is_stimulated = site < fronts.STIMULATED_SITES
        self._is_timed = np.isin(site, fronts.TIMED_SITES)

    def restart(self) -> np.ndarray:
        """Only once."""
        return self._cells["v"][self._is_timed]

    def advance(self, pulse: Pulse, first: int, last: int) -> np.ndarray:
        for begin, end, amplitude in pieces_of(pulse, self.step, first, last):
            self._cells["stimulus"][:] = amplitude * self._is_stimulated
            for tick in range(begin, end):
                self.take_step(tick * self.step)
        return self._cells["v"][self._is_timed]


def try_implicit_front(
    cells: Population, values: States, step: float, reference: Reference, millivolt: float
) -> str | None:
    """What is wrong with the step, if anything. The cells are on the host, and have the run's own tasks."""
    with np.errstate(all="ignore"):  # a cable may blow up
        found, expected = (
            fronts.travel_times(_Cables(cells, values, each, millivolt), reference, millivolt)
            for each in (step, step / fronts.FINER)
        )
    finding = fronts.compared_fronts(cells.model.name, step, found, expected)
    if finding.error <= fronts.TOLERATED_OF_A_FRONT:
        return None
    halvings = np.ceil(np.log2(_MARGIN * finding.error / fronts.TOLERATED_OF_A_FRONT))
    return f"{finding.clause}: shorten time.step" + f" to {step / 2**halvings:g} ms" * bool(np.isfinite(halvings))
