"""Which window a macro step gets: the last one, a new one, or none."""

import logging
from functools import cached_property

import numpy as np

from gpu_bddc.linalg import LinOp
from gpu_bddc.memory import return_free_memory
from gpu_bddc.substructure import Bddc

from ..faces import EXTRACELLULAR
from ..tissue import CellTissue
from .diffusion import Rules, excited_above
from .lengths import Lengths
from .readings import Readings
from .surroundings import Geography, Surroundings
from .whole import WholeDiffusion
from .window import FrontWindow
from .zones import LEAST_OUTSIDE, Heat, Zones

log = logging.getLogger("gpu_bddc")

_LOOKED_AT = "v", "rise", "indicator", "smooth slope", "smooth indicator"
_HOTTEST = 1e30
_SAMPLED = 7  # one site in so many tells which bins are excited
_ESCAPED = 20  # times the rise that makes a site hot: outside the window, that is an upstroke


class WindowPlanner:
    """All methods are collective."""

    def __init__(
        self, tissue: CellTissue, whole: WholeDiffusion, lengths: Lengths, readings: Readings, rules: Rules
    ) -> None:
        self._tissue = tissue
        self._whole = whole
        self._lengths = lengths
        self._readings = readings
        self._rules = rules
        is_large = tissue.interface.space.global_size > LEAST_OUTSIDE
        self._is_possible = is_large and isinstance(whole.engine, Bddc) and whole.engine.has_windows
        self._has_warned = False
        self.forget()

    def forget(self) -> None:
        self._window: FrontWindow | None = None
        self._next_look = 0  # a tick

    def drop_window(self) -> None:
        self._window = None

    def heat_up(self, sites: np.ndarray) -> None:
        """These sites (n,), whose stimulus has changed, count as a front."""
        executor = self._tissue.executor
        executor.kernels.scatter(
            executor.array(np.full(len(sites), _HOTTEST)), executor.indices(sites), self._whole.at_sites["rise"]
        )
        self._next_look = 0

    @cached_property
    def _zones(self) -> Zones:
        tissue = self._tissue
        points = tissue.layout.points_of(tissue.interface.indices)
        span = self._lengths.around * self._rules.tick
        return Zones(tissue.domain, points, tissue.interface.space.owned, tissue.diffusivity, span)

    @cached_property
    def _geography(self) -> Geography:
        zones, layout, interface = self._zones, self._tissue.layout, self._tissue.interface
        outside = np.flatnonzero((layout.label_of_unknown == EXTRACELLULAR) & layout.space.owned)
        bins = zones.bins_of(layout.points_of(outside))
        volumes, grounded = (zones.totals(bins, each[outside]) for each in (layout.outside_volume, ~layout.is_free))
        is_extracellular = layout.label_of_unknown[interface.indices] == EXTRACELLULAR
        return Geography(zones.bin_of_unknown, is_extracellular, volumes, grounded > 0)

    def window_at(self, tick: int) -> FrontWindow | None:
        """For a step from this tick, at which some site is hot. It also finds the largest `indicator_outside`."""
        if not self._is_possible or tick < self._next_look:
            return None
        present = self._window.chosen if self._window else None
        chosen = self._zones.choose(self._heat(), present)
        if chosen is None:
            self._next_look = tick + self._lengths.around
            return None
        if not self._window or chosen is not present:
            self._window = None
            return_free_memory()
            self._window = self._new_window(chosen)
        outside = self._indicator.max(where=self._window.cells.place_of_site < 0, initial=0)
        self.indicator_outside = self._tissue.comm.max(float(outside))
        return self._window

    def _heat(self) -> Heat:
        zones, lengths = self._zones, self._lengths
        rows = {name: self._tissue.executor.hand_back(self._whole.at_sites[name]) for name in _LOOKED_AT}
        rise = rows["rise"]
        is_rising = (rise > lengths.hot_rise) & ((2 * rows["smooth slope"] > lengths.hot_rise) | (rise == _HOTTEST))
        self._indicator = np.minimum(rows["indicator"], rows["smooth indicator"])
        hot = np.flatnonzero(is_rising | (self._indicator > lengths.hot_indicator))
        bins = zones.bin_of_unknown[self._tissue.interface.jumps.inner[hot]]
        if self._window:
            outside = rise[hot][self._window.cells.place_of_site[hot] < 0]
            self._notice_escape(outside[outside < _HOTTEST].max(initial=0))
        resting = self._sampled_bins[rows["v"][::_SAMPLED] < excited_above(self._rules.rest, self._rules.millivolt)]
        are_excited = (zones.totals(resting) == 0) & self._has_sites
        return Heat(zones.totals(bins) > 0, zones.totals(bins[is_rising[hot]]) > 0, are_excited)

    @cached_property
    def _sampled_bins(self) -> np.ndarray:
        jumps = self._tissue.interface.jumps
        return self._zones.bin_of_unknown[jumps.inner[: jumps.sites : _SAMPLED]]

    @cached_property
    def _has_sites(self) -> np.ndarray:
        return self._zones.totals(self._sampled_bins) > 0

    def _notice_escape(self, rise: float) -> None:
        if not self._tissue.comm.any(rise > _ESCAPED * self._lengths.hot_rise):
            return
        self._zones.margin *= 2
        if not self._has_warned:
            self._has_warned = True
            message = "cells fired outside the window of short steps, and may be up to %g ms off: lower time.accuracy"
            log.warning(message, self._lengths.around * self._rules.tick)

    def _new_window(self, chosen: np.ndarray) -> FrontWindow:
        tissue = self._tissue
        window = self._whole.engine.window(chosen.ravel()[self._zones.bin_of_unknown])
        surroundings = Surroundings(window, chosen, self._geography, self._readings.functionals)

        def preconditioner_for(weight: float) -> LinOp:
            return window.preconditioner(int(self._whole.is_for_long_steps(weight)))

        return FrontWindow(
            window, chosen, surroundings, tissue.interface, tissue.membrane, preconditioner_for, self._rules
        )
