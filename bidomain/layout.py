"""The unknowns of a tissue scheme, subdomain by subdomain. Field k of node n has the number k N + n and the label k."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpu_bddc.fem.assembly import Assembler, break_apart
from gpu_bddc.mesh.mesh import Mesh
from gpu_bddc.substructure import SubdomainMatrix

from .conduction import Conductivity
from .tissue import Tissue

_LEAST_COEFFICIENT = 1e-30  # for rho scaling, where nothing conducts


@dataclass(frozen=True)
class FieldLayout:
    """One field of a system."""

    rows: np.ndarray  # of the Layout, on which it lives
    conductivity: Conductivity  # for rho scaling
    floats: bool  # whether a null vector, on a piece without a ground, is 1 in this field or 0


class Layout:
    """A *row* is a subdomain's copy of a node. Sparse matrices here are (rows, rows), and block diagonal.

    node_of_row   (rows,)   its index in the tissue's `outside`
    tissue_rows             the rows that touch tissue
    free_rows               the rows that are not grounded
    """

    def __init__(self, tissue: Tissue) -> None:
        self._tissue = tissue
        points = tissue.outside.points
        blocks, _, self.node_of_row = break_apart(Mesh(points, tissue.outside_blocks))
        self._everywhere = Assembler(tissue.executor, points[self.node_of_row], blocks)
        self.free_rows = np.flatnonzero(tissue.extracellular.is_free[self.node_of_row])

    @cached_property
    def _in_tissue(self) -> Assembler:
        if not self._tissue.has_bath:
            return self._everywhere
        blocks = (block[block.data["tissue"]] for block in self._everywhere.blocks)
        return Assembler(self._tissue.executor, self._everywhere.points, blocks)

    @cached_property
    def tissue_rows(self) -> np.ndarray:
        return np.flatnonzero(Mesh(self._in_tissue.points, self._in_tissue.blocks).used_nodes())

    def mass(self) -> sp.csr_array:
        return self._tissue.discretisation.mass(self._in_tissue, self._tissue.conduction.capacity)

    def stiffness(self, which: Conductivity) -> sp.csr_array:
        """A bath continues the extracellular space, and so counts in `extra` and `sum`."""
        assembler = self._everywhere if which in ("extra", "sum") else self._in_tissue
        return self._tissue.conduction.stiffness(which, assembler)

    def matrix(self, blocks: sp.csr_array, fields: Sequence[FieldLayout], symmetric: bool = True) -> SubdomainMatrix:
        """`blocks` has the rows of each field in turn."""
        tissue = self._tissue
        nodes = self.node_of_row[np.concatenate([field.rows for field in fields])]
        labels = np.repeat(np.arange(len(fields), dtype=np.int8), [len(field.rows) for field in fields])
        floats = np.array([field.floats for field in fields])
        return SubdomainMatrix(
            tissue.executor,
            tissue.comm,
            blocks,
            ids=tissue.outside.nodes[nodes] + tissue.domain.node_count * labels.astype(np.int64),
            labels=labels,
            nullspace=tissue.extracellular.grounding.floating[:, nodes] * floats[labels],
            coefficients=np.concatenate([self._rho(field.conductivity)[field.rows] for field in fields]),
            corners=self._corners(nodes),
            symmetric=symmetric,
        )

    def _rho(self, which: Conductivity) -> np.ndarray:
        """The largest conductivity around each row, if the scaling needs it."""
        values = np.full(len(self.node_of_row), _LEAST_COEFFICIENT)
        if self._tissue.case.solver.scaling == "rho":
            for block in self._everywhere.blocks:
                largest = self._tissue.conduction.sigma(which, block).max(axis=1)
                np.maximum.at(values, block.nodes, largest[:, None])
        return values

    def _corners(self, nodes: np.ndarray) -> np.ndarray | None:
        """Which of these nodes of `outside` are corners of box subdomains."""
        mesh = self._tissue.domain.mesh
        if mesh.corners is None:
            return None
        return mesh.corners[np.searchsorted(mesh.ids, self._tissue.outside.nodes)][nodes]


def submatrix(matrix: sp.csr_array, rows: np.ndarray, columns: np.ndarray) -> Any:
    """For ascending rows and columns. The whole is not copied."""
    return matrix if (len(rows), len(columns)) == matrix.shape else matrix[rows][:, columns]
