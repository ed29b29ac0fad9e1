"""Index arithmetic for the set-up, on whole arrays at a time."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

_CHUNK_ENTRIES = 1_500_000  # of one padded batch of dense blocks


def offsets(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The concatenation of arange(start, start + size)."""
    ends = offsets(sizes)
    return np.repeat(starts - ends[:-1], sizes) + np.arange(ends[-1])


def scramble(values: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser. A sum of scrambled numbers identifies their set, in any order."""
    x = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def distinct(values: np.ndarray) -> np.ndarray:
    """As np.unique, whose hash table is several times slower than a sort for large arrays of integers."""
    ordered = np.sort(values, axis=None)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def number_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of a table in sorted order: each row's number, and a row that has each number."""
    order = np.lexsort(columns[::-1])
    new = np.zeros(len(order), bool)
    new[:1] = True
    for column in columns:
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(new) - 1
    return numbers, order[new]


def selection(index: np.ndarray, size: int) -> sp.csr_array:
    """The matrix of x -> x[index]."""
    count = len(index)
    return sp.csr_array((np.ones(count), index.astype(np.int32), np.arange(count + 1, dtype=np.int32)), (count, size))


def entry_rows(matrix: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def renumber(matrix: sp.csr_array, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    """Move each entry (i, j) to (rows[i], columns[j]) and add those that meet. Stored zeros stay."""
    i = np.repeat(rows.astype(np.int32), np.diff(matrix.indptr))
    return sp.csr_array((matrix.data, (i, columns.astype(np.int32)[matrix.indices])), shape)


class Groups:
    """Items sorted into numbered groups; an item of group -1 is in none. `key` orders the members of a group."""

    def __init__(self, group: np.ndarray, count: int, key: np.ndarray | None = None) -> None:
        order = np.argsort(group, kind="stable") if key is None else np.lexsort((key, group))
        self.group, self.count = group, count
        self.members = order[np.count_nonzero(group < 0) :]
        self.sizes = np.bincount(group[self.members], minlength=count)
        self.starts = offsets(self.sizes)
        self.slot = np.full(len(group), -1, np.int32)
        self.slot[self.members] = ranges(np.zeros(count, int), self.sizes)

    def __getitem__(self, number: int) -> np.ndarray:
        return self.members[self.starts[number] : self.starts[number + 1]]

    def padded(self, numbers: np.ndarray, values: np.ndarray | None = None, fill: float = -1) -> np.ndarray:
        """One row for each of these groups: its members, or their `values`, and then `fill`."""
        sizes = self.sizes[numbers]
        members = self.members[ranges(self.starts[numbers], sizes)]
        entries = members if values is None else values[members]
        table = np.full((len(numbers), max(1, sizes.max(initial=0))), fill, entries.dtype)
        table[np.arange(table.shape[1]) < sizes[:, None]] = entries
        return table


def chunks(sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Batches of the non-empty items, alike in size and of bounded memory as dense squares."""
    classes = np.ceil(6 * np.log2(np.maximum(sizes, 1)))
    for size_class in np.unique(classes[sizes > 0]):
        items = np.flatnonzero((classes == size_class) & (sizes > 0))
        length = max(1, _CHUNK_ENTRIES // int(sizes[items].max()) ** 2)
        yield from np.array_split(items, -(-len(items) // length))
