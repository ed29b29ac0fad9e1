"""The connected pieces of a graph that is spread over the ranks."""

from collections.abc import Callable
from itertools import count

import numpy as np

from .comm import Communicator
from .indexing import number_values, scramble
from .route import Route

_PLAIN_ROUNDS = 3  # each carries a name one rank further, which is cheap, and enough for the classes of an interface


def least_names(comm: Communicator, names: np.ndarray, least_nearby: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """For this rank's own pieces, which have these names (n,), the least name that each is connected to. Collective.

    `least_nearby` takes names, and gives each piece the least among its own and those of the pieces that it touches.
    """
    for rounds in count(1):
        lower = least_nearby(names)
        if not comm.any((lower != names).any()):
            break
        names = lower if rounds <= _PLAIN_ROUNDS else _joined(comm, names, lower)
    return names


def _joined(comm: Communicator, names: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Boruvka's step: all pieces with one name take the least that any of them has seen, and follow that name's move.

    Two such steps at least halve the number of names.
    """
    to_home = Route.by_hash(comm, scramble(names))
    known, places = number_values(to_home.send(names))
    target = known.copy()
    np.minimum.at(target, places, to_home.send(lower))

    while True:  # each jump doubles the length of the chain that has been followed
        questions = Route.by_hash(comm, scramble(target))
        further = questions.reply(target[np.searchsorted(known, questions.send(target))])
        if not comm.any((further != target).any()):
            return to_home.reply(target[places])
        target = further
