import numpy as np
import pytest

from gpu_bddc import InputError, NumericalError
from gpu_bddc.simulation.stimuli import Stimuli
from tests.helpers import SHARED, assert_expected, cable, needs_shared, orders, problem_of, tissue
from tests.ionic.test_cell_models import written

SOLVERS = [
    ("fetidp", "bddc"),
    ("block-diagonal", "bddc"),
    ("block-factorized", "jacobi"),
    ("block-diagonal", "amg"),
    ("block-factorized", "schwarz"),
]


@needs_shared
@pytest.mark.parametrize(("method", "blocks"), SOLVERS)
def test_every_solver_gives_the_expected_slab(simulate, method, blocks):
    assert_expected(
        simulate(SHARED / "cases/slab.toml", solver_method=method, solver_blocks=blocks).summary, "slab", 0.005
    )


def test_the_four_schemes_converge_to_one_another(simulate):
    distances = []
    for step in (0.04, 0.02, 0.01):
        imex, *others = (
            simulate(tissue(), time_scheme=s, time_step=step).field("v", -1)
            for s in ("imex", "split", "newton", "monolithic")
        )
        distances.append([np.abs(other - imex).max() for other in others])
    assert orders(distances).min() > 0.7 and max(distances[-1]) < 5


@pytest.mark.parametrize(("scheme", "mass"), [("newton", "lumped"), ("newton", "consistent"), ("monolithic", "lumped")])
def test_exact_newton_converges_quadratically(scheme, mass):
    keys = {"solver_newton": "exact", "solver_newton_rtol": 1e-10, "solver_rtol": 1e-12}
    problem = problem_of(tissue(), time_scheme=scheme, time_mass=mass, time_step=0.2, **keys)
    implicit = problem.set_up_scheme()
    Stimuli(problem.model).apply(0)
    implicit.advance(0, 0.2)
    norms = np.array(implicit._newtons[0.2].residuals)
    first, second, third = np.log(norms[-3:])
    assert (third - second) / (second - first) > 1.8


@pytest.mark.parametrize("cell", ["luo-rudy-1991", "ten-tusscher-2006-epi"])
@pytest.mark.parametrize("keys", [{"solver_newton": "exact"}, {"solver_krylov": "gmres"}], ids=str)
def test_newton_variants_agree_on_detailed_cells(simulate, cell, keys):
    fast, other = (simulate(tissue((12, 4)), tissue_ionic_model=cell, time_scheme="newton", **k) for k in ({}, keys))
    assert fast.summary["activated_fraction"] > 0.5
    np.testing.assert_allclose(fast.maps["activation"], other.maps["activation"], rtol=2e-3)


@pytest.mark.parametrize("scaling", ["rho", "deluxe"])
def test_the_monolithic_scheme_with_luo_rudy_is_close_to_the_decoupled_one(simulate, scaling):
    keys = {"tissue_ionic_model": "luo-rudy-1991", "time_step": 0.01, "solver_scaling": scaling, "solver_subdomains": 2}
    both = [
        simulate(tissue((8,), end=1.5), time_scheme=scheme, **keys).maps["activation"]
        for scheme in ("newton", "monolithic")
    ]
    np.testing.assert_allclose(*both, atol=0.05)


def test_the_adaptive_step_finishes_a_beat_in_a_quarter_of_the_steps(simulate):
    tables = tissue((60,), model="monodomain", end=450)
    fixed, adaptive = (
        simulate(tables, tissue_ionic_model="luo-rudy-1991", time_adaptive=flag) for flag in (False, True)
    )
    assert adaptive.summary["steps"] <= fixed.summary["steps"] / 4
    np.testing.assert_allclose(adaptive.maps["activation"], fixed.maps["activation"], rtol=0.01, equal_nan=False)
    np.testing.assert_allclose(adaptive.maps["apd"], fixed.maps["apd"], atol=2, equal_nan=False)


def test_a_tight_tolerance_lasts_through_a_beat_and_the_rest_after_it(simulate):
    """At rest all solutions are alike, which is hard on the projected guess."""
    results = simulate(tissue(end=400), solver_rtol=1e-9)
    assert results.summary["activated_fraction"] == 1
    assert np.abs(results.field("v", -1)).max() < 0.01


