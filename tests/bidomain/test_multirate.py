import json
import logging

import numpy as np
import pytest

from bench.heartbeat import crossings, errors
from gpu_bddc import load_case, run
from tests.helpers import SHARED, case, cells, command, needs_shared, one_error, run_all, tissue, toml

MULTIRATE = {"time_scheme": "multirate"}
LEAD = {"output_electrodes": {"e": [0.2, 0.14]}}
BATH = {"region": [{"box": {"min": [0, 0.125], "max": [1, 1]}, "bath": True}]}
GROUND = {"ground": [{"box": {"min": [0.24, 0.16], "max": [1, 1]}}]}


@needs_shared
@pytest.mark.parametrize("name", ["wall", "train", "shock"])
def test_errors_are_within_those_of_split(name, tmp_path):
    shared = load_case(SHARED / f"cases/{name}.toml", {"time.scheme": "multirate"})
    found = run(shared, tmp_path, executor="cpu", threads=1)
    converged = json.loads((SHARED / f"cases/{name}.converged.json").read_text())
    for kind, error in errors(found, converged).items():
        assert error <= converged["allowed"][kind], kind


@pytest.mark.parametrize("model", ["bidomain", "monodomain"])
@pytest.mark.parametrize("mass", ["lumped", "consistent", "blended"])
def test_errors_shrink_with_the_step_and_the_accuracy(simulate, model, mass):
    tables = tissue((24, 16), model=model, end=4)

    def final_v(step, **keys):
        return simulate(tables, time_mass=mass, time_step=step, **keys).field("v")[-1]

    converged = 2 * final_v(0.002, solver_rtol=1e-9) - final_v(0.004, solver_rtol=1e-9)  # split is of first order

    def error(step, accuracy):
        return abs(final_v(step, time_accuracy=accuracy, **MULTIRATE) - converged).max()

    coarse = error(0.05, 0.5)
    assert error(0.05 / 4, 0.5 / 4) < coarse < abs(final_v(0.05) - converged).max()
    assert 2 * error(0.05 / 4, 0.5 / 16) < coarse  # a tile's step goes with the square root of the accuracy


UPPER_PART = {"box": {"min": [0, 0.035], "max": [1, 1]}}
FAR_FROM_MONODOMAIN = {
    "bath": {"region": [UPPER_PART | {"bath": True, "sigma_bath": 15}]},
    "ground": {"ground": [UPPER_PART]},
    "good conductor": {"region": [UPPER_PART | {"sigma_i": 0, "sigma_e": 20}]},
    "opposite anisotropies": {"region": [{"sigma_i": [3, 0.1, 0.1], "sigma_e": [0.3, 3, 3]}]},
}


@pytest.mark.parametrize("name", FAR_FROM_MONODOMAIN)
def test_thin_elements_stay_stable_where_bidomain_is_far_from_monodomain(simulate, name):
    tables = tissue((12, 50), end=5) | FAR_FROM_MONODOMAIN[name]
    tables["mesh"]["size"] = [0.12, 0.05]
    tables["tissue"] |= {"sigma_i": [6, 2, 2], "sigma_e": [0.6, 0.4, 0.4]}
    found, expected = (
        simulate(tables, time_mass="consistent", **keys).field("v")[-1]
        for keys in (MULTIRATE | {"time_step": 0.02}, {"time_step": 0.005})
    )
    np.testing.assert_allclose(found, expected, atol=0.5)


@pytest.mark.parametrize("other", ["reference", pytest.param("cuda", marks=pytest.mark.cuda_host)])
@pytest.mark.parametrize(
    "tables", [tissue((24, 16), end=1) | BATH | GROUND, tissue(model="monodomain", end=1)], ids=["bath", "monodomain"]
)
def test_executors_agree(simulate, other, tables):
    found, expected = (simulate(tables, name, time_mass="blended", **MULTIRATE, **LEAD) for name in (other, "cpu"))
    np.testing.assert_allclose(found.field("v"), expected.field("v"), atol=0.05)
    np.testing.assert_allclose(list(found.probes.values()), list(expected.probes.values()), atol=0.05)
    np.testing.assert_allclose(found.ecg["e_mV"], expected.ecg["e_mV"], atol=0.01 * np.ptp(expected.ecg["e_mV"]))


@pytest.mark.parametrize("tables", [tissue(end=100), cells(end=100)], ids=["tissue", "cells"])
def test_rest_is_skipped_until_a_stimulus_and_every_tick_has_a_row(simulate, tables):
    late = tables | {"stimulus": [tables["stimulus"][0] | {"start": 95.15}]}
    found, expected = simulate(late, **MULTIRATE), simulate(late)
    assert min(found.summary["skipped"].values()) > 0.8 and "skipped" not in expected.summary
    np.testing.assert_allclose(found.probes["time_ms"], 0.05 * np.arange(2001), atol=1e-9)
    first = np.nanmin(expected.maps["activation"])
    assert np.nanmin(found.maps["activation"]) == pytest.approx(first, abs=0.05) and first > 95.15


