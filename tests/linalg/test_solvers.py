import contextlib

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from gpu_bddc import NumericalError
from gpu_bddc.linalg import Cg, ConvergenceLogger, Ginkgo, Gmres, stop
from gpu_bddc.linalg.comm import SERIAL
from gpu_bddc.linalg.linop import Csr, Diagonal
from gpu_bddc.substructure import SubdomainMatrix


def chain(executor, size=60, drift=0.0):
    matrix = sp.diags_array([-1 - drift, 2.2, -1 + drift], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    return SubdomainMatrix(executor, SERIAL, matrix, np.arange(size), symmetric=not drift)


def solved(solver, b):
    solver.add_logger(log := ConvergenceLogger())
    solver.apply(solver.executor.array(b), x := solver.space.zeros())
    return solver.executor.to_host(x), log.last


@pytest.mark.parametrize(("method", "drift"), [(Cg, 0), (Gmres, 0), (Gmres, 0.3)])
def test_krylov_solvers_match_a_direct_solve(executor, method, drift):
    matrix, b = chain(executor, drift=drift), np.sin(np.arange(60) ** 2)
    x, _ = solved(method.factory(executor, criteria=[stop.RelativeResidual(1e-11)]).generate(matrix), b)
    np.testing.assert_allclose(x, spsolve(matrix.blocks, b), atol=1e-9)


def test_the_lanczos_estimate_is_the_condition_number(cpu):
    _, result = solved(Cg(chain(cpu), criteria=[stop.RelativeResidual(1e-12)]), np.sin(np.arange(60) ** 2))
    assert result.condition == pytest.approx(np.linalg.cond(chain(cpu).blocks.toarray()), rel=0.01)


@pytest.mark.parametrize("method", [Cg, Gmres])
def test_a_solve_that_fails_raises_with_its_residuals(cpu, method):
    with pytest.raises(NumericalError, match=r"went from 7.75e\+00 to .* in 3 iterations"):
        solved(method(chain(cpu), criteria=[stop.RelativeResidual(1e-9), stop.Iterations(3)]), np.ones(60))


@pytest.mark.parametrize(("preconditioned", "remembered"), [(True, 12), (False, 4)])
def test_projection_needs_no_iteration_within_the_span_of_recent_solutions(cpu, preconditioned, remembered):
    matrix, rows = chain(cpu), np.random.default_rng(0).normal(size=(30, 60))
    identity = Csr(matrix.space, sp.eye_array(60, format="csr"))
    solver = Cg(matrix, identity if preconditioned else None, guess="projection")
    assert min(solved(solver, b)[1].iterations for b in rows) > 10
    solver.criteria = [stop.RelativeResidual(1e-6)]
    assert solved(solver, rows[-remembered:].sum(axis=0))[1].iterations == 0


def test_a_preconditioner_that_is_not_positive_definite_is_named_once(cpu, caplog):
    matrix = chain(cpu)
    signs = np.where(np.arange(60) == 7, -1.0, 1.0)
    solver = Cg(matrix, Diagonal(matrix.space, signs), guess="zero")
    for _ in range(2):
        with contextlib.suppress(NumericalError):
            solved(solver, np.sin(np.arange(60) ** 2))
    assert caplog.text.count("not positive definite") == 1


@pytest.mark.parametrize(("method", "name", "drift"), [(Cg, "cg", 0), (Gmres, "gmres", 0.3)])
def test_our_solvers_agree_with_ginkgos(cpu, method, name, drift):
    pytest.importorskip("pyGinkgo")
    matrix, b = chain(cpu, 400, drift), np.sin(np.arange(400) ** 2)
    x, result = solved(method(matrix, criteria=[stop.RelativeResidual(1e-9)]), b)
    (ginkgo := Ginkgo(matrix, name, rtol=1e-9)).apply(b, theirs := np.zeros(400))
    np.testing.assert_allclose(x, theirs, atol=1e-7)
    assert abs(result.iterations - ginkgo.iterations) <= 1


def test_ginkgos_ilu_serves_as_a_preconditioner(cpu):
    pytest.importorskip("pyGinkgo")
    assert solved(Gmres(chain(cpu, drift=0.3), Ginkgo.factory(cpu, method="ilu")), np.ones(60))[1].iterations < 5
