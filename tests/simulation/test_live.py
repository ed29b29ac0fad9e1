"""Advancing a simulation in pieces, changing it, and starting it again."""

import json
import shutil
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_bddc import InputError, NumericalError, Simulation, load_results
from tests.helpers import ROOT, case, cells, launch, plane, tissue

SCHEMES = [
    *(("monodomain", scheme) for scheme in ("split", "multirate")),
    *(("bidomain", scheme) for scheme in ("split", "imex", "newton", "monolithic", "multirate")),
    *(("emi", scheme) for scheme in ("split", "multirate")),
]
each_scheme = pytest.mark.parametrize(("model", "scheme"), SCHEMES)


def strip(model, scheme, **keys):
    tables = cells((3, 1, 1), end=6) if model == "emi" else tissue((24, 2), model=model, end=6)
    return case(tables, time_scheme=scheme, **keys)


def live(study, **options):
    return Simulation(study, executor="cpu", threads=1, **options)


@each_scheme
def test_pieces_with_reads_between_them_give_the_run_and_so_does_a_reset(model, scheme, simulate):
    whole = simulate(strip(model, scheme, output_every=6).model_dump())
    with live(strip(model, scheme)) as simulation:
        first = 0.02 if (model, scheme) == ("emi", "multirate") else 1e-7  # whose steps end where an advance does
        for tolerance in (first, 0.02 if scheme == "multirate" else 1e-4):  # a solver keeps its guesses
            for _ in range(20):
                simulation.advance(0.3)
                assert np.isfinite(simulation.get("w")).all() and simulation.maps
            assert simulation.time == pytest.approx(6)
            np.testing.assert_allclose(simulation.maps["activation"], whole.maps["activation"], atol=tolerance)
            np.testing.assert_allclose(simulation.probes["a.v_mV"], whole.probes["a.v_mV"], atol=50 * tolerance)
            np.testing.assert_allclose(simulation.points, whole.points(), atol=1e-15)

            simulation.set("v", 30)
            simulation.reset()
            assert simulation.time == 0 and np.isnan(simulation.maps["activation"]).all()
            np.testing.assert_allclose(simulation.get("v"), whole.field("v", 0), atol=1e-12)
    assert np.isfinite(whole.maps["activation"]).mean() > 0.5


@each_scheme
def test_setting_v_in_a_patch_starts_the_front_that_initial_values_start(model, scheme, simulate):
    with live(strip(model, scheme, stimulus=[], time_end=200)) as simulation:
        simulation.advance(2.35)  # within the tiles' long steps
        rest = simulation.get("v")
        x = simulation.points[:, 0]
        v = rest + np.where(x < (0.0099 if model == "emi" else 0.055), 80, 0)
        simulation.set("v", v)
        np.testing.assert_allclose(simulation.get("v"), v, atol=1e-9)
        simulation.advance(16 if model == "emi" else 8)
        found = simulation.maps["activation"] - 2.35
    assert (found[x < 0.009] < 0.05).all() and np.isfinite(found).all()
    if model != "emi":  # whose initial values are for the mesh's nodes
        expected = simulate(strip(model, scheme, stimulus=[], time_end=8, tissue_initial={"v": v}).model_dump())
        np.testing.assert_allclose(found[x > 0.1], expected.maps["activation"][x > 0.1], atol=0.02)


@pytest.mark.cuda_host
@pytest.mark.parametrize(("model", "scheme"), [("monodomain", "split"), ("bidomain", "multirate"), ("emi", "split")])
def test_a_gpus_graphs_follow_a_change_of_parameters(model, scheme):
    found = []
    for executor in ("cpu", "cuda"):
        with Simulation(strip(model, scheme, solver_rtol=1e-9), executor=executor, threads=1) as simulation:
            name = "k" if model == "emi" else "g"
            for factor in (2, 3):
                simulation.advance(0.25)
                simulation.set(name, factor * simulation.get(name))
            simulation.advance(0.25)
            found.append([simulation.get("v"), simulation.get("w"), simulation.maps["activation"]])
    np.testing.assert_allclose(*found, atol=0.05 if scheme == "multirate" else 1e-5)


def test_u_e_and_the_traces_are_up_to_date_within_a_macro_step(tmp_path):
    """The plain scheme's u_e at the same v is the truth."""
    study = strip("bidomain", "multirate", output_fields=["v", "w"], time_accuracy=0.1)
    with (
        live(study, out=tmp_path) as simulation,
        live(strip("bidomain", "split", time_step=1e-5, stimulus=[])) as plain,
    ):
        paused = 0
        for number in range(38):
            simulation.advance(0.15)
            if number % 3 == 0:
                paused += simulation.stepper.is_paused
                plain.set("v", simulation.get("v"))
                plain.advance(1e-5)
                np.testing.assert_allclose(simulation.get("ue"), plain.get("ue"), atol=0.1)
        assert paused > 3 and simulation.probes["time_ms"][-1] == pytest.approx(5.7)
    with live(study) as unbroken:
        unbroken.advance(5.7)
        for name, trace in load_results(tmp_path).probes.items():
            np.testing.assert_allclose(trace, unbroken.probes[name], atol=0.01 * np.ptp(trace), err_msg=name)


