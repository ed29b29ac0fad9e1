"""The subdomains of the next level: each is several of this one's."""

from collections import Counter

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..linalg.graphs import partition_graph
from ..linalg.indexing import number_rows, renumber, round_up_divide
from .matrix import SubdomainMatrix

FEWEST_MERGED = 4  # subdomains into one, on average, so that every level shrinks
_MERGED_UNKNOWNS = 220  # the aim for a subdomain of the next level, with shared unknowns counted in parts
_BOND = 48  # over sharers^2 is an unknown's weight for METIS, in integers: a face ties far more than a vertex
_COMMON_LABEL_FRACTION = 0.05  # of the unknowns: a field has more, and one cell among many has less
_COUNTED_LABELS = 100  # the commonest of any group of ranks; the others have under 1% of its unknowns each


def merge_subdomains(matrix: SubdomainMatrix) -> SubdomainMatrix:
    """The same matrix on fewer, larger subdomains, on the same ranks. Collective."""
    merged_row, old_rows = number_rows(_merged_subdomain_of_row(matrix), matrix.unknown_of_row)
    unknowns = matrix.unknown_of_row[old_rows]
    merged = SubdomainMatrix(
        matrix.executor,
        matrix.space.comm,
        renumber(matrix.blocks, merged_row, merged_row, (len(old_rows), len(old_rows))),
        ids=matrix.space.ids[unknowns],
        labels=_pooled_labels(matrix)[unknowns],
        nullspace=matrix.nullspace[:, unknowns],
        symmetric=matrix.symmetric,
        space=matrix.space,
    )
    merged.typical_diagonal = matrix.typical_diagonal
    return merged


def _merged_subdomain_of_row(matrix: SubdomainMatrix) -> np.ndarray:
    """METIS's parts of the graph in which two subdomains are tied by the unknowns that they share."""
    size = matrix.space.size
    unknown_of_row = matrix.unknown_of_row
    count, subdomain = connected_components(matrix.blocks, directed=False)

    def incidence(rows: np.ndarray) -> sp.csr_array:
        entries = np.ones(rows.sum(), np.int64), (subdomain[rows], unknown_of_row[rows])
        return sp.csr_array(entries, (count, size))

    is_trace = np.zeros(len(subdomain), bool) if matrix.traces is None else matrix.traces
    own = incidence(~is_trace)
    sharers = own.sum(axis=0).clip(min=1)
    bonds = sp.diags_array(np.maximum(1, _BOND // sharers**2), dtype=np.int64)
    ties = own @ bonds @ own.T + (own @ incidence(is_trace).T).sign()  # a weak coupling ties least

    parts = min(round_up_divide(size, _MERGED_UNKNOWNS), round_up_divide(count, FEWEST_MERGED))
    return partition_graph(ties, parts, weighted=True)[subdomain]


def _pooled_labels(matrix: SubdomainMatrix) -> np.ndarray:
    """Rare labels become -1, or else each would keep unknowns of its own on every level. Collective."""

    def commonest(*censuses: Counter[int]) -> Counter[int]:
        return Counter(dict(sum(censuses, Counter[int]()).most_common(_COUNTED_LABELS)))

    space = matrix.space
    census = space.comm.combine(commonest(Counter(matrix.labels[space.owned].tolist())), commonest)
    common = [label for label, count in census.items() if count >= _COMMON_LABEL_FRACTION * space.global_size]
    return np.where(np.isin(matrix.labels, common), matrix.labels, -1)
