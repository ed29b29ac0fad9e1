"""An order of a program's instructions in which few values are alive at once, so that they fit into registers.

Each value pulls on the instructions that use it, like a spring. Their positions relax, and are then made a valid order
again. A long spring is made weaker, so that its pull does not grow with its length.
"""

import heapq
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

Links = Sequence[Sequence[int]]
"""For each instruction, some others."""

_ANCHORS = np.geomspace(1e-4, 3e-2, 12)  # the stiffness that ties an instruction to its last position, in each round
_SHORT_SPRING = 30  # instructions
_FEW_VALUES = 32  # these fit with ease


def thrifty_order(arguments: Links) -> tuple[list[int], int]:
    """Gives the order, and the most values that are alive in it. Arguments come before the instruction at first."""
    users: list[list[int]] = [[] for _ in arguments]
    for user, of_user in enumerate(arguments):
        for argument in of_user:
            users[argument].append(user)

    positions = best = np.arange(len(arguments))
    for anchor in _ANCHORS:
        if _most_alive(best, users) <= _FEW_VALUES:
            break
        wanted = _relaxed(positions, users, anchor)
        early = _nearest_valid(wanted, arguments, users)
        late = -_nearest_valid(-wanted, users, arguments)
        positions = _nearest_valid(early + late, arguments, users)
        best = min(best, positions, key=lambda each: _most_alive(each, users))
    return np.argsort(best).tolist(), _most_alive(best, users)


def _last_uses(positions: np.ndarray, users: Links) -> np.ndarray:
    at = positions.tolist()
    return np.array([max(at[k] for k in (value, *of_value)) for value, of_value in enumerate(users)], int)


def _most_alive(positions: np.ndarray, users: Links) -> int:
    deaths = np.bincount(_last_uses(positions, users), minlength=len(users))
    return int(np.cumsum(1 - deaths).max(initial=0))


def _relaxed(positions: np.ndarray, users: Links, anchor: float) -> np.ndarray:
    """Minimises the weighted scatter of each value and its users, plus anchor |x - positions|^2."""
    members = [member for value, of_value in enumerate(users) for member in (value, *of_value)]
    sizes = np.array([1 + len(of_value) for of_value in users])
    groups = sp.csr_array((np.ones(len(members)), members, np.cumsum([0, *sizes])))

    lengths = _last_uses(positions, users) - positions
    stiffness = 1 / np.maximum(sizes - 1, 1) / (1 + lengths / _SHORT_SPRING)
    diagonal = sp.diags_array(groups.T @ (stiffness * sizes) + anchor)
    matrix = diagonal - groups.T @ sp.diags_array(stiffness) @ groups
    return spsolve(sp.csc_array(matrix), anchor * positions)


def _nearest_valid(wanted: np.ndarray, before: Links, after: Links) -> np.ndarray:
    """Positions: of the instructions that wait for no other, the one that is wanted first comes next."""
    keys = wanted.round(6).tolist()  # so that round-off breaks no tie
    missing = [len(each) for each in before]
    ready = [(keys[k], k) for k, count in enumerate(missing) if not count]
    heapq.heapify(ready)

    positions = np.empty(len(keys), int)
    for position in range(len(keys)):
        _, chosen = heapq.heappop(ready)
        positions[chosen] = position
        for later in after[chosen]:
            missing[later] -= 1
            if not missing[later]:
                heapq.heappush(ready, (keys[later], later))
    return positions
