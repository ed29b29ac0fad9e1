"""A sum over the ranks that stays in the executor's memory, so that one rank need not wait for it."""

from .backend import Array
from .comm import Communicator
from .executor import Executor


class GlobalSum:
    """`total` (size,) becomes the sum of the ranks' `part` (size,). On one rank they are the same. Collective."""

    def __init__(self, executor: Executor, comm: Communicator, size: int) -> None:
        self._comm = comm
        self.part = executor.zeros(size)
        self.total = self.part if comm.size == 1 else executor.zeros(size)
        self._relay = None if comm.size == 1 else executor.kernels.relay(self.part, self.total, for_messages=False)

    def start(self) -> None:
        if self._relay:
            self._relay.send(_nothing)

    def finish(self) -> Array:
        """Gives the total."""
        if relay := self._relay:
            comm = self._comm

            def add_up() -> None:
                relay.inbox[:] = comm.sum_array(relay.outbox)

            relay.receive(add_up)
        return self.total

    def __call__(self) -> Array:
        self.start()
        return self.finish()


def _nothing() -> None:
    """The reduction blocks, and so comes last."""
