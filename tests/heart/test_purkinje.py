import numpy as np
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_bddc import InputError
from gpu_bddc.heart.trees import Network, Tree
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.population import Population
from gpu_bddc.ionic.single_cell import trace
from tests.hearts import GENERATED, HEARTS, MUSCLE, PASSIVE, RODERO, block_with_a_strand, checked, live, run, tree_file
from tests.helpers import HARNESS, SHARED, case, needs_shared, run_all

ALONG_FIBRES = {"box": {"min": [0, 0, 0], "max": [0.15, 2, 2]}, "current": 1e5, "duration": 2}


def delays(purkinje, maps):
    return maps["activation"][purkinje["muscle_nodes"]] - purkinje["activation"][purkinje["ends"]]


def finished(tables, executor="cpu", **overrides):
    simulation = live(case(tables, **overrides), executor=executor)
    simulation.advance()
    return simulation


@pytest.mark.parametrize("edge", [0.03, 0.08])
def test_a_junction_delays_by_some_ms_and_less_backwards(tmp_path, edge):
    tables = block_with_a_strand(tmp_path, edge)
    forwards = finished(tables)
    assert 3 < delays(forwards.purkinje, forwards.maps) < 12
    assert np.isfinite(forwards.maps["activation"]).mean() > 0.5
    backwards = finished(tables, purkinje_start=[], stimulus=ALONG_FIBRES, time_end=30)
    assert 1 < -delays(backwards.purkinje, backwards.maps) < 5
    assert np.isfinite(backwards.purkinje["activation"]).all()


@pytest.mark.parametrize(
    "overrides",
    [{"model": "bidomain"}, {"time_scheme": "split", "time_step": 0.04}, {"tissue_ionic_model": "mitchell-schaeffer"}],
    ids=str,
)
def test_a_junction_works_with_other_models_schemes_and_cells(tmp_path, overrides):
    simulation = finished(block_with_a_strand(tmp_path) | {"output": {"every": 0}}, time_end=50, **overrides)
    assert 3 < delays(simulation.purkinje, simulation.maps) < 12
    assert np.isfinite(simulation.maps["activation"]).mean() > 0.5


@pytest.mark.parametrize("speed", [1, 4])
def test_the_tree_has_its_speed(tmp_path, speed):
    strand = tree_file(tmp_path / "long.vtu", [[0.6, 0.6, 4], [0.6, 0.6, 0.6]])
    purkinje = finished(block_with_a_strand(tmp_path), purkinje_left_file=strand, purkinje_speed=speed).purkinje
    z = purkinje["points"][:, 2]
    timed = (z > 1.5) & (z < 3.5)
    assert -10 / np.polyfit(z[timed], purkinje["activation"][timed], 1)[0] == pytest.approx(speed, rel=0.02)


@pytest.mark.parametrize("scheme", ["multirate", "split"])
def test_the_muscle_gains_the_charge_that_the_tree_loses(tmp_path, scheme):
    """Neither has a current through its membrane, and they start 20 mV apart."""
    cell = tmp_path / "capacitor.mmt"
    cell.write_text("[[model]]\ncell.v = -80\n[cell]\ntime = 0 bind time\ndot(v) = 0 * v label membrane_potential\n")
    tables = block_with_a_strand(tmp_path, 0.1) | {"tissue": {"ionic_model": str(cell), "sigma_i": 2, "sigma_e": 2}}
    simulation = live(case(tables, time_scheme=scheme, purkinje_start=[]))
    system, model = simulation.model.purkinje, simulation.model
    system.cables.cells = Population(model.executor, CellModel(cell), len(system.capacities))
    system.cables.cells["v"][:] = -60
    simulation.advance(9.6)
    simulation.synchronise()
    gained = 1400 * model.site_volumes() @ (model.membrane.v + 80)
    lost = system.capacities @ (-60 - system.cables.cells["v"])
    assert gained > 100 and gained == pytest.approx(lost, rel=1e-4)


