"""The scalars of a solve. They stay in the executor's memory, and the host looks at them when it wants to know.

squares   of the norms of b, of a `RelativeTo` criterion's yardstick, and of the first residual
limits    t_b, t_y, floor, t_r, t_least. The target is max(floor, t_y |yardstick|, relative), where
          relative = min(t_b |b|, max(t_r |first residual|, t_least |b|)).
state     the entries of `Entry`, and then a ring with alpha, beta and the residual of CG's last iterations
"""

from collections.abc import Sequence
from enum import IntEnum

from . import stop
from .comm import Communicator
from .executor import Executor
from .global_sum import GlobalSum

LOG_ROWS = 32

_SMALLEST_TARGET = 1e-140  # below this, the squares in a norm underflow

# From the previous solution, a change within the tolerance would be lost, step after step, and the state would freeze.
_FRACTION_OF_CHANGE_LOST = 0.01
_NEGLIGIBLE_CHANGE = 1e-6  # of |b|


class Entry(IntEnum):
    STATUS = 0
    COUNT = 1  # of iterations
    TARGET = 2
    RHS_NORM = 3
    START = 4  # the first residual's norm
    CURVATURE = 5  # p . A p
    MOVES = 6  # whether alpha and beta are new
    ALPHA = 7
    BETA = 8
    LOG = 9


class Status(IntEnum):
    """Iterations change nothing unless it is running, so the host may order some that turn out needless."""

    RUNNING = 0
    FINISHED = 1  # the residual has met the target, or is no number
    UNMEASURED = 2  # the last residual could not be told from the inner products
    BROKEN = 3  # a direction had no positive curvature


class Tally:
    """Put this rank's parts into `rhs_square`, `yardstick_square` and `start_square`, and then `start`. Collective."""

    def __init__(self, executor: Executor, comm: Communicator) -> None:
        self._kernels = executor.kernels
        self._squares = GlobalSum(executor, comm, 3)
        self.rhs_square = self._squares.part[0:1]
        self.yardstick_square = self._squares.part[1:2]
        self.start_square = self._squares.part[2:3]

        self._limits = self._kernels.mirror(executor.zeros(5))
        self._state = self._kernels.mirror(executor.zeros(Entry.LOG + 3 * LOG_ROWS))
        self.state = self._state.array
        self.report = self._state.download

    def set_limits(self, criteria: Sequence[stop.Criterion], finds_change: bool = False) -> None:
        def largest(kind: type[stop.RelativeResidual | stop.RelativeTo | stop.AbsoluteResidual]) -> float:
            return max((each.tolerance for each in criteria if isinstance(each, kind)), default=0.0)

        of_rhs = largest(stop.RelativeResidual)
        floor = max(largest(stop.AbsoluteResidual), _SMALLEST_TARGET)
        for_the_change = (_FRACTION_OF_CHANGE_LOST, _NEGLIGIBLE_CHANGE) if finds_change else (0.0, of_rhs)
        self._limits.host[:] = of_rhs, largest(stop.RelativeTo), floor, *for_the_change

    def start(self) -> None:
        self._limits.upload()
        self._kernels.start_solve(self._squares(), self._limits.array, self.state)

    def resume(self) -> None:
        self.state[: Entry.STATUS + 1].fill(Status.RUNNING)

    # These give what was last reported and waited for.

    def __getitem__(self, entry: Entry) -> float:
        return float(self._state.host[entry])

    def logged(self, iteration: int) -> list[float]:
        row = Entry.LOG + 3 * (iteration % LOG_ROWS)
        return self._state.host[row : row + 3].tolist()
