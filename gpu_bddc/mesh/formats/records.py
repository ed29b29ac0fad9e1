"""A list of records whose first word, a code, says how long each is. Every rank reads those that begin in its slice."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...linalg.comm import Communicator
from ...linalg.slices import Slices

_FIRST_RUN = 16  # records whose codes are compared at once; it doubles while they are alike


class Records(NamedTuple):
    tables: dict[int, tuple[np.ndarray, np.ndarray]]  # by code, as they appear: the words (n, length), and the numbers
    total: int  # of whole records on all ranks
    is_cut_off: bool


def read_records(
    comm: Communicator,
    size: int,
    read: Callable[[int, int], np.ndarray],
    lengths: dict[int, int],
    unknown: Callable[[int], InputError],
) -> Records:
    """`read` gives the words from a start to a stop, of `size` in all. `unknown` refuses a code. Collective."""
    own = Slices(comm, size).own
    with comm.together():
        words = read(own.start, min(own.stop + max(lengths.values()), size))

    # Only the rank before knows where the first record begins.
    position = comm.receive(comm.rank - 1) if comm.rank else 0
    starts, end = _starts(words[: own.stop - own.start], position - own.start, lengths)
    is_stuck = own.start + end < own.stop
    if comm.rank + 1 < comm.size:
        comm.send(size if is_stuck else own.start + end, comm.rank + 1)
    with comm.together():
        if is_stuck:
            raise unknown(int(words[end]))

    is_cut_off = own.start + end > size
    starts = starts[:-1] if is_cut_off else starts
    codes = words[starts]
    first_number = comm.offset(len(starts))
    tables = {}
    for code in codes[np.sort(np.unique(codes, return_index=True)[1])].tolist():
        found = np.flatnonzero(codes == code)
        tables[code] = words[starts[found, None] + np.arange(lengths[code])], first_number + found
    return Records(tables, comm.sum(len(starts)), comm.any(is_cut_off))


def _starts(words: np.ndarray, position: int, lengths: dict[int, int]) -> tuple[np.ndarray, int]:
    """Of the records from this position on; and the position after them, which is early if a code is unknown."""
    runs = [np.zeros(0, np.int64)]
    most = _FIRST_RUN
    while position < len(words) and (length := lengths.get(int(words[position]))):
        differs = words[position : position + most * length : length] != words[position]
        count = int(differs.argmax()) or len(differs)
        runs.append(position + length * np.arange(count))
        position += length * count
        most = max(2 * count, _FIRST_RUN)
    return np.concatenate(runs), position
