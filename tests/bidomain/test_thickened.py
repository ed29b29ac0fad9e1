import json

import numpy as np
import pytest
from gpu_bddc.kernels import layout
from hypothesis import given
from hypothesis import strategies as st

from bench.thickened.meshes import boxes, cut_boxes
from gpu_bddc import InputError, Simulation, check, load_results
from gpu_bddc.linalg.fronts import FRONT_ROWS
from gpu_bddc.linalg.tiles import SLOT_ROWS
from tests.helpers import HARNESS, SHARED, case, cells, needs_shared, problem_of, run_all
from tests.strips import NAGUMO, NAGUMO_FOOT, TEN_TUSSCHER, TEN_TUSSCHER_FOOT, Strip, jittered

BEATING = {"ionic_model": "modified-mitchell-schaeffer", "tau_in": 0.1, "tau_out": 2, "tau_close": 25, "tau_open": 40}
SHEET = {
    "model": "monodomain",
    "mesh": {"shape": "slab", "size": [0.8, 0.4], "elements": [16, 8], "simplices": True},
    "fibres": {"angles": [20, 20]},
    "tissue": {"sigma_i": [1.7, 0.19], "sigma_e": [6.2, 2.4], "front": "thickened", **BEATING},
    "stimulus": {"box": {"min": [0, 0], "max": [0.11, 0.11]}, "current": 7e4, "duration": 2},
    "time": {"scheme": "multirate", "step": 0.08, "end": 25.6},
    "output": {"every": 0, "speed_error": False},
}


def test_the_kernels_know_the_rows():
    rows = [*SLOT_ROWS, *FRONT_ROWS]
    found = [rows[k] for k in (layout.RISING, layout.TRUST, layout.NORMAL + 2, layout.RAY + 2)]
    assert found == ["rising", "trust", "normal z", "ray z"]


def test_a_cells_foot_time_is_the_exact_one():
    wave = problem_of(SHEET | {"tissue": {"sigma_i": 1, "sigma_e": 1, **NAGUMO}}).model.membrane.typical_cells[0].wave
    assert (wave.foot_time, wave.rest, wave.height) == pytest.approx((NAGUMO_FOOT, -80, 100), rel=0.005)


@pytest.mark.parametrize(
    ("name", "angle", "ratio"),
    [("lines", 0, 1), ("quads", 90, 9), ("hexahedra", 60, 9), ("triangles", 30, 2), ("triangles", 90, 9)]
    + [("tetrahedra", 0, 9), ("tetrahedra", 90, 9)],
)
def test_a_plane_front_has_the_exact_speed(name, angle, ratio):
    assert abs(Strip(name, 0.06, angle, ratio).error()) < 0.03


def test_a_plain_one_does_not():
    assert Strip("triangles", 0.06, 30, 2, front="plain").error() < -0.2


@pytest.mark.parametrize(
    ("model", "time"),
    [
        ("monodomain", {"step": 0.16}),
        ("monodomain", {"scheme": "split", "step": 0.04}),
        ("bidomain", {"step": 0.08}),
        ("bidomain", {"scheme": "split", "step": 0.04}),
    ],
)
def test_so_has_ten_tusschers_in_each_scheme(model, time):
    assert abs(Strip("quads", cell=TEN_TUSSCHER, model=model, time=time).error(TEN_TUSSCHER_FOOT)) < 0.03


def test_and_one_on_a_graded_mesh_across_two_regions():
    edges = np.linspace(0.25, 1.5, 56)
    region = {"box": {"min": [1, -1], "max": [9, 9]}, "V_gate": 0.14}
    assert abs(Strip(boxes([np.append(0, edges.cumsum()), np.arange(2.0)]), angle=90, region=region).error()) < 0.03


def test_a_front_keeps_its_speed_when_the_cell_is_changed_after_the_set_up():
    strip = Strip("triangles", angle=90)
    simulation = strip.simulation()
    simulation.set("tau_in", 0.15)
    assert abs(strip.error(1.5 * NAGUMO_FOOT, simulation)) < 0.03


