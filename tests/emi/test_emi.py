import numpy as np
import pytest
from scipy.linalg import expm

from emi.matrices import jumps_of
from gpu_bddc import InputError, solve
from gpu_bddc.mesh.grids import Grid, slab
from tests.helpers import SHARED, case, cells, needs_shared, on_file, orders, problem_of

PASSIVE = {"ionic_model": "passive", "g": 1, "sigma_i": 1, "sigma_e": 1}


def on_grid(tmp_path, mesh, tags, material):
    tables = cells() | {"tissue": material, "stimulus": [], "output": {}}
    return on_file(tables, tmp_path / "m.vtu", mesh.points, {"triangle": mesh.blocks[0].nodes}, [tags.astype(int)])


def test_second_order_to_the_ring_solution(tmp_path):
    """The exact values at r = 3 and 6 are imposed by restricting the model's matrix."""
    errors = []
    for n in (2, 4, 8):
        ring = Grid(
            (16 * n, 3 * n),
            lambda u: (3 + 3 * u[:, 1:]) * np.stack([np.cos(a := 2 * np.pi * u[:, 0]), np.sin(a)], axis=1),
            lambda _: {},
            True,
            True,
        )
        mesh, step = ring.whole(), 0.5 / n**2
        problem = problem_of(
            on_grid(tmp_path, mesh, np.linalg.norm(mesh.centres(), axis=1) < 5, PASSIVE), solver_rtol=1e-11
        )
        model = problem.model
        layout, matrix = model.layout, model.matrix(step)
        r, inside = np.linalg.norm(layout.points_of(np.arange(layout.space.size)), axis=1), matrix.labels > 0

        def exact(t, r=r, inside=inside):
            return 5 + 10 * np.log(r) * np.sin(t) + inside * (5 + 14 * np.exp(-t) + np.cos(t) - np.sin(t))

        jumps, free, whole = jumps_of(layout), (r > 3.01) & (r < 5.99), matrix.assembled()
        mass = jumps.difference(len(r)).T @ jumps.mass @ jumps.difference(len(r))
        solver = model.solvers.generate(matrix.restricted(free))
        u, x = exact(0), np.zeros(free.sum())
        for t in step * np.arange(1, 2 * n**2 + 1):
            b = mass @ (u - step * (u - 5 * inside))  # I_ion = v - 5
            u = exact(t) * ~free
            solver.apply((b - whole @ u)[free], x)
            u[free] = x
        errors.append(np.abs(u - exact(1)).max())
    assert orders(errors).min() > 1.85


def test_second_order_with_a_current_through_a_gap_junction(simulate, tmp_path):
    """Layers of height 1: space, cell 1, cell 2. All is cos(x) f(y); v and the gap's jump w obey ODEs."""
    inner, outer, resistance, (c, s) = 1.5, 4.0, 0.5, (np.cosh(1), np.sinh(1))
    # u_e = A cosh y, u_1 = B cosh(y - 1) + E sinh(y - 1), u_2 = D cosh(3 - y).
    # The rows are v, w, and the two continuous currents.
    conditions = [[-c, 1, 0, 0], [0, c, s, -c], [-outer * s, 0, inner, 0], [0, s, c, s]]
    amplitudes = np.linalg.inv(conditions)[:, :2]
    currents = np.array([[0, 0, inner, 0], [0, 0, 0, inner * s]]) @ amplitudes
    v, w = expm(0.5 * (currents - np.diag([1, 1 / resistance]))) @ [1, 0]
    _, b, e, d = amplitudes @ [v, w]
    assert abs(w) > 0.1 * v
    errors = []
    for n in (4, 8, 16):
        mesh = slab([np.pi, 3], [3 * n, 3 * n], (0, 0), True).whole()
        material = PASSIVE | {
            "sigma_i": inner,
            "sigma_e": outer,
            "gap_resistance": resistance,
            "v_rest": 0,
            "initial": {"v": np.cos(mesh.points[:, 0])},
        }
        results = simulate(
            on_grid(tmp_path, mesh, mesh.centres()[:, 1] // 1, material),
            time_step=1 / n**2,
            time_end=0.5,
            solver_rtol=1e-10,
        )
        (x, y, _), found = results.points("ui").T, results.field("ui", -1)
        exact = np.cos(x) * np.where(y < 2, b * np.cosh(y - 1) + e * np.sinh(y - 1), d * np.cosh(3 - y))
        errors.append(np.sqrt(np.nanmean((found - exact)[np.abs(y - 2) > 1e-9] ** 2)))
    assert orders(errors).min() > 1.8


@needs_shared
def test_the_stimulated_pair_of_myocytes_activates_and_the_other_does_not(simulate):
    results = simulate(SHARED / "cases/myocytes.toml")
    active, z = np.isfinite(results.maps["activation"]), results.points()[:, 2]
    assert active.mean() == pytest.approx(0.5) and np.ptp(z[active]) < 0.6 * np.ptp(z)


@needs_shared
@pytest.mark.parametrize("count", [3, 5])
def test_iterations_do_not_grow_with_the_cells(count):
    found = solve(case(SHARED / "cases/cubes.toml", mesh_cells=[count] * 3, solver_levels=2), executor="cpu")
    assert found["iterations"] <= 14 and found["condition"] < 2.4 and found["subdomains"] == 2 * count**3


@needs_shared
@pytest.mark.parametrize(("counts", "dimension"), [([3, 3, 1], 40), ([3, 3, 3], 206)])
def test_the_coarse_dimension_is_the_papers(counts, dimension):
    assert (
        solve(case(SHARED / "cases/cubes.toml", mesh_cells=counts, solver_primal="ve"), executor="cpu")["coarse_dofs"]
        == dimension
    )


@needs_shared
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"solver_subdomains": "cells"},
        {"mesh_file": "../data/meshes/emi_gmsh22_binary_myelin/_.msh", "mesh_extracellular_tags": [1]},
    ],
    ids=str,
)
def test_iterations_on_real_cells(keys):
    found = solve(case(SHARED / "cases/myocytes.toml", solver_rtol=1e-8, **keys), executor="cpu")
    assert found["iterations"] <= 25 and found["residual"] < 1.1e-8


