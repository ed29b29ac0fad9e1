import re
import shutil

import h5py
import numpy as np
import pytest

from gpu_bddc import InputError, load_case, load_results, run
from tests.compatibility.test_stored_files import FORMAT_1
from tests.helpers import tissue
from tests.study.test_checkpoints import go


def igb_header(folder):
    words = dict(re.findall(r"(\w+):(\S+)", (folder / "v.igb").read_bytes()[:1024].decode()))
    return int(words["t"]), float(words["inc_t"]), float(words["dim_t"])


@pytest.mark.parametrize(
    ("keys", "part"),
    [
        ({"mesh_size": [1.2, 0.8]}, "mesh size"),
        ({"output_activation_threshold": 20}, "activation_threshold"),
        ({"output_repolarisation": 0.5}, "output.repolarisation"),
    ],
)
def test_what_would_make_the_results_a_mixture_is_refused(tmp_path, keys, part):
    go(tissue(), tmp_path, time_end=0.5)
    with pytest.raises(InputError, match=f"different {part}"):
        go(tissue(), tmp_path, **keys)


@pytest.mark.parametrize("key", ["mesh.size", "output.activation_threshold"])
def test_also_with_a_checkpoint_of_the_first_release(tmp_path, key):
    shutil.unpack_archive(FORMAT_1 / "default-keys.zip", tmp_path)
    half = load_results(tmp_path / "tissue")
    value = [10 * side for side in half.case["mesh"]["size"]] if key == "mesh.size" else -5
    with pytest.raises(InputError, match=f"different {key}"):
        run(load_case(half.case, {key: value, "time.end": 1}), half.folder, resume=True)


@pytest.mark.parametrize("first_end", [4, 3.9])
def test_frames_keep_their_spacing_when_the_end_moves(tmp_path, first_end):
    for end in (first_end, 6.1, 10):
        results = go(tissue(), tmp_path, time_end=end, output_every=None, output_igb=True)
    np.testing.assert_allclose(results.times, 0.2 * np.arange(51))
    assert igb_header(tmp_path) == (51, pytest.approx(0.2), pytest.approx(10))


def test_igb_files_hold_evenly_spaced_frames_when_the_spacing_is_changed(tmp_path, caplog):
    go(tissue(), tmp_path, time_end=1, output_every=0.25)
    results = go(tissue(), tmp_path, time_end=2, output_every=0.5, output_igb=True)
    assert igb_header(tmp_path) == (5, 0.5, 2) and "only 5 frames" in caplog.text
    frames = np.fromfile(tmp_path / "v.igb", "<f4", offset=1024).reshape(5, -1)
    np.testing.assert_allclose(frames, results.field("v")[[0, 2, 4, 5, 6]], rtol=1e-6, atol=1e-30)


@pytest.mark.parametrize("flag", ["resume", "overwrite"])
@pytest.mark.parametrize("name", ["mesh.h5", "case.json", "probes.csv"])
def test_a_users_own_file_is_never_replaced(tmp_path, flag, name):
    (tmp_path / "frames").mkdir()
    with h5py.File(tmp_path / name, "w") as file:
        file["coordinates"] = np.ones(3)
    before = (tmp_path / name).read_bytes()
    with pytest.raises(InputError, match=f"{name} does not come from a run"):
        run(tissue(), tmp_path, **{flag: True})
    assert (tmp_path / name).read_bytes() == before


def test_only_the_same_case_starts_again_over_a_run_without_a_checkpoint(tmp_path):
    go(tissue(), tmp_path, output_checkpoint_every=None)
    (tmp_path / "summary.json").unlink()
    with pytest.raises(InputError, match="a run of another case"):
        go(tissue(), tmp_path, tissue_sigma_i=1)
    assert go(tissue(), tmp_path, time_end=1).summary["steps"] == 20
