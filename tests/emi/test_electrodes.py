import numpy as np
import pytest

from gpu_bddc import InputError
from tests.helpers import cells, on_file, plane


def disc_in_a_square(path):
    """A cell of radius 10 um, in rings that grow into a square 200 um across."""
    angles = np.arange(48) * np.pi / 24
    circle = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    square = 10 * circle / np.abs(circle).max(axis=1, keepdims=True)
    shares = (np.geomspace(1, 10, 19) - 1) / 9
    rings = [0.3 * circle, 0.6 * circle, 0.85 * circle, *(circle + share * (square - circle) for share in shares)]
    k = np.arange(48)
    quads = np.vstack([np.column_stack([k, k + 48, (k + 1) % 48 + 48, (k + 1) % 48]) + 48 * n for n in range(21)])
    fan = np.column_stack([k, (k + 1) % 48, np.full(48, 22 * 48)])
    tags = [np.repeat(np.arange(21) < 3, 48).astype(int), np.ones(48, int)]
    points = 1e-3 * np.vstack([*rings, [0, 0, 0]])
    tables = {
        "model": "emi",
        "tissue": {"ionic_model": "passive", "g": 1e-3, "sigma_i": 5, "sigma_e": 20},
        "time": {"step": 0.01, "end": 0.1},
        "output": {"every": 0.1, "electrodes": {"e": [0.005, 0.003]}},
        "solver": {"rtol": 1e-9},
    }
    return on_file(tables, path / "disc.vtu", points, {"quad": quads, "triangle": fan}, tags)


PUSH = {"kind": "extracellular", "total_current": 400, "duration": 1}
IN_A_FIELD_OF_1_V_PER_CM = {
    "voltage": {"stimulus": plane(-0.01) | {"voltage": 20, "duration": 1}, "ground": plane(0.01)},
    "current to a ground": {"stimulus": plane(-0.01) | PUSH, "ground": plane(0.01)},
    "two currents": {"stimulus": [plane(-0.01) | PUSH, plane(0.01) | PUSH | {"total_current": -400}]},
}


@pytest.mark.parametrize("space", ["paper", "small"])
@pytest.mark.parametrize("way", IN_A_FIELD_OF_1_V_PER_CM)
def test_a_round_cell_in_a_field_polarises_as_schwan_says(simulate, tmp_path, way, space):
    results = simulate(disc_in_a_square(tmp_path) | IN_A_FIELD_OF_1_V_PER_CM[way], solver_coarse_space=space)
    np.testing.assert_allclose(results.field("v", 1) + 80, 2 * 1000 * results.points()[:, 0], atol=0.04)

    ue = results.field("ue", 1)
    points = results.points("ue")
    at_electrode = ue[np.linalg.norm(points - [0.005, 0.003, 0], axis=1).argmin()]
    assert results.ecg["e_mV"][-1] == pytest.approx(at_electrode, abs=1e-6)
    if way == "two currents":
        assert np.nanmax(ue) == pytest.approx(-np.nanmin(ue), abs=1e-4)
    else:
        assert np.abs(ue[np.isclose(points[:, 0], 0.01)]).max() < 1e-12


@pytest.mark.parametrize("strength", [{"voltage": 300}, {"kind": "extracellular", "total_current": 1}])
def test_multirate_keeps_its_accuracy_when_an_electrode_is_switched(simulate, strength):
    pulse = plane(0) | strength | {"start": 0.1, "duration": 0.2}
    tables = cells((2, 2, 1), end=0.5) | {"stimulus": pulse, "ground": plane(0.02), "output": {"every": 0.05}}
    exact = simulate(tables, solver_rtol=1e-10).field("v")
    assert np.ptp(exact) > 100
    np.testing.assert_allclose(simulate(tables, time_scheme="multirate").field("v"), exact, atol=0.5)


def test_a_ground_on_a_membrane_changes_only_the_constant_in_u_e(simulate):
    tables = cells() | {"solver": {"rtol": 1e-10}}
    floating = simulate(tables)
    point = floating.points()[5].tolist()
    grounded = simulate(tables, ground={"sphere": {"center": point, "radius": 1e-7}})
    np.testing.assert_allclose(grounded.field("v"), floating.field("v"), atol=1e-5)
    shift = (grounded.field("ue", -1) - floating.field("ue", -1))[np.isfinite(floating.field("ue", -1))]
    assert np.ptp(shift) < 1e-5 < abs(shift[0])


def test_a_current_that_cannot_flow_is_refused(simulate):
    with pytest.raises(InputError, match="no ground"):
        simulate(cells(), stimulus=plane(0) | PUSH)
