import logging
import shutil

import h5py
import numpy as np
import pytest

from gpu_bddc import InputError, Simulation, check, run
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.single_cell import trace
from gpu_bddc.results.storage import replacing
from tests.helpers import cable, case, cells, read_igb, tissue

CASES = {
    "split": tissue(end=4),
    "imex": tissue(end=4) | {"time": {"step": 0.05, "end": 4, "scheme": "imex"}},
    "newton": tissue(end=4) | {"time": {"step": 0.05, "end": 4, "scheme": "newton"}},
    "multirate": tissue(end=4) | {"time": {"step": 0.05, "end": 4, "scheme": "multirate", "accuracy": 0.01}},
    "emi": cells(end=4),
}


def saved(simulate, tables, time, **keys):
    results = simulate(tables, output_states={"s.h5": time}, **keys)
    return results, {"state": str(results.folder / "s.h5")}


@pytest.mark.parametrize("name", CASES)
def test_a_run_from_its_own_saved_state_matches_the_unbroken_run(simulate, name):
    keys = {"solver_rtol": 1e-11, "solver_newton_rtol": 1e-10, "output_every": 0.5, "stimulus_duration": 2}
    whole, start = saved(simulate, CASES[name], 1.5, **keys)
    rest = simulate(CASES[name], start=start, **keys)
    tolerance = 0.01 if name == "multirate" else 1e-5  # whose loose solves have other guesses
    assert np.array_equal(rest.times, whole.times[3:]) and rest.summary["steps"] == 50
    for field in ("v", "ue"):
        np.testing.assert_allclose(rest.field(field), whole.field(field)[3:], atol=tolerance)
    np.testing.assert_allclose(rest.probes["a.v_mV"], whole.probes["a.v_mV"][30:], atol=tolerance)

    later = whole.maps["activation"] > 1.5
    np.testing.assert_allclose(rest.maps["activation"][later], whole.maps["activation"][later], atol=tolerance)


def test_a_branch_has_its_own_parameters_step_probes_and_frames(simulate):
    tables = cable("passive", g=0.5, initial={"v": 0})
    _, start = saved(simulate, tables, 0.7, time_step=0.001)
    keys = {"tissue_g": 2, "time_step": 0.0005, "time_end": 1.2, "output_probes": {"q": [0.02]}, "output_igb": True}
    branch = simulate(tables, start=start, output_every=0.25, **keys)
    np.testing.assert_allclose(branch.times, [0.7, 0.75, 1])
    exact = -80 + 80 * np.exp(-0.5 * 0.7 - 2 * (branch.probes["time_ms"] - 0.7))
    np.testing.assert_allclose(branch.probes["q.v_mV"], exact, atol=0.03)
    assert b"t:2 " in (header := (branch.folder / "v.igb").read_bytes()[:1024]) and b"org_t:0.75 inc_t:0.25" in header


@pytest.mark.parametrize(
    ("every", "state", "frames"), [(0.3, 1, 3), (0.3, 0.9, 4), (0.33, 0.7, 5), (0.33, 0.65, 5), (2, 1.5, 1)]
)
def test_a_branch_has_the_unbroken_runs_frames_wherever_its_state_lies(simulate, every, state, frames):
    keys = {"time_end": 2, "time_step": 0.05, "time_scheme": "multirate", "output_every": every, "output_igb": True}
    whole, start = saved(simulate, tissue(model="monodomain"), state, **keys)
    branch = simulate(tissue(model="monodomain"), start=start, **keys)
    np.testing.assert_allclose(branch.times, [state, *whole.times[whole.times > state + 0.01]])
    assert np.array_equal(read_igb(branch.folder / "v.igb"), read_igb(whole.folder / "v.igb")[-frames:])


def test_an_ablated_region_starts_afresh_and_a_variant_keeps_its_states(simulate, caplog):
    tables = cable("ten-tusscher-2006-epi") | {"stimulus": {"membrane_current": 52, "duration": 1}}
    whole, start = saved(simulate, tables, 5, time_end=5, time_step=0.02)
    scar = {"box": {"min": [0.03], "max": [1]}, "ionic_model": "passive"}
    keys = {"tissue_ionic_model": "ten-tusscher-2006-endo", "time_end": 6, "time_step": 0.02}
    branch = simulate(tables, start=start, region=scar, **keys)
    assert branch.field("v", 0).tolist() == [*whole.field("v", -1)[:3], -80, -80]
    assert "2 points have another cell model" in caplog.text


def test_an_apd_after_the_start_counts_from_the_rest_that_came_before(simulate, caplog):
    tables = cable("courtemanche-1998", scale={"G_CaL": 0.3}) | {"stimulus": {"membrane_current": 60, "duration": 1}}
    keys = {"time_step": 0.05, "time_end": 500, "stimulus_start": [1, 170], "output_beats": True}
    whole, start = saved(simulate, tables, 160, **keys)
    branch = simulate(tables, start=start, **keys)
    assert branch.field("v", 0).min() > -72
    np.testing.assert_allclose(branch.maps["repolarisation"], whole.maps["repolarisation"], atol=1)
    assert len(whole.beats) == 1 and "at 5 points v rose through the threshold again" in caplog.text


def test_a_node_in_the_foot_of_a_front_at_the_start_has_the_unbroken_runs_apd(simulate):
    tables = tissue((30,), model="monodomain", end=200) | {"output": {}}
    whole, start = saved(simulate, tables, 3, time_step=0.1)
    apd = simulate(tables, start=start, time_step=0.1).maps["apd"]
    later = whole.maps["activation"] > 3
    assert 5 < later.sum() < 25
    np.testing.assert_allclose(apd[later], whole.maps["apd"][later], atol=0.01, equal_nan=False)


