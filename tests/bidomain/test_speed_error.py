import numpy as np
import pytest

from gpu_bddc import Mesh, check, load_case
from gpu_bddc.domain.array_mesh import with_mesh
from gpu_bddc.linalg.comm import SERIAL
from gpu_bddc.remembered import remembered
from gpu_bddc.study.tuning import tune
from tests.helpers import cable, case, cells
from tests.strips import NAGUMO, NAGUMO_FOOT, Strip, arrays, jittered

pytestmark = pytest.mark.measures_fronts

UNEQUAL = NAGUMO | {"sigma_i": [6, 0.7], "sigma_e": [2, 0.2353]}  # with the harmonic means 1.5 and 0.176


@pytest.mark.parametrize(
    ("name", "angle", "keys"),
    [
        ("quads", 90, {}),
        ("triangles", 90, {"time": {"mass": "consistent"}}),
        ("triangles", 0, {"time": {"scheme": "split", "step": 0.08}}),
        ("tetrahedra", 90, {}),
        ("triangles", 90, {"front": "thickened"}),
        ("quads", 0, {"model": "bidomain", "cell": UNEQUAL, "ratio": 1.5 / 0.176, "time": {"scheme": "split"}}),
        ("lines", 0, {"model": "bidomain", "edge": 0.02, "time": {"scheme": "newton", "step": 0.1}}),
    ],
)
def test_it_is_the_error_of_a_run_against_the_exact_speed(name, angle, keys):
    strip = Strip(name, angle=angle, **{"front": "plain", "edge": 0.03} | keys)
    simulation = strip.simulation()
    expected = simulation.expected_speed_error["across" if angle else "along"]
    assert expected == pytest.approx(strip.error(simulation=simulation), abs=0.015)


def test_a_piece_is_cut_from_a_wide_and_curved_sheet():
    """A cylinder has the distances of the flat sheet that is rolled up into it."""
    points, kind, nodes = jittered((56, 56))
    flat = Strip((points, kind, nodes), 0.03, 90, front="plain")
    angles = 0.03 * points[:, 0] / 2.5
    rolled = np.column_stack([2.5 * np.sin(angles), 0.03 * points[:, 1], 2.5 * np.cos(angles)])
    found = check(flat.tables, mesh=Mesh(rolled, {kind: nodes}, "cm", fibres=[0, 1, 0]), executor="cpu")
    assert found["expected_speed_error"]["across"] == pytest.approx(flat.error(), abs=0.03)


def test_a_large_error_is_warned_of_with_its_remedies_and_is_in_the_summary(simulate, caplog):
    tables = cable(**NAGUMO) | {"time": {"step": 0.02, "end": 1}}
    assert abs(simulate(tables).summary["expected_speed_error"]["along"]) < 0.05 and "plane front" not in caplog.text
    assert simulate(tables, mesh_size=[0.4]).summary["expected_speed_error"]["along"] < -0.1
    assert all(words in caplog.text for words in ("too slow", "thickened", "refine", "tune"))
    assert check(case(tables, mesh_size=[4]), executor="cpu")["expected_speed_error"] == {"along": -1, "across": -1}
    assert "front stops" in caplog.text


def test_there_is_none_without_a_front_or_if_it_is_switched_off():
    for tables in (case(cable("passive")), case(cells()), case(cable(**NAGUMO), output_speed_error=False)):
        assert check(tables, executor="cpu")["expected_speed_error"] is None


def test_tuned_speeds_are_met_on_irregular_triangles():
    keys = {"front": "plain", "edge": 0.03, "time": {"mass": "consistent"}}
    for angle, wanted in ((0, 0.06), (90, 0.02)):
        strip = Strip("triangles", angle=angle, **keys)
        tuned = tune(with_mesh(load_case(strip.tables), strip.mesh, SERIAL), [0.6, 0.2])
        strip.tables["tissue"] |= {key: tuned[key] for key in ("sigma_i", "sigma_e")}
        speed = (1 + strip.error()) * np.sqrt(strip.diffusivity / NAGUMO_FOOT)
        assert speed == pytest.approx(wanted, rel=0.015)


def test_tuning_without_sheets_gives_one_conductivity_across_the_fibres_for_the_mean_speed():
    strip = Strip("tetrahedra", 0.03, 90, front="plain")
    tuned = tune(with_mesh(load_case(strip.tables), strip.mesh, SERIAL), [0.6, 0.35, 0.25])
    assert tuned["sigma_i"][1] == tuned["sigma_i"][2]
    strip.tables["tissue"] |= {key: tuned[key] for key in ("sigma_i", "sigma_e")}
    assert (1 + strip.error()) * np.sqrt(strip.diffusivity / NAGUMO_FOOT) == pytest.approx(0.03, rel=0.02)


def test_a_measurement_is_remembered_by_its_inputs_and_a_damaged_one_is_made_anew(tmp_path, monkeypatch):
    monkeypatch.setenv("GPU_BDDC_CACHE", str(tmp_path))
    points = arrays("lines")[0]
    assert [remembered([points, "a"], lambda k=k: k) for k in (1, 2)] == [1, 1]
    assert remembered([points + 1e-12, "a"], lambda: 3) == 3
    for path in tmp_path.iterdir():
        path.write_bytes(b"\xff[")
    assert remembered([points, "a"], lambda: 4) == 4
