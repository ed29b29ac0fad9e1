"""One dense block for each subdomain and each class of its interface: what deluxe scaling and adaptivity work on."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.sparse as sp

from ..linalg.backend import Array
from ..linalg.indexing import Groups, number_rows, offsets, ranges
from .decomposition import Decomposition


class ClassBlocks:
    """Such blocks are kept as the `data` of a sparse matrix on the copies, whose pattern this class holds."""

    def __init__(self, decomposition: Decomposition) -> None:
        self._decomposition, copy_of = decomposition, decomposition.copy_of
        classes = decomposition.joint_classes.members
        block, first = number_rows(decomposition.copies.group, classes.group[copy_of])
        self.blocks = Groups(block, len(first), classes.slot[copy_of])
        self._lengths = self.blocks.sizes[block]
        self._indptr = offsets(self._lengths)
        self._indices = self.blocks.members[ranges(self.blocks.starts[block], self._lengths)].astype(np.int32)
        self._summed_starts = offsets(classes.sizes[classes.group])
        self.diagonal = self._indptr[:-1] + self.blocks.slot

    def extract(self, chunks: Iterable[tuple[np.ndarray, Array]]) -> np.ndarray:
        """The blocks of padded dense matrices on the subdomains' copies."""
        copies, executor = self._decomposition.copies, self._decomposition.executor
        data = np.zeros(len(self._indices))
        for chunk, dense in chunks:
            table = copies.padded(chunk)
            places = np.flatnonzero(table.ravel() >= 0)
            rows = table.ravel()[places]
            entries = ranges(self._indptr[rows], self._lengths[rows])
            flat = np.repeat(places * table.shape[1], self._lengths[rows]) + copies.slot[self._indices[entries]]
            picked = executor.zeros(len(flat))
            executor.kernels.gather(dense.reshape(-1), executor.indices(flat), picked)
            data[entries] = executor.to_host(picked)
        return data

    def summed(self, data: np.ndarray) -> np.ndarray:
        """In place of each block, the sum over the subdomains that share its class."""
        starts = self._summed_starts
        at = ranges(starts[self._decomposition.copy_of], self._lengths)
        return self._decomposition.interface.reduce(np.bincount(at, data, starts[-1]).astype(float), starts=starts)[at]

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of one size: their copies (blocks, size), and their places in the data (blocks, size, size)."""
        for size in np.unique(self.blocks.sizes):
            numbers = np.flatnonzero(self.blocks.sizes == size)
            for part in np.array_split(numbers, min(len(numbers), 1 + len(numbers) * size * size // 2_000_000)):
                copies = self.blocks.padded(part)
                yield copies, self._indptr[copies][:, :, None] + np.arange(size)

    def matrix(self, data: np.ndarray) -> sp.csr_array:
        return sp.csr_array((data, self._indices, self._indptr), (len(self._lengths),) * 2)