def test_apd_and_a_premature_beat_are_those_of_a_resolved_cable():
    pulses = [{"box": {"min": [0], "max": [0.19]}, "current": 7e4, "duration": 2, "start": t} for t in (0, 90)]
    keys = {"stimulus": pulses, "time_end": 200, "output_beats": True, "tissue_sigma_i": 0.7, "fibres": {}}
    found = []
    for count in (40, 800):
        tables = SHEET | {"mesh": {"shape": "slab", "size": [1.6], "elements": [count]}}
        tables["output"] = SHEET["output"] | {"probes": {"a": [0.64], "b": [1.28]}}
        simulation = Simulation(case(tables, **keys, time_step=0.02), executor="cpu", threads=1)
        simulation.advance()
        traces = simulation.probes
        ups = [traces["time_ms"][np.flatnonzero(np.diff(np.sign(traces[f"{p}.v_mV"] + 30)) > 0)] for p in "ab"]
        found.append((ups[1] - ups[0], simulation.maps["apd"][count // 2]))
    (travels, apd), (resolved_travels, resolved_apd) = found
    assert resolved_travels[1] > 1.1 * resolved_travels[0]
    assert travels == pytest.approx(resolved_travels, rel=0.03) and apd == pytest.approx(resolved_apd, abs=1)


def test_a_curved_front_follows_the_eikonal_equation_with_curvature():
    """Stretched to D = 1, a circle grows by dr/dt = c - 1 / r. A thickened one would have F / r."""
    points, kind, nodes = jittered((44, 22))
    strip = Strip((points, kind, nodes), angle=0, ratio=4)
    radii = np.linalg.norm(0.04 * points / np.sqrt(strip.diffusivity * np.array([1, 1 / 4])), axis=1)
    strip.tables["stimulus"]["nodes"] = np.flatnonzero(radii < 8).tolist()
    simulation = strip.simulation()
    simulation.advance(48)

    c = NAGUMO_FOOT**-0.5
    counted = (radii > 16) & (radii < 60)
    misses = simulation.maps["activation"][counted] - (radii[counted] / c + np.log(c * radii[counted] - 1) / c**2)
    assert misses.std() < 0.3 and abs(np.polyfit(np.log(radii[counted]), misses, 1)[0]) < NAGUMO_FOOT


@needs_shared
def test_niederers_slab_on_irregular_tetrahedra_has_its_converged_times(simulate):
    converged = json.loads((SHARED / "cases/irregular.converged.json").read_text())["activation_ms"]
    results = simulate(SHARED / "cases/irregular.toml", tissue_front="thickened", time_step=0.16, time_end=48)
    found = {name: probe["activation_ms"] for name, probe in results.summary["probes"].items()}
    assert found == pytest.approx(converged, abs=1)


@pytest.mark.parametrize("scheme", ["multirate", "split"])
def test_where_the_mesh_resolves_the_front_nothing_changes(simulate, scheme):
    keys = {"mesh_size": [0.04, 0.02], "time_scheme": scheme, "time_mass": "blended", "time_end": 2, "output_every": 1}
    plain, thickened = (simulate(SHEET, tissue_front=front, **keys).field("v") for front in ("plain", "thickened"))
    assert np.array_equal(plain, thickened)


@pytest.mark.parametrize(("scheme", "allowed"), [("multirate", 0.05), ("split", 1e-6)])
def test_a_checkpoint_and_a_saved_state_carry_the_front(tmp_path, simulate, scheme, allowed):
    keys = {"time_scheme": scheme, "time_end": 102.4}
    whole = simulate(SHEET, **keys, output_states={"s.h5": 7.68})
    for end in (7.68, 102.4):
        tables = case(SHEET, **keys | {"time_end": end}, output_checkpoint_every=7.68)
        with Simulation(tables, out=tmp_path / "cut", resume=True, executor="cpu", threads=1) as simulation:
            simulation.advance()
    for name in ("activation", "repolarisation"):
        assert load_results(tmp_path / "cut").maps[name] == pytest.approx(whole.maps[name], abs=allowed)

    later = simulate(SHEET, **keys, start={"state": str(whole.folder / "s.h5")}).maps["activation"]
    is_later = whole.maps["activation"] > 7.7
    assert is_later.mean() > 0.5 and later[is_later] == pytest.approx(whole.maps["activation"][is_later], abs=allowed)


@pytest.mark.parametrize("scheme", ["multirate", "split"])
def test_reset_forgets_the_front(scheme):
    simulation = Simulation(case(SHEET, time_scheme=scheme), executor="cpu", threads=1)
    found = []
    for _ in range(2):
        simulation.advance(6.4)
        simulation.synchronise()
        found.append(simulation.get("v"))
        simulation.reset()
    assert found[1] == pytest.approx(found[0], abs=1e-4)


@pytest.mark.parametrize("scheme", ["multirate", "split"])
def test_all_executors_agree(executor, scheme):
    found = []
    for each in (executor, "cpu"):
        simulation = Simulation(case(SHEET, time_scheme=scheme, time_step=0.16), executor=each, threads=1)
        simulation.advance(4.8)
        found.append(simulation.get("v"))
    assert 0.1 < (found[1] > -30).mean() < 0.6 and found[0] == pytest.approx(found[1], abs=0.05)


@pytest.mark.mpi
@pytest.mark.measures_fronts
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(tmp_path, simulate, ranks):
    bath = {"box": {"min": [0, 0.3], "max": [9, 9]}, "bath": True}
    cases = {
        "multirate": case(SHEET, mesh_size=[1.2, 0.6], mesh_elements=[24, 12], output_speed_error=True, time_end=12.8),
        "split": case(SHEET, model="bidomain", region=bath, time_scheme="split", time_end=6.4),
    }
    for name, results in run_all(cases, ranks, tmp_path, env=HARNESS).items():
        alone = simulate(cases[name].model_dump(mode="json"))
        assert results.maps["activation"] == pytest.approx(alone.maps["activation"], abs=0.03, nan_ok=True)
        assert results.summary["expected_speed_error"] == alone.summary["expected_speed_error"]


@given(seed=st.integers(0, 99), grid=st.sampled_from([boxes, cut_boxes]), dimension=st.integers(1, 3))
def test_the_gradient_is_exact_for_linear_fields_on_any_element_in_space(seed, grid, dimension):
    from bidomain.thickening.metric import Medium, Metric
    from gpu_bddc.fem.assembly import Assembler
    from gpu_bddc.linalg import CpuExecutor
    from gpu_bddc.linalg.comm import SERIAL
    from gpu_bddc.linalg.space import Space
    from gpu_bddc.mesh.mesh import Block

    random = np.random.default_rng(seed)
    points, kind, nodes = grid([np.arange(3.0)] * dimension)
    axes = np.linalg.qr(random.normal(size=(3, 3)))[0][:dimension]
    points = (points + random.uniform(-0.1, 0.1, points.shape)) @ axes
    block = Block(kind, nodes.astype(np.int32), {"fibre": random.normal(size=(len(nodes), 3))})
    cpu = CpuExecutor()
    assembler = Assembler(cpu, points, [block])
    sigma = random.uniform(0.5, 2, (len(nodes), 3))
    medium = Medium(Space(cpu, SERIAL, np.arange(len(points))), assembler, lambda _: sigma, lambda _: 1.0)

    slope = random.normal(size=dimension) @ axes
    found = np.column_stack([each @ (points @ slope) for each in Metric(medium).gradient()])
    assert found == pytest.approx(np.tile(slope, (len(points), 1)))


def test_a_weak_current_everywhere_leaves_the_front_thickened():
    strip = Strip("quads", 0.06, 90)
    hum = {"box": {"min": [-9, -9], "max": [9, 9]}, "membrane_current": 1e-3, "duration": 8, "period": 8.8, "count": 40}
    strip.tables["stimulus"] = [strip.tables["stimulus"], hum]
    assert abs(strip.error()) < 0.03


@pytest.mark.measures_fronts
@pytest.mark.parametrize("across", [0, 1e-9])
def test_fibres_that_are_insulated_from_each_other_are_thickened_along_themselves(across):
    strip = Strip("quads", 0.06, ratio=1, cell=NAGUMO | {"sigma_i": [0.352, across]})
    simulation = strip.simulation()
    assert abs(strip.error(simulation=simulation)) < 0.03 and simulation.expected_speed_error["across"] is None


def test_a_scar_and_passive_cells_do_not_disturb_it(simulate):
    scar = {"box": {"min": [0.3, 0.2], "max": [0.5, 9]}, "sigma_i": 0}
    passive = {"box": {"min": [0.7, 0], "max": [9, 9]}, "ionic_model": "passive"}
    results = simulate(SHEET, region=[scar, passive], time_end=51.2)
    x, y, _ = results.points().T
    is_reached = np.isfinite(results.maps["activation"])
    assert is_reached[(x < 0.61) & (y < 0.21)].all() and not is_reached[(np.abs(x - 0.4) < 0.06) & (y > 0.24)].any()


def test_a_clamp_holds_and_starts_a_front(simulate):
    clamp = {"box": {"min": [0, 0], "max": [0.11, 9]}, "clamp": 10, "duration": 6.4}
    results = simulate(SHEET, stimulus=clamp, output_every=5.12)
    assert results.field("v")[1][results.points()[:, 0] < 0.11] == pytest.approx(10)
    assert np.isfinite(results.maps["activation"]).all()


SHOCK = {"kind": "extracellular", "box": {"min": [0, 0], "max": [0, 9]}, "current": 1e5, "duration": 1, "balance": True}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, ""),
        ({"model": "bidomain", "stimulus": SHOCK}, "not for shocks"),
        ({"mesh_elements": [16, 40]}, "stretched more than 3"),
        ({"mesh_size": [4, 2]}, "too thick"),
        ({"region": {"box": {"min": [0.7, 0], "max": [9, 9]}, "ionic_model": "passive"}}, "carry no front"),
        ({"time_mass": "blended"}, "takes the lumped mass"),
    ],
)
def test_what_it_is_not_for_is_warned_of(caplog, keys, words):
    check(case(SHEET, **keys), executor="cpu")
    assert words in caplog.text and bool(words) == bool(caplog.text)


def test_other_models_and_schemes_are_refused():
    with pytest.raises(InputError, match="'split' or 'multirate'"):
        case(SHEET, model="bidomain", time_scheme="imex")
    with pytest.raises(InputError, match="model 'emi'"):
        case(cells(), tissue_front="thickened")
