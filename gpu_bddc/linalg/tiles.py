"""What an executor must do for tiles: groups of `TILE` neighbouring sites that choose their time step together.

A tile's sites lie in consecutive *slots*. Between two steps of its tile, the v of a slot moves on a line,
v(t) = base + slope t, so it is known at every tick without any work. Its slope is the cell's own plus a diffusion rate.

Diffusion is stated for the integrals over time, W of v, Q of the diffusion rate and S of the source:

    defect(t) = owed - M Q(t) - A W(t) - S(t) = 0

A step of length h from t chooses its diffusion rate so that defect + (p - h) d(defect)/dt vanishes at t + h. The
neighbours count with their lines, whether they step now or not. This is a theta method: with the *horizon* p = h it is
the trapezoidal rule, and with p = 3 h / 2 it is BDF2, which damps stiff modes. Both are of second order.

The columns of A sum to zero, so charge is conserved up to the defect. Whatever a step gets wrong, because a neighbour
turns off its line or the solve is not exact, stays in the defect, and the next step pays it back. So a few Chebyshev
*sweeps* will do as the solve. They start from the last diffusion rate, and need no inner product.

Lines and integrals count their time, the *age*, from the last call of `rebase`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

Array = Any

TILE = 16  # slots: two vectors of the cells' code, and one of float32

SLOT_ROWS = (
    "v",
    "tile step",
    "time left",
    "substep",
    "state indicator",
    "diffusion rate",
    "slope",
    "base",
    "area",
    "old slope",
)
"""What the cells' programs share with the tiles' kernels, in mV and ms. W = area + base t + slope t^2 / 2.

The states have some time left to go, and try a substep of it at the voltage v. gpu_bddc.ionic.midpoint says how.
"""


class TileMatrix(NamedTuple):
    """A and M, without their diagonals, and with each row divided by its lumped mass. Rows of A sum to zero.

    A tile first gathers its own slots and then its other `columns`, so that an entry needs only its place among those.
    The k-th entries of a tile's rows lie side by side.
    """

    column_starts: Array  # (tiles + 1,) int64
    columns: Array  # int32: slots of other tiles
    entry_starts: Array  # (tiles + 1,) int64
    places: Array  # (entries,) int16
    stiffness: Array  # (entries,) float32
    mass: Array  # (entries,) float32, or empty if M is lumped


class Clocks(NamedTuple):
    """Each (tiles,). Times are in ticks."""

    limit: Array  # the longest step that its error allows: a power of two
    begun: Array  # the start of its latest step
    step: Array  # the length of that step
    elapsed: Array  # from the start of the step before to that of the latest
    state_step: Array  # from the middle of the step before to that of the latest
    horizon: Array  # of the latest step, in ms
    indicator: Array  # the largest |slope - old slope| / state step + slope^2 / voltage scale + state indicator
    neighbour_indicator: Array  # error indicator that its neighbours lend it. Both are in mV/ms^2.
    count: Array  # of its steps
    failed: Array  # the start of the first step that gave no number, and else infinity


class Sweeps(NamedTuple):
    """They solve (M + theta_dt A) change = defect / p for the diffusion rate, with theta_dt = h - h^2 / (2 p).

    Scaled by I + theta_dt diag(stiff), that matrix has its spectrum in [low, 1]. For a tile,
    low = least_mass / (1 + theta_dt stiffest).

    In a thickened front M is lumped, and the diffusion rate counts 1 / `inertia` times in the slope. The change is then
    that of the slope, the inertia takes the place of M and of I, and `stiffest` allows for the least inertia.
    """

    inertia: Array  # (slots,), or empty for 1: see fronts.py
    stiff: Array  # (slots,) float32, 1/ms: the absolute sum of its row of A
    stiffest: Array  # (tiles,): the largest of these
    counts: Array  # (levels, tiles) int32: the sweeps of a step of 2^level ticks, or of the longest
    horizons: Array  # (levels, tiles): that of such a step, in ms
    wanted: Array  # (tiles,) int32: the number of the last sweep that this step has asked for
    gains: Array  # (2, tiles): Chebyshev's factor on the residual, in the latest even and the latest odd sweep
    product: Array  # (slots,): see `multiply`
    residual: Array  # (slots,) float32
    direction: Array  # (slots,) float32: what the last sweep added to the change, and 0 once all have seen that
    change: Array  # (slots,) float32


@dataclass(frozen=True)
class Tiles:
    """All arrays are in the executor's memory, and of float64 unless they say otherwise."""

    tick: float  # ms
    accuracy: float  # mV: a step of h needs (indicator + neighbour indicator) h^2 / 2 <= accuracy
    voltage_scale: float  # mV
    least_mass: float
    negligible: float  # mV: a tile asks for another sweep while a slot's residual times its step is larger
    few_sweeps: int  # a tile with more takes them all

    slots: Array  # (SLOT_ROWS, at least tiles TILE)
    due: Array  # (tiles,) int32: its most sweeps if a tile steps at this tick, and else 0
    charge: Array  # (slots,) mV: Q = charge + diffusion rate t
    owed: Array  # (slots,) mV
    source: Array  # (2, slots): at some time, in mV/ms; and its rate of change. (2, 0) if there is none.
    clocks: Clocks
    matrix: TileMatrix
    sweeps: Sweeps


