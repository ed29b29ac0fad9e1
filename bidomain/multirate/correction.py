"""What Bidomain adds to monodomain, from an elliptic solve now and then.

With the A_m of implicit_part.py, A_i (v + u_e) = A_m v + c. The correction c is small, and zero for equal anisotropy
and no bath. The tiles take M^-1 c as a source, which is extrapolated from the last two solves.
"""

from math import sqrt

import scipy.sparse as sp

from gpu_bddc.linalg import stop
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.linop import Csr

from ..elliptic import Elliptic
from ..tissue import Tissue
from .tiled_tissue import TiledTissue

# In units of the accuracy, for the worst site. A front's errors change sign as it passes, so they do not add up.
_ERROR_OF_V = 4  # from the source, between two solves
_ERROR_OF_UE = 1.5  # between two solves, where electrodes interpolate it

_VOLTAGE_SCALE = 50  # mV: the accuracy over this is the relative residual
_ROUND_OFF = 1e-9  # of the whole right-hand side
_STILL = 1e-5  # of the accuracy: a u_e that is nowhere larger needs no solve
_FULL_TRUST = 0.5  # the overlap of two successive rates from which the second is extrapolated in full
_MOST_GROWTH = 2  # from one interval to the next
_NO_MISS = 1e-30


class Correction:
    """`allowed` is the number of ticks to the next solve that the estimates of the error permit. Collective."""

    def __init__(self, tissue: Tissue, elliptic: Elliptic, tiled: TiledTissue, excess: sp.csr_array) -> None:
        """`excess` (sites, sites) is A_i - A_m."""
        self._tissue = tissue
        self._executor = tissue.executor
        self._kernels = tissue.executor.kernels
        self._elliptic = elliptic
        self._tiled = tiled
        self._accuracy = tissue.case.time.accuracy * tissue.membrane.millivolt

        sites = tissue.sites.space
        self._excess = Csr(sites, excess)
        self._per_mass = self._executor.array(1 / tiled.lumped_mass)
        self._on_sites = sites.zeros()
        self._work = sites.zeros()

        self._source = tiled.tiles.source[0]
        self._trend = tiled.tiles.source[1]
        self._new_source = tiled.tiling.slots.zeros()
        self._rates = self._executor.zeros(2, tiled.tiling.slots.size)  # of the source, in the last two intervals

        self._ue_before = tissue.outside.space.zeros()
        self._ue_rate = tissue.outside.space.zeros()

        # The misses of the source's rate and of u_e's; the overlap of the source's two rates, and the older's square
        self._findings = self._kernels.mirror(self._executor.zeros(4))
        self._as_graph = self._kernels.graph_cache()

    def restart(self, tick: int) -> None:
        """Solve, and forget the solves before."""
        self._solve()
        self._find_source(self._source)
        self._executor.copy(self._tissue.extracellular.ue, self._ue_before)
        for rate in (self._trend, self._rates, self._ue_rate):
            rate.fill(0.0)
        self._tick = tick
        self._span_before = 0.0
        self.allowed = 1.0

    def update(self, tick: int) -> None:
        """Solve, and learn from what the extrapolations have missed."""
        tick_length = self._tissue.case.time.step
        span = (tick - self._tick) * tick_length
        self._solve()
        self._as_graph("rates", self._update_rates, 1 / span, -1 / span)
        self._kernels.synchronize()
        self._set_trend(*self._tissue.comm.sum_array(self._findings.host[2:]))

        misses = self._tissue.comm.max_array(self._findings.host[:2])
        source_bend, ue_bend = misses.clip(min=_NO_MISS) / ((span + self._span_before) / 2)

        # Over a span H, v errs by source_bend H^3 / 2, and a straight line through u_e by ue_bend H^2 / 8.
        by_v = (2 * _ERROR_OF_V * self._accuracy / source_bend) ** (1 / 3)
        by_ue = sqrt(8 * _ERROR_OF_UE * self._accuracy / ue_bend)
        by_growth = _MOST_GROWTH * min(self.allowed, self._tiled.longest)
        self.allowed = max(1.0, min(by_v / tick_length, by_ue / tick_length, by_growth))
        self._tick = tick
        self._span_before = span

    def _solve(self) -> None:
        """The tolerance is measured on A_i v, which holds neither the resting potential nor a shock's current."""
        elliptic = self._elliptic
        case = self._tissue.case
        space = elliptic.solver.space
        with self._tissue.watch("main solve"):
            still = _STILL * self._accuracy * elliptic.diagonal_norm / sqrt(max(space.global_size, 1))
            criteria: stop.Criteria = [
                stop.RelativeTo(case.time.accuracy / _VOLTAGE_SCALE, elliptic.sources),
                stop.AbsoluteResidual(still),
                stop.RelativeResidual(_ROUND_OFF),
                stop.Iterations(case.solver.max_iterations),
            ]
            elliptic.solve(criteria)

    def _find_source(self, source: Array) -> None:
        """(A_i u_e + (A_i - A_m) v) / lumped mass, on the slots."""
        self._elliptic.intra_times_ue(self._on_sites)
        self._excess.apply(self._tissue.membrane.v, self._work)
        self._kernels.axpby(1.0, self._work, 1.0, self._on_sites)
        self._kernels.multiply(self._per_mass, self._on_sites, self._work)
        self._tiled.on_slots(self._work, source)

    def _update_rates(self, per_span: float, minus_per_span: float) -> None:
        self._update_source(per_span, minus_per_span)
        if self._tissue.case.output.electrodes:
            self._update_ue(per_span, minus_per_span)
        self._findings.download()

    def _update_source(self, per_span: float, minus_per_span: float) -> None:
        rate = self._rates[0]
        rate_before = self._rates[1]
        self._executor.copy(rate, rate_before)
        self._find_source(self._new_source)
        self._executor.copy(self._new_source, rate)
        self._kernels.axpby(minus_per_span, self._source, per_span, rate)
        self._kernels.max_distance(rate, self._trend, self._findings.array[:1])
        self._executor.copy(self._new_source, self._source)
        self._kernels.dots(self._rates, rate_before, self._tiled.tiling.slots.counted, self._findings.array[2:])

    def _set_trend(self, overlap: float, square: float) -> None:
        """The last rate counts as far as the one before foretold it.

        Beside a bath, c can swing from solve to solve, which a full extrapolation would amplify; then it is held.
        """
        trust = min(max(overlap / square / _FULL_TRUST, 0.0), 1.0) if square else 0.0
        self._kernels.axpby(trust, self._rates[0], 0.0, self._trend)

    def _update_ue(self, per_span: float, minus_per_span: float) -> None:
        ue = self._tissue.extracellular.ue
        rate = self._ue_before
        self._kernels.axpby(per_span, ue, minus_per_span, rate)
        self._kernels.max_distance(rate, self._ue_rate, self._findings.array[1:2])
        self._executor.copy(rate, self._ue_rate)
        self._executor.copy(ue, self._ue_before)
