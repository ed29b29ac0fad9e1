import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_bddc import InputError
from gpu_bddc.case.drug import Drug
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.physics.drugs import target_of
from tests.helpers import SHARED, cable, case, needs_shared

PULSE = {"stimulus": [{"membrane_current": 52, "duration": 1}], "time": {"step": 0.05, "end": 500}}


def trace(simulate, model, drugs=(), **keys):
    return simulate(cable(model, **keys) | PULSE | {"drug": list(drugs)}).probes["p.v_mV"]


@pytest.mark.parametrize("model", ["ten-tusscher-2006-epi", "ohara-rudy-2011-endo"])
def test_a_drug_at_its_ic50_is_a_factor_of_a_half(simulate, model):
    drug = {"concentration": "30 nM", "block": {"I_Kr": {"ic50": 0.03, "hill": 1.7}}}
    found, halved = trace(simulate, model, [drug]), trace(simulate, model, scale={"G_Kr": 0.5})
    assert found == pytest.approx(halved, abs=1e-6)
    assert np.abs(found - trace(simulate, model)).max() > 20


def test_the_factors_of_drugs_and_scale_multiply_and_reach_the_prepacing(simulate):
    drugs = [{"concentration": 3, "block": {"hERG": 1}}, {"concentration": 2, "block": {"IKr": {"ic50": 4, "hill": 2}}}]
    paced = {"model": "ten-tusscher-2006-epi", "prepace": {"beats": 2}}
    found = trace(simulate, drugs=drugs, scale={"G_Kr": 2}, **paced)
    assert found == pytest.approx(trace(simulate, scale={"G_Kr": 2 * 0.25 * 0.8}, **paced), abs=1e-6)


@given(st.floats(0, 1e9), st.floats(1e-9, 1e9), st.floats(0.1, 10))
def test_the_factor_is_hills(concentration, ic50, hill):
    drug = Drug(concentration=concentration, block={"I_Kr": {"ic50": ic50, "hill": hill}})
    assert drug.factor("I_Kr") == pytest.approx(1 / (1 + (concentration / ic50) ** hill))


@pytest.mark.parametrize(
    "model",
    [
        "ten-tusscher-2006-epi",
        "ohara-rudy-2011-epi",
        "tor-ord-2020-mid",
        "courtemanche-1998",
        pytest.param(SHARED / "data/cells/ohara-2011.mmt", marks=needs_shared),
        pytest.param(SHARED / "data/cells/TenTusscher2006Epi.cellml", marks=needs_shared),
    ],
    ids=lambda model: getattr(model, "name", model),
)
def test_the_usual_currents_are_found(model):
    cell = CellModel(model)
    for current in ("Na", "CaL", "Kr", "Ks", "K1", "to"):
        name = target_of(cell, f"I_{current}").rpartition(".")[2].replace("_", "").lower()
        assert name[1:] == current.lower() or name in ("pca", "pcab")


def test_a_constant_of_a_like_name_in_another_current_is_left_alone(tmp_path):
    (tmp_path / "cell.mmt").write_text(
        "[[model]]\nc.V = -80\n[e]\nt = 0 bind time\n[c]\ndot(V) = -(I_Na + I_CaL + I_K) label membrane_potential\n"
        "I_Na = 2 * V\nI_CaL = g_Na * V\nI_K = P_NaK * V\ng_Na = 1\nP_NaK = 0.02\nK_o = 5\n"
    )
    model = CellModel(tmp_path / "cell.mmt")
    assert [target_of(model, each) for each in ("I_Na", "I_NaK", "K_o", "g_Na")] == ["c.I_Na", None, None, "c.g_Na"]


def test_a_current_under_two_names_is_refused(simulate):
    with pytest.raises(InputError, match="'I_Kr' and 'hERG'"):
        trace(simulate, "ten-tusscher-2006-epi", [{"concentration": 1, "block": {"I_Kr": 1, "hERG": 1}}])


def test_an_unknown_current_is_refused_and_a_model_without_it_is_named(simulate, caplog):
    with pytest.raises(InputError, match="'I_Krr', which is no current of ten-tusscher-2006-epi.*I_Kr"):
        trace(simulate, "ten-tusscher-2006-epi", [{"concentration": 1, "block": {"I_Krr": 1}}])
    tables = cable("ten-tusscher-2006-epi") | {"drug": {"concentration": 1, "block": {"I_Kr": 1}}}
    with caplog.at_level(logging.INFO, "gpu_bddc"):
        simulate(tables | {"region": {"elements": [3], "ionic_model": "luo-rudy-1991"}})
    assert "leaves luo-rudy-1991 alone" in caplog.text and "G_Kr by 0.5" in caplog.text


@pytest.mark.parametrize(
    "drug", [{"concentration": -1, "block": {"I_Kr": 1}}, {"concentration": 1, "block": {"I_Kr": 0}}, {"block": {}}]
)
def test_impossible_drugs_are_refused(drug):
    with pytest.raises(InputError, match="drug"):
        case(cable("ten-tusscher-2006-epi") | {"drug": drug})