def test_the_maps_are_up_to_date_within_a_long_step():
    study = strip("monodomain", "multirate", time_end=200, tissue_eta2=0.1)
    with live(study) as simulation:
        simulation.advance()
        final = simulation.maps["repolarisation"]
        simulation.reset()
        for time in np.quantile(final, [0.2, 0.5, 0.8]):
            simulation.advance(time - simulation.time)
            expected = np.where(final <= simulation.time, final, np.nan)
            np.testing.assert_allclose(simulation.maps["repolarisation"], expected, atol=1e-6)


@given(durations=st.lists(st.floats(0, 0.2), max_size=12))
def test_durations_that_are_no_multiples_of_the_step_add_up_without_drift(durations):
    simulation = Simulation(tissue((4,), model="monodomain"), executor="reference")
    for duration in durations:
        simulation.advance(duration)
    assert -1e-6 < simulation.time - sum(durations) < 0.05


@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_trains_of_pulses_go_on_beyond_the_end(scheme):
    train = {"stimulus_count": 9, "stimulus_period": 2.5, "tissue_g": 0}
    found = []
    for end in (1, 20):
        with live(strip("monodomain", scheme, time_end=end, **train)) as simulation:
            for _ in range(10):
                simulation.advance(2)
            found.append(simulation.get("v"))
    np.testing.assert_allclose(*found, atol=0.5 if scheme == "multirate" else 1e-9)


@pytest.mark.parametrize("duration", [-1, np.nan, np.inf, "1 ms", 1e300])
def test_a_bad_duration_is_refused(duration):
    with pytest.raises(InputError, match="a number of ms"):
        Simulation(tissue((4,), model="monodomain"), executor="reference").advance(duration)


@pytest.mark.parametrize(("model", "scheme"), [SCHEMES[k] for k in (0, 1, 2, 6, 7)])
def test_after_a_failure_only_a_reset_goes_on(model, scheme):
    with live(strip(model, scheme)) as simulation:
        simulation.advance()
        expected = simulation.maps["activation"]
        simulation.set("w", -1e30)
        with pytest.raises(NumericalError):
            simulation.advance(5)
        with pytest.raises(InputError, match="only after reset"):
            simulation.advance(1)
        simulation.reset()
        simulation.advance()
        np.testing.assert_allclose(simulation.maps["activation"], expected, atol=0.02)
    with pytest.raises(InputError, match="closed"):
        simulation.advance(1)


def test_a_reset_goes_back_to_the_saved_state_and_starts_the_folder_again(simulate, tmp_path):
    first = simulate(strip("bidomain", "split", output_states=[3]).model_dump())
    branch = strip("bidomain", "split", start={"state": str(first.folder / "state-3.h5")})
    with live(branch, out=tmp_path / "live") as simulation:
        simulation.set("g", 0)
        simulation.advance(9)
        simulation.reset()
        simulation.advance()
    results = load_results(tmp_path / "live")
    np.testing.assert_allclose(results.field("v"), first.field("v")[1:], atol=1e-3)
    np.testing.assert_allclose(results.probes["a.v_mV"], first.probes["a.v_mV"][60:], atol=1e-3)


@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_a_checkpoint_keeps_the_parameters_that_were_set(scheme, tmp_path):
    study = strip("monodomain", scheme, output_checkpoint_every=100)
    with live(study, out=tmp_path) as simulation:
        simulation.advance(1)
        simulation.set("g", 2 + simulation.points[:, 0])
    with live(study) as unbroken, live(study, out=tmp_path, resume=True) as resumed:
        unbroken.advance(1)
        unbroken.set("g", 2 + unbroken.points[:, 0])
        for each in (unbroken, resumed):
            each.advance(3)
        np.testing.assert_allclose(resumed.get("v"), unbroken.get("v"), atol=1e-3)
        with pytest.raises(InputError, match="cannot be reset"):
            resumed.reset()


def test_the_folder_stays_the_one_that_was_named_and_is_left_to_a_later_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = live(tissue(), out="shared")
    monkeypatch.chdir(tmp_path / "shared/frames")
    first.advance(1)
    with pytest.raises(InputError, match="another run is writing"):
        live(tissue(), out=tmp_path / "shared", overwrite=True)

    monkeypatch.chdir(tmp_path)
    shutil.rmtree("shared")
    with live(tissue(), out="shared") as second:
        second.advance(0.5)
        for use in (lambda: first.advance(1), first.reset, first.close):
            with pytest.raises(InputError, match="taken it over"):
                use()
    assert len(load_results("shared").probes["time_ms"]) == 11


