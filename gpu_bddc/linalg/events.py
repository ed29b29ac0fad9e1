"""The rows in which the kernels `note_events` keep what they find, each with an entry for every site or slot."""

from typing import Any, NamedTuple

import numpy as np

BEFORE, PEAK, REST, COUNT, TIMES = range(5)
"""The last v; the highest since the last rise, or -inf once v has fallen; the lowest before that rise; the number of
events; and the first of `MOST_EVENTS` rows for their times, which are negative for a fall."""

MOST_EVENTS = 4


class Detector(NamedTuple):
    """A rise passes the `level`. So does a fall if `recovery` is 0, and else it undoes that share of the last rise."""

    level: float
    recovery: float
    rows: Any


def rows_at_start(v: np.ndarray) -> np.ndarray:
    rows = np.zeros((TIMES + MOST_EVENTS, len(v)))
    rows[[BEFORE, REST]] = v
    rows[PEAK] = -np.inf
    return rows
