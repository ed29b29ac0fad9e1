"""What makes the many small steps of a reference run affordable."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from gpu_bddc import NumericalError
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.log import Convergence
from gpu_bddc.physics import cell_trials


@contextmanager
def as_a_truth() -> Iterator[None]:
    """For the plain scheme on one rank's CPU. SuperLU stands in for the Krylov solvers, and so there is no tolerance.

    The set-up's trial of the step is left out, which could only warn.
    """

    @cache
    def factors_of(solver: KrylovSolver) -> SuperLU:
        size = solver.space.size
        columns = np.zeros((size, size))
        for unit, column in zip(np.eye(size), columns):
            solver.matrix.apply(unit, column)
        null = sp.csc_array(np.reshape(solver.nullspace, (-1, size))) * columns.max()
        return splu(sp.block_array([[sp.csc_array(columns.T), null.T], [null, None]], format="csc"))

    def solve(solver: KrylovSolver, b: np.ndarray, x: np.ndarray, *criteria: object) -> None:
        if not np.isfinite(b).all():
            raise NumericalError("the right-hand side is not finite")
        x[:] = factors_of(solver).solve(np.append(b, np.zeros(len(solver.nullspace))))[: len(x)]
        for logger in solver._loggers:
            logger.on_solve(Convergence(float(np.linalg.norm(b)), 0.0, 0, [0.0]))

    with patch.object(KrylovSolver, "apply", solve), patch.object(cell_trials, "try_step", return_value=None):
        yield
