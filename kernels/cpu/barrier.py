"""A place within a kernel at which the threads of a team meet. That spares a hand-over through Python."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ..layout import Array
from .compiling import subroutine
from .worker import give_way

_LINE = 16  # entries for each thread, so that no two write to one cache line
ABANDONED = 0
"""The entry that is set if a thread will never come."""


def new_barrier(members: int) -> Array:
    """It must be zero at the start of a kernel."""
    return np.zeros(_LINE * (members + 1), np.int64)


@intrinsic
def _publish(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Whoever reads the value also sees all that this thread has written before."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        builder.store_atomic(arguments[2], builder.gep(data, [arguments[1]]), "release", 8)

    return types.void(array, types.intp, types.int64), generate


@intrinsic
def _read(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.load_atomic(builder.gep(data, [arguments[1]]), "acquire", 8)

    return types.int64(array, types.intp), generate


@subroutine
def any_of_team(vote: bool, barrier: Array, meeting: int, member: int, members: int) -> bool:
    """Waits for all members. The meetings count upwards from 1, and no thread is more than one ahead of another."""
    if members == 1:
        return vote
    _publish(barrier, _LINE * (member + 1) + meeting % 2, 2 * meeting + vote)
    for other in range(members):
        entry = _LINE * (other + 1) + meeting % 2
        while _read(barrier, entry) < 2 * meeting:
            if _read(barrier, ABANDONED):
                return False
            give_way()
        vote |= barrier[entry] > 2 * meeting
    return vote
