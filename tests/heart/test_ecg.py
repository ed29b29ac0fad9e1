import meshio
import numpy as np
import pytest

from gpu_bddc import InputError
from gpu_bddc.case.output import TWELVE_LEADS
from gpu_bddc.mesh.locating import interpolation, tetrahedra_of
from gpu_bddc.mesh.mesh import Mesh
from gpu_bddc.results.ecg_figures import ecg_figures
from gpu_bddc.results.report import write_report
from tests.hearts import GENERATED, PASSIVE, ball, checked, live
from tests.helpers import case

RADIUS = 10.0
DIRECTIONS = np.random.default_rng(0).normal(size=(12, 3))
ELECTRODES = RADIUS * DIRECTIONS / np.linalg.norm(DIRECTIONS, axis=1, keepdims=True)


def dipole_in_a_ball(path, centre, count, simplices, gradient=(30.0, -20.0, 10.0), core=0.0):
    """A cube of 5 mm at the origin, in which v is linear, in a ball around the `centre`. Tag 1 is the ball's core."""
    points, block = ball(count, simplices)
    tags = (np.linalg.norm(points, axis=1)[block.nodes].mean(axis=1) < core).astype(int)
    meshio.write(
        path, meshio.Mesh(10 * (RADIUS * points + centre), [(block.kind, block.nodes)], cell_data={"tag": [tags]})
    )
    tables = PASSIVE | {"mesh": {"shape": "slab", "size": [0.5] * 3, "elements": [2] * 3}}
    v = np.mgrid[0:3, 0:3, 0:3].reshape(3, -1).T[:, ::-1] / 4 @ gradient
    electrodes = {f"e{number}": point for number, point in enumerate((ELECTRODES + centre).tolist())}
    torso = {"file": str(path), "unit": "mm"}
    return case(tables, tissue_initial={"v": v}, torso=torso, output_electrodes=electrodes), -2 * 0.125 * np.array(
        gradient
    )


def readings(tables):
    ecg = live(tables).ecg
    values = np.array([ecg[f"e{number}_mV"][0] for number in range(len(ELECTRODES))])
    return values - values.mean()


@pytest.mark.parametrize("simplices", [False, True])
def test_a_lead_field_in_a_ball_gives_the_exact_potential_of_a_dipole(tmp_path, simplices):
    def of_monopole(source):
        distance = np.linalg.norm(ELECTRODES - source, axis=1)
        return (2 / distance - np.log(RADIUS - ELECTRODES @ source / RADIUS + distance) / RADIUS) / (4 * np.pi * 2.2)

    place = np.array([3.0, 1.0, -0.5])
    tables, moment = dipole_in_a_ball(tmp_path / "ball.vtu", 0.25 - place, 32, simplices)
    exact = (of_monopole(place + 1e-5 * moment) - of_monopole(place - 1e-5 * moment)) / 2e-5
    assert np.abs(readings(tables) - (exact - exact.mean())).max() < 0.02 * np.abs(exact).max()


def test_blood_around_a_dipole_weakens_it_as_in_two_concentric_balls(tmp_path):
    tables, moment = dipole_in_a_ball(tmp_path / "ball.vtu", np.full(3, 0.25), 32, False, core=0.5)
    tables.torso.blood = [1]
    exact = 9 * ELECTRODES @ moment / RADIUS**3 / (4 * np.pi * (7.0 + 2 * 2.2 + 2 * 0.5**3 * (7.0 - 2.2)))
    assert np.abs(readings(tables) - (exact - exact.mean())).max() < 0.02 * np.abs(exact).max()


def test_interpolation_is_exact_for_a_linear_function_and_measures_a_miss():
    nodes, block = ball(6)
    points = np.random.default_rng(2).uniform(-0.5, 0.5, (500, 3))
    matrix, misses = interpolation(nodes, tetrahedra_of(Mesh(nodes, [block])), np.vstack([points, [0, 0, 3]]))
    np.testing.assert_allclose((matrix @ nodes)[:-1], points, atol=1e-9)
    assert not misses[:-1].any() and misses[-1] == pytest.approx(2, abs=0.05)


