"""What an executor must do for tiles: groups of `TILE` neighbouring sites that choose their time step together.

A tile's sites lie in consecutive *slots*. Between two steps of its tile, the v of a slot moves on a line,
v(t) = base + slope t, so it is known at every tick without any work. A step of length h from t finds the next slope:

    slope = (the cell's own) + inflow,      M inflow = -A v(t + lead) - M source(t + h/2)

With lead = h/2 that is the implicit midpoint rule. The neighbours count with their lines, whether they step now or
not. The inflow comes from a few Chebyshev *sweeps*, which start from the last one, and need no inner product.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

Array = Any

TILE = 16  # slots: two vectors of the cells' code, and one of float32

SLOT_ROWS = ("v", "tile step", "state step", "inflow", "slope", "base", "old slope")
"""What the cells' programs share with the tiles' kernels. v is that at the start of the step. In mV and ms."""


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
    lead: Array  # of the latest step, in ms
    urgency: Array  # the largest |slope - old slope| / state step + slope^2 / voltage scale, in mV/ms^2
    alarm: Array  # urgency that its neighbours lend it
    count: Array  # of its steps
    failed: Array  # the start of the first step that gave no number, and else infinity


class Sweeps(NamedTuple):
    """The sweeps solve (I + lead diag(stiff))^-1 (M + lead A) inflow = ..., whose spectrum lies in [low, 1].

    For a tile, low = least_mass / (1 + lead stiffest).
    """

    stiff: Array  # (slots,) 1/ms: the absolute sum of its row of A
    stiffest: Array  # (tiles,): the largest of these
    counts: Array  # (levels, tiles) int32: the sweeps of a step of 2^level ticks
    leads: Array  # (levels, tiles): the lead of such a step, in ms
    wanted: Array  # (tiles,) int32: the number of the last sweep that this step has asked for
    residual: Array  # (slots,)
    direction: Array  # (slots,): what the last sweep added to the inflow


@dataclass(frozen=True)
class Tiles:
    """All arrays are in the executor's memory, and of float64 unless they say otherwise."""

    tick: float  # ms
    accuracy: float  # mV: a step of h needs (urgency + alarm) h^2 / 2 <= accuracy
    voltage_scale: float  # mV
    least_mass: float
    negligible: float  # mV: a tile asks for another sweep while a slot's residual times its step is larger

    slots: Array  # (SLOT_ROWS, at least tiles TILE)
    due: Array  # (tiles,) int32: its most sweeps if a tile steps at this tick, and else 0
    source: Array  # (2, slots): at some time, in mV/ms; and its rate of change
    clocks: Clocks
    matrix: TileMatrix
    sweeps: Sweeps


class TileKernels(Protocol):
    """The kernels of one `Tiles`. Those between `plan` and `sample` act on the tiles that are due."""

    def plan(self, tick: int, most: int) -> None:
        """Judge the steps that were just taken, and choose the tiles that step now, by at most `most` ticks.

        A tile that was due finds its urgency, and may double its limit. Every limit is then halved until it meets the
        accuracy. A tile is due if its step has ended, or if its limit is within `most`, which cuts its step short.
        With `most` = 0 all tiles take a step of no length, which brings their states up to the tick.
        """

    def begin(
        self, time: float, level: float, recovery: float, reach: float, still: float, leap: float, maps: Array
    ) -> None:
        """Set the rows v, tile step and state step, and do `track_crossings` on `maps` (6, slots) for the last step.

        `reach` is for one ms. A long step can hide a turning point, so the rest gains no more than `leap` on v.
        """

    def note_events(self, time: float, level: float, recovery: float, rows: Array) -> None:
        """After `begin`: do `note_events` on `rows` (8, slots) for the last step."""

    def residual(self, sweep: int, time: float) -> None:
        """residual = -A v(time + lead) - (M - I) inflow, with this rank's part of the matrices.

        Sweep 0 clears `wanted`. Here and in `relax`, a tile takes part if due > sweep and wanted >= sweep.
        """

    def relax(self, sweep: int, time: float, source_age: float, source_span: float) -> None:
        """Add Chebyshev's next direction to the inflow and the slope, keep v(time), and clear the residual.

        The source is extrapolated by source_age + h/2, but by no more than source_span. If what remained of the
        residual was not negligible, wanted = sweep + 1.
        """

    def sample(self, slots: Array, time: float, out: Array) -> None:
        """out = v(time) at the slots (n,)."""
