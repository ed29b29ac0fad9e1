import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

from bench.soak import MOST_OVER_TOLERANCE, true_residuals
from gpu_bddc.linalg import Cg, ConvergenceLogger, stop
from tests.helpers import cable, tissue
from tests.linalg.test_solvers import chain, solved


def beat_and_rest(steps):
    """A front that crosses the chain, and then a decay to a rest that is far from zero."""
    x = np.arange(60)
    for step in range(steps):
        yield -80 + 100 * np.exp(-step / 60) / (1 + np.exp(x - 0.3 * step))


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10, 1e-13])
def test_the_basis_stays_orthonormal_through_a_beat_and_a_long_rest(cpu, rtol):
    matrix = chain(cpu)
    solver = Cg(matrix, criteria=[stop.RelativeResidual(rtol)], guess="projection")
    solver.add_logger(log := ConvergenceLogger())
    x = np.zeros(60)
    for b in beat_and_rest(2500):
        solver.apply(b, x)
        assert np.linalg.norm(b - matrix.blocks @ x) <= (rtol + 2e-14) * np.linalg.norm(b)
        history = solver._iteration._history
        q = history._transform @ history._basis[: history._size]
        assert np.abs(q @ matrix.blocks @ q.T - np.eye(len(q))).max() < 1e-5
    assert log.last.iterations == 0


@pytest.mark.parametrize("damage", [1e9, np.inf, np.nan])
def test_a_guess_that_breaks_down_gives_way_to_the_last_solution(executor, damage):
    matrix = chain(executor)
    rows = np.random.default_rng(0).normal(size=(4, 60))
    solver = Cg(matrix, guess="projection")
    for b in rows[:3]:
        solved(solver, b)

    solver._iteration._history._transform[1, 1] = damage
    b = rows[2] + 1e-3 * rows[3]
    with np.errstate(invalid="ignore"):
        x, result = solved(solver, b)
    assert result.residuals[0] == pytest.approx(1e-3 * np.linalg.norm(rows[3]), rel=1e-3)
    np.testing.assert_allclose(x, spsolve(matrix.blocks, b), atol=1e-6)

    solver.criteria = [stop.RelativeResidual(1e-6)]
    assert solved(solver, 2 * b)[1].iterations == 0


@pytest.mark.parametrize("rtol", [1e-8, 1e-9])
def test_a_whole_beat_at_a_tight_tolerance_returns_to_rest(simulate, rtol):
    probe = simulate(tissue(end=400), solver_rtol=rtol).summary["probes"]["a"]
    assert probe["activation_ms"] < 5 and abs(probe["v_end_mV"]) < 1e-3


@pytest.mark.parametrize("krylov", ["cg", "gmres"])
def test_old_multipliers_do_not_drown_the_small_solutions_near_rest(simulate, krylov):
    with true_residuals() as ratios:
        simulate(tissue(end=300), time_scheme="imex", time_step=0.1, solver_method="fetidp", solver_krylov=krylov)
    assert max(ratios) < MOST_OVER_TOLERANCE


@pytest.mark.parametrize("keys", [{"model": "monodomain"}, {"model": "bidomain", "time_scheme": "imex"}], ids=str)
def test_a_slow_decay_is_not_lost_in_a_loose_tolerance(simulate, keys):
    """Each step changes v by under 1e-3 of itself. It decays as exp(-g t)."""
    tables = cable("passive", g=0.01, initial={"v": -70})
    results = simulate(tables, time_end=100, solver_rtol=1e-3, solver_guess="previous", **keys)
    assert results.summary["probes"]["p"]["v_end_mV"] == pytest.approx(-80 + 10 / np.e, abs=0.05)
