import logging

import numpy as np
import pytest

from gpu_bddc import Simulation, check
from gpu_bddc.cli.cell import load_cell
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.single_cell import trace
from tests.helpers import cable
from tests.ionic.test_cell_models import written
from tests.ionic.test_cellml import rates

PULSE = "if(e.t % 500 < 2, 30, 0)"


def test_a_step_of_potassium_is_no_stimulus(cpu, tmp_path):
    body = "dot(V) = (E_K - V) / 2\nE_K = 26.7 * log(K_o / 140)\nK_o = if(e.t < 30, 5.4, 10)"
    _, v = trace(cpu, CellModel(written(tmp_path, body)), (1, 1, 0), 60, 0.01)
    np.testing.assert_allclose(v[[299, 600]], 26.7 * np.log(np.array([5.4, 10]) / 140), atol=1e-3)


@pytest.mark.parametrize(
    ("body", "at_1_and_40_ms", "warning"),
    [
        # Stimuli
        (f"dot(V) = i_stim\ni_stim = {PULSE}", [0, 0], None),
        ("dot(V) = kick\nkick = 30 * e.pace", [0, 0], None),
        (f"dot(V) = kick\nkick = {PULSE}", [0, 0], "c.kick is taken for the stimulus"),
        ("dot(V) = kick\nkick = 30 * exp(-(e.t - 1)^2) in [pA]", [0, 0], "c.kick is taken for the stimulus"),
        (f"dot(V) = drive\ndrive = 2 + i_stim / 3\ni_stim = {PULSE}", [2, 2], None),
        (f"dot(V) = i_stim\ni_stim = -V * {PULSE}", [0, 0], "depends on the cell's state"),
        ("dot(V) = i_app\ni_app = 3", [0, 0], "steady current"),
        # Other terms that depend on time
        (f"dot(V) = g * V\ng = {PULSE}", [-2400, 0], None),
        (f"dot(V) = shift\nshift = {PULSE} in [mV]", [30, 0], None),
        ("dot(V) = pump\npump = if(e.t < 30, 0, 2)", [0, 2], "through c.pump"),
        ("dot(V) = E\nE = 5 + 3 * e.pace", [5, 5], "`pace` is 0 in c.E"),
        ("dot(V) = log(K)\nK = if(e.t < 30, 1, exp(2))", [0, 2], None),
        (f"dot(V) = {PULSE}", [30, 0], "itself contains the time"),
        # Both
        (f"dot(V) = kick + g * V\nkick = {PULSE}\ng = if(e.t < 30, 0, 1)", [0, -80], "c.kick is taken"),
        ("dot(V) = i_stim + E\ni_stim = 0\nE = if(e.t < 30, 1, 2) in [mV]", [1, 2], None),
        (f"dot(V) = i_stim + second\ni_stim = {PULSE}\nsecond = if(e.t == 40, 9, 0)", [0, 9], "through c.second"),
    ],
)
def test_only_the_stimulus_is_switched_off(tmp_path, caplog, body, at_1_and_40_ms, warning):
    path = written(tmp_path, body)
    assert [rates(path, time)["v"] for time in (1, 40)] == pytest.approx(at_1_and_40_ms)
    CellModel(path).log_choices()
    assert [warning in message for message in caplog.messages] == ([True] if warning else [])


def test_the_user_has_the_last_word(tmp_path, caplog):
    path = written(tmp_path, f"dot(V) = kick + pump\nkick = {PULSE}\npump = if(e.t < 0.5, 0, 2)")
    for name, rate in (("none", 32), ("pump", 30)):
        assert rates(path, 1, stimulus=name)["v"] == rate
        CellModel(path, stimulus=name).log_choices()
    assert not caplog.messages


@pytest.mark.parametrize(
    ("body", "initial", "warning"),
    [
        ("dot(u) = v - w\ndot(v) = u - v\ndot(w) = u - w", "c.u = 0\nc.v = 1\nc.w = 1", "c.u drives more"),
        ("dot(V) = -V", "c.V = -0.085", "starts at -0.085 mV"),
        ("dot(V) = -V in [V]", "c.V = -85", "starts at -85000 mV"),
        ("dot(V) = -V in [mV]", "c.V = -85", "time has none"),
    ],
)
def test_a_doubtful_voltage_or_unit_gets_a_warning(tmp_path, caplog, body, initial, warning):
    CellModel(written(tmp_path, body, initial)).log_choices()
    assert warning in caplog.text


def test_a_run_and_a_single_cell_say_once_what_was_chosen(tmp_path, caplog):
    path = written(tmp_path, f"dot(V) = i_stim - g * (V + 80)\ni_stim = {PULSE}\ng = 1")
    with caplog.at_level(logging.INFO):
        check(cable(path) | {"region": [{"box": {"min": [0.02], "max": [1]}, "g": 2}]})
        load_cell(str(path), "g*2", None, None, None)
    line = (
        "m.mmt: the voltage is c.V, without a unit (taken as mV); time is without a unit (taken as ms); "
        "its stimulus c.i_stim is switched off"
    )
    assert caplog.messages.count(line) == 2


def test_prepacing_keeps_a_later_event_for_the_tissue(tmp_path):
    path = written(tmp_path, "dot(V) = (E - V) / 2\nE = if(e.t < 150, -80, -60)")
    with Simulation(cable(path, prepace={"beats": 2, "period": 100, "amplitude": 0}), executor="cpu") as simulation:
        assert simulation.get("v") == pytest.approx(-80)
        simulation.advance(200)
        assert simulation.get("v") == pytest.approx(-60)
