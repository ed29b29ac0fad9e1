"""Whole solves and runs on more virtual ranks than a laptop has cores."""

import matplotlib.image
import numpy as np
import pytest

from bench import karolina
from bench.scaling import busiest, case_of
from bench.virtual import on_ranks
from gpu_bddc import InputError, run, solve
from gpu_bddc.mesh.grids import slab
from gpu_bddc.substructure import bddc, gathering
from tests.helpers import SHARED, SHEET, TRIANGLES, case, cells, isotropic, needs_shared, on_file, tissue


def solved(study, ranks):
    return on_ranks(ranks, lambda comm: solve(study, executor="cpu", threads=1, comm=comm))[0]


def run_on(study, ranks, folder):
    return on_ranks(ranks, lambda comm: run(study, folder, resume=True, executor="cpu", threads=1, comm=comm))[0]


@pytest.mark.parametrize("ranks", [7, 24])
def test_the_coarsest_problem_has_fewer_unknowns_than_there_are_ranks(ranks, monkeypatch):
    monkeypatch.setattr(bddc, "_ALWAYS_DIRECT", 6)
    monkeypatch.setattr(bddc, "DENSE_INVERSE_LIMIT", 6)
    monkeypatch.setattr(gathering, "_FEWEST_UNKNOWNS_ON_HOST", 150)
    study = case(tissue((96, 96)), solver_subdomains=[16, 16], solver_rtol=1e-8)
    found = solved(study, ranks)
    sizes = found["level_dofs"]
    assert sizes[:2] == [97**2, found["coarse_dofs"]] and sizes == sorted(sizes, reverse=True) and sizes[-1] < ranks
    assert found["residual"] < 2e-8 and found["iterations"] <= solved(study, 1)["iterations"] + 3


def test_ranks_that_would_cut_myocytes_lengthwise_cost_no_iterations():
    study = case(cells((2, 6, 6), "myocytes"), time_step=0.01, solver_rtol=1e-8)
    assert solved(study, 16)["iterations"] <= solved(study, 1)["iterations"] + 2


def test_a_refined_file_with_seams_gives_the_same_files_on_many_ranks(tmp_path):
    points = np.vstack([SHEET.points, SHEET.points + [0.12, 0, 0]])
    blocks = {"triangle": np.vstack([TRIANGLES, TRIANGLES + 117])}
    tables = on_file(isotropic(), tmp_path / "m.xdmf", points, blocks)
    keys = {"mesh_merge_nodes": True, "mesh_refine": 1, "solver_rtol": 1e-10, "output_igb": True}
    alone = run_on(case(tables, **keys), 1, tmp_path / "alone")
    run_on(case(tables, time_end=1, output_checkpoint_every=1, **keys), 10, tmp_path / "many")
    many = run_on(case(tables, **keys), 7, tmp_path / "many")

    np.testing.assert_allclose(many.field("v"), alone.field("v"), atol=1e-5, equal_nan=False)
    assert np.array_equal(many.points(), alone.points()) and np.array_equal(*many.field("v", -1)[[[12], [117]]])
    assert np.allclose(np.fromfile(many.folder / "v.igb", "<f4", offset=1024), alone.field("v").ravel(), atol=1e-4)
    assert many.summary["level_dofs"][0] == many.summary["dofs"]
    ours, theirs = (matplotlib.image.imread(each.folder / "activation.png") for each in (many, alone))
    assert np.mean(np.abs(ours - theirs).max(axis=2) > 0.02) < 0.01


@pytest.mark.parametrize("keys", [{"solver_subdomains": "cells"}, {"solver_coarse_space": "small"}], ids=str)
def test_cells_from_a_file_give_the_same_potentials_on_many_ranks(keys, tmp_path):
    mesh = slab([0.012, 0.004], [24, 8], (0, 0), True).whole()
    x, y, _ = mesh.centres().T
    tags = (1 + x // 0.004).astype(int) * (np.abs(y - 0.002) < 0.001)
    tables = on_file(cells(end=0.2), tmp_path / "m.vtu", mesh.points, {"triangle": mesh.blocks[0].nodes}, [tags])
    study = case(tables | {"output": {"every": 0.2}}, mesh_refine=1, solver_rtol=1e-10, **keys)
    alone, many = (run_on(study, ranks, tmp_path / str(ranks)) for ranks in (1, 9))
    for name in ("v", "ui", "ue"):
        np.testing.assert_allclose(many.field(name), alone.field(name), atol=1e-5)


def test_schwarz_gets_a_files_nested_grids_from_all_ranks(tmp_path):
    tables = on_file(isotropic(), tmp_path / "m.vtu", SHEET.points, {"triangle": TRIANGLES})
    study = case(tables, mesh_refine=2, time_scheme="imex", solver_method="block-factorized", solver_blocks="schwarz")
    alone, many = (solved(study, ranks) for ranks in (1, 4))
    assert many["level_dofs"] == [49 * 33, 25 * 17, 13 * 9] and many["iterations"] <= alone["iterations"] + 1


@needs_shared
def test_a_ventricle_with_rule_based_fibres_resumes_on_other_ranks_but_not_refined(tmp_path):
    tables = tissue(end=0.1) | {"fibres": {"endo": "endo", "epi": "EPI", "base": 5}, "output": {"checkpoint_every": 1}}
    tables["mesh"] = {"file": str(SHARED / "data/meshes/gmsh22_ascii_left_ventricle/mesh.msh"), "unit": "mm"}
    tables["stimulus"] = [{"surfaces": "ENDO", "current": 1e5, "duration": 1}]
    run_on(case(tables), 4, tmp_path)
    assert run_on(case(tables, time_end=0.2), 1, tmp_path).summary["steps"] == 4
    with pytest.raises(InputError, match="different ventricular mesh"):
        run_on(case(tables, time_end=0.3, mesh_refine=1), 2, tmp_path)


def test_the_model_of_karolina_is_perfect_without_latencies_and_charges_them_otherwise():
    counts = busiest(case_of("bidomain", 2), 2)
    points = [counts | {"ranks": ranks} for ranks in (8, 64, 512)]
    free = karolina.Hardware(8, 1, 1e9, np.inf, call=0, exchange=0, message=0, hop=0, gathered_size=1)
    streaming = counts["iterations"] * counts["iteration"]["streamed"] / 1e9
    assert karolina.solve_seconds(points, free, 4096, 3) == pytest.approx(3 * streaming)
    calls = counts["iterations"] * counts["iteration"]["calls"]
    assert karolina.solve_seconds(points, free._replace(call=1), 4096, 1) == pytest.approx(streaming + calls)
    assert 500 < counts["iteration"]["streamed"] / 17**3 < 2500
