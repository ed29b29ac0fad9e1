"""A front's speed through a strand, on the CPU, with the time scheme of a case."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from math import ceil, sqrt

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gpu_bddc.case.schema import TimeTable
from gpu_bddc.fem.assembly import Assembler
from gpu_bddc.fem.discretisation import LUMPED
from gpu_bddc.ionic.implicit_fronts import ImplicitCables
from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.ionic.plane_wave import ARRIVAL, LAUNCH, PlaneWave, TypicalCell
from gpu_bddc.linalg import stop
from gpu_bddc.linalg.comm import SERIAL
from gpu_bddc.linalg.crossings import Detector, rows_at_start
from gpu_bddc.linalg.fronts import CARRIED_ROWS
from gpu_bddc.linalg.space import Space
from gpu_bddc.mesh.mesh import Block
from gpu_bddc.physics.stopwatch import Stopwatch

from ..conduction import stiffness_of
from ..multirate.matrices import Matrices
from ..multirate.tiled_tissue import MacroStep, TiledTissue
from ..thickening.metric import Medium, Metric
from ..thickening.parabolic import ThickenedParabolic
from ..thickening.thickening import Thickening
from .strands import Strand

_PLACES = (0.14, 0.42, 0.86)  # of the length: the end of the launch, and the stretch that is timed
_LOOKS = 4  # at v, while the front crosses an element
_PATIENCE = 8.0  # times the travel of a resolved front
_FIRST_WAIT = 20  # foot times, beside the patience for a few elements, without any arrival
_MOST_MISSED = 0.2  # of the timed stretch. A tube may have loose fragments.
_SOLVE: stop.Criteria = [stop.RelativeResidual(1e-6), stop.Iterations(1000)]

Advance = Callable[[int, int], None]
"""Moves the membrane's v from one tick to a later one."""


@dataclass(frozen=True)
class Numerics:
    """What moves a case's tissue in time. `accuracy` is that of its membrane."""

    time: TimeTable
    cell: TypicalCell
    values: Mapping[str, float]  # with which the cells start
    accuracy: float
    is_thickened: bool
    has_lagging_ue: bool  # as in Bidomain's `split`

    @property
    def identity(self) -> list[object]:
        keys = self.time.model_dump(include={"step", "scheme", "mass", "max_step", "precision"})
        return [
            repr(keys),
            self.cell.identity,
            repr(self.values),
            self.accuracy,
            self.is_thickened,
            self.has_lagging_ue,
        ]


def speed(strand: Strand, numerics: Numerics, diffusivity: np.ndarray, intra: np.ndarray) -> float:
    """In cm/ms, or 0 if the front stops. Both tensors (3,) are diagonal, and in cm^2/ms."""
    cell = numerics.cell
    assert cell.wave
    x = strand.mesh.points[:, 0]
    place = (x - x.min()) / np.ptp(x)
    is_timed = (place >= _PLACES[1]) & (place <= _PLACES[2])

    executor = cell.population.executor
    space = Space(executor, SERIAL, np.arange(len(x)))
    cells = cell.copies(len(x), numerics.values)
    cells["v"][place <= _PLACES[0]] += LAUNCH * cell.millivolt
    membrane = Membrane(space, strand.mesh.points, [(cells, space.ids)], 0.0, cell.millivolt, numerics.accuracy)
    assembler = Assembler(executor, strand.mesh.points, strand.mesh.blocks)
    medium = Medium(space, assembler, partial(_everywhere, diffusivity), lambda block: np.ones(len(block)))
    lagging = stiffness_of(partial(_everywhere, (intra - diffusivity) * numerics.has_lagging_ue), assembler)

    resolved = sqrt(diffusivity[0] / cell.wave.foot_time)
    extent = np.mean(np.concatenate([np.ptp(x[block.nodes], axis=1) for block in strand.mesh.blocks]))
    with np.errstate(all="ignore"):  # a cell may blow up
        times = _arrivals(_scheme(numerics, membrane, medium, lagging), membrane, numerics, is_timed, extent / resolved)

    (mass,) = assembler.lumped(lambda _: 1.0)
    has_arrived = is_timed & np.isfinite(times)
    if mass[has_arrived].sum() < (1 - _MOST_MISSED) * mass[is_timed].sum():
        return 0.0
    slowness = np.polyfit(x[has_arrived], times[has_arrived], 1, w=np.sqrt(mass[has_arrived]))[0]
    return float(1 / slowness) if slowness > 0 else 0.0


