"""Regions, parameters and initial states."""

import numpy as np
import pytest

from tests.helpers import tissue


def test_defaults_written_out_and_a_field_of_ones_change_nothing(simulate, tmp_path):
    np.save(tmp_path / "ones.npy", np.ones(117))
    plain, again = simulate(tissue()), simulate(tissue())
    assert np.array_equal(plain.field("ue"), again.field("ue"))
    assert np.array_equal(plain.field("ue"), simulate(plain.case, tissue_g=1.2).field("ue"))
    np.testing.assert_allclose(
        plain.field("v"), simulate(tissue(), tissue_scale={"g": str(tmp_path / "ones.npy")}).field("v"), atol=1e-8
    )


def test_regions_keep_their_own_models_parameters_and_initial_states(simulate):
    def strip(low, high, **keys):
        return {"box": {"min": [low], "max": [high]}, **keys}

    regions = [
        strip(0.02, 0.08, ionic_model="passive", g=1),
        strip(0.04, 0.08, initial={"v": -60}),
        strip(0.06, 0.08, g=2),
    ]
    tables = tissue((8,), model="monodomain", end=1) | {"region": regions, "stimulus": []}
    v = simulate(tables, tissue_sigma_i=0).field("v", -1)
    assert v[1::2] == pytest.approx([0, -80, -80 + 20 * 0.95**20, -80 + 20 * 0.9**20], abs=1e-3)
