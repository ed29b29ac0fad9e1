"""The engine on linear elasticity, whose null space has rotations besides a constant for each label."""

import sys
from functools import reduce
from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from gpu_bddc import InputError
from gpu_bddc.linalg import Cg, ConvergenceLogger, stop
from gpu_bddc.substructure import Adaptive, Averages, Bddc, FetiDp, SubdomainMatrix
from tests.helpers import ROOT, launch

LAMBDA = 1.5  # with mu = 1, Poisson's ratio is 0.3


def box_matrix(cells):
    """Of multilinear elements of size 1, with `cells` along each axis. Unknowns go by component, and then by node."""

    def along(count, derive_row, derive_column):
        difference = sp.eye_array(count, count + 1, k=1) - sp.eye_array(count, count + 1)
        left, right = (difference if derive else abs(difference) / 2 for derive in (derive_row, derive_column))
        midpoint_rule = left.T @ right
        return midpoint_rule if derive_row or derive_column else midpoint_rule + difference.T @ difference / 12

    def gradients(a, b):
        return reduce(sp.kron, [along(count, axis == a, axis == b) for axis, count in enumerate(cells)])

    axes = range(len(cells))
    laplacian = sum(gradients(a, a) for a in axes)
    blocks = [[LAMBDA * gradients(a, b) + gradients(b, a) + (a == b) * laplacian for b in axes] for a in axes]
    return sp.block_array(blocks, format="csr")


def rigid_modes(points):
    """(modes, unknowns), from the nodes' coordinates (dimension, nodes)."""
    axes = np.eye(len(points))
    translations = [np.repeat(axis, points.shape[1]) for axis in axes]
    pairs = combinations(range(len(points)), 2)
    return np.array(translations + [np.kron(axes[b], points[a]) - np.kron(axes[a], points[b]) for a, b in pairs])


def error_and_iterations(executor, boxes, clamped, method=Bddc, cells=3, labelled=True, has_modes=True, **options):
    """Under a random load, against a direct solve of the body in one piece. The clamp is at x = 0."""
    dimension = len(boxes)
    shape = [count * cells + 1 for count in boxes]
    points = np.indices(shape).reshape(dimension, -1)
    grid = np.arange(points.size).reshape(dimension, *shape)
    is_free = np.tile(points[0] > 0, dimension) | (not clamped)
    modes = rigid_modes(points)

    local = box_matrix([cells] * dimension)
    maps = [grid[:, *(slice(k * cells, (k + 1) * cells + 1) for k in box)].ravel() for box in np.ndindex(boxes)]
    matrix = SubdomainMatrix.from_subdomains(
        executor,
        [local[is_free[ids]][:, is_free[ids]] for ids in maps],
        [ids[is_free[ids]] for ids in maps],
        labels=np.repeat(np.arange(dimension), points.shape[1]) if labelled else None,
        nullspace=modes if has_modes and not clamped else None,
    )
    criteria = [stop.RelativeResidual(1e-10), stop.Iterations(100)]
    solver = Cg.factory(executor, preconditioner=method.factory(executor, **options), criteria=criteria).generate(
        matrix
    )
    solver.add_logger(log := ConvergenceLogger())
    load = np.random.default_rng(0).normal(size=is_free.sum())
    x = matrix.space.zeros()
    solver.apply(executor.array(load), x)
    found = executor.to_host(x)

    whole = box_matrix([count * cells for count in boxes])[is_free][:, is_free]
    if clamped:
        exact = spsolve(whole, load)
    else:
        # Multipliers take up the load's net force and moment, and keep the answer orthogonal to the modes.
        bordered = sp.block_array([[whole, sp.csr_array(modes.T)], [sp.csr_array(modes), None]], format="csc")
        exact = spsolve(bordered, np.r_[load, np.zeros(len(modes))])[: len(load)]
        found = found - modes.T @ np.linalg.lstsq(modes.T, found, rcond=None)[0]
    return np.abs(found - exact).max() / np.abs(exact).max(), log.last.iterations


free_and_clamped = pytest.mark.parametrize("clamped", [False, True], ids=["free", "clamped"])


@free_and_clamped
@pytest.mark.parametrize("method", [Bddc, FetiDp])
@pytest.mark.parametrize(
    ("boxes", "kinds", "most"), [((4, 3), "vef", 18), ((3, 2, 2), "vef", 20), ((3, 2, 2), "ve", 32)]
)
def test_averages_of_each_component_give_the_direct_solution(cpu, boxes, kinds, most, method, clamped):
    error, iterations = error_and_iterations(cpu, boxes, clamped, method, primal=Averages(kinds))
    assert error < 1e-7 and iterations <= most


