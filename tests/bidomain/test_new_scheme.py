"""A scheme that the product lacks, written as CONTRIBUTING.md says, gets all that a study offers."""

import numpy as np
import pytest

from bidomain.demands import Demands
from bidomain.schemes import SCHEMES
from bidomain.schemes.monodomain import Monodomain
from gpu_bddc import run
from gpu_bddc.linalg.linop import Csr
from gpu_bddc.physics.scheme import PerStep
from tests.helpers import case, orders, tissue


class CrankNicolson:
    """(M / step + A / 2) v = (M / step - A / 2) v*."""

    demands = Demands(fields=0, bytes_per_node=1500)
    main_matrix = staticmethod(Monodomain.main_matrix)

    def __init__(self, tissue):
        self._tissue = tissue
        half = tissue.stiffness("monodomain") / 2
        self._explicit = PerStep(tissue.watch, lambda step: Csr(tissue.sites.space, tissue.mass / step - half))
        self._implicit = PerStep(tissue.watch, lambda step: tissue.parabolic_solver(half, step))
        self._rhs = tissue.sites.space.zeros()
        self.solver = self._implicit[tissue.case.time.step]

    def advance(self, time, step):
        self._explicit[step].apply(self._tissue.react(time, step), self._rhs)
        self._implicit[step].apply(self._rhs, self._tissue.membrane.v)

    def restore(self, potentials):
        pass


@pytest.mark.parametrize(("scheme", "order"), [(Monodomain, 1), (CrankNicolson, 2)])
def test_a_cosine_decays_to_the_schemes_order_across_a_checkpoint(scheme, order, monkeypatch, tmp_path):
    monkeypatch.setitem(SCHEMES, "monodomain", scheme)
    cosine = np.cos(np.pi * np.arange(11) / 10)
    rate = (2 - 2 * np.cos(np.pi / 10)) / 0.01**2 / 1000  # the cable's eigenvalue, for sigma = 1 and chi = 1000
    tables = tissue((10,), model="monodomain") | {"stimulus": [], "fibres": {}, "output": {"checkpoint_every": 0.4}}
    tables["tissue"] |= {"ionic_model": "passive", "g": 0, "initial": {"v": cosine}, "sigma_i": 2, "sigma_e": 2}

    errors = []
    for step in (0.1, 0.05):
        for end in (0.4, 0.8):
            stage = case(tables, time_step=step, time_end=end, solver_rtol=1e-12)
            results = run(stage, tmp_path / str(step), resume=True, executor="cpu", threads=1)
        errors.append(np.abs(results.field("v", -1) - np.exp(-0.8 * rate) * cosine).max())
    assert orders(errors) == pytest.approx(order, abs=0.1)