class TileKernels(Protocol):
    """The kernels of one `Tiles`. Those from `begin` to `finish` act on the tiles that are due."""

    def plan(self, tick: int, most: int) -> None:
        """Choose the tiles that step now, by at most `most` ticks.

        Every limit is halved until it meets the accuracy. A tile is due if its step has ended, or if its limit is
        within `most`, which cuts its step short. With `most` = 0 all tiles take a step of no length, which brings
        their states up to the tick.
        """

    def begin(
        self, time: float, age: float, level: float, recovery: float, reach: float, still: float, rows: Array
    ) -> None:
        """`track`, and then set the rows that the cells start from, in one pass over a tile's memory."""

    def track(
        self, time: float, age: float, level: float, recovery: float, reach: float, still: float, rows: Array
    ) -> None:
        """Before `begin`: do `track_crossings` on a detector's `rows` (rows, slots) for each tile's last step.

        `reach` is for one ms. A long step may be calm in part, as around a turning point. So dv/dt is taken to swing
        evenly about its mean, by half its change since the step before, and the calm fraction has the reach.
        """

    def multiply(self, sweep: int, age: float) -> None:
        """The `product`, with this rank's part of the matrices.

        Sweep 0 gives -(A W + (M - I) Q) / p, each at age + h plus p - h times its rate. Later ones give
        -(theta_dt A + M - I) direction. Here and in `relax`, a tile that is due takes part in sweep 0, and
        in a later one if wanted >= sweep.
        """

    def relax(self, sweep: int, age: float, source_age: float, source_span: float) -> None:
        """Update the residual from the product, which it clears, and add Chebyshev's next direction to the change.

        S counts from the source's own time, `source_age` ago, and the source follows its rate for `source_span`.
        If the tile has sweeps left, and asks for another, wanted = sweep + 1.
        """

    def sweep(
        self, count: int, halo_sum: Callable[[], None] | None, age: float, source_age: float, source_span: float
    ) -> None:
        """So many times: `multiply`, the `halo_sum` of the product if this rank has a halo, and `relax`."""

    def finish(self, age: float) -> None:
        """Add the change to the diffusion rate and the slope, and keep v, W and Q.

        Then find the error indicator, and double the limit.
        """

    def balance(self, age: float) -> None:
        """For all tiles: product = -A W - (M - I) Q, with this rank's part of the matrices."""

    def rebase(self, age: float) -> None:
        """For all tiles, after `balance`: owed = the defect without S, and the age is 0 from now on."""

    def sample(self, slots: Array, age: float, out: Array) -> None:
        """out = v at the slots (n,)."""
