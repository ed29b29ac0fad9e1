"""One dense block for each subdomain and each class of its interface: what deluxe scaling and adaptivity work on."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.blocks import chunks
from ..linalg.indexing import Groups, number_rows, offsets, ranges, sum_by_index
from .decomposition import Decomposition

_BATCH_ENTRIES = 2_000_000  # 16 MB, of which an eigenproblem makes about ten temporaries


class ClassBlocks:
    """A set of such blocks is the `data` (entries,) of a sparse matrix on the copies, whose pattern this class holds.

    `blocks` has the copies of each block, in the order of their class, which every subdomain shares. With a mask
    `among` (copies,) of whole classes, only those have blocks.
    """

    def __init__(self, decomposition: Decomposition, among: np.ndarray | None = None) -> None:
        self._decomposition = decomposition
        classes = decomposition.joint_classes.members
        unknown_of_copy = decomposition.unknown_of_copy
        self._among = np.ones(len(unknown_of_copy), bool) if among is None else among

        block_of_copy, first_copies = number_rows(decomposition.copies.group, classes.group[unknown_of_copy])
        block_or_none = np.where(self._among, block_of_copy, -1)
        self.blocks = Groups(block_or_none, len(first_copies), key=classes.slot[unknown_of_copy])

        self._row_lengths = self.blocks.sizes[block_of_copy]
        self._indptr = offsets(self._row_lengths)
        block_starts = self.blocks.starts[block_of_copy]
        self._indices = self.blocks.members[ranges(block_starts, self._row_lengths)].astype(np.int32)

        # A sum over the subdomains has one row for each unknown, as long as its block.
        summed_lengths = np.zeros(decomposition.interface.size, np.int64)
        summed_lengths[unknown_of_copy] = self._row_lengths
        self._summed_indptr = offsets(summed_lengths)

    def add_to_diagonal(self, data: np.ndarray, values: np.ndarray) -> None:
        """values: (copies,)."""
        data[(self._indptr[:-1] + self.blocks.slot)[self._among]] += values[self._among]

    def extract(self, batches: Iterable[tuple[np.ndarray, Array]]) -> np.ndarray:
        """The blocks within chunks of subdomains (count,) and their padded matrices (count, copies, copies)."""
        copies = self._decomposition.copies
        executor = self._decomposition.executor
        data = np.zeros(len(self._indices))
        for chunk, dense in batches:
            table = copies.padded(chunk)
            padded_rows = np.flatnonzero(table.ravel() >= 0)
            rows = table.ravel()[padded_rows]
            lengths = self._row_lengths[rows]
            entries = ranges(self._indptr[rows], lengths)
            flat_indices = np.repeat(padded_rows * table.shape[1], lengths) + copies.slot[self._indices[entries]]

            picked = executor.zeros(len(flat_indices))
            executor.kernels.gather(dense.reshape(-1), executor.indices(flat_indices), picked)
            data[entries] = executor.to_host(picked)
        return data

    def summed(self, data: np.ndarray) -> np.ndarray:
        """In place of each block, the sum over the subdomains that share its class. Collective."""
        indptr = self._summed_indptr
        entry_in_sum = ranges(indptr[self._decomposition.unknown_of_copy], self._row_lengths)
        partial_sums = sum_by_index(entry_in_sum, data, indptr[-1])
        return self._decomposition.interface.reduce(partial_sums, starts=indptr)[entry_in_sum]

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of one size: their copies (blocks, size), and their entries in the data (blocks, size, size)."""
        for size in np.unique(self.blocks.sizes[self.blocks.sizes > 0]):
            numbers = np.flatnonzero(self.blocks.sizes == size)
            batch_count = min(len(numbers), 1 + len(numbers) * size * size // _BATCH_ENTRIES)
            for batch in np.array_split(numbers, batch_count):
                copies = self.blocks.padded(batch)
                yield copies, self._indptr[copies][:, :, None] + np.arange(size)

    def padded_batches(self) -> Iterator[np.ndarray]:
        """Fewer batches, for the executor: the entries (blocks, size, size) of blocks of like size, padded with -1."""
        for chunk in chunks(self._decomposition.executor, self.blocks.sizes):
            copies = self.blocks.padded(chunk)
            exists = (copies[:, :, None] >= 0) & (copies[:, None, :] >= 0)
            yield np.where(exists, self._indptr[copies][:, :, None] + np.arange(copies.shape[1]), -1)

    def matrix(self, data: np.ndarray) -> sp.csr_array:
        """The block-diagonal matrix (copies, copies)."""
        size = len(self._row_lengths)
        return sp.csr_array((data, self._indices, self._indptr), (size, size))
