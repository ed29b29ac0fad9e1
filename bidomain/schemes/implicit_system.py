"""The nonlinear system of a backward Euler step, on x = (u_i, u_e) or on x = (u_i, u_e, states).

The membrane sees y = S x = (u_i - u_e, states), and F(x) = A x + S^T M ((y - y_old) / step - rate(y)) - I_e.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg import LinOp
from gpu_bddc.linalg.backend import Array, Product
from gpu_bddc.linalg.indexing import add_keeping_zeros, selection
from gpu_bddc.linalg.linop import Csr, Function, sparse_product
from gpu_bddc.substructure import SubdomainMatrix

from ..layout import FieldLayout, Layout, submatrix
from ..tissue import Tissue


class _SubdomainOperators:
    """A, S and S^T M on the subdomains' rows, from which the Jacobian is put together for the engine."""

    def __init__(self, tissue: Tissue, states: int, symmetric: bool) -> None:
        layout = Layout(tissue)
        tissue_rows = layout.tissue_rows
        free_rows = layout.free_rows
        self._layout = layout
        self._symmetric = symmetric
        self._fields = [
            FieldLayout(tissue_rows, "intra", floats=True),
            FieldLayout(free_rows, "extra", floats=True),
            *[FieldLayout(tissue_rows, "intra", floats=False)] * states,
        ]
        self.site_of_row = np.searchsorted(tissue.node_of_site, layout.node_of_row[tissue_rows])

        # A. The states get the mesh's pattern as stored zeros, so that they form faces and edges too.
        intra = submatrix(layout.stiffness("intra"), tissue_rows, tissue_rows)
        extra = submatrix(layout.stiffness("extra"), free_rows, free_rows)
        self.diffusion = sp.block_diag([intra, extra, *[intra * 0.0] * states], format="csr")

        # S
        identity = sp.eye_array(len(tissue_rows))
        row_count = len(layout.node_of_row)
        ue_in_tissue = selection(tissue_rows, row_count) @ selection(free_rows, row_count).T
        self.jump = sp.block_diag([sp.hstack([identity, -ue_in_tissue]), *[identity] * states], format="csr")

        # S^T M. The states' mass is always lumped.
        mass = submatrix(layout.mass(), tissue_rows, tissue_rows)
        lumped_mass = sp.diags_array(mass.sum(axis=1))
        self.load = self.jump.T @ sp.block_diag([mass, *[lumped_mass] * states], format="csr")

    def as_matrix(self, blocks: sp.csr_array) -> SubdomainMatrix:
        return self._layout.matrix(blocks, self._fields, self._symmetric)

    def jacobian(self, slopes: np.ndarray, step: float) -> SubdomainMatrix:
        """A + S^T M (I / step - slopes) S, for the slopes (fields, fields, sites) of rate(y)."""
        pointwise = np.eye(len(slopes))[:, :, None] / step - slopes[:, :, self.site_of_row]
        reaction: Any = sp.block_array([[sp.diags_array(entry) for entry in row] for row in pointwise], format="csr")
        return self.as_matrix(add_keeping_zeros(self.diffusion, self.load @ reaction @ self.jump))


