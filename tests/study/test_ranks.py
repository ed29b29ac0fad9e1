import sys

import numpy as np
import pytest

from gpu_bddc import load_results
from gpu_bddc.mesh.grids import slab
from tests.helpers import (
    SHARED,
    assert_expected,
    case,
    cells,
    command,
    launch,
    needs_shared,
    on_file,
    one_error,
    run_all,
    tissue,
    toml,
)

pytestmark = pytest.mark.mpi


def assert_same(found, expected, name):
    for field in ("v", "ue"):
        np.testing.assert_allclose(found.field(field), expected.field(field), atol=2e-3, err_msg=name)
    for ours, theirs in ((found.probes, expected.probes), (found.ecg, expected.ecg)):
        np.testing.assert_allclose(list(ours.values()), list(theirs.values()), atol=2e-3, err_msg=name)


@needs_shared
@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize(("name", "tolerance"), [("slab", 0.005), ("atrium", 0.005), ("strand", 0.01)])
def test_shared_cases_give_their_expected_answers(name, tolerance, ranks, tmp_path):
    done = command("run", SHARED / f"cases/{name}.toml", "--out", tmp_path, "--threads", 1, ranks=ranks, timeout=400)
    assert done.returncode == 0, done.stderr
    assert (summary := load_results(tmp_path).summary)["ranks"] == ranks
    assert_expected(summary, name, tolerance)


@pytest.mark.parametrize("ranks", [2, 3])
def test_every_scheme_and_solver_gives_one_ranks_answer(ranks, simulate, tmp_path):
    sheet, pair = tissue((24, 16), end=0.3), slab([0.02, 0.01], [1, 1], (0, 0), True).whole()
    bath = sheet | {"region": [{"box": {"min": [0.1, 0], "max": [1, 1]}, "bath": True}]}
    grounded = bath | {"ground": [{"box": {"min": [0.24, 0], "max": [1, 1]}}]}
    variants = {
        "two elements": (tissue((2,), end=0.3), {}),
        "two triangles": (
            on_file(tissue((2,), end=0.3), tmp_path / "m.vtu", pair.points, {"triangle": pair.blocks[0].nodes}),
            {},
        ),
        "lead": (sheet, {"output_electrodes": {"e": [1, 1, 1]}, "time_adaptive": True, "time_mass": "blended"}),
        "levels": (sheet, {"solver_levels": 3, "solver_subdomains": [8, 8], "solver_primal": "ve"}),
        "adaptive": (bath, {"solver_primal": "adaptive", "output_electrodes": {"e": [0.2, 0.1]}}),
        "fetidp": (grounded, {"solver_method": "fetidp", "time_scheme": "imex", "solver_local_solver": "sparse"}),
        "newton": (grounded, {"time_scheme": "newton", "solver_scaling": "deluxe"}),
        "monolithic": (bath, {"time_scheme": "monolithic", "solver_scaling": "rho"}),
        **{
            b: (bath, {"time_scheme": "imex", "solver_method": "block-factorized", "solver_blocks": b})
            for b in ("bddc", "jacobi", "amg", "schwarz")
        },
        "myocytes": (
            cells((2, 2, 2), "myocytes", 0.3),
            {"mesh_lost_junctions": 0.3, "output_electrodes": {"e": [0, 0]}},
        ),
        "two cells": (cells((2, 1, 1), "convex", 0.3), {"solver_subdomains": "cells", "solver_method": "fetidp"}),
    }
    cases = {
        name: case(tables, solver_rtol=1e-9, solver_newton_rtol=1e-8, **keys)
        for name, (tables, keys) in variants.items()
    }
    for name, found in run_all(cases, ranks, tmp_path).items():
        assert_same(found, simulate(cases[name].model_dump()), name)


@pytest.mark.parametrize("ranks", [1, 3])
def test_saved_on_two_ranks_and_resumed_on_others(ranks, simulate, tmp_path):
    tables = {"tissue": tissue((24, 16)), "cells": cells(end=2)}
    for count, end in ((2, 1), (ranks, 2)):
        found = run_all(
            {n: case(t, time_end=end, output_checkpoint_every=1, solver_rtol=1e-9) for n, t in tables.items()},
            count,
            tmp_path,
        )
    for name in tables:
        assert_same(found[name], simulate(tables[name], solver_rtol=1e-9), name)


def test_a_flat_element_ends_every_rank_with_one_message(tmp_path):
    mesh = slab([0.12, 0.08], [12, 8], (0, 0), True).whole()
    (nodes := mesh.blocks[0].nodes)[190] = [0, 1, 2]
    (tmp_path / "case.toml").write_text(toml(on_file(tissue(), tmp_path / "m.vtu", mesh.points, {"triangle": nodes})))
    one_error(command("run", "case.toml", ranks=3, cwd=tmp_path, timeout=100), 2, "element 190", "flat")


def test_a_blow_up_on_one_rank_ends_all_with_one_message(tmp_path):
    (tmp_path / "case.toml").write_text(toml(tissue((200,), end=50)))
    one_error(command("run", "case.toml", "--set", "time.step=1", ranks=2, cwd=tmp_path, timeout=100), 3, "NaN")


def test_an_unforeseen_error_on_one_rank_ends_all(tmp_path):
    (tmp_path / "case.toml").write_text(toml(tissue()))
    code = "from gpu_bddc import cli, linalg\nfrom gpu_bddc.simulation import recorder\n"
    code += "if linalg.world().rank: del recorder.Recorder.record\ncli.main()"
    done = launch(sys.executable, "-c", code, "run", "case.toml", ranks=2, cwd=tmp_path, timeout=100)
    assert done.returncode not in (0, 124, 137) and "AttributeError" in done.stderr
