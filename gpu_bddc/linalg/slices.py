"""Questions about numbers that are spread over the ranks, answered without any rank seeing them all. All collective."""

import numpy as np

from .comm import Communicator
from .indexing import distinct, number_values, scramble
from .route import Route


class Slices:
    """An array of `size` rows, of which each rank holds the rows `own`: an equal slice, in rank order."""

    def __init__(self, comm: Communicator, size: int) -> None:
        self.comm = comm
        self.size = size
        self._rows_per_rank = size // comm.size + 1
        self.own = self.of_rank(comm.rank)

    def of_rank(self, rank: int) -> slice:
        return slice(min(rank * self._rows_per_rank, self.size), min((rank + 1) * self._rows_per_rank, self.size))

    @property
    def numbers(self) -> np.ndarray:
        """Of this rank's rows."""
        return np.arange(self.own.start, self.own.stop)

    def route(self, numbers: np.ndarray) -> Route:
        """To the holders of these rows (n,)."""
        return Route(self.comm, numbers // self._rows_per_rank)

    def take(self, own_rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The whole array's rows with these numbers, which may have any shape."""
        if self.comm.size == 1:
            return own_rows.take(numbers, axis=0)
        wanted, places = number_values(numbers.astype(np.int64, copy=False))
        route = self.route(wanted)
        return route.reply(own_rows.take(route.send(wanted) - self.own.start, axis=0)).take(places, axis=0)

    def put(self, own_rows: np.ndarray, numbers: np.ndarray, rows: np.ndarray) -> None:
        """Set the whole array's rows with these numbers (n,)."""
        route = self.route(numbers)
        own_rows[route.send(numbers.astype(np.int64, copy=False)) - self.own.start] = route.send(rows)

    def arrange(self, numbers: np.ndarray, rows: np.ndarray, fill: float = 0) -> np.ndarray:
        """This rank's slice of the array whose row numbers[k] is rows[k]. Rows that no rank gives are `fill`."""
        own_rows = np.full((self.own.stop - self.own.start, *rows.shape[1:]), fill, rows.dtype)
        self.put(own_rows, numbers, rows)
        return own_rows

    def marked(self, numbers: np.ndarray) -> np.ndarray:
        """Which of this rank's rows any rank names among its numbers (n,)."""
        return self.arrange(numbers, np.ones(len(numbers), bool))


def in_slices(comm: Communicator, rows: np.ndarray) -> np.ndarray:
    """This rank's equal slice of all ranks' rows (n, ...), laid end to end."""
    slices = Slices(comm, comm.sum(len(rows)))
    return slices.route(comm.offset(len(rows)) + np.arange(len(rows))).send(rows)


def positions(comm: Communicator, keys: np.ndarray) -> np.ndarray:
    """Each key's position (n,) among the distinct ones of all ranks, in ascending order. None may be negative."""
    keys = keys.astype(np.int64, copy=False)
    route = Slices(comm, comm.max(int(keys.max(initial=0))) + 1).route(keys)
    in_range, position_in_range = number_values(route.send(keys))
    return route.reply(position_in_range.astype(np.int64) + comm.offset(len(in_range)))


def among(comm: Communicator, asked: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Which of the integers `asked` (n,) are among those `given` (m,) by any rank."""
    asked = scramble(asked)
    given = scramble(given)
    questions = Route.by_hash(comm, asked)
    return questions.reply(np.isin(questions.send(asked), Route.by_hash(comm, given).send(given), kind="sort"))


def without_doubles(comm: Communicator, keys: np.ndarray) -> np.ndarray:
    """From each rank's distinct integers (n,), a slice of all that no other rank gets."""
    return keys if comm.size == 1 else distinct(Route.by_hash(comm, scramble(keys)).send(keys))


def reduce_by_key(comm: Communicator, keys: np.ndarray, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
    """For each of the integer keys (n,), the reduction of all ranks' values (n, ...) with that key."""
    keys = scramble(keys)
    route = Route.by_hash(comm, keys)
    arrived = route.send(keys)
    order = np.argsort(arrived, kind="stable")
    is_first = np.ones(len(order), bool)
    is_first[1:] = arrived[order[1:]] != arrived[order[:-1]]

    reduced = operation.reduceat(route.send(values)[order], np.flatnonzero(is_first), dtype=values.dtype)
    run = np.empty(len(order), np.int64)
    run[order] = np.cumsum(is_first) - 1
    return route.reply(reduced[run])