def test_each_region_keeps_its_own_cell_model(simulate):
    tables = tissue((40,), model="monodomain", end=450)
    tables["tissue"] |= {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": 0.3}
    tables["region"] = [{"box": {"min": [0.205], "max": [1]}, "ionic_model": "luo-rudy-1991"}]
    found, expected = (simulate(tables, time_step=0.02, **keys).maps["apd"] for keys in (MULTIRATE, {}))
    assert np.ptp(expected) > 5
    np.testing.assert_allclose(found, expected, atol=2)


@needs_shared
def test_a_model_whose_v_is_scaled_keeps_its_front_and_its_duration(simulate):
    tables = tissue((60,), model="monodomain", end=300)
    tables["tissue"] |= {"ionic_model": str(SHARED / "data/more/bueno_2007_epi.cellml"), "sigma_i": 1}
    tables["stimulus"][0]["current"] = 2000
    tables["output"]["activation_threshold"] = 0.5
    found, expected = simulate(tables, time_step=0.02, **MULTIRATE), simulate(tables, time_step=0.02)
    coarse, fine = (simulate(tables, time_step=step, time_end=12).maps["activation"] for step in (0.01, 0.005))
    np.testing.assert_allclose(found.maps["activation"], 2 * fine - coarse, rtol=0.01, atol=0.02, equal_nan=False)
    np.testing.assert_allclose(found.maps["apd"], expected.maps["apd"], rtol=0.005, equal_nan=False)
    assert found.summary["skipped"]["cell_steps"] > 0.8


@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_a_checkpoint_of_either_scheme_resumes(simulate, tmp_path, scheme):
    tables, keys = tissue((24, 16), end=4), {"time_step": 0.01, "output_every": 1, "output_checkpoint_every": 2}
    for more in ({"time_scheme": scheme, "time_end": 2}, MULTIRATE):
        found = run(case(tables, **keys, **more), tmp_path / "broken", resume=True, executor="cpu", threads=1)
    whole = simulate(tables, **keys, **MULTIRATE)
    assert np.array_equal(found.times, whole.times)
    allowed = abs(simulate(tables, **keys).field("v") - whole.field("v")).max() if scheme == "split" else 0.5
    np.testing.assert_allclose(found.field("v"), whole.field("v"), atol=allowed)
    np.testing.assert_allclose(found.probes["a.v_mV"], whole.probes["a.v_mV"], atol=allowed)


@pytest.mark.parametrize(("keys", "count"), [({}, 1), (MULTIRATE, 0)])
def test_another_scheme_suggests_multirate_once(simulate, caplog, monkeypatch, keys, count):
    monkeypatch.setattr(logging.getLogger("gpu_bddc"), "propagate", True)
    with caplog.at_level(logging.INFO, "gpu_bddc"):
        simulate(tissue(end=0.1), **keys)
    assert sum("time.scheme = 'multirate'" in line for line in caplog.messages) == count


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(simulate, tmp_path, ranks):
    sheet = tissue((24, 16), end=4)
    wide_bath = {"region": [{"box": {"min": [0.1, 0], "max": [1, 1]}, "bath": True}]}
    variants = {
        "grounded bath": sheet | BATH | GROUND,
        "a rank without tissue": sheet | wide_bath,
        "patches": tissue((120, 110), model="monodomain", end=4),
        "two elements": tissue((2,)),
        "cells": cells(),
    }
    cases = {name: case(tables, **MULTIRATE) for name, tables in variants.items()}
    for name, found in run_all(cases, ranks, tmp_path).items():
        expected = simulate(cases[name].model_dump())
        np.testing.assert_allclose(found.field("v"), expected.field("v"), atol=1, err_msg=name)  # twice the accuracy
        assert np.nanmax(abs(found.maps["activation"] - expected.maps["activation"])) < 0.01, name


@needs_shared
@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_on_a_shock_within_a_tenth_of_the_allowed_error(simulate, tmp_path, ranks):
    shock = load_case(SHARED / "cases/shock.toml", {"time.scheme": "multirate"})
    allowed = json.loads((SHARED / "cases/shock.converged.json").read_text())["allowed"]["up_ms"]
    found, expected = run_all({"shock": shock}, ranks, tmp_path)["shock"], simulate(shock.model_dump())
    for probe in shock.output.probes:
        assert crossings(found, probe, 0, 1) == pytest.approx(crossings(expected, probe, 0, 1), abs=allowed / 10)


@pytest.mark.mpi
def test_a_blow_up_on_one_rank_ends_all_with_one_message(tmp_path):
    tables = tissue((200,), end=50) | {"time": {"step": 1, "end": 50, "scheme": "multirate"}}
    tables["stimulus"][0]["current"] = 1e9
    (tmp_path / "case.toml").write_text(toml(tables))
    one_error(command("run", "case.toml", ranks=2, cwd=tmp_path, timeout=100), 3, "NaN")