def test_a_train_paces_every_beat(tmp_path, simulate):
    tables = block_with_a_strand(tmp_path, 0.1)
    results = simulate(
        tables, purkinje_count=2, purkinje_period=500, time_end=600, output_beats=True, stop={"quiet_for": 60}
    )
    first, second = (beat["activation"] for beat in results.beats)
    assert second - first == pytest.approx(500, abs=10)
    np.testing.assert_array_equal(
        pyvista.read(results.folder / "purkinje.xdmf")["activation"], results.purkinje["activation"]
    )
    assert (results.folder / "purkinje.png").exists()


def test_a_checkpoint_a_saved_state_and_a_reset_carry_the_tree(tmp_path):
    """At 13.6 ms the junction is charging the muscle, and the cables are ahead of it."""
    tables = block_with_a_strand(tmp_path)
    keys = {"output_checkpoint_every": 13.6, "output_states": {"s.h5": 13.6}}
    whole = run(case(tables, **keys), tmp_path / "whole")
    assert whole.purkinje["activation"][whole.purkinje["ends"]] < 13.6 < np.nanmin(whole.maps["activation"])
    run(case(tables, time_end=13.6, **keys), tmp_path / "parts")
    resumed = run(case(tables, **keys), tmp_path / "parts", resume=True)
    np.testing.assert_allclose(resumed.maps["activation"], whole.maps["activation"], atol=1e-6)
    np.testing.assert_allclose(resumed.purkinje["activation"], whole.purkinje["activation"])

    later = finished(tables, start_state=str(tmp_path / "whole/s.h5"))
    first = later.maps["activation"]
    assert np.nanmax(np.abs(first - whole.maps["activation"])) < 0.1
    later.reset()
    later.advance()
    np.testing.assert_array_equal(later.maps["activation"], first)


def test_grown_trees_cover_both_ventricles_and_a_block_cuts_one():
    def purkinje(**keys):
        return finished(PASSIVE | GENERATED, purkinje=keys, time_end=100, tissue_initial={"v": -80}).purkinje

    normal, blocked = purkinje(), purkinje(block="left", seed=1)
    assert np.isfinite(normal["activation"]).all()
    assert len(normal["segments"]) == len(normal["points"]) - 1
    assert min(np.bincount(normal["side"][normal["ends"]])[1:]) > 60
    assert len(blocked["points"]) != len(normal["points"])
    assert np.isfinite(blocked["activation"][blocked["side"] != 1]).all()
    assert np.isnan(blocked["activation"][blocked["side"] == 1]).all()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(2, 30), st.floats(0.05, 3), st.integers(0, 99))
def test_subdividing_keeps_a_trees_length_and_ends(size, longest, seed):
    random = np.random.default_rng(seed)
    segments = np.column_stack([random.integers(0, np.arange(1, size)), np.arange(1, size)])
    coarse = Network.joined({"left": Tree(random.normal(size=(size, 3)), segments)}, np.full(3, 5.0), np.eye(3)[2])
    fine = coarse.subdivided(longest)
    assert fine.lengths.max() <= longest * (1 + 1e-12) and fine.lengths.sum() == pytest.approx(coarse.lengths.sum())
    assert np.flatnonzero(np.bincount(fine.segments.ravel()) == 1).tolist() == [0, *coarse.ends]
    assert fine.segments[fine.bundles["left"], 0] == 1


