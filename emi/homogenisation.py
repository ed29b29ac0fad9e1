"""The Bidomain tissue that a mesh of cells amounts to.

Along each axis, a steady current flows through the cells and their junctions, and another through the space around
them. The membranes insulate. Both ends are held at u = x, so the mean gradient is 1, and the conductivity is the
current for each area of the whole cross-section. The ends reach to the middle of the outermost cells. What lies
between is then a whole number of cells and junctions, so a few cells give what many would.
"""

import logging

import numpy as np
from scipy.sparse.csgraph import connected_components

from gpu_bddc.domain.domain import Domain
from gpu_bddc.linalg import stop
from gpu_bddc.physics.model import Homogenised
from gpu_bddc.physics.solvers import Solvers

from .faces import EXTRACELLULAR, is_gap
from .layout import Layout
from .matrices import Matrices

log = logging.getLogger("gpu_bddc")

_OUTERMOST = 0.25  # of a typical cell's extent: a cell that comes so near the end of all cells is an outermost one
_TOLERANCE = 1e-9
_NO_CURRENT = 1e-7  # of both together: less is what the solve has left
_SLACK = 1e-9  # of the mesh's extent
_LEAST_FILLING = 0.98  # of the bounding box


def homogenise(layout: Layout, solvers: Solvers, domain: Domain, has_small_space: bool) -> Homogenised:
    """Collective."""
    rows, comm = layout.rows, domain.comm
    volume = comm.sum(float(rows.volume.lumped(lambda block: "section" not in block.data).sum()))
    on_membranes = rows.assembler(rows.faces).lumped(
        lambda face: ~is_gap(face) / 2, lambda face: ~is_gap(face) * layout.capacitance(face) / 2
    )
    area, capacitance = comm.sum_array(on_membranes.sum(axis=1)).tolist()

    lengths = domain.high - domain.low
    filling = volume / lengths[lengths > _SLACK * domain.extent].prod()
    if filling < _LEAST_FILLING:
        log.warning("the mesh fills %.0f%% of a box along its axes, so the conductivities may be wrong", 100 * filling)

    conductors = _Conductors(layout, solvers, has_small_space)
    sigma_i, sigma_e = [], []
    for axis, length in enumerate(lengths):
        if length > _SLACK * domain.extent:
            inside, outside = conductors.currents(axis, _SLACK * domain.extent)
            sigma_i.append(None if inside is None else float(inside * length / volume))
            sigma_e.append(float(outside * length / volume))
    return Homogenised(sigma_i, sigma_e, area / volume, capacitance / area)


class _Conductors:
    """The cells and the space around them, in one system."""

    def __init__(self, layout: Layout, solvers: Solvers, has_small_space: bool) -> None:
        self._layout = layout
        self._solvers = solvers
        self._has_small_space = has_small_space
        self._comm = layout.space.comm
        self._labels = layout.label_of_unknown
        self._blocks = Matrices(layout, 1.0, weight=0.0).blocks()

        conducting = self._blocks.copy()
        conducting.eliminate_zeros()
        self._pieces = layout.pieces(connected_components(conducting, directed=False)[1])

    def currents(self, axis: int, slack: float) -> tuple[float | None, float]:
        """Through the cells, and around them."""
        layout = self._layout
        x = layout.points_of(np.arange(layout.space.size))[:, axis]
        low_ends, high_ends, has_layers = self._ends(x, slack)
        is_low, is_high = x <= low_ends[self._labels] + slack, x >= high_ends[self._labels] - slack

        # A piece that touches no end carries no current, and would float.
        is_held = is_low | is_high
        is_loose = ~np.isin(self._pieces, self._comm.union(self._pieces[is_held]))
        u = self._solved(np.where(is_held, x, 0.0), is_free=~is_held & ~is_loose)

        outflow = self._times_matrix(u) * layout.space.owned * is_high
        is_outside = self._labels == EXTRACELLULAR
        sums = np.array([outflow[~is_outside].sum(), outflow[is_outside].sum()])
        inside, outside = self._comm.sum_array(sums).clip(min=0)
        inside, outside = (each * (each > _NO_CURRENT * (inside + outside)) for each in (inside, outside))
        return inside if has_layers else None, outside

    def _ends(self, x: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray, bool]:
        """For each label, up to where and from where its unknowns are held; and whether no cell is at both ends."""
        low, high = self._layout.anatomy.extremes(x, self._labels)

        myocytes = slice(1, 1 + self._layout.junctions.myocytes)
        near = _OUTERMOST * np.median((high - low)[myocytes])
        is_first, is_last = np.zeros((2, len(low)), bool)
        is_first[myocytes] = low[myocytes] <= low[myocytes].min() + near
        is_last[myocytes] = high[myocytes] >= high[myocytes].max() - near
        has_layers = not (is_first & is_last).any()

        # Both ends stop at the last nodes before the middle, so that whole cells lie between.
        is_before = x <= ((low + high) / 2)[self._labels] + slack
        middle = self._layout.anatomy.extremes(x[is_before], self._labels[is_before])[1]
        low_ends, high_ends = (
            np.where(is_first & has_layers, middle, -np.inf),
            np.where(is_last & has_layers, middle, np.inf),
        )
        low_ends[EXTRACELLULAR] = middle[is_first].mean() if has_layers else low[EXTRACELLULAR]
        high_ends[EXTRACELLULAR] = middle[is_last].mean() if has_layers else high[EXTRACELLULAR]
        return low_ends, high_ends, has_layers

    def _times_matrix(self, u: np.ndarray) -> np.ndarray:
        return self._layout.on_whole_unknowns(self._blocks @ u[self._layout.rows.unknowns])

    def _solved(self, given: np.ndarray, is_free: np.ndarray) -> np.ndarray:
        layout = self._layout
        matrix = Matrices(layout, 1.0, weight=0.0, is_free=is_free).for_the_engine(self._has_small_space)
        b, rest = layout.executor.array(-self._times_matrix(given) * is_free), layout.space.zeros()
        criteria = [stop.RelativeResidual(_TOLERANCE), *self._solvers.criteria()[1:]]
        self._solvers.generate(matrix, "zero").apply(b, rest, criteria)
        return given + layout.executor.to_host(rest) * is_free
