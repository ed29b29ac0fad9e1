import os
import resource
import signal
import time

import numpy as np
import pytest

from gpu_bddc import InputError, load_results, run
from gpu_bddc.errors import Interrupted
from gpu_bddc.linalg.comm import SERIAL
from tests.helpers import case, cells, in_child, tissue


def go(tables, folder, **keys):
    keys = {"output_checkpoint_every": 0.5, "output_every": 0.25, "solver_rtol": 1e-9} | keys
    executor = keys.pop("executor", "cpu")
    return run(case(tables, **keys), folder, resume=True, executor=executor, threads=1, comm=SERIAL)


def assert_same(found, expected):
    assert np.array_equal(found.times, expected.times) and found.summary["steps"] == expected.summary["steps"]
    for ours, theirs in ((found.probes, expected.probes), (found.maps, {"activation": expected.maps["activation"]})):
        for name in theirs:
            np.testing.assert_allclose(ours[name], theirs[name], atol=1e-3)
    np.testing.assert_allclose(found.field("v"), expected.field("v"), atol=1e-3)


def wait_for(folder, pattern):
    while not any(folder.glob(pattern)):
        time.sleep(0.002)


@pytest.mark.parametrize(
    "keys",
    [{}, *({"time_scheme": s} for s in ("imex", "newton", "monolithic")), {"model": "monodomain"}, "emi"],
    ids=str,
)
def test_resuming_on_another_executor_equals_the_unbroken_run(tmp_path, keys):
    tables, keys = (cells(end=2), {}) if keys == "emi" else (tissue(), keys | {"solver_newton_rtol": 1e-8})
    go(tables, tmp_path / "broken", time_end=1, **keys)
    assert_same(go(tables, tmp_path / "broken", executor="reference", **keys), go(tables, tmp_path / "whole", **keys))


@pytest.mark.process
def test_twenty_kills_at_random_moments_lose_and_double_nothing(tmp_path):
    tables, random = tissue(end=3), np.random.default_rng(0)
    whole = go(tables, tmp_path / "whole")
    for trial in range(20):
        child = in_child(lambda: go(tables, tmp_path / str(trial)))  # noqa: B023
        wait_for(tmp_path, f"{trial}/frames/{random.integers(11):06d}.h5")
        time.sleep(random.uniform(0, 0.02))
        child.kill()
        child.join()
        assert child.exitcode == -signal.SIGKILL
        assert_same(go(tables, tmp_path / str(trial)), whole)


@pytest.mark.process
@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_sigusr1_saves_and_goes_on_and_sigterm_saves_and_stops(tmp_path, scheme):
    def work():
        with pytest.raises(Interrupted, match="--resume"):
            go(tissue(end=1e6), tmp_path, time_scheme=scheme, output_checkpoint_every=None, output_every=1e6)

    child = in_child(work)
    wait_for(tmp_path, "frames/*.h5")
    os.kill(child.pid, signal.SIGUSR1)
    wait_for(tmp_path, "checkpoint-*.h5")
    time.sleep(0.3)
    child.terminate()
    child.join()
    assert child.exitcode == 0 and len(list(tmp_path.glob("checkpoint-*.h5"))) == 2


@pytest.mark.parametrize("damage", [lambda raw: raw[: len(raw) // 2], lambda raw: raw[:-3000] + bytes(3000)])
def test_a_damaged_checkpoint_is_refused_and_the_one_before_resumes(tmp_path, caplog, damage):
    go(tissue(), tmp_path / "broken", time_end=1)
    older, newer = sorted((tmp_path / "broken").glob("checkpoint-*.h5"))
    newer.write_bytes(damage(newer.read_bytes()))
    assert_same(go(tissue(), tmp_path / "broken"), go(tissue(), tmp_path / "whole"))
    assert f"{newer.name} is truncated" in caplog.text
    for path in (tmp_path / "broken").glob("checkpoint-*.h5"):
        path.write_bytes(b"")
    with pytest.raises(InputError, match="every checkpoint"):
        go(tissue(), tmp_path / "broken")


@pytest.mark.parametrize(
    ("keys", "part"),
    [
        ({"mesh_size": [0.12, 0.09]}, "mesh"),
        ({"tissue_ionic_model": "passive"}, r"model \(see tissue\)"),
        ({"time_step": 0.025}, "time step"),
    ],
)
def test_a_different_mesh_or_model_is_refused_and_nothing_is_lost(tmp_path, keys, part):
    go(tissue(), tmp_path, time_end=0.5)
    with pytest.raises(InputError, match=f"different {part}"):
        go(tissue(), tmp_path, **keys)
    assert load_results(tmp_path).summary["steps"] == 10


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr("gpu_bddc.results.shared_file.FORMAT", 3)
        later.setattr("gpu_bddc.results.reader.check_format", lambda *_: None)
        later.setattr("gpu_bddc.study.checkpoint.CHECKPOINT_FORMAT", 3)
        go(tissue(), tmp_path, time_end=0.5)
    for use in (lambda: go(tissue(), tmp_path), lambda: load_results(tmp_path)):
        with pytest.raises(InputError, match="format 3"):
            use()


@pytest.mark.process
def test_a_full_disk_stops_the_run_and_the_last_checkpoint_still_resumes(tmp_path):
    tables = case(tissue(), tissue_ionic_model="ten-tusscher-2006-epi").model_dump()  # checkpoints outgrow the mesh
    go(tables, tmp_path / "broken", time_end=1)

    def work():
        resource.setrlimit(
            resource.RLIMIT_FSIZE, (max((tmp_path / "broken").glob("checkpoint-*")).stat().st_size - 500,) * 2
        )
        with pytest.raises(InputError, match="cannot write .*checkpoint"):
            go(tables, tmp_path / "broken")

    (child := in_child(work)).join()
    assert child.exitcode == 0
    assert_same(go(tables, tmp_path / "broken"), go(tables, tmp_path / "whole"))