def _everywhere(sigma: np.ndarray, block: Block) -> np.ndarray:
    return np.tile(sigma, (len(block), 1))


def _arrivals(
    advance: Advance, membrane: Membrane, numerics: Numerics, is_timed: np.ndarray, crossing: float
) -> np.ndarray:
    """(sites,). A resolved front takes `crossing` ms for an element."""
    assert numerics.cell.wave
    step = numerics.time.step
    level = numerics.cell.wave.rest + ARRIVAL * membrane.millivolt
    ticks = ceil(crossing / _LOOKS / step)
    wait = _FIRST_WAIT * numerics.cell.wave.foot_time + _PATIENCE * crossing

    times = np.where(membrane.v > level, 0.0, np.nan)
    tick = 0
    while np.isnan(times[is_timed]).any() and tick * step < np.nanmax(times) + wait and np.isfinite(membrane.v).all():
        before = membrane.v.copy()
        advance(tick, tick + ticks)
        new = np.isnan(times) & (membrane.v > level)
        times[new] = step * (tick + ticks * (level - before[new]) / (membrane.v - before)[new])
        tick += ticks
    return times


def _scheme(numerics: Numerics, membrane: Membrane, medium: Medium, lagging: sp.csr_array) -> Advance:
    """In a plane front Bidomain is monodomain, but for the part of A_i that acts on the v of the step before."""
    table = numerics.time
    stiffness = medium.stiffness()
    thickening = None
    if numerics.is_thickened:
        assert numerics.cell.wave
        waves = PlaneWave(*np.outer(numerics.cell.wave, np.ones(membrane.space.size)))
        thickening = Thickening.of(Metric(medium), waves, table, is_needed=True)
        membrane.front = np.zeros((len(CARRIED_ROWS), membrane.space.size))
    mass = (LUMPED if thickening else table.discretisation).mass(medium.assembler, medium.capacity)

    if table.scheme == "multirate":
        matrices = Matrices.whole(mass, stiffness, table.discretisation.is_lumped)
        tiled = TiledTissue(membrane, matrices, table, Stopwatch(), thickening=thickening)
        tiled.start(0, [Detector(np.inf, 0.0, rows_at_start(membrane.v, np.inf, lists=False))])
        return lambda first, last: tiled.advance(MacroStep(first, last, np.inf, False), range(first, last), _nothing)

    take_step: Callable[[], object]
    if table.is_nonlinear:
        cells = numerics.cell.of_the_run.sample(membrane.space.executor, membrane.space.size, dict(numerics.values))
        cells["v"][:] = membrane.v
        membrane.v = cells["v"]
        take_step = partial(ImplicitCables(cells, mass, stiffness, table.step, membrane.millivolt).take_step, 0.0)
    elif thickening:
        parabolic = ThickenedParabolic(thickening, membrane, stiffness + lagging, _SOLVE, Stopwatch())
        parabolic.front.load()
        load = membrane.space.zeros()

        def take_step() -> None:
            load[:] = -lagging @ membrane.v
            parabolic.advance(0.0, table.step, load)

    else:
        take_step = _plain_step(membrane, mass / table.step, stiffness, lagging, table.step)

    def advance(first: int, last: int) -> None:
        for _ in range(first, last):
            take_step()

    return advance


def _plain_step(
    membrane: Membrane, inertia: sp.csr_array, stiffness: sp.csr_array, lagging: sp.csr_array, step: float
) -> Callable[[], None]:
    matrix = sp.csc_array(inertia + stiffness + lagging)
    factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    lagging.eliminate_zeros()
    (cells,) = membrane.populations
    v = membrane.v = cells["v"]

    def take_step() -> None:
        load = lagging @ v if lagging.nnz else 0.0
        cells.run("explicit", step, 0.0)
        v[:] = factors.solve(inertia @ v + load)

    return take_step


def _nothing(tick: int) -> None:
    pass