@free_and_clamped
@pytest.mark.parametrize("boxes", [(4, 1), (4, 1, 1), (3, 3, 1)])
def test_adaptive_constraints_hold_beams_and_plates(cpu, boxes, clamped):
    error, iterations = error_and_iterations(cpu, boxes, clamped, primal=Adaptive())
    assert error < 1e-7 and iterations <= 14


@free_and_clamped
@pytest.mark.parametrize("method", [Bddc, FetiDp])
@pytest.mark.parametrize(
    ("boxes", "kinds", "labelled", "advice"),
    [
        ((4, 3), "vef", False, "its own `labels`"),
        ((3, 2, 2), "vef", False, "its own `labels`"),
        ((3, 2, 2), "v", True, "in place of 'v'"),
        ((4, 1), "vef", True, "Adaptive"),
    ],
)
def test_constraints_that_leave_rotations_free_are_refused(
    cpu, caplog, boxes, kinds, labelled, advice, method, clamped
):
    with pytest.raises(InputError, match="null space.*labels") as refusal:
        error_and_iterations(cpu, boxes, clamped, method, labelled=labelled, primal=Averages(kinds))
    assert advice in str(refusal.value) and not caplog.text
    assert ("its own `labels`" in str(refusal.value)) != labelled


@pytest.mark.parametrize("method", [Bddc, FetiDp])
def test_a_free_body_without_its_rigid_modes_is_refused(cpu, method):
    with pytest.raises(InputError, match="`nullspace`"):
        error_and_iterations(cpu, (4, 3), False, method, has_modes=False)


def test_adaptive_constraints_need_no_labels(executor):
    error, _ = error_and_iterations(executor, (3, 2), True, labelled=False, primal=Adaptive())
    assert error < 1e-7


@pytest.mark.parametrize(("scale", "anisotropy"), [(1, 1e10), (1e-40, 1), (1e40, 1)])
def test_a_scalar_problem_is_solved_at_any_scale_and_anisotropy(cpu, scale, anisotropy):
    difference = sp.eye_array(4, 5, k=1) - sp.eye_array(4, 5)
    local = scale * sp.kronsum(difference.T @ difference, anisotropy * difference.T @ difference)
    grid = np.arange(13 * 13).reshape(13, 13)
    maps = [grid[4 * i : 4 * i + 5, 4 * j : 4 * j + 5].ravel() for i, j in np.ndindex(3, 3)]
    matrix = SubdomainMatrix.from_subdomains(cpu, [local] * 9, maps, nullspace=np.ones(grid.size))
    load = matrix.assembled() @ np.random.default_rng(0).normal(size=grid.size)
    Cg(matrix, Bddc.factory(cpu)).apply(load, x := np.zeros(grid.size))
    assert np.linalg.norm(matrix.assembled() @ x - load) < 1e-7 * np.linalg.norm(load)


def test_advice_names_only_what_is_not_so_already(cpu):
    matrix = SubdomainMatrix.from_subdomains(cpu, [sp.eye_array(2) + np.ones((2, 2))] * 2, [[0, 1], [1, 2]])
    assert Bddc(matrix).remedies == ["narrow=False", "primal=Adaptive()", "Gmres"]
    assert Bddc(matrix, Adaptive(), narrow=False).remedies == FetiDp(matrix, Adaptive()).remedies == ["Gmres"]


@free_and_clamped
def test_rigid_modes_reach_a_third_level(cpu, clamped):
    error, iterations = error_and_iterations(cpu, (12, 12), clamped, levels=3)
    assert error < 1e-7 and iterations <= 18


@pytest.mark.parametrize(("boxes", "cells", "levels"), [((1, 1), 8, None), ((1, 1, 1), 2, None), ((12, 2), 4, 3)])
def test_a_free_body_in_one_subdomain_cannot_turn(cpu, boxes, cells, levels):
    """In the last case it is the second level that has only one."""
    error, _ = error_and_iterations(cpu, boxes, False, cells=cells, levels=levels)
    assert error < 1e-7


@pytest.mark.parametrize("clamped", [False, True])
def test_rigid_modes_of_a_clamped_body_get_a_warning(cpu, caplog, clamped):
    points = np.indices((4, 4)).reshape(2, -1)
    ids = np.flatnonzero(np.tile(points[0] > 0, 2) | (not clamped))
    SubdomainMatrix.from_subdomains(cpu, [box_matrix([3, 3])[ids][:, ids]], [ids], nullspace=rigid_modes(points))
    assert ("no null vector" in caplog.text) == clamped


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_elasticity_example(ranks):
    done = launch(sys.executable, ROOT / "examples/elasticity.py", ranks=ranks)
    assert done.returncode == 0, done.stderr
    iterations, *_, error = done.stdout.split()
    assert int(iterations) <= 16 and float(error) < 1e-9
