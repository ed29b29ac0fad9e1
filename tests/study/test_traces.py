"""Traces go to their files as they come, and a checkpoint holds only how far they reach."""

import numpy as np
import pytest

from gpu_bddc import Simulation, load_results
from tests.helpers import case, tissue
from tests.study.test_checkpoints import go

ELECTRODES = {"output_electrodes": {"e": [0.1, 0.05]}}


def test_they_can_be_read_while_the_simulation_runs(tmp_path):
    with Simulation(case(tissue(), **ELECTRODES), out=tmp_path, executor="cpu") as simulation:
        simulation.advance(0.5)
        with (tmp_path / "probes.csv").open("a") as file:
            file.write("0.55,1")  # as a reader may find it in the midst of a row
        so_far = load_results(tmp_path)
        assert len(so_far.probes["a.v_mV"]) == len(so_far.ecg["e_mV"]) == 11 and not so_far.summary


@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_thinning_keeps_those_very_rows_and_the_figures_of_all(scheme, tmp_path):
    keys = {"time_scheme": scheme, "output_checkpoint_every": 0.55, "output_every": 0, **ELECTRODES}
    every_row = go(tissue(), tmp_path / "all", time_end=30, **keys)
    for end in (1.1, 30):
        thinned = go(tissue(), tmp_path / "some", time_end=end, output_traces_every=0.4, **keys)
    for ours, theirs in ((thinned.probes, every_row.probes), (thinned.ecg, every_row.ecg)):
        for name, trace in theirs.items():
            np.testing.assert_allclose(ours[name], trace[::8], atol=0.1 if scheme == "multirate" else 1e-3)
    assert thinned.summary["probes"]["a"] == pytest.approx(every_row.summary["probes"]["a"], abs=0.05)
    iterations = go(tissue(), tmp_path / "unbroken", time_end=30, output_traces_every=0.4, **keys).iterations
    assert np.array_equal(
        iterations["linear_iterations"].cumsum(), every_row.iterations["linear_iterations"].cumsum()[::8]
    )


def test_a_checkpoint_does_not_grow_with_them(tmp_path):
    sizes = []
    for end in (1, 100):
        go(tissue((4,), model="monodomain"), tmp_path / str(end), time_end=end, output_checkpoint_every=end)
        sizes.append(next((tmp_path / str(end)).glob("checkpoint-*")).stat().st_size)
    assert sizes[1] < sizes[0] + 500


def test_rows_after_the_checkpoint_are_dropped(tmp_path):
    go(tissue(), tmp_path, time_end=1, output_checkpoint_every=0.5)
    (tmp_path / "checkpoint-000000000020.h5").unlink()
    np.testing.assert_allclose(go(tissue(), tmp_path).probes["time_ms"], 0.05 * np.arange(41))


def test_a_file_that_the_user_has_changed_or_removed_stops_no_resumption_and_is_not_lost(tmp_path, caplog):
    go(tissue(), tmp_path, time_end=1)
    edited = (tmp_path / "probes.csv").read_text().replace(",", ";")
    (tmp_path / "probes.csv").write_text(edited)
    (tmp_path / "iterations.csv").unlink()
    results = go(tissue(), tmp_path)
    assert (tmp_path / "probes-1.csv").read_text() == edited
    assert "kept as probes-1.csv" in caplog.text and "iterations.csv is gone" in caplog.text
    np.testing.assert_allclose(results.probes["time_ms"], 1.05 + 0.05 * np.arange(20))


def test_an_ecg_from_the_frames_has_a_row_for_each_after_a_resumption(tmp_path):
    keys = {"output_ecg": "solve", "output_every": None, "output_fields": ["w"], **ELECTRODES}
    for end in (1.95, 3):
        results = go(tissue(model="monodomain"), tmp_path, time_end=end, **keys)
    node = np.linalg.norm(results.points() - [0.1, 0.05, 0], axis=1).argmin()
    np.testing.assert_allclose(results.ecg["time_ms"], results.times)
    np.testing.assert_allclose(results.ecg["e_mV"], results.field("ue")[:, node], atol=1e-8)
