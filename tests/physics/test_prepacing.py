import pytest

from gpu_bddc import check
from gpu_bddc.cli.cell import load_cell, paced
from gpu_bddc.ionic.files import BUILT_IN
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.pacing import PacedCell, Pacing
from tests.helpers import cable
from tests.ionic.test_cell_models import written

# FitzHugh-Nagumo, with a v from 0 to 1. With a < 0 it fires by itself.
DIMENSIONLESS = "dot(V) = V * (V - a) * (1 - V) - w\ndot(w) = 0.002 * (V - 0.5 * w)\na = 0.1"


def loss(cpu, model, period, amplitude, duration=1, parameters=None):
    pacing = Pacing(6, period, duration, amplitude, 0.02)
    return PacedCell(cpu, CellModel(model), parameters or {}, {}, pacing).loss_of_capture()


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_usual_pacing_captures(cpu, name):
    assert loss(cpu, name, 1000, 52) is None


@pytest.mark.parametrize(
    ("period", "amplitude", "duration", "clause"),
    [(500, 15, 1, "none of the last 6"), (200, 52, 1, "only 3 of"), (200, 100, 2, "only"), (400, 200, 1, None)],
)
def test_a_weak_pulse_or_a_short_period_loses_beats(cpu, period, amplitude, duration, clause):
    found = loss(cpu, "ten-tusscher-2006-epi", period, amplitude, duration)
    assert found.startswith(clause) if clause else found is None


def test_dimensionless_cells_are_judged_by_their_own_beat_and_pacemakers_not_at_all(cpu, tmp_path):
    path = written(tmp_path, DIMENSIONLESS, "c.V = 0.01\nc.w = 0")
    assert loss(cpu, path, 1000, 0.4) is None and loss(cpu, path, 1000, 0) is None
    assert loss(cpu, path, 1000, 0.02).startswith("none")
    assert loss(cpu, path, 70, 0.02, parameters={"c.a": -0.1}) is None


def test_a_run_and_a_single_cell_warn_of_it(tmp_path, caplog):
    region = {"box": {"min": [0.02], "max": [1]}, "sigma_i": 1}  # which shares the paced cell
    check(cable("mitchell-schaeffer", prepace={"beats": 2, "amplitude": 1}) | {"region": [region]})
    cell = load_cell("mitchell-schaeffer", "", None, None, None)
    paced(cell, Pacing(2, 1000, 1, 1, 0.02), None, tmp_path / "beat.csv", None)
    assert caplog.text.count("none of the last 2 pulses fired a beat") == 2


@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        ({"prepace": {"beats": 1}, "initial": {"v": 0}}, "overrides every state that prepace"),
        ({"prepace": {"beats": 0, "activation": 5}}, "prepace.activation has no effect"),
    ],
)
def test_pacing_that_has_no_effect_gets_a_warning(caplog, keys, warning):
    check(cable("passive", **keys))
    assert warning in caplog.text