def test_slips_in_a_torso_are_named(tmp_path):
    tables, _ = dipole_in_a_ball(tmp_path / "ball.vtu", np.array([3.0, 3.0, 3.0]), 4, True)
    for keys, words in [
        ({"torso_unit": "um"}, "is not inside .* check torso.unit"),
        ({"torso_lungs": 7}, r"no element with the tags \[7\]"),
        ({"output_electrodes": {"far": [100, 0, 0]}}, "'far' misses"),
        ({"output_electrodes": {}}, "needs output.electrodes"),
        ({"output_ecg": "integral"}, "does not go with output.ecg"),
        ({"output_leads": "standard-12"}, "placing the electrodes RA, LA, .* needs a heart's coordinates"),
        ({"output_leads": "standard-13"}, "expected 'standard-12'"),
    ]:
        with pytest.raises(InputError, match=words):
            checked(case(tables.model_dump(mode="json"), **keys))


def test_the_standard_electrodes_lie_as_on_a_patient(simulate):
    """A v that falls towards the apex is a front that runs there: to the left, down and forwards."""
    towards_apex = {"along": "apicobasal", "values": [0, 100]}
    results = simulate(PASSIVE | GENERATED, output_leads="standard-12", tissue_initial={"v": towards_apex})
    first = {lead: results.ecg[f"{lead}_mV"][0] for lead in TWELVE_LEADS}
    assert min(first["I"], first["II"], first["V4"]) > 0 > first["aVR"]
    assert first["I"] + first["III"] == pytest.approx(first["II"], rel=1e-4)
    at = {name: np.array(point) for name, point in results.case["output"]["electrodes"].items()}
    assert at["C1"][0] > at["C3"][0] > 0 > at["C6"][0]  # x points to the right ventricle
    assert (results.folder / "ecg.png").exists()
    assert "the twelve-lead ECG" in write_report(results.folder).read_text()


def test_a_users_chest_electrodes_may_bear_the_names_of_their_leads():
    names = ["ra", "LA", "LL", *(f"V{number}" for number in range(1, 7))]
    tables = PASSIVE | {"mesh": {"shape": "slab", "size": [1, 1], "elements": [2, 2]}}
    electrodes = dict(zip(names, ELECTRODES.tolist()))
    ecg = live(
        case(tables, output_leads="standard-12", output_electrodes=electrodes, tissue_initial={"v": list(range(9))})
    ).ecg
    assert ecg["V3_mV"] == pytest.approx(ecg["C3_mV"] - (ecg["RA_mV"] + ecg["LA_mV"] + ecg["LL_mV"]) / 3)


@pytest.mark.parametrize(("qrs", "qt", "axis", "end"), [(80, 380, 60, 500), (150, 440, -45, 1500), (90, 400, 120, 350)])
def test_intervals_and_the_axis_of_triangular_waves(qrs, qt, axis, end):
    time = np.arange(0, end, 0.16)
    wave = np.interp(time % 800 - 30, [0, qrs / 2, qrs, qrs + 20, qt - 60, qt], [0, 1, 0, 0, 0.8, 0])
    directions = {"I": 0, "II": 60} | {f"V{number}": 20 * number for number in range(1, 7)}
    ecg = {f"{lead}_mV": wave * np.cos(np.radians(axis - angle)) for lead, angle in directions.items()}
    ecg = {
        name: 0.2 * (1 - np.exp(-time / 3)) + trace for name, trace in ecg.items()
    }  # as ischemia shifts the baseline
    recoveries = np.linspace(30 + qt - 100, 30 + qt, 50)
    maps = {
        "activation": np.linspace(32, 28 + qrs, 50),
        "repolarisation": np.where(recoveries < end, recoveries, np.nan),
    }
    assert not any(ecg_figures({"time_ms": time, **ecg}, {name: np.full(50, np.nan) for name in maps}).values())
    found = ecg_figures({"time_ms": time, **ecg}, maps)
    assert found["qrs_ms"] == pytest.approx(qrs, abs=3) and found["axis_degrees"] == pytest.approx(axis, abs=1)
    assert found["qt_ms"] == (pytest.approx(qt, abs=3) if end > qt else None)