def test_a_saved_state_says_that_it_lacks_the_parameters_that_were_set(tmp_path, caplog):
    with live(case(tissue(), output_states=[0.1]), out=tmp_path) as simulation:
        simulation.set("g", 1)
        simulation.advance(0.1)
    assert "needs cell.g set again" in caplog.text


def test_a_set_after_the_quiet_has_ended_the_run_starts_it_again():
    with live(strip("monodomain", "split", stimulus=[], time_end=100, stop={"quiet_for": 8})) as simulation:
        simulation.advance()
        assert 8 <= simulation.time <= 13
        simulation.set("v", 80 * (simulation.points[:, 0] < 0.055))
        simulation.advance()
        assert 8 <= simulation.time - simulation.maps["activation"].max() <= 13


def test_an_exception_of_the_user_costs_neither_the_maps_nor_the_checkpoint(tmp_path):
    with (
        pytest.raises(InputError, match="no variable"),
        live(case(tissue(), output_checkpoint_every=9), out=tmp_path) as simulation,
    ):
        simulation.advance(1)
        simulation.get("typo")
    results = load_results(tmp_path)
    assert np.isfinite(results.maps["activation"]).any() and not results.summary
    assert live(tissue(), out=tmp_path, resume=True).time == pytest.approx(1)


def test_in_emi_a_selection_takes_the_nodes_of_points():
    study = strip("emi", "split", stimulus=[])
    points, nodes = (getattr(live(study), name) for name in ("points", "nodes"))
    chosen = points[:, 0] < 0.004
    found = []
    for selection in ({"nodes": nodes[chosen]}, {"box": {"min": [0, 0, 0], "max": [0.004, 1, 1]}}):
        simulation = live(strip("emi", "split", stimulus=[selection | {"current": 400, "duration": 1}]))
        simulation.advance(0.1)
        found.append(simulation.get("v"))
    assert np.array_equal(*found)


def test_a_communicator_of_another_kind_is_refused():
    with pytest.raises(InputError, match="wraps one of mpi4py's"):
        live(tissue(), comm="world")


def test_a_laplace_case_is_solved_at_once():
    ends = [plane(0) | {"voltage": 0}, plane(0.12) | {"voltage": 12}]
    with live({"model": "laplace", "mesh": tissue()["mesh"], "stimulus": ends}) as simulation:
        assert simulation.names == ["ue"] and simulation.maps == simulation.probes == simulation.ecg == {}
        for _ in range(2):
            np.testing.assert_allclose(simulation.get("ue"), 100 * simulation.points[:, 0], atol=1e-6)
            simulation.reset()
        with pytest.raises(InputError, match="no time"):
            simulation.advance(1)


ON_RANKS = """
import json, sys, numpy as np, gpu_bddc
from gpu_bddc.linalg import world
found = {}
for name, tables in json.loads(sys.argv[1]).items():
    with gpu_bddc.Simulation(tables, out=name + sys.argv[2], executor="cpu", threads=1) as simulation:
        x = simulation.points[:, 0] / simulation.points[:, 0].max()
        simulation.advance(0.35)
        simulation.set("v", simulation.get("v") + 60 * (x > 0.7))
        simulation.set("k" if name == "emi" else "g", (8 if name == "emi" else 1.2) * (1 + x))
        w = simulation.get_local("w")
        simulation.set_local("w", w.values + 0.01 * x[w.nodes] + 5 * ~w.owned)
        assert world().sum(w.owned.sum()) == len(x)
        simulation.advance(2)
        found |= {name + each: simulation.get(each) for each in ("v", "w", "ue")}
        found |= {name + "map": simulation.maps["activation"], name + "probe": simulation.probes["a.w"]}
if world().rank == world().size - 1:
    np.savez(sys.argv[2], **found)
"""


@pytest.mark.mpi
def test_every_rank_gets_the_arrays_of_a_single_one(tmp_path):
    keys = {"output_fields": ["v", "w"], "solver_rtol": 1e-9, "time_accuracy": 0.02}
    studies = {"emi": strip("emi", "split", **keys), "tissue": strip("bidomain", "multirate", **keys)}
    text = json.dumps({name: study.model_dump(mode="json") for name, study in studies.items()})
    for ranks in (1, 2, 3):
        done = launch(sys.executable, "-m", "mpi4py", "-c", ON_RANKS, text, ranks, ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        for name, values in np.load(tmp_path / f"{ranks}.npz").items():
            tolerance = 1e-5 if name.startswith("emi") else {"tissueue": 0.02}.get(name, 2e-3 * np.nanmax(values))
            np.testing.assert_allclose(values, np.load(tmp_path / "1.npz")[name], atol=tolerance, err_msg=name)


@pytest.mark.process
def test_the_example_of_active_tension_shows_its_feedback(tmp_path):
    done = launch(sys.executable, ROOT / "examples/active_tension.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    without, with_feedback = (float(line.split("APD90 ")[1].split()[0]) for line in done.stdout.splitlines())
    assert with_feedback < without - 5
