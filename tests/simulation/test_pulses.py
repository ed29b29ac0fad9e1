"""Pulses with a shape, and clamps of v."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc

from gpu_bddc import InputError, Simulation, check
from gpu_bddc.case.schema import TimeTable
from gpu_bddc.case.stimulus import Stimulus
from gpu_bddc.simulation.trains import Timetable, Train
from tests.helpers import cable, case, cells, plane, run_all, tissue

A_PER_F = 1400  # uA/cm^3


def factors(step, end, **keys):
    return Train(Stimulus(current=1, **keys), TimeTable(step=step, end=end)).fraction(np.arange(round(end / step)))


def test_a_truncated_exponential_has_the_samples_that_opencarp_writes():
    """From a trace of openCARP's, which PDEnsorflow's tests quote."""
    samples = {0.005: 0.393467, 0.01: 0.632114, 0.5: 0.9995, 1.945: 0.998057, 1.955: 0.605349, 1.975: 0.081925}
    found = factors(1e-4, 2.1, duration=2, shape={"rise": 0.01, "decay": 1000, "fall": 0.01})
    at_samples = np.interp(list(samples), 1e-4 * (np.arange(len(found)) + 0.5), found)
    np.testing.assert_allclose(at_samples, list(samples.values()), atol=1e-3)
    assert 1e-4 * found.sum() / 2 == pytest.approx(0.974, abs=1e-3)


@given(
    sides=st.lists(st.tuples(st.sampled_from([0, 0.013, 0.4, 1.5]), st.floats(-2, 2)), min_size=1, max_size=5),
    start=st.floats(0, 1),
    duration=st.floats(0.3, 4),
)
def test_each_tick_has_the_mean_of_a_polygon(sides, start, duration):
    times = np.cumsum([0.1, 0.1] + [gap for gap, _ in sides])
    values = [0.5, 1] + [value for _, value in sides]
    keys = {"start": start, "duration": duration, "count": 2, "period": 4.03}
    found = factors(0.05, 10, shape={"points": list(zip(times, values))}, **keys)

    fine = 1e-5 * (np.arange(1_000_000) + 0.5)
    exact = sum(np.interp(t, times, values, 0, 0) * (t < duration) for t in (fine - start, fine - start - 4.03))
    np.testing.assert_allclose(0.05 * found.cumsum(), 1e-5 * exact.cumsum()[4999::5000], atol=0.03)
    assert 0.05 * found.sum() == pytest.approx(1e-5 * exact.sum(), abs=2e-4)
    assert not found[round((start + 4.03 + duration) / 0.05) + 1 :].any()


@given(starts=st.lists(st.floats(0, 3), max_size=6), ticks=st.lists(st.integers(-1, 60), max_size=8))
def test_the_timetable_has_each_trains_level_at_ticks_in_any_order(starts, ticks):
    table = TimeTable(step=0.1, end=6)
    trains = [Train(Stimulus(current=1, start=each, duration=0.33, count=2, period=1), table) for each in starts]
    timetable = Timetable(trains)
    for tick in ticks:
        expected = {k: train.fraction(tick) for k, train in enumerate(trains) if tick >= 0 and train.fraction(tick)}
        assert {number: level.factor for number, level in timetable.levels_at(tick).items()} == expected


@pytest.mark.parametrize("scheme", ["split", "multirate"])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("4\n0 0\n1 2\n1 -1\n1.5 -1\n", "ascii"),
        ('"t (ms)","I (µA)"\r\n0,0\r\n1,2\r\n1,-1\r\n1.5,-1\r\n', "cp1252"),
        ("# biphasic\n0\t0\n\n1\t2\n1\t-1\n1.5\t-1", "utf-16"),
    ],
)
def test_a_pulse_from_a_file_delivers_its_charge(simulate, tmp_path, scheme, text, encoding):
    (tmp_path / "pulse").write_bytes(text.encode(encoding))
    stimulus = {"current": 10 * A_PER_F, "start": 0.5, "duration": 9, "shape": {"file": str(tmp_path / "pulse")}}
    probes = simulate(cable("passive", g=0) | {"stimulus": [stimulus]}, time_end=3, time_scheme=scheme).probes
    np.testing.assert_allclose(
        np.interp([1, 1.5, 3], probes["time_ms"], probes["p.v_mV"]), [-77.5, -70, -75], atol=0.01
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1\n1 nan", "line 2"),
        ("0,0;1,5\n1,0;2,5", "line 1: .* decimal points"),
        ("3\n0 1\n1 1", "claims 3 rows"),
        ("1 1\n0 1", "ascending"),
        ("", "two or more"),
        ("5 1\n6 1", "count from `start`"),
    ],
)
def test_a_bad_pulse_file_is_named(tmp_path, text, message):
    (tmp_path / "pulse").write_text(text)
    stimulus = {"current": 1, "duration": 2, "shape": {"file": str(tmp_path / "pulse")}}
    with pytest.raises(InputError, match=message):
        check(cable("passive") | {"stimulus": [stimulus]}, executor="cpu")


def test_a_held_voltage_follows_its_shape(simulate):
    shock = plane(0) | {"voltage": 100, "duration": 2, "shape": {"decay": 1}}
    tables = tissue() | {"stimulus": [shock], "ground": [plane(0.12)], "output": {"probes": {"a": [0]}}}
    probes = simulate(tables).probes
    np.testing.assert_allclose(probes["a.ue_mV"][1:], 100 * np.exp(0.025 - probes["time_ms"][1:]), rtol=1e-3)


def clamped_cable(scheme, model="monodomain"):
    """Without membrane currents, v diffuses from the clamp with D = 0.001 cm^2/ms."""
    clamp = {"box": {"min": [0], "max": [0.1]}, "clamp": 20, "start": 1, "duration": 4}
    tables = cable("passive", g=0, sigma_i=2.8, sigma_e=2.8) | {"model": model, "stimulus": [clamp]}
    return case(tables, mesh_size=0.5, mesh_elements=50, time_scheme=scheme, time_step=0.005, time_end=5)


def assert_diffused(results):
    beyond = (results.points()[:, 0] - 0.1).clip(min=0)
    np.testing.assert_allclose(results.field("v", -1), -80 + 100 * erfc(beyond / np.sqrt(4e-3 * 4)), atol=0.5)
    time, v = results.probes["time_ms"], results.probes["p.v_mV"]
    np.testing.assert_allclose(v, np.where(time > 1.001, 20, -80), atol=1e-6)
    np.testing.assert_allclose(results.maps["activation"][:11], 1, atol=0.005)


@pytest.mark.mpi
def test_a_clamp_gives_the_error_function_on_three_ranks(tmp_path):
    cases = {scheme: clamped_cable(scheme, "bidomain") for scheme in ("imex", "multirate")}
    for results in run_all(cases, 3, tmp_path).values():
        assert_diffused(results)


@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_and_on_one(simulate, scheme):
    assert_diffused(simulate(clamped_cable(scheme).model_dump()))


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
@pytest.mark.parametrize(
    ("model", "scheme"), [("monodomain", "split"), ("monodomain", "multirate"), ("bidomain", "imex")]
)
@pytest.mark.parametrize("elements", [40, 500])
def test_a_clamped_cable_decays_with_its_length_constant(simulate, mass, model, scheme, elements):
    clamp = {"nodes": [0], "clamp": 20, "duration": 99}
    tables = cable("passive", g=0.4, sigma_i=2.8, sigma_e=2.8) | {"model": model, "stimulus": [clamp]}
    keys = {"time_scheme": scheme, "time_mass": mass, "time_step": 0.05, "time_end": 20}
    results = simulate(tables, mesh_size=0.4, mesh_elements=elements, **keys)
    np.testing.assert_allclose(results.field("v", -1), -80 + 100 * np.exp(-results.points()[:, 0] / 0.05), atol=0.15)


@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_a_clamp_leaves_its_charge_and_no_more_when_it_lets_go(executor, scheme):
    """Into a half line flows 2 sqrt(D t / pi) times the jump, beside what the clamp covers."""
    tables = case(clamped_cable(scheme).model_dump(), time_step=0.02, time_end=8, time_mass="consistent")
    with Simulation(tables, executor=executor) as simulation:
        simulation.advance()
        charge = np.trapezoid(simulation.get("v") + 80, dx=0.01)
    assert charge == pytest.approx(100 * (0.1 + 2 * np.sqrt(0.004 / np.pi)), rel=0.01)


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
def test_the_steady_state_beside_a_clamped_cell_does_not_depend_on_the_step(simulate, mass):
    tables = cells(counts=(3, 1, 1), end=16) | {"stimulus": [{"tags": [1], "clamp": 0, "duration": 99}]}
    tables["tissue"] = {"ionic_model": "passive", "sigma_i": 3, "sigma_e": 20, "g": 1}
    coarse, fine = (simulate(tables, time_step=step, time_mass=mass).field("v", -1) for step in (0.04, 0.02))
    assert -70 < fine.min() < -10
    np.testing.assert_allclose(coarse, fine, atol=0.1)


def test_a_clamp_follows_its_points_and_lets_go_after_the_last(executor):
    clamp = {"nodes": [0], "clamp": 1, "duration": 9, "shape": {"points": [[0, -60], [0.4, -20]]}}
    tables = cable("passive", g=0) | {"stimulus": [clamp]}
    with Simulation(case(tables, time_scheme="multirate"), executor=executor) as simulation:
        simulation.advance(0.6)
        v = simulation.probes["p.v_mV"]
    np.testing.assert_allclose(v[:5], [-80, -55, -45, -35, -25], atol=1e-9)
    assert -80 < v[6] < -30


def test_a_clamped_cell_of_emi_fires_its_neighbour(simulate):
    results = simulate(cells(counts=(2, 1, 1), end=3) | {"stimulus": [{"tags": [1], "clamp": 0, "duration": 3}]})
    in_first = results.points()[:, 0] < 0.0099
    assert (results.field("v", -1)[in_first] == 0).all() and np.isfinite(results.maps["activation"]).all()


def test_pulses_here_and_there_pump_up_no_noise_under_multirate(simulate):
    """Each adds 0.0005 mV to a few nodes. Tiles that woke in turns made 0.3 mV of that."""
    places = np.random.default_rng(0).uniform(0, 0.4, (200, 2)).tolist()
    weak = {"current": 7, "duration": 0.1}
    stimuli = [{"sphere": {"center": x, "radius": 0.02}, "start": 0.2 * k, **weak} for k, x in enumerate(places)]
    tables = tissue((40, 40), model="monodomain", end=40) | {"stimulus": stimuli}
    results = simulate(
        tables, tissue_ionic_model="mitchell-schaeffer", time_scheme="multirate", time_step=0.05, output_every=0.8
    )
    assert np.abs(results.field("v") + 80).max() < 0.01