def test_a_branch_resumes_without_its_state_and_overwriting_keeps_the_state(simulate, tmp_path):
    first, start = saved(simulate, tissue(), 0.35, solver_rtol=1e-10)
    keys = {"start": start, "output_every": 0.5, "output_checkpoint_every": 1, "solver_rtol": 1e-10}
    whole = run(case(tissue(), **keys), first.folder, executor="cpu", overwrite=True)
    run(case(tissue(), time_end=1, **keys), tmp_path / "halves", executor="cpu")
    (first.folder / "s.h5").unlink()
    halves = run(case(tissue(), **keys), tmp_path / "halves", executor="cpu", resume=True)
    np.testing.assert_allclose(halves.times, [0.35, 0.5, 1, 1.5, 2])
    np.testing.assert_allclose(halves.field("v"), whole.field("v"), atol=1e-6)


def test_a_state_that_does_not_fit_is_refused(simulate, tmp_path):
    results, start = saved(simulate, tissue(), 1)
    (tmp_path / "cut.h5").write_bytes((results.folder / "s.h5").read_bytes()[:-40])
    for tables, state, message in [
        (tissue((12, 9)), start, "another mesh, with 117 points"),
        (tissue(spacing=0.011), start, "points lie elsewhere"),
        (tissue(end=0.5), start, "after time.end"),
        (cells(), start, "model 'bidomain'"),
        (tissue() | {"tissue": cable("passive")["tissue"]}, start, "other cell models"),
        (tissue(), {"state": str(tmp_path / "cut.h5")}, "damaged"),
        (tissue(), {"state": str(results.folder / "mesh.h5")}, "no state"),
        (tissue(), {"state": str(tmp_path / "none")}, "does not exist"),
    ]:
        with pytest.raises(InputError, match=message):
            check(case(tables, start=state), executor="cpu")


def test_prepacing_from_a_map_puts_each_node_at_its_own_phase(simulate, cpu):
    prepace = {"beats": 1, "period": 500, "amplitude": 30, "step": 0.01, "activation": [0, 100, 300, 980, -1]}
    start = simulate(cable("mitchell-schaeffer", prepace=prepace), output_every=1).field("v", 0)
    _, v = trace(cpu, CellModel("mitchell-schaeffer"), (0, 1, 30), 500, 0.01)
    np.testing.assert_allclose(start, v[[5000, 4000, 2000, 200, 5000]], atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_initial_values_act_over_a_state_and_again_after_a_reset(simulate, name):
    _, start = saved(simulate, CASES[name], 0.5, time_end=0.5)
    changed = Simulation(case(CASES[name], start=start, tissue_initial={"v": 20, "w": 0.25}), executor="cpu")
    by_hand = Simulation(case(CASES[name], start=start), executor="cpu")
    by_hand.set("v", 20)
    by_hand.set("w", 0.25)
    by_hand.advance(0.2)
    for _ in range(2):
        np.testing.assert_allclose(changed.get("v"), 20)
        np.testing.assert_allclose(changed.get("w"), 0.25)
        changed.advance(0.2)
        np.testing.assert_allclose(changed.get("v"), by_hand.get("v"), atol=0.01)
        changed.reset()


@pytest.mark.parametrize("is_old_file", [False, True])
def test_only_initial_values_that_the_states_case_lacked_are_applied(simulate, tmp_path, caplog, is_old_file):
    np.save(tmp_path / "v.npy", np.arange(5.0))
    tables = cable("passive", sigma_i=0, initial={"v": str(tmp_path / "v.npy")})
    whole, start = saved(simulate, tables, 0.5, output_every=0.5)
    if is_old_file:
        with replacing(whole.folder / "s.h5", sealed=True) as copy:
            shutil.copy(whole.folder / "s.h5", copy)
            with h5py.File(copy, "r+") as file:
                del file["initial"], file.attrs["initial"]
    with caplog.at_level(logging.INFO):
        np.testing.assert_allclose(simulate(tables, start=start, output_every=0.5).field("v"), whole.field("v")[1:])
        branch = simulate(tables, start=start, region={"box": {"min": [0.03], "max": [1]}, "initial": {"v": 20}})
    assert branch.field("v", 0).tolist() == [*whole.field("v", 1)[:3], 20, 20]
    assert "sets v at 2 points" in caplog.text and "does not set v again at 3 points" in caplog.text


def test_a_resumed_branch_does_not_apply_its_initial_values_again(simulate, tmp_path):
    _, start = saved(simulate, cable("passive"), 0.2)
    keys = {"start": start, "tissue_initial": {"v": 20}, "output_checkpoint_every": 0.5}
    run(case(cable("passive"), time_end=0.5, **keys), tmp_path / "halves", executor="cpu")
    halves = run(case(cable("passive"), **keys), tmp_path / "halves", executor="cpu", resume=True)
    np.testing.assert_allclose(halves.probes["p.v_mV"], simulate(cable("passive"), **keys).probes["p.v_mV"])


def test_pacing_or_a_cells_state_that_a_start_makes_idle_gets_a_warning(simulate, tmp_path, caplog):
    (tmp_path / "c.sv").write_text("-70 # Vm\npassive\n")
    tables = cable("passive", prepace={"beats": 1})
    _, start = saved(simulate, tables, 0.5)
    check(case(tables, start=start))
    assert "sets no state" not in caplog.text
    check(case(tables, start=start, tissue_prepace={"beats": 2}, tissue_cell_state=str(tmp_path / "c.sv")))
    assert "tissue.prepace sets no state" in caplog.text and "tissue.cell_state sets no state" in caplog.text
