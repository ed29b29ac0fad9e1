"""Index arithmetic for the set-up, on whole arrays at a time."""

import numpy as np
import scipy.sparse as sp

_CACHE_LINE = 8  # entries, which are also a vector of the cells' code


def round_up_divide(count: int, divisor: int) -> int:
    return -(-count // divisor)


def even_part(room: float, allowed: float) -> int:
    """The first of the fewest equal parts of the room, which may be infinite, that are allowed."""
    most = max(1, int(allowed))
    return most if room == np.inf else round_up_divide(int(room), round_up_divide(int(room), most))


def padded_length(size: int) -> int:
    """Of a row of float64. An odd number of cache lines keeps the rows out of each other's cache sets."""
    return _CACHE_LINE * (round_up_divide(size, _CACHE_LINE) | 1)


def offsets(sizes: np.ndarray) -> np.ndarray:
    """Where pieces of these sizes (n,) start when laid end to end, and then their total: (n + 1,)."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The concatenation of arange(start, start + size), for starts (n,) and sizes (n,)."""
    output_starts = offsets(sizes)
    return np.repeat(starts - output_starts[:-1], sizes) + np.arange(output_starts[-1])


def count_within(sizes: np.ndarray) -> np.ndarray:
    """The concatenation of arange(size), for sizes (n,)."""
    return ranges(np.zeros(len(sizes), int), sizes)


def scramble(values: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser, entry by entry. A sum of scrambled numbers identifies their set, in any order."""
    x = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def distinct(values: np.ndarray) -> np.ndarray:
    """As np.unique, whose hash table is several times slower than a sort for large arrays of integers."""
    ordered = np.sort(values, axis=None)
    differs_from_previous = ordered[1:] != ordered[:-1]
    return np.concatenate([ordered[:1], ordered[1:][differs_from_previous]])


def stable_order(values: np.ndarray) -> np.ndarray:
    """As a stable argsort of integers (n,). With the place in its low bits, a key needs only the far faster sort."""
    place_bits = len(values).bit_length()
    if not len(values) or (int(values.max()) - int(values.min())).bit_length() + place_bits > 63:
        return np.argsort(values, kind="stable")
    keys = values.astype(np.int64)
    keys -= keys.min()
    keys <<= place_bits
    keys |= np.arange(len(values))
    keys.sort()
    keys &= (1 << place_bits) - 1
    return keys


def number_values(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct integers (k,) in ascending order, and each value's place among them, in the values' shape."""
    order = stable_order(values.ravel())
    ordered = values.ravel()[order]
    is_new = np.ones(len(order), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    places = np.empty(len(order), np.int32)
    places[order] = np.cumsum(is_new, dtype=np.int32) - 1
    return ordered[is_new], places.reshape(values.shape)


def number_rows(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the k distinct rows of a table with columns (n,), in sorted order.

    Gives each row's number (n,), and the first row that has each number (k,).
    """
    order = np.lexsort(columns[::-1])
    is_new = np.zeros(len(order), bool)
    is_new[:1] = True
    for column in columns:
        ordered = column[order]
        is_new[1:] |= ordered[1:] != ordered[:-1]
    numbers = np.empty(len(order), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers, order[is_new]


def number_by_appearance(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the k distinct values (n,) in the order in which they appear.

    Gives each value's number (n,), and the first place that has each number (k,).
    """
    order = np.argsort(values)  # several times faster than the stable sort that np.unique needs for the first places
    ordered = values[order]
    run_starts = np.flatnonzero(np.concatenate([np.ones(min(len(values), 1), bool), ordered[1:] != ordered[:-1]]))
    first_of_run = np.minimum.reduceat(order, run_starts)

    by_appearance = np.argsort(first_of_run)
    number_of_run = np.empty(len(run_starts), np.int32)
    number_of_run[by_appearance] = np.arange(len(run_starts))
    numbers = np.empty(len(values), np.int32)
    numbers[order] = np.repeat(number_of_run, np.diff(run_starts, append=len(values)))
    return numbers, first_of_run[by_appearance]


def first_of_each(*columns: np.ndarray) -> np.ndarray:
    """The first row (k,) of each of the k distinct rows of a table with columns (n,)."""
    return number_rows(*columns)[1]


def sum_by_index(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Add values[k] to entry index[k] of a vector (size,). NumPy's bincount gives integers if there are none."""
    return np.bincount(index, values, size).astype(float)


def places_among(chosen: np.ndarray, size: int) -> np.ndarray:
    """For each of range(size), its place among the distinct `chosen` (n,), or -1."""
    places = np.full(size, -1, np.int32)
    places[chosen] = np.arange(len(chosen))
    return places


def selection(index: np.ndarray, size: int) -> sp.csr_array:
    """The matrix (n, size) of x -> x[index], for an index (n,)."""
    count = len(index)
    row_starts = np.arange(count + 1, dtype=np.int32)
    return sp.csr_array((np.ones(count), index.astype(np.int32), row_starts), (count, size))


def entry_rows(matrix: sp.csr_array) -> np.ndarray:
    """The row of each stored entry, as `matrix.indices` gives its column."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def renumber(matrix: sp.csr_array, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sp.csr_array:
    """Move each entry (i, j) to (rows[i], columns[j]) and add those that meet. Stored zeros stay."""
    new_rows = np.repeat(rows.astype(np.int32), np.diff(matrix.indptr))
    new_columns = columns.astype(np.int32)[matrix.indices]
    return sp.csr_array((matrix.data, (new_rows, new_columns)), shape)


def with_columns(matrix: sp.csr_array, new_column: np.ndarray, size: int) -> sp.csr_array:
    """The same entries, with column j at new_column[j] of `size`."""
    return sp.csr_array((matrix.data, new_column.take(matrix.indices), matrix.indptr), (matrix.shape[0], size))


def add_keeping_zeros(*matrices: sp.sparray) -> sp.csr_array:
    """SciPy's sum drops stored zeros, and the engine reads the mesh's connections from them."""
    parts = [sp.coo_array(matrix) for matrix in matrices]
    data = np.concatenate([part.data for part in parts])
    rows = np.concatenate([part.row for part in parts], dtype=np.int32)
    columns = np.concatenate([part.col for part in parts], dtype=np.int32)
    return sp.csr_array((data, (rows, columns)), matrices[0].shape)


class Groups:
    """Items sorted into `count` numbered groups. `key` (items,) orders the members of a group.

    group     (items,)       each item's group, or -1 for none
    slot      (items,)       each item's position within its group, or -1
    members   (grouped,)     the items, group after group
    sizes     (count,)
    starts    (count + 1,)   of the groups in `members`
    """

    def __init__(self, group: np.ndarray, count: int, key: np.ndarray | None = None) -> None:
        self.group = group
        self.count = count

        order = stable_order(group) if key is None else np.lexsort((key, group))
        ungrouped = np.count_nonzero(group < 0)
        self.members = order[ungrouped:]
        self.sizes = np.bincount(group[self.members], minlength=count)
        self.starts = offsets(self.sizes)

        self.slot = np.full(len(group), -1, np.int32)
        self.slot[self.members] = count_within(self.sizes)

    def __getitem__(self, number: int) -> np.ndarray:
        return self.members[self.starts[number] : self.starts[number + 1]]

    def padded(self, numbers: np.ndarray, values: np.ndarray | None = None, fill: float = -1) -> np.ndarray:
        """A table (n, largest size) for the groups `numbers` (n,): their members or their `values`, then `fill`."""
        sizes = self.sizes[numbers]
        members = self.members[ranges(self.starts[numbers], sizes)]
        entries = members if values is None else values[members]

        width = max(1, sizes.max(initial=0))
        table = np.full((len(numbers), width), fill, entries.dtype)
        table[np.arange(width) < sizes[:, None]] = entries
        return table
