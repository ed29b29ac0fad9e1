"""The scheme `split` with a thickened front, for monodomain and Bidomain. The elliptic solve is as it always is."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_bddc.physics.stepper import Forcing, Limits
from gpu_bddc.physics.whole_steps import WholeSteps
from gpu_bddc.substructure import SubdomainMatrix

from ..elliptic import Elliptic
from ..thickening.parabolic import ThickenedParabolic
from ..tissue import Tissue
from .monodomain import Monodomain
from .split import Split


class _Split:
    def __init__(self, tissue: Tissue) -> None:
        assert tissue.thickening
        self._tissue = tissue
        self._elliptic = Elliptic(tissue, tissue.solvers) if tissue.case.model == "bidomain" else None
        stiffness = tissue.stiffness("intra" if self._elliptic else "monodomain")
        criteria = tissue.solvers.criteria()
        self.parabolic = ThickenedParabolic(tissue.thickening, tissue.membrane, stiffness, criteria, tissue.watch)
        if self._elliptic:
            self._elliptic.couple(stiffness)
            self._load = tissue.sites.space.zeros()
        else:
            self.parabolic.solver.add_logger(tissue.solvers.log)
        self.solver = (self._elliptic or self.parabolic).solver

    def advance(self, time: float, step: float) -> None:
        watch = self._tissue.watch
        if not self._elliptic:
            with watch("main solve"):
                self.parabolic.advance(time, step)
            return
        with watch("parabolic solve"):
            self._elliptic.intra_times_ue(self._load)
            self.parabolic.advance(time, step, self._load)
        with watch("main solve"):
            self._elliptic.solve()

    def restore(self, potentials: np.ndarray) -> None:
        if self._elliptic:
            self._elliptic.restore(potentials)


class ThickenedSplit(WholeSteps):
    @staticmethod
    def main_matrix(tissue: Tissue, step: float) -> SubdomainMatrix:
        return (Split if tissue.case.model == "bidomain" else Monodomain).main_matrix(tissue, step)

    def __init__(self, tissue: Tissue) -> None:
        scheme = _Split(tissue)
        super().__init__(tissue, scheme)
        self._front = scheme.parabolic.front

    def begin(self, *arguments: Any, **counts: Any) -> None:
        super().begin(*arguments, **counts)
        self._front.load()

    def advance(self, limits: Limits, forcing: Forcing, between: Callable[[int], None]) -> None:
        self._front.notice(forcing)
        super().advance(limits, forcing, between)

    def synchronise(self) -> None:
        self._front.store()
