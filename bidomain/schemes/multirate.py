"""Multirate: tiles choose their own steps, and Bidomain's elliptic system is solved only when its error asks."""

from collections.abc import Callable
from functools import cached_property
from math import isfinite, sqrt
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpu_bddc.errors import NumericalError
from gpu_bddc.ionic.lagging_cells import LaggingCellReader
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import even_part
from gpu_bddc.physics.stepper import Forcing, Limits, SharpParts, Stepper, skipped_work

from ..demands import Demands
from ..elliptic import Elliptic
from ..multirate.correction import Correction
from ..multirate.implicit_part import implicit_stiffness
from ..multirate.matrices import Matrices
from ..multirate.near_fields import near_fields, sharp_parts_of
from ..multirate.tiled_tissue import MacroStep, TiledTissue
from ..tissue import Tissue
from .monodomain import Monodomain
from .split import Split

_TICKS_BETWEEN_CHECKS = 512  # that v is still a number, each of which waits for the device
_SHARPEST_LEAD = 100  # mV/ms^2: the bend of an electrogram on the tissue's surface, which is drawn as straight lines


class MultirateMonodomain(Stepper):
    """A macro step ends where a stimulus changes, and at each multiple of the longest step, as all tiles' steps do."""

    demands = Demands(fields=0, bytes_per_node=1100, follows_fronts=True)
    main_matrix = staticmethod(Monodomain.main_matrix)

    def __init__(self, tissue: Tissue, stiffness: sp.csr_array | None = None) -> None:
        """With a `stiffness` other than monodomain's, the tiles take a source."""
        super().__init__(tissue)
        self._tissue = tissue
        self._longest = tissue.case.time.most_ticks
        self._open: MacroStep | None = None
        has_source = stiffness is not None
        if stiffness is None:
            matrices = tissue.unassembled_matrices()
        else:
            matrices = Matrices.whole(tissue.mass, stiffness, tissue.discretisation.is_lumped)
        self._tiled = TiledTissue(
            tissue.membrane,
            matrices,
            tissue.case.time,
            tissue.watch,
            has_source,
            tissue.thickening,
            bool(tissue.fronts),
        )

    def describe(self) -> dict[str, Any]:
        dofs = self._tissue.sites.space.global_size
        return {
            "solver": self._tiled.description,
            "dofs": dofs,
            "subdomains": 0,
            "coarse_dofs": 0,
            "level_dofs": [dofs],
        }

    def begin(self, *arguments: Any, **counts: Any) -> None:
        super().begin(*arguments, **counts)
        self._tiled.is_running = False
        self._open = None

    @property
    def cell_steps(self) -> float:
        return self._cell_steps + (self._tiled.mean_steps() if self._tiled.is_running else 0.0)

    def advance(self, limits: Limits, forcing: Forcing, between: Callable[[int], None]) -> None:
        """A pause leaves the steps and the solves as they are, so that short calls give what a long one gives."""
        macro_step = self._open = self._open or self._next_macro_step(limits, forcing)
        first, last = self.tick, min(macro_step.end, limits.pause)
        self._tiled.advance(macro_step, range(first, last), between)
        if last == macro_step.end:
            self._end(macro_step)
        if last in limits or last // _TICKS_BETWEEN_CHECKS > first // _TICKS_BETWEEN_CHECKS:
            self._require_finite()
        self.steps += last - first
        self.tick = last

    def _next_macro_step(self, limits: Limits, forcing: Forcing) -> MacroStep:
        tick = self.tick
        was_running = self._tiled.is_running
        if not was_running:
            self._start()
        self._tiled.hold(forcing.clamp, tick)
        if self._tiled.front:
            self._tiled.front.notice(forcing)
        if forcing.changed_sites is not None:
            self._notice(forcing.changed_sites, was_running and forcing.has_new_extracellular)

        # The first is one tick, since the probes' sharp parts are not known at its start.
        all_steps_end = (tick // self._longest + 1) * self._longest
        room = int(min(limits.event, all_steps_end, forcing.next_change)) - tick if was_running else 1
        return MacroStep(tick, tick + self._choose(room, forcing), limits.until, forcing.is_on)

    @property
    def is_paused(self) -> bool:
        return self._open is not None

    def end_macro_step(self) -> None:
        assert self._open is not None
        self._end(self._open._replace(end=self.tick))

    def _start(self) -> None:
        self._tiled.start(self.tick, self._detectors)

    def _notice(self, changed_sites: np.ndarray, has_new_extracellular: bool) -> None:
        self._tiled.wake(changed_sites)

    def _choose(self, room: int, forcing: Forcing) -> int:
        """Leads are known at the ends of a macro step. A straight line between those errs by bend span^2 / 8.

        It is exact while no tile steps.
        """
        case = self._tissue.case
        if not case.output.electrodes_of_steps:
            return room
        allowed = sqrt(8 * case.time.accuracy / _SHARPEST_LEAD) / case.time.step
        return even_part(room, max(allowed, self._tiled.idle_until - self.tick))

    def _end(self, macro_step: MacroStep) -> None:
        self._open = None

    def _require_finite(self) -> None:
        if not isfinite(self._tissue.sites.space.norm(self._tissue.membrane.v)):
            raise NumericalError("v is not finite")

    def restore(self, potentials: np.ndarray) -> None:
        """The membrane is the whole state."""

    def synchronise(self) -> None:
        if self._tiled.is_running:
            self._cell_steps = self.cell_steps
            if self._tiled.has_states_after(self.tick):
                self._reader_of_all.take_back_states(self.time)
            self._tiled.synchronise(self.tick)

    def collect_crossings(self) -> None:
        if self._tiled.is_running:
            self._tiled.collect_crossings()

    def all_steps_have_ended(self) -> bool:
        return self.tick % self._longest == 0

    def rows_of_maps(self) -> Array:
        return self._tiled.rows_of_maps(self.tick) if self._tiled.is_running else super().rows_of_maps()

    def cell_reader(self, sites: np.ndarray) -> LaggingCellReader:
        return LaggingCellReader(self._tissue.membrane, sites, self._tiled)

    @cached_property
    def _reader_of_all(self) -> LaggingCellReader:
        return self.cell_reader(np.arange(self._tissue.sites.space.size))

    def sharp_parts(self, nodes: list[int | None], sites: list[int | None]) -> SharpParts | None:
        return sharp_parts_of(self._tiled, self._near_fields(nodes), sites) if sites else None

    def _near_fields(self, nodes: list[int | None]) -> sp.csr_array:
        return sp.csr_array((len(nodes), self._tissue.sites.space.size))

    def fault(self) -> tuple[int, str] | None:
        return self._tiled.fault()

    def savings(self, ticks: int) -> dict[str, Any]:
        return skipped_work(self, ticks)


class MultirateBidomain(MultirateMonodomain):
    """Monodomain with the source of correction.py."""

    demands = Demands(fields=1, bytes_per_node=3300, follows_fronts=True)
    main_matrix = staticmethod(Split.main_matrix)

    def __init__(self, tissue: Tissue) -> None:
        self._elliptic = Elliptic(tissue, tissue.solvers)
        intra = tissue.stiffness("intra")
        implicit = implicit_stiffness(tissue)
        self._elliptic.couple(intra)
        super().__init__(tissue, implicit)
        self._correction = Correction(tissue, self._elliptic, self._tiled, intra - implicit)

    def describe(self) -> dict[str, Any]:
        return self._tissue.solvers.describe(self._elliptic.solver)

    def _start(self) -> None:
        super()._start()
        self._correction.restart(self.tick)

    def _notice(self, changed_sites: np.ndarray, has_new_extracellular: bool) -> None:
        super()._notice(changed_sites, has_new_extracellular)
        self._correction.allowed = 1
        if has_new_extracellular:
            self._tiled.wake_all()
            self._correction.restart(self.tick)

    def _choose(self, room: int, forcing: Forcing) -> int:
        return 1 if forcing.is_extracellular else even_part(room, self._correction.allowed)

    def _end(self, macro_step: MacroStep) -> None:
        super()._end(macro_step)
        self._tiled.deliver_source(macro_step)
        self._correction.update(macro_step.end)

    def _near_fields(self, nodes: list[int | None]) -> sp.csr_array:
        return near_fields(self._tissue, self._elliptic, nodes)

    def restore(self, potentials: np.ndarray) -> None:
        self._elliptic.restore(potentials)