@pytest.mark.parametrize(
    "keys",
    [
        {"solver_method": "fetidp"},
        {"solver_subdomains": [1, 2, 1]},
        {"solver_scaling": "deluxe", "time_adaptive": True},
    ],
    ids=str,
)
def test_the_answer_does_not_depend_on_the_solver(simulate, keys):
    plain, other = (
        simulate(cells(shape="myocytes"), solver_rtol=1e-9, **k) for k in ({"solver_subdomains": "cells"}, keys)
    )
    for name in ("v", "ui", "ue"):
        np.testing.assert_allclose(plain.field(name), other.field(name), atol=1e-4)


def test_ue_has_zero_mean_and_an_electrode_reads_it(simulate):
    results, layout = simulate(cells(), output_electrodes={"corner": [0, 0, 0]}), problem_of(cells()).model.layout
    ue = results.field("ue", -1)
    assert abs(np.nansum(ue * layout.outside_volume) / layout.outside_volume.sum()) < 1e-6 * np.nanmax(np.abs(ue))
    assert results.ecg["corner_mV"][-1] == pytest.approx(ue[0]) != 0


def test_junctions_and_cells_have_their_own_properties(simulate):
    tables = cells((3, 1), end=4) | {"junction": [{"cells": [1, 2], "resistance": "inf"}]}
    tables["region"] = [{"tags": [3], "ionic_model": "ten-tusscher-2006-epi", "sigma_i": 9}]
    results = simulate(tables, stimulus_current=60, time_step=0.02)
    x, v = results.points()[:, 0], results.field("v")
    assert v[-1, x < 0.0099].min() > -30 > v[-1, x > 0.0101].max()
    assert v[0, x > 0.0201] == pytest.approx(-85.23)
    with pytest.raises(InputError, match=r"no junction between .*\[1, 3\]"):
        simulate(tables | {"junction": [{"cells": [1, 3], "resistance": 1}]})


def test_ten_tusscher_conducts_along_cells(simulate):
    results = simulate(
        cells((4, 1, 1), end=4), tissue_ionic_model="ten-tusscher-2006-epi", time_step=0.02, stimulus_current=200
    )
    assert results.summary["activated_fraction"] == 1 and results.field("v", -1).min() > 0


def test_meshes_that_cannot_be_cells_are_refused_with_the_cause(tmp_path):
    mesh = slab([0.02, 0.01], [4, 2], (0, 0), True).whole()
    right = mesh.centres()[:, 0] > 0.01
    with pytest.raises(InputError, match=r"no extracellular space: its tags are \[1, 2\]"):
        problem_of(on_grid(tmp_path, mesh, 1 + right, PASSIVE))
    mesh.blocks[0].nodes[right] += len(mesh.points)
    mesh.points = np.vstack([mesh.points] * 2)
    with pytest.raises(InputError, match="cell with tag 5 shares no nodes"):
        problem_of(on_grid(tmp_path, mesh, 5 * right, PASSIVE))
