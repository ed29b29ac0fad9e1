"""Rows of arrays that travel to other ranks during the set-up."""

import numpy as np

from .comm import Communicator


class Route:
    """Sends row k of an array to rank destination[k], and brings answers back. All methods are collective.

    With a `destination` (n,) here and m rows arriving, `source` (m,) is the rank that each of those came from.
    """

    def __init__(self, comm: Communicator, destination: np.ndarray) -> None:
        self._comm = comm
        self._by_destination = np.argsort(destination, kind="stable")

        leaving = np.bincount(destination, minlength=comm.size)
        arriving = comm.alltoall(leaving.tolist())
        self._leaving_cuts = np.cumsum(leaving)[:-1]
        self._arriving_cuts = np.cumsum(arriving)[:-1]
        self.source = np.repeat(np.arange(comm.size), arriving)

    @classmethod
    def by_hash(cls, comm: Communicator, hashes: np.ndarray) -> "Route":
        """Rows with equal hashes (n,) of uint64 meet on one rank, and the ranks get equal shares."""
        return cls(comm, (hashes % np.uint64(comm.size)).astype(np.int64))

    def send(self, rows: np.ndarray) -> np.ndarray:
        """From this rank's rows (n, ...) to those that arrive here (m, ...)."""
        messages = np.split(rows[self._by_destination], self._leaving_cuts)
        return np.concatenate(self._comm.alltoall(messages))

    def reply(self, answers: np.ndarray) -> np.ndarray:
        """From an answer to each row that arrived (m, ...) to the answers to this rank's rows (n, ...)."""
        messages = np.split(answers, self._arriving_cuts)
        returned = np.concatenate(self._comm.alltoall(messages))
        result = np.empty_like(returned)
        result[self._by_destination] = returned
        return result
