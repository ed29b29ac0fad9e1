import numpy as np
import pytest

from gpu_bddc import InputError, load_case, run
from gpu_bddc.linalg.crossings import COUNT, rows_at_start
from gpu_bddc.simulation.crossings import History, Layers
from tests.compatibility.test_stored_files import FORMAT_1
from tests.helpers import case, cells, tissue

PERIOD = 20


def swinging(tmp_path, scheme, **output):
    """Uncoupled cells with v = -40 - 40 cos(2 pi t / PERIOD)."""
    text = "[[model]]\nc.V = -80\n[c]\nt = 0 bind time\nw = 6.283185307179586 / 20\n"
    text += "push = 0 bind pace\nswing = 40 * w * sin(w * t) + 0 * V\ndot(V) = swing - push\n"
    (tmp_path / "swing.mmt").write_text(text)
    return {
        "model": "monodomain",
        "mesh": {"shape": "slab", "size": [0.4], "elements": [40]},
        "tissue": {"ionic_model": str(tmp_path / "swing.mmt"), "sigma_i": 1, "sigma_e": 1},
        "time": {"step": 0.02, "end": 58, "scheme": scheme, "accuracy": 0.01},
        "output": output,
    }


def times_of(level, direction=1):
    first = PERIOD * np.arccos(-(level + 40) / 40) / (2 * np.pi)
    return PERIOD * np.arange(3) + (first if direction > 0 else PERIOD - first)


@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_every_crossing_and_every_beat_has_its_exact_time(simulate, tmp_path, scheme):
    crossings = {
        "a/b": {"threshold": -10, "file": "all.dat"},
        "down": {"threshold": -60, "direction": "down", "after": 20},
        "first": {"threshold": -60, "first_only": True, "file": "first.dat"},
        "never": {"threshold": 5, "first_only": True, "file": "never.dat"},
    }
    results = simulate(swinging(tmp_path, scheme, crossings=crossings, beats=True))
    expected = {"a/b": times_of(-10), "down": times_of(-60, -1)[1:], "first": times_of(-60)[:1], "never": [np.nan]}
    for name, times in expected.items():
        np.testing.assert_allclose(results.crossings[name], np.tile(times, (41, 1)), atol=0.05)

    beats = {name: [beat[name][7] for beat in results.beats] for name in ("activation", "repolarisation")}
    np.testing.assert_allclose(beats["activation"], times_of(-30), atol=0.05)
    np.testing.assert_allclose(beats["repolarisation"][:2], times_of(-72, -1)[:2], atol=0.05)
    assert np.array_equal(results.beats[0]["activation"], results.maps["activation"])
    assert np.array_equal(results.maps_after(10)["apd"], results.beats[1]["apd"])

    nodes, times = np.loadtxt(results.folder / "all.dat").T
    assert np.bincount(nodes.astype(int)).tolist() == [3] * 41 and (np.diff(times) >= 0).all()
    np.testing.assert_allclose(np.loadtxt(results.folder / "first.dat"), results.crossings["first"][:, 0], atol=1e-6)
    assert np.loadtxt(results.folder / "never.dat").tolist() == [-1] * 41


@pytest.mark.parametrize("first_only", [False, True])
def test_crossings_too_dense_to_list_are_warned_of(simulate, tmp_path, caplog, first_only):
    tables = swinging(tmp_path, "split", crossings={"up": {"threshold": -40, "first_only": first_only}})
    simulate(tables, tissue_w=2 * np.pi, time_end=6)
    assert ("are not listed" in caplog.text) != first_only


@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_a_resumed_run_keeps_its_earlier_crossings(simulate, tmp_path, scheme):
    tables = swinging(tmp_path, scheme, crossings={"up": {"threshold": -10}}, beats=True, checkpoint_every=29)
    whole = simulate(tables)
    run(case(tables, time_end=29), tmp_path / "halves", executor="cpu")
    halves = run(case(tables), tmp_path / "halves", executor="cpu", resume=True)
    np.testing.assert_allclose(halves.crossings["up"], whole.crossings["up"], atol=1e-6)
    for ours, theirs in zip(halves.beats, whole.beats, strict=True):
        np.testing.assert_allclose(ours["apd"], theirs["apd"], atol=1e-6)


@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_a_run_ends_once_the_tissue_is_quiet_and_no_pulse_is_to_come(simulate, scheme):
    tables = tissue((40,), model="monodomain", end=500) | {"stop": {"quiet_for": 10}}
    results = simulate(tables, time_scheme=scheme, output_every=1)
    last = results.maps["activation"].max()
    assert last + 10 <= results.summary["quiet_at_ms"] <= last + 15
    assert results.probes["time_ms"][-1] == pytest.approx(results.summary["quiet_at_ms"])

    late = simulate(tables, time_scheme=scheme, stimulus_start=[0, 60], time_end=100)
    assert 70 <= late.summary["quiet_at_ms"] <= 75


def test_emi_has_beats_too(simulate):
    results = simulate(cells(), output_beats=True)
    assert np.array_equal(results.beats[0]["activation"], results.maps["activation"], equal_nan=True)


