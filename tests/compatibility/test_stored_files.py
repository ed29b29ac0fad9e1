"""Files that a release wrote. Never regenerate them: a new format gets a new folder beside format1.

format1/runs.zip holds, for each case file there, what commit 61f3fd0 wrote, less the pictures: `half` ends with a
checkpoint at 2 ms, and `whole` is the unbroken run. default-keys.zip holds two runs with hardly a key set.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from gpu_bddc import load_case, load_results, run

FORMAT_1 = Path(__file__).with_name("format1")
FIELDS = {"bidomain": ["v", "ue"], "emi": ["v", "ui", "ue"]}
TOLERANCE = 1e-4  # mV and ms. The cases solve to 1e-9, and other processors round in other ways.

each_model = pytest.mark.parametrize("model", FIELDS)


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(FORMAT_1 / "runs.zip", tmp_path)
    return tmp_path


def assert_same_answers(found, expected, fields):
    assert np.array_equal(found.times, expected.times)
    assert found.summary["steps"] == expected.summary["steps"]
    for field in fields:
        np.testing.assert_allclose(found.points(field), expected.points(field), atol=1e-12)
        np.testing.assert_allclose(found.field(field), expected.field(field), atol=TOLERANCE, err_msg=field)
    for ours, theirs in ((found.probes, expected.probes), (found.ecg, expected.ecg)):
        for name, trace in theirs.items():
            np.testing.assert_allclose(ours[name], trace, atol=TOLERANCE, err_msg=name)
    np.testing.assert_allclose(found.maps["activation"], expected.maps["activation"], atol=TOLERANCE)
    for name, figures in expected.summary["probes"].items():
        assert {key: found.summary["probes"][name][key] for key in figures} == pytest.approx(figures, abs=TOLERANCE)


def assert_contains(found, expected, path=""):
    """Later releases may add keys."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_contains(found[key], value, f"{path}.{key}")
    elif isinstance(expected, list):
        for number, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
            assert_contains(ours, theirs, f"{path}.{number}")
    else:
        assert found == pytest.approx(expected), path


@each_model
def test_a_case_file_keeps_its_meaning_and_its_defaults(model, stored):
    resolved = json.loads(load_case(FORMAT_1 / f"{model}.toml").model_dump_json())
    assert_contains(resolved, load_results(stored / model / "whole").case)


@each_model
def test_results_open_whole(model, stored):
    results = load_results(stored / model / "half")
    assert results.times.tolist() == [0, 1, 2]
    assert results.summary["steps"] == 100
    for field in FIELDS[model]:
        assert results.field(field).shape == (3, len(results.points(field)))
    assert np.nanmax(results.field("v", 0)) < -80 and np.nanmax(results.field("v", 2)) > 0
    for table in (results.probes, results.ecg, results.iterations):
        np.testing.assert_allclose(table["time_ms"], 0.02 * np.arange(101))
    assert set(results.maps) == {"activation", "repolarisation", "apd", "velocity"}
    assert np.nanmax(results.maps["activation"]) <= 2
    assert 0 < results.triangles().max() < len(results.points())


@each_model
@pytest.mark.parametrize("executor", ["reference", "cpu"])
def test_a_checkpoint_resumes_to_the_releases_answers(model, executor, stored, caplog):
    caplog.set_level("INFO", "gpu_bddc")
    resumed = run(FORMAT_1 / f"{model}.toml", stored / model / "half", resume=True, executor=executor, threads=1)
    assert "resuming from" in caplog.text
    expected = load_results(stored / model / "whole")
    if executor == "cpu":
        assert_same_answers(resumed, expected, FIELDS[model])
    else:  # it computes the cell model's formulas, where the CPU interpolates tables
        np.testing.assert_allclose(resumed.field("v"), expected.field("v"), atol=0.05)


@each_model
def test_a_new_run_gives_the_releases_answers_and_files(model, stored):
    found = run(FORMAT_1 / f"{model}.toml", stored / "new", executor="cpu", threads=1)
    expected = load_results(stored / model / "whole")
    assert_same_answers(found, expected, FIELDS[model])
    assert set(found.summary) >= set(expected.summary)
    assert {path.name for path in found.folder.iterdir()} >= {path.name for path in expected.folder.iterdir()}


@pytest.mark.parametrize("name", ["tissue", "cells"])
def test_a_run_resumes_from_its_own_case_json(name, tmp_path):
    shutil.unpack_archive(FORMAT_1 / "default-keys.zip", tmp_path)
    half = load_results(tmp_path / name)
    assert half.field("v").shape == (3, len(half.points()))
    assert half.summary["steps"] == 10

    longer = load_case(half.case, {"time.end": 1, "solver.rtol": 1e-9})
    resumed = run(longer, half.folder, resume=True, executor="cpu", threads=1)
    unbroken = run(longer, tmp_path / "whole", executor="cpu", threads=1)
    assert_same_answers(resumed, unbroken, ["v", "ue"])
