"""Reaction-eikonal against the times that it is given, and against monodomain."""

import numpy as np
import pytest

from tests.fronts import LEFT_END, slab
from tests.hearts import block_with_a_strand, live, run
from tests.helpers import case, run_all

TIME = {"scheme": "reaction-eikonal", "step": 0.1, "end": 60}
CELLS = {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": 1.7, "sigma_e": 6.2}
STRAND = slab([2], [20], 0, model="monodomain", stimulus=[LEFT_END | {"start": 3}], time=TIME, output={"every": 0})
STRAND["tissue"] = CELLS | {"velocity": 0.5}
RIGHT_HALF = {"box": {"min": [1, 0, 0], "max": [9, 9, 9]}}


def finished(*arguments, **options):
    simulation = live(*arguments, **options)
    simulation.advance()
    return simulation


@pytest.mark.parametrize("executor", ["reference", "cpu", pytest.param("cuda", marks=pytest.mark.cuda_host)])
def test_cells_fire_at_their_times(executor, caplog):
    simulation = finished(case(STRAND, time_end=20, mesh_size=[0.5], mesh_elements=[5]), executor=executor)
    assert simulation.maps["activation"] == pytest.approx(3 + 20 * simulation.points[:, 0], abs=0.2)
    assert "refractory" not in caplog.text


@pytest.mark.parametrize("model", ["rogers-mcculloch", "aliev-panfilov", "courtemanche-1998"])
def test_other_cells_fire_too(model, caplog):
    simulation = finished(case(STRAND, tissue_ionic_model=model, tissue_sigma_i=0.2))
    assert simulation.maps["activation"] == pytest.approx(3 + 20 * simulation.points[:, 0], abs=0.5)
    assert "refractory" not in caplog.text


def test_it_repolarises_like_resolved_monodomain_where_cells_differ():
    """On their own the two kinds would differ by 60 ms, and diffusion smooths that."""
    pulse = {"box": {"min": [0, 0, 0], "max": [0.1, 0, 0]}, "current": 5e4, "duration": 2}
    tables = STRAND | {"tissue": CELLS, "stimulus": pulse, "region": RIGHT_HALF | {"scale": {"G_Ks": 0.4}}}
    coarse = finished(case(tables, time_end=450))
    true = finished(case(tables, time_end=450, time_scheme="multirate", time_step=0.01, mesh_elements=[400])).maps
    assert np.ptp((coarse.maps["activation"] - true["activation"][::20])[2:]) < 1
    assert coarse.maps["apd"] == pytest.approx(true["apd"][::20], abs=7)
    assert coarse.stepper.cell_steps < 0.3 * coarse.tick


def test_a_train_with_beats_that_overlap_in_a_slow_strand(simulate, caplog):
    train = {"stimulus_count": 3, "stimulus_period": 400, "tissue_velocity": 0.04, "tissue_sigma_i": 0.01}
    results = simulate(STRAND, **train, time_end=1400, output_beats=True)
    first = 3 + 250 * results.points()[:, 0]
    times = np.array([beat["activation"] for beat in results.beats])
    assert times == pytest.approx(first + 400 * np.arange(3)[:, None], abs=0.1)
    assert results.summary["refractory_cells"] == 0 and "refractory" not in caplog.text


@pytest.mark.parametrize(("second", "words"), [(230, "cells were still refractory"), (80, "at 80 ms finds its tissue")])
def test_an_early_pulse_gets_a_warning(second, words, caplog):
    finished(case(STRAND, stimulus_start=[3, second], time_end=300))
    assert words in caplog.text


def test_no_current_enters_a_scar():
    v = finished(case(STRAND, region=RIGHT_HALF | {"velocity": 0}, mesh_elements=[200])).get("v")
    assert v[:101].min() > 0 and v[101:].max() < -84


def test_its_junction_has_about_the_delay_of_a_real_one(tmp_path):
    tables = block_with_a_strand(tmp_path)
    true, found = (finished(case(tables, time_scheme=each, time_end=50)) for each in ("multirate", "reaction-eikonal"))
    assert np.abs(found.maps["activation"] - true.maps["activation"]).mean() < 2
    assert found.purkinje["activation"] == pytest.approx(true.purkinje["activation"], abs=2)


def test_stop_waits_for_a_front_in_the_trees(tmp_path):
    simulation = finished(case(block_with_a_strand(tmp_path), time=TIME | {"end": 200}, stop={"quiet_for": 5}))
    assert simulation.time < 70 and np.isfinite(simulation.maps["activation"]).all()


def test_it_resumes_starts_from_a_state_and_resets(tmp_path):
    tables = STRAND | {"output": {"every": 0, "checkpoint_every": 20, "states": {"half.h5": 20}}}
    whole = finished(tables)
    v = whole.get("v")
    run(case(tables, time_end=25), tmp_path / "out")
    resumed = run(tables, tmp_path / "out", resume=True)
    assert resumed.maps["activation"] == pytest.approx(whole.maps["activation"], abs=0.05)
    assert finished(STRAND | {"start": {"state": tmp_path / "out/half.h5"}}).get("v") == pytest.approx(v, abs=0.5)
    whole.reset()
    whole.advance()
    assert whole.get("v") == pytest.approx(v)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(tmp_path, ranks):
    sheet = case(
        STRAND,
        mesh={"shape": "slab", "size": [2, 1], "elements": [20, 10]},
        stimulus={"nodes": [30], "start": [0, 250]},
        time_end=320,
    )
    together, alone = run_all({"sheet": sheet}, ranks, tmp_path)["sheet"], run(sheet, tmp_path / "alone")
    assert together.maps["activation"] == pytest.approx(alone.maps["activation"], abs=0.02)
    assert together.summary["refractory_cells"] == alone.summary["refractory_cells"] == 231


def test_cells_that_cannot_fire_are_counted(simulate, caplog):
    tables = slab([3], [30], 0.5, stimulus=LEFT_END) | {"model": "monodomain"}
    tables["tissue"] |= {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": 1.7, "sigma_e": 6.2}
    tables["region"] = {"box": {"min": [1.5], "max": [3]}, "scale": {"G_Na": 0, "G_CaL": 0}}
    summary = simulate(tables | {"time": {"scheme": "reaction-eikonal", "step": 0.1, "end": 80}}).summary
    assert 13 <= summary["refractory_cells"] <= 16 and "did not fire" in caplog.text
