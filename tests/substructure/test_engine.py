import sys

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from gpu_bddc import solve
from gpu_bddc.fem.assembly import Assembler, break_apart
from gpu_bddc.linalg import Cg, ConvergenceLogger, CpuExecutor, stop
from gpu_bddc.linalg.comm import SERIAL
from gpu_bddc.mesh.grids import slab
from gpu_bddc.substructure import Adaptive, Averages, Bddc, Deluxe, FetiDp, Rho, Stiffness, SubdomainMatrix
from gpu_bddc.substructure.decomposition import EDGE, FACE, VERTEX, Decomposition
from tests.helpers import ROOT, SHARED, case, cells, launch, needs_shared, problem_of, tissue


def dense(operator):
    columns = np.zeros((operator.space.size,) * 2)
    for unit, column in zip(np.eye(operator.space.size), columns):
        operator.apply(unit, column)
    return columns.T


def spectrum(reduction):
    values = np.linalg.eigvals(dense(reduction.reduced_preconditioner) @ dense(reduction.reduced_matrix))
    assert np.abs(values.imag).max() < 1e-5
    return np.sort(values.real[np.abs(values) > 1e-4])


def laplacian(mesh):
    blocks, _, node = break_apart(mesh)
    stiffness = Assembler(executor := CpuExecutor(), mesh.points[node], blocks).matrix(lambda _: (1.0, 0.0))
    return SubdomainMatrix(executor, SERIAL, stiffness, mesh.ids[node], nullspace=np.ones((1, len(node))))


SMALL = {
    "bidomain": (tissue((6, 6, 4)), {"solver_subdomains": [2, 2, 2], "time_scheme": "imex"}),
    "emi": (cells((2, 2, 1)), {}),
}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize(("primal", "scaling"), [("v", Rho()), ("ve", Stiffness()), ("vef", Deluxe())])
def test_bddc_has_smallest_eigenvalue_one_and_the_spectrum_of_fetidp(name, primal, scaling):
    matrix = problem_of(SMALL[name][0], **SMALL[name][1]).main_matrix()
    primal_values = spectrum(Bddc(matrix, Averages(primal), scaling, levels=2, narrow=False))
    dual_values = spectrum(FetiDp(matrix, Averages(primal), scaling).reduced_preconditioner)
    assert 1 - 1e-6 < primal_values[0] < 1 + 1e-4
    count = (primal_values > 1.001).sum()
    assert count > 10
    np.testing.assert_allclose(dual_values[-count:], primal_values[-count:], rtol=1e-4)
    assert np.abs(dual_values[:-count] - 1).max() < 0.0011


@pytest.mark.parametrize("local_solver", ["dense", "sparse"])
@pytest.mark.parametrize("method", [Bddc, FetiDp])
def test_an_entry_that_is_stored_in_several_terms_is_their_sum(method, local_solver):
    mesh = slab([1, 1], [9, 9], (0, 0)).build((3, 3), np.arange(9))
    plain = laplacian(mesh)
    blocks, ids = plain.blocks, plain.space.ids[plain.unknown_of_row]
    terms = np.outer(blocks.data, [3, -2]).ravel()
    in_terms = sp.csr_array((terms, blocks.indices.repeat(2), 2 * blocks.indptr), blocks.shape)
    split = SubdomainMatrix(plain.executor, SERIAL, in_terms, ids, nullspace=np.ones((1, len(ids))))

    residuals = []
    for matrix in (plain, split):
        solver = Cg(matrix, method.factory(matrix.executor, local_solver=local_solver))
        solver.add_logger(log := ConvergenceLogger())
        solver.apply(np.cos(np.arange(100)), np.zeros(100))
        residuals.append(log.last.residuals[:4])
    np.testing.assert_allclose(*residuals, rtol=1e-3)


