import meshio
import numpy as np
import pytest
import scipy.sparse.linalg

from gpu_bddc import InputError, solve
from gpu_bddc.study.single_solve import random_right_hand_side
from gpu_bddc.substructure import modes
from tests.helpers import case, cells, problem_of, run_all, tissue

SMALL = {"solver_coarse_space": "small"}
SHAPES = {
    "sheet": (cells((4, 5)), {}),
    "convex": (cells((2, 2, 1), "convex"), {}),
    "one cell": (cells((1, 1, 1)), {}),
    "cut cells": (cells((2, 1, 1), "myocytes"), {"mesh_elements_per_cell": 8}),
    "three levels": (cells((3, 3, 2), "myocytes"), {"solver_levels": 3, "mesh_lost_junctions": 0.5}),
    "consistent": (cells((2, 2, 2)), {"time_mass": "consistent"}),
}


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
def test_the_parts_sum_to_the_matrix_where_cells_differ(mass):
    other = {"tags": [2], "capacitance": 3, "gap_resistance": 0.01}
    matrix = problem_of(cells(), region=[other], time_mass=mass, **SMALL).main_matrix()
    whole = matrix.assembled()
    matrix.blocks = matrix.parts.stiffness + matrix.parts.coupling
    assert abs(matrix.assembled() - whole).max() < 1e-14 * abs(whole).max()


@pytest.mark.parametrize("name", SHAPES)
def test_the_solution_is_a_direct_solvers(name):
    problem = problem_of(SHAPES[name][0], solver_rtol=1e-11, **SMALL, **SHAPES[name][1])
    matrix = problem.main_matrix()
    b = random_right_hand_side(matrix, 0)
    problem.model.solvers.generate(matrix).apply(b, x := np.zeros(len(b)))
    direct = scipy.sparse.linalg.spsolve(matrix.assembled()[1:, 1:], b[1:])
    assert np.abs(x[1:] - x[0] - direct).max() < 1e-8 * np.abs(direct).max()
    assert problem.model.solvers.log.last.iterations < 50


def test_it_is_a_quarter_of_the_papers_and_converges_as_fast(executor):
    tables = cells((3, 3, 3), "myocytes")
    keys = {"time_step": 0.01, "solver_rtol": 1e-8}
    small = solve(case(tables, **keys), executor=executor)
    paper = solve(case(tables, solver_coarse_space="paper", **keys), executor="cpu")
    assert "small coarse space" in small["solver"] and "vef" in paper["solver"]
    assert 4 * small["coarse_dofs"] < paper["coarse_dofs"]
    assert small["iterations"] <= paper["iterations"] + 2 and small["residual"] < 1.1e-8


def test_long_cells_need_their_modes(monkeypatch):
    tables = case(cells((3, 3, 3), "myocytes"), time_step=0.002, solver_rtol=1e-8, **SMALL)
    with_modes = solve(tables, executor="cpu")["iterations"]
    monkeypatch.setattr(modes, "_THRESHOLD", np.inf)
    assert 1.5 * with_modes < solve(tables, executor="cpu")["iterations"]


@pytest.mark.parametrize(
    ("keys", "is_small"),
    [
        ({}, True),
        ({"time_step": 1e-4}, False),
        ({"tissue_gap_resistance": 1e-5}, False),
        ({"junction": [{"cells": [1, 2], "resistance": 1e-5}]}, False),
        ({"mesh_cell_size": [0.01] * 3}, False),
        ({"solver_primal": "vef"}, False),
        ({"solver_subdomains": "cells"}, False),
        ({"solver_method": "fetidp"}, False),
        ({"time_step": 1e-4, **SMALL}, True),
    ],
    ids=str,
)
def test_it_is_chosen_where_the_coupling_is_weak_and_no_key_asks_for_the_papers(keys, is_small):
    assert (problem_of(cells((2, 1, 1)), **keys).main_matrix().parts is not None) == is_small


def _as_file(tables, folder, **keys):
    mesh = problem_of(tables, **keys).model.domain.mesh
    tags = {"tag": [mesh.column("tag")]}
    meshio.write(folder / "cells.vtu", meshio.Mesh(mesh.points, [("tetra", mesh.blocks[0].nodes)], cell_data=tags))
    return tables | {"mesh": {"file": str(folder / "cells.vtu"), "unit": "cm"}}


@pytest.mark.parametrize("shape", ["cross", "myocytes"])
def test_long_cells_from_a_file_get_it_too_and_converge_nearly_as_fast(tmp_path, shape):
    tables, keys = cells((3, 4, 4), shape), {"time_step": 0.01, "solver_rtol": 1e-8}
    generated = solve(case(tables, **keys), executor="cpu")
    read = solve(case(_as_file(tables, tmp_path), **keys), executor="cpu")
    assert "small coarse space" in read["solver"] and read["iterations"] < 1.8 * generated["iterations"]


def test_a_file_with_few_nodes_on_membranes_gets_the_papers(tmp_path):
    tables = _as_file(cells((1, 1, 1), "convex"), tmp_path, mesh_elements_per_cell=8)
    assert problem_of(tables).main_matrix().parts is None


@pytest.mark.parametrize(("tables", "keys"), [(cells(), {"solver_primal": "ve"}), (tissue(), {})])
def test_it_is_refused_where_it_cannot_work(tables, keys):
    with pytest.raises(InputError, match="coarse_space"):
        case(tables, **SMALL, **keys)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_give_the_papers_answer(simulate, tmp_path, ranks):
    keys = {"solver_rtol": 1e-10, "time_end": 0.3, "output_every": 0.3, "output_probes": {}}
    cases = {name: case(tables, **keys, **SMALL, **more) for name, (tables, more) in SHAPES.items()}
    for name, found in run_all(cases, ranks, tmp_path).items():
        paper = simulate(cases[name].model_dump(), solver_coarse_space="paper")
        np.testing.assert_allclose(found.field("v"), paper.field("v"), atol=1e-4, err_msg=name)
        assert found.summary["linear_iterations"] < 40, name
