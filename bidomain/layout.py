"""The unknowns of a tissue scheme, subdomain by subdomain. Field k of node n has the number k N + n and the label k."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpu_bddc.fem.assembly import Assembler, break_apart
from gpu_bddc.mesh.mesh import Mesh
from gpu_bddc.substructure import SubdomainMatrix

from .tissue import Tissue


class Layout:
    """A *row* is a subdomain's copy of a node. `inner` rows touch tissue, and `outer` rows are not grounded."""

    def __init__(self, tissue: Tissue) -> None:
        self._tissue, outside = tissue, tissue.outside
        blocks, _, self.node = break_apart(Mesh(outside.points, tissue.blocks))
        self.everywhere = Assembler(tissue.executor, outside.points[self.node], blocks)
        self.outer = np.flatnonzero(tissue.free[self.node])

    @cached_property
    def in_tissue(self) -> Assembler:
        whole = self.everywhere
        blocks = (block[block.data["tissue"]] for block in whole.blocks)
        return Assembler(self._tissue.executor, whole.points, blocks) if self._tissue.has_bath else whole

    @cached_property
    def inner(self) -> np.ndarray:
        return np.flatnonzero(Mesh(self.in_tissue.points, self.in_tissue.blocks).used_nodes())

    def mass(self) -> sp.csr_array:
        return self.in_tissue.mass(self._tissue.capacity, self._tissue.case.time.mass)

    def rho(self, which: str) -> np.ndarray:
        """The largest conductivity around each row."""
        values, sigma = np.full(len(self.node), 1e-30), self._tissue.sigma(which)
        for block in self.everywhere.blocks if self._tissue.case.solver.scaling == "rho" else []:
            np.maximum.at(values, block.nodes, sigma(block).max(axis=1)[:, None])
        return values

    def matrix(
        self,
        blocks: sp.csr_array,
        rows: Sequence[np.ndarray],
        null: Sequence[float],
        rho: Sequence[str],
        symmetric: bool = True,
    ) -> SubdomainMatrix:
        """`blocks` has the `rows` of each field in turn. A null vector is null[k] in field k, on one floating piece."""
        tissue, mesh = self._tissue, self._tissue.domain.mesh
        node = self.node[np.concatenate(rows)]
        labels = np.repeat(np.arange(len(rows), dtype=np.int8), [len(own) for own in rows])
        ids = tissue.outside.nodes[node] + tissue.domain.node_count * labels.astype(np.int64)
        nullspace = tissue.floating[:, node] * np.array(null)[labels]
        coefficients = np.concatenate([self.rho(which)[own] for which, own in zip(rho, rows)])
        corners = None if mesh.corners is None else mesh.corners[np.searchsorted(mesh.ids, tissue.outside.nodes)][node]
        return SubdomainMatrix(
            tissue.executor, tissue.comm, blocks, ids, labels, nullspace, coefficients, corners, symmetric
        )


def submatrix(matrix: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> Any:
    return matrix if (len(rows), len(columns)) == matrix.shape else matrix[rows][:, columns]