class ImplicitSystem:
    """A NonlinearProblem, and its current solution `x`. Arrays on the membrane are (fields of y, sites)."""

    def __init__(self, tissue: Tissue, with_states: bool) -> None:
        executor = tissue.executor
        states = tissue.membrane.state_count if with_states else 0
        sites = tissue.sites.space.size
        self._tissue = tissue
        self._kernels = executor.kernels
        self._task = "jacobian" if with_states else "current"
        self._fields = 1 + states
        self.symmetric = not with_states and tissue.discretisation.is_lumped

        with tissue.watch("assembly"):
            self._operators = _SubdomainOperators(tissue, states, self.symmetric)
            diffusion = self._operators.as_matrix(self._operators.diffusion)
            self.space = diffusion.space
            self._nullspace = diffusion.nullspace
            self._diffusion = Csr(self.space, diffusion.assembled())
            self._to_membrane, self._from_membrane = self._membrane_products(diffusion)

        self.x = self.space.zeros()
        self._ue = slice(sites, sites + len(tissue.extracellular.load))
        self._y = executor.zeros(self._fields, sites)
        self._old_y = executor.zeros(self._fields, sites)
        self._change = executor.zeros(self._fields, sites)
        self._imbalance = executor.zeros(self._fields, sites)
        self._slopes = executor.zeros(self._fields, self._fields, sites)
        self._terms = executor.zeros(self._fields, sites)
        self._minus_ones = executor.array(np.full(self._fields, -1.0))

        self._time = 0.0
        self._step = tissue.case.time.step
        self.restore(np.zeros(tissue.outside.space.size))

    def _membrane_products(self, matrix: SubdomainMatrix) -> tuple[Product, Product]:
        """S, and this rank's partial sums of S^T M, between the matrix's vectors and flat arrays on the membrane."""
        operators = self._operators
        executor = self._tissue.executor
        sites = self._tissue.sites.space.size
        field = np.arange(self._fields)[:, None]
        to_rows = selection(matrix.unknown_of_row, matrix.space.size)

        _, first_row_of_site = np.unique(operators.site_of_row, return_index=True)
        one_row_each = (field * len(operators.site_of_row) + first_row_of_site).ravel()
        sites_to_rows = selection((field * sites + operators.site_of_row).ravel(), self._fields * sites)
        return (
            sparse_product(executor, operators.jump[one_row_each] @ to_rows),
            sparse_product(executor, to_rows.T @ operators.load @ sites_to_rows),
        )

    def begin_step(self, time: float, step: float) -> None:
        self._time = time
        self._step = step
        self._tissue.executor.copy(self._y.reshape(-1), self._old_y.reshape(-1))

    def linearise(self, step: float) -> None:
        """Make the Jacobian that of the current x, for this step."""
        self._step = step
        self.residual(self.x, self.space.zeros())

    def residual(self, x: Array, out: Array) -> None:
        self._to_membrane(x, self._y.reshape(-1), 1.0, False)
        with self._tissue.watch("membrane"):
            self._evaluate_cells(rates=self._imbalance)

        # imbalance = (y - y_old) / step - rate(y)
        change = self._change.reshape(-1)
        self._tissue.executor.copy(self._y.reshape(-1), change)
        self._kernels.axpby(-1.0, self._old_y.reshape(-1), 1.0, change)
        self._kernels.axpby(1 / self._step, change, -1.0, self._imbalance.reshape(-1))

        self._add_diffusion_to_imbalance(x, out)
        self._kernels.axpby(-1.0, self._tissue.extracellular.load, 1.0, out[self._ue])

    def jacobian(self) -> LinOp:
        return Function(self.space, self._apply_jacobian, self._nullspace)

    def jacobian_matrix(self) -> SubdomainMatrix:
        return self._operators.jacobian(self._tissue.executor.to_host(self._slopes), self._step)

    def _apply_jacobian(self, x: Array, out: Array) -> None:
        # imbalance = (I / step - slopes) S x
        change = self._change.reshape(-1)
        self._to_membrane(x, change, 1.0, False)
        self._kernels.axpby(1 / self._step, change, 0.0, self._imbalance.reshape(-1))
        for k in range(self._fields):
            self._kernels.multiply(self._slopes[k].reshape(-1), change, self._terms.reshape(-1))
            self._kernels.combine(self._terms, self._minus_ones, self._imbalance[k])
        self._add_diffusion_to_imbalance(x, out)

    def _add_diffusion_to_imbalance(self, x: Array, out: Array) -> None:
        """out = S^T M imbalance + A x."""
        self._from_membrane(self._imbalance.reshape(-1), out, 1.0, False)
        self._diffusion.multiply(x, out, 1.0, True)

    def _evaluate_cells(self, rates: Array) -> None:
        """rate(y) and its slopes. Both are zero for a state that a site's model lacks."""
        membrane = self._tissue.membrane
        self._write_y_to_cells()
        membrane.run(self._task, self._step, self._time + self._step)
        rates.fill(0.0)
        for k in range(self._fields):
            membrane.read(f"rate {k}", rates[k])
            for m in range(self._fields):
                membrane.read(f"slope {k} {m}", self._slopes[k][m])

    def _write_y_to_cells(self) -> None:
        for k in range(self._fields):
            self._tissue.membrane.write(f"state {k}", self._y[k])

    def publish(self) -> None:
        """Give the tissue its v and u_e."""
        self._tissue.executor.copy(self._y[0], self._tissue.membrane.v)
        self._tissue.extracellular.publish(self.x[self._ue])

    def restore(self, potentials: np.ndarray) -> None:
        """Set x and y from the membrane and from u_e (nodes,)."""
        tissue = self._tissue
        tissue.executor.copy(tissue.membrane.v, self._y[0])
        for k in range(1, self._fields):
            tissue.membrane.read(f"state {k}", self._y[k])
        self._write_y_to_cells()

        v, *states = tissue.executor.to_host(self._y)
        ui = v + potentials[tissue.node_of_site]
        free_ue = potentials[tissue.extracellular.is_free]
        self.x[:] = tissue.executor.array(np.concatenate([ui, free_ue, *states]))
        self.publish()