@given(boxes=st.tuples(*[st.integers(2, 3)] * 3))
def test_classes_of_a_box_partition_are_its_inner_vertices_edges_and_faces(boxes):
    kinds = Decomposition(
        laplacian(slab([1, 1, 1], [3 * b for b in boxes], (0, 0)).build(boxes, np.arange(np.prod(boxes))))
    ).classes.kinds
    n, cuts = np.array(boxes), np.array(boxes) - 1
    assert (kinds == VERTEX).sum() == cuts.prod()
    assert (kinds == EDGE).sum() == (n * cuts.prod() // cuts).sum()
    assert (kinds == FACE).sum() == (cuts * n.prod() // n).sum()


@given(
    seed=st.integers(0, 999),
    parts=st.integers(1, 12),
    primal=st.sampled_from([Averages("v"), Averages("ve"), Averages("vef"), Adaptive()]),
    method=st.sampled_from([Bddc, FetiDp]),
)
def test_any_partition_however_ragged_is_solved(seed, parts, primal, method):
    mesh, random = slab([1, 1], [9, 7], (0, 0), simplices=seed % 2).whole(), np.random.default_rng(seed)
    mesh.set_column("subdomain", random.integers(parts, size=len(mesh.blocks[0])))
    matrix, exact = laplacian(mesh), random.normal(size=80)
    solver = Cg(matrix, method.factory(matrix.executor, primal=primal), [stop.RelativeResidual(1e-11)])
    solver.add_logger(log := ConvergenceLogger())
    solver.apply(matrix.assembled() @ exact, x := np.zeros(80))
    assert np.ptp(x - exact) < 1e-8 and log.last.iterations < 80


@pytest.mark.parametrize("outer_parts", [1, 2])
@pytest.mark.parametrize("stiffness", [1e-6, 1, 1e6])
def test_adaptive_constraints_hold_a_subdomain_that_lies_inside_another(outer_parts, stiffness):
    mesh = slab([1, 1], [12, 12], (0, 0)).whole()
    centres = mesh.points[mesh.blocks[0].nodes].mean(axis=1)[:, :2]
    inside = np.abs(centres - [0.3, 0.5]).max(axis=1) < 0.18
    mesh.set_column("subdomain", np.where(inside, outer_parts, (centres[:, 0] > 0.7) * (outer_parts - 1)))
    matrix = laplacian(mesh)
    part = Decomposition(matrix).subdomain
    matrix.blocks.data *= np.where(part == np.bincount(part).argmin(), stiffness, 1)[matrix.blocks.indices]
    bddc = Bddc(matrix, Adaptive(3.0), levels=2, narrow=False)
    values = spectrum(bddc)
    assert values[0] > 0.999 and values[-1] < 3 and len(values) == bddc.reduced_matrix.space.size - 1
    assert np.abs(dense(bddc.reduced_preconditioner)).max() < 1e3 / min(stiffness, 1)


@pytest.mark.parametrize(
    "keys",
    [
        {"solver_local_solver": "sparse"},
        {"solver_share_identical": False, "solver_narrow": False},
        {"solver_local_solver": "ginkgo", "solver_coarse_solver": "ginkgo"},
        {"solver_method": "fetidp", "solver_local_solver": "sparse"},
        {"solver_levels": 3},
    ],
    ids=str,
)
def test_other_local_and_coarse_solvers_take_the_same_iterations(keys):
    if "ginkgo" in keys.values():
        pytest.importorskip("pyGinkgo")
    plain, other = (
        solve(case(tissue((16, 16, 8)), solver_subdomains=[4, 4, 2], solver_rtol=1e-8, **k), executor="cpu")
        for k in ({}, keys)
    )
    assert other["residual"] < 1e-8 and abs(other["iterations"] - plain["iterations"]) <= 2


def test_adaptive_constraints_tame_fibrosis():
    scar = {"random": {"share": 0.4, "size": 0.02}, "sigma_i": [3e-6, 4e-7, 2e-7], "sigma_e": [2e-6, 1.4e-6, 7e-7]}
    tables = tissue((15, 15, 15)) | {"region": [scar]}
    plain, adaptive = (
        solve(case(tables, solver_primal=primal, solver_scaling="deluxe", solver_subdomains=[3] * 3), executor="cpu")
        for primal in ("vef", "adaptive")
    )
    assert adaptive["condition"] < 10 and plain["condition"] > 20 and adaptive["residual"] < 1e-6


@needs_shared
@pytest.mark.parametrize(("primal", "most"), [("v", 33), ("ve", 14), ("vef", 11)])
def test_iterations_on_the_optimality_slab(primal, most):
    """At H/h = 4, where an independent dense prototype took 30, 12 and 9; bench/bidomain.py has the larger sizes."""
    found = solve(
        case(SHARED / "cases/optimality.toml", mesh_elements=[16] * 3, solver_primal=primal, solver_levels=2),
        executor="cpu",
    )
    assert found["iterations"] <= most and found["residual"] < 1e-8
    assert found["condition"] == pytest.approx({"v": 14.4, "ve": 2.39, "vef": 1.62}[primal], rel=0.1)


@needs_shared
@pytest.mark.parametrize("name", ["ventricle", "atrium"])
def test_iterations_on_real_anatomy(name):
    found = solve(case(SHARED / f"cases/{name}.toml", solver_rtol=1e-8), executor="cpu")
    assert found["iterations"] <= 22 and found["residual"] < 1e-8


@pytest.mark.mpi
def test_the_poisson_example():
    done = launch(sys.executable, ROOT / "examples/poisson.py", ranks=2)
    assert float(done.stdout.split()[-1]) < 5e-4, done.stderr