@pytest.mark.parametrize("name", ["../up.dat", "case.json", "v.igb", "", "mine.dat"])
def test_a_file_of_crossings_replaces_no_other(tmp_path, name):
    (tmp_path / "mine.dat").write_text("mine")
    keys = {"output_igb": True, "output_crossings": {"up": {"threshold": 0, "file": name}}}
    with pytest.raises(InputError, match="without a folder|would have the name|does not come from a run"):
        run(case(tissue(), **keys), tmp_path, executor="cpu", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["mine.dat"]


def test_overwriting_removes_the_files_that_the_earlier_case_named(tmp_path):
    keys = {"output_igb": True, "output_igb_names": {"v": "vm"}, "output_beats": True}
    run(case(tissue(), output_crossings={"up": {"threshold": 0, "file": "up.dat"}}, **keys), tmp_path, executor="cpu")
    assert all((tmp_path / name).exists() for name in ("vm.igb", "ue.igb", "up.dat", "beats.xdmf"))
    results = run(case(tissue()), tmp_path, executor="cpu", overwrite=True)
    assert not [*tmp_path.glob("*.igb"), *tmp_path.glob("*.dat"), *results.beats, *results.crossings]


@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_maps_beats_and_a_run_from_a_saved_state_measure_from_the_same_rest(simulate, scheme):
    """The state is saved within the second beat, and the third begins before the tissue is back at rest."""
    tables = load_case(FORMAT_1 / "paced.toml", {"time.scheme": scheme}).model_dump()
    whole = simulate(tables)
    branch = simulate(tables, start={"state": str(whole.folder / "state-60.h5")}, output_states=[])
    assert np.array_equal(whole.beats[0]["apd"], whole.maps["apd"])
    np.testing.assert_allclose(branch.maps["apd"], whole.beats[2]["apd"], atol=0.01)

    time, v = whole.probes["time_ms"], whole.probes["far.v_mV"]
    rest, peak = v[(time > 80) & (time < 110)].min(), v[time > 100].max()
    falling = time > time[time > 100][v[time > 100].argmax()]
    expected = np.interp(0.9 * (peak - rest) - peak, -v[falling], time[falling])
    assert branch.maps["repolarisation"][25] == pytest.approx(expected, abs=0.02)


def wavering(tmp_path, scheme, period, **output):
    """v rises from -80 mV at 2 and at 42 ms. For 24 ms it then swings by 10 mV about the threshold of -30 mV."""
    text = "[[model]]\nc.V = -80\n[c]\nt = 0 bind time\npush = 0 bind pace\nphase = t % 40\n"
    text += f"goal = if(phase > 2 and phase < 26, -30 + 10 * cos(6.283185307179586 * (phase - 2) / {period}), -80)\n"
    (tmp_path / "waver.mmt").write_text(text + "pull = 8 * (V - goal)\ndot(V) = -pull - push\n")
    return {
        "model": "monodomain",
        "mesh": {"shape": "slab", "size": [0.04], "elements": [4]},
        "tissue": {"ionic_model": str(tmp_path / "waver.mmt"), "stimulus_variable": "push", "sigma_i": 1, "sigma_e": 1},
        "time": {"step": 0.05, "end": 70, "scheme": scheme},
        "output": {"beats": True, "every": 0, **output},
    }


def assert_two_beats(results):
    assert [beat["activation"][2] for beat in results.beats] == pytest.approx([2.5, 42.5], abs=0.4)
    assert [beat["repolarisation"][2] for beat in results.beats] == pytest.approx([26.3, 66.3], abs=0.2)
    assert np.array_equal(results.beats[0]["apd"], results.maps["apd"])


@pytest.mark.parametrize(("scheme", "period"), [("split", 5), ("multirate", 5), ("split", 0.8)])
def test_a_beat_needs_a_repolarisation_since_the_last(simulate, tmp_path, caplog, scheme, period):
    crossings = {"up": {"threshold": -30}} if period == 5 else {}
    results = simulate(wavering(tmp_path, scheme, period, crossings=crossings))
    assert_two_beats(results)
    assert "not listed" not in caplog.text
    assert not crossings or results.crossings["up"].shape == (5, 12)


def test_wavers_leave_room_in_the_list_for_the_fall_and_the_next_beat(executor):
    rows = executor.array(rows_at_start(np.zeros(1), 0.5, lists=True))
    for time, v in enumerate([1, 0.4, 0.6, 0.4, 0.6, 0.4, 0.6, 0.2, 0, 1]):
        executor.kernels.track_crossings(executor.array(np.full(1, v)), float(time), 1.0, 0.5, 0.9, 0.0, 0.01, rows)
    assert executor.to_host(rows)[COUNT:, 0] == pytest.approx([4, 0.5, 2.5, -8.5, 9.5])


def test_a_run_resumes_amid_its_wavers_and_does_not_stop_for_them(tmp_path):
    tables = wavering(tmp_path, "split", 5, checkpoint_every=14) | {"stop": {"quiet_for": 18}}
    run(case(tables, time_end=14), tmp_path / "halves", executor="cpu")
    assert_two_beats(run(case(tables), tmp_path / "halves", executor="cpu", resume=True))


def test_wavers_that_a_checkpoint_lists_as_beats_are_dropped():
    history = History(None, None, np.zeros(1, np.int32), Layers(1), Layers(1), *np.zeros((2, 1), bool))
    history.restore(np.c_[[2.0, 7, 42, 47]], np.c_[[np.nan, 26, np.nan, np.nan]], 47)
    for signed_time in (52.0, -66.0):
        history.add(np.zeros(1, int), np.array([signed_time]))
    assert np.hstack([history.found.table(2), history.recovery.table(2)]).tolist() == [[2, 26], [42, 66]]


@pytest.mark.parametrize("end", [7, 40])
def test_a_branch_whose_cells_are_all_active_does_not_blame_the_threshold(simulate, caplog, end):
    tables = tissue((8,), model="monodomain", end=6)
    trunk = simulate(tables, output_states=[6])
    assert trunk.summary["activated_fraction"] == 1
    branch = tables | {"start": {"state": str(trunk.folder / "state-6.h5")}}
    assert simulate(branch, time_end=end).summary["activated_fraction"] == 0
    assert "activation threshold" not in caplog.text
    simulate(branch, time_end=7, output_activation_threshold=500)
    assert "never reached" in caplog.text
