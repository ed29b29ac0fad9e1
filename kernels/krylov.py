"""A Krylov solve's scalars on the host. gpu_bddc.linalg.tally describes them, and cuda/krylov.cu does the same."""

from math import inf, sqrt

from .layout import Array

STATUS, COUNT, TARGET, RHS_NORM, START, CURVATURE, MOVES, ALPHA, BETA, LOG = range(10)
RUNNING, FINISHED, UNMEASURED, BROKEN = range(4)
LOG_ROWS = 32

_LEAST_PREDICTABLE_DROP = 1e-11  # of r.r in one iteration; a larger drop leaves too few digits after cancellation


def _status(residual: float, target: float) -> int:
    return RUNNING if target < residual < inf else FINISHED


def start_solve(squares: Array, limits: Array, state: Array) -> None:
    rhs, yardstick, start = map(sqrt, squares.tolist())
    of_rhs, of_yardstick, floor, of_start, least_of_rhs = limits.tolist()

    relative = of_rhs * rhs
    if of_start * start < relative and least_of_rhs * rhs < relative:
        relative = max(of_start * start, least_of_rhs * rhs)
    target = max(floor, relative, of_yardstick * yardstick)
    state[: MOVES + 1] = _status(start, target), 0, target, rhs, start, 0, 0


def cg_scalars(dots: Array, state: Array) -> None:
    status, count, target, _, _, curvature = state[:MOVES].tolist()
    state[MOVES] = 0
    if status != RUNNING:
        return
    rz, zw, zs, rr, rw, rs, ww, ws, ss = dots.tolist()

    # The new direction z + beta p is conjugate to p.
    beta = -zs / curvature if curvature else 0.0
    curvature = zw + beta * zs
    if not 0 < curvature < inf:
        state[STATUS] = BROKEN
        return
    alpha = rz / curvature

    # |r - alpha (w + beta s)|^2, from the products of the old vectors
    square = rr - 2 * alpha * (rw + beta * rs) + alpha * alpha * (ww + 2 * beta * ws + beta * beta * ss)
    is_predictable = square > _LEAST_PREDICTABLE_DROP * rr
    residual = sqrt(square) if is_predictable else 0.0

    state[STATUS] = _status(residual, target) if is_predictable else UNMEASURED
    state[COUNT] = count + 1
    state[CURVATURE:LOG] = curvature, 1, alpha, beta
    row = LOG + 3 * (int(count) % LOG_ROWS)
    state[row : row + 3] = alpha, beta, residual
