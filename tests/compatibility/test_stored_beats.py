"""format1/paced.zip holds what commit e739440 wrote for paced.toml, less the pictures. Never regenerate it.

`half` ends at 60 ms, within the second beat, with a checkpoint of `multirate` and a saved state. `whole` is unbroken.
"""

import shutil

import numpy as np
import pytest

from gpu_bddc import load_case, load_results, run
from tests.compatibility.test_stored_files import FORMAT_1

CASE = FORMAT_1 / "paced.toml"
MS = 0.25  # the releases' steps differ, within the scheme's accuracy


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(FORMAT_1 / "paced.zip", tmp_path)
    return load_results(tmp_path / "half"), load_results(tmp_path / "whole")


def assert_same_beats(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        for name in ("activation", "repolarisation"):
            np.testing.assert_allclose(ours[name], theirs[name], atol=MS, err_msg=name)


def test_beats_and_crossings_open_whole(stored):
    _, whole = stored
    assert [beat["activation"][30] for beat in whole.beats] == pytest.approx([8.7797, 59.1199, 108.7536], abs=1e-4)
    assert whole.maps_after(90)["apd"][0] == pytest.approx(32.7249, abs=1e-4)
    assert {name: times.shape for name, times in whole.crossings.items()} == {"up": (93, 3), "down": (93, 3)}


def test_a_checkpoint_within_a_beat_resumes_with_its_beats_crossings_and_traces(stored):
    half, whole = stored
    earlier = half.probes, half.ecg, half.iterations
    resumed = run(CASE, half.folder, resume=True, executor="cpu", threads=1)
    assert_same_beats([resumed.maps, *resumed.beats], [whole.maps, *whole.beats])
    for name, times in whole.crossings.items():
        np.testing.assert_allclose(resumed.crossings[name], times, atol=MS)
    for ours, theirs in zip((resumed.probes, resumed.ecg, resumed.iterations), earlier):
        np.testing.assert_allclose(ours["time_ms"], whole.probes["time_ms"])
        for name, trace in theirs.items():
            assert np.array_equal(ours[name][: len(trace)], trace), name
    assert resumed.summary["probes"]["far"] == pytest.approx(whole.summary["probes"]["far"], abs=MS)


def test_a_saved_state_starts_another_run(stored, tmp_path):
    half, whole = stored
    keys = {"start.state": str(half.folder / "state-60.h5"), "output.states": []}
    branch = run(load_case(CASE, keys), tmp_path / "branch", executor="cpu", threads=1)
    assert branch.times.tolist() == [60, 90, 120, 150]
    assert_same_beats(branch.beats, whole.beats[2:])