def test_the_adaptive_step_never_steps_over_a_stimulus(simulate):
    tables = tissue((4,), end=30) | {"stimulus": [{"current": 1e5, "start": [7.35, 21.05], "duration": 0.05}]}
    results = simulate(tables, tissue_ionic_model="passive", tissue_g=0, time_adaptive=True)
    assert results.field("v", -1) == pytest.approx(-70) and results.summary["steps"] < 100


@pytest.mark.parametrize(
    ("keys", "word"),
    [({"solver_max_iterations": 1}, "CG"), ({"time_scheme": "newton", "solver_max_newton_iterations": 1}, "Newton")],
)
def test_failing_to_converge_names_the_time_the_residuals_and_a_remedy(simulate, keys, word):
    with pytest.raises(NumericalError, match=rf"from [\d.]+ ms, {word}.*residual.*e.0.*try"):
        simulate(tissue(), **keys)


def electrode(x, current, **keys):
    return {"kind": "extracellular", "box": {"min": [x], "max": [x]}, "current": current, "duration": 9, **keys}


@pytest.mark.parametrize("scheme", ["split", "imex", "newton", "monolithic"])
def test_an_injected_current_returns_through_a_ground_by_ohms_law(simulate, scheme):
    bath = {"box": {"min": [0], "max": [0.05]}, "bath": True, "sigma_bath": 4}
    tables = tissue((10,), end=0.2) | {
        "region": [bath],
        "stimulus": [electrode(0, 8000)],
        "ground": [{"box": {"min": [0.03], "max": [0.03]}}],
    }
    results = simulate(tables, time_scheme=scheme, output_electrodes={"e": [0.01]})
    slope = 8000 * 0.005 / 4
    np.testing.assert_allclose(results.field("ue", -1), slope * (0.03 - results.points()[:, 0]).clip(min=0), atol=1e-4)
    assert (
        results.ecg["e_mV"][-1] == pytest.approx(0.02 * slope, rel=1e-3)
        and results.summary["probes"]["a"]["v_end_mV"] is not None
    )


def test_extracellular_currents_must_sum_to_zero_or_be_balanced(simulate):
    tables = tissue((10,), end=0.2)
    with pytest.raises(InputError, match="sum to 40 uA"):
        simulate(tables | {"stimulus": [electrode(0, 8000)]})
    paired = simulate(tables | {"stimulus": [electrode(0, 8000), electrode(0.1, -8000)]})
    assert paired.field("v", -1)[0] < 0 < paired.field("v", -1)[-1]  # the anode hyperpolarises
    balanced = simulate(tables | {"stimulus": [electrode(0, 8000, balance=True)]})
    drained = simulate(
        tables | {"stimulus": [electrode(0, 8000), {"kind": "extracellular", "current": -400, "duration": 9}]}
    )
    np.testing.assert_allclose(balanced.field("ue"), drained.field("ue"), atol=1e-6)


def rising_to_a_jump(tmp_path, later_rate):
    """v rises from -0.6 at 10 mV/ms, and from 0 at the later rate. One step of 0.1 ms."""
    rates = f"dot(V) = if(V < 0, 10, {later_rate})\ndot(a) = -a"
    return cable(written(tmp_path, rates, "c.V = -0.6\nc.a = 1")) | {"model": "bidomain"}


@pytest.mark.parametrize("scheme", ["newton", "monolithic"])
def test_a_step_without_a_solution_is_taken_in_halves(simulate, tmp_path, caplog, scheme):
    """Neither -0.6 + 1 nor -0.6 + 0.5 lies on its own side of the jump. The halves give -0.1, and then 0.15."""
    results = simulate(rising_to_a_jump(tmp_path, 5), time_scheme=scheme, time_end=0.1, solver_newton_rtol=1e-8)
    assert results.summary["probes"]["p"]["v_end_mV"] == pytest.approx(0.15, abs=1e-6)
    assert "taken in halves" in caplog.text


def test_a_stall_that_halves_do_not_mend_stops_the_run(simulate, tmp_path):
    with pytest.raises(NumericalError, match="Newton"):
        simulate(rising_to_a_jump(tmp_path, -5), time_scheme="newton")