def test_slips_in_the_table_and_its_files_are_named(tmp_path):
    tables = block_with_a_strand(tmp_path, 0.2)
    broken = tree_file(tmp_path / "broken.vtu", np.eye(4, 3), [[0, 1], [2, 3]])
    for keys, words in [
        ({"purkinje": {}}, "needs a heart's coordinates"),
        ({"purkinje_left_file": broken}, "1 of its 2 lines are not joined"),
        ({"purkinje_unit": "5 cm"}, "no muscle within .* check purkinje.unit"),
        ({"purkinje_unit": "m"}, "far outside the mesh"),
        ({"purkinje_block": "right"}, "no such tree"),
        ({"purkinje_scale": {"G_Na": 0, "G_CaL": 0}}, "carries no front"),
    ]:
        with pytest.raises(InputError, match=words):
            checked(case(tables, **keys))


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_a_heart_beats_alike_on_any_ranks(tmp_path, ranks, simulate):
    graded = {"G_Ks": {"along": "transmural", "values": [0.5, 1]}}
    heart = case(
        MUSCLE | GENERATED,
        purkinje={},
        output_leads="standard-12",
        tissue_scale=graded,
        time_end=60,
        mesh_edge=0.18,
        output_speed_error=False,
    )
    alone, together = run(heart, tmp_path / "alone"), run_all({"heart": heart}, ranks, tmp_path)["heart"]
    for name, values in alone.anatomy.items():
        np.testing.assert_allclose(together.anatomy[name], values, atol=1e-5, err_msg=name)
    np.testing.assert_allclose(together.purkinje["points"], alone.purkinje["points"], atol=1e-9)
    assert np.nanpercentile(np.abs(together.maps["activation"] - alone.maps["activation"]), 99) < 0.5
    for lead in ("I_mV", "V2_mV"):
        assert np.abs(together.ecg[lead] - alone.ecg[lead]).max() < 0.02 * np.ptp(alone.ecg[lead])


@pytest.mark.parametrize(
    "name", ["reference", pytest.param("cuda", marks=[pytest.mark.cuda_host, pytest.mark.process])]
)
def test_a_junction_is_the_same_on_every_executor(tmp_path, name):
    tables = case(block_with_a_strand(tmp_path, 0.15), time_end=18, output_speed_error=False, purkinje_speed=8)
    if name == "cuda":
        other = run_all({"run": tables}, 1, tmp_path, "cuda", HARNESS)["run"]
    else:
        other = run(tables, tmp_path / "run", executor=name)
    on_cpu = run(tables, tmp_path / "cpu", executor="cpu")
    assert delays(other.purkinje, other.maps) == pytest.approx(delays(on_cpu.purkinje, on_cpu.maps), abs=0.05)


@needs_shared
def test_stewarts_cell_follows_its_published_file(cpu):
    ours, theirs = CellModel("stewart-2009"), CellModel(SHARED / "data/cells/census/stewart_zhang_model_2008_ss.cellml")
    names = {"f_ss": "fcass", "ready": "r_prime"}
    by_name = {name.split(".")[-1].lower(): value for name, value in theirs.initial_values({}).items()}
    initial = {name: by_name[names.get(last := name.split(".")[-1], last.lower())] for name in ours.initial}
    _, v = trace(cpu, ours, (0, 0, 0), 1500, 0.01, initial=initial)
    _, expected = trace(cpu, theirs, (0, 0, 0), 1500, 0.01)
    assert v.max() > 20 and np.percentile(np.abs(v - expected), 99.9) < 0.1


@needs_shared
def test_a_published_hearts_own_trees_activate_it():
    files = {f"{side}_file": str(HEARTS / f"rodero/{side}-tree.vtp") for side in ("left", "right")}
    simulation = finished(MUSCLE | RODERO, purkinje=files, time_end=200)
    assert len(simulation.purkinje["ends"]) == 485 + 549
    assert np.isfinite(simulation.maps["activation"]).mean() > 0.999


def test_a_stop_waits_for_the_tree_and_larger_junctions_keep_their_delay(tmp_path, simulate):
    results = simulate(block_with_a_strand(tmp_path), stop={"quiet_for": 6}, purkinje_junction_radius=0.4, time_end=25)
    junctions = results.summary["junctions"]
    assert (junctions["forwards"], junctions["failed"]) == (1, 0) and 3 < junctions["median_delay_ms"] < 6


def test_junctions_that_fail_are_counted_and_warned_of(tmp_path, simulate, caplog):
    assert simulate(block_with_a_strand(tmp_path), purkinje_junction_resistance=500).summary["junctions"]["failed"] == 1
    assert "1 of the 1 Purkinje junctions did not excite" in caplog.text


def test_ends_that_are_denser_than_the_mesh_are_refused():
    with pytest.raises(InputError, match="purkinje.spacing must be a few edges"):
        checked(case(PASSIVE | GENERATED, purkinje_spacing=0.2))
