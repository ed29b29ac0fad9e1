"""Backward Euler with Newton's method, on x = (u_i, u_e) or, in the monolithic scheme, on (u_i, u_e, states).

With y = S x = (u_i - u_e, states) on the membrane, F(x) = A x + S^T M ((y - y_old) / step - rate(y)) - I_e.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case
from gpu_bddc.fem.assembly import add_keeping_zeros
from gpu_bddc.linalg import Communicator, Executor, LinOp
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import selection
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.linop import Csr, Function, sparse_product
from gpu_bddc.linalg.newton import Newton
from gpu_bddc.physics.model import Stopwatch
from gpu_bddc.substructure import SubdomainMatrix

from .layout import Layout, submatrix
from .tissue import Tissue

_NEGLIGIBLE = 1e-7  # mV: a change of v in one step that needs no iteration


class Implicit(Tissue):
    def __init__(self, case: Case, executor: Executor, comm: Communicator, watch: Stopwatch) -> None:
        self._monolithic = case.time.scheme == "monolithic"
        self.tasks = ("jacobian",) if self._monolithic else ("current", "implicit")
        super().__init__(case, executor, comm, watch)
        self._count = count = 1 + self._monolithic * self.membrane.state_count  # of the fields in y
        with watch("assembly"):
            self._assemble()
        sites, self._x = self.sites.space.size, self.space.zeros()
        self._y, self._old, self._z, self._dy = (executor.zeros(count, sites) for _ in range(4))
        self._slopes, self._work = executor.zeros(count, count, sites), executor.zeros(sites)
        self._outer = slice(sites, sites + len(self.load))
        self._newtons: dict[float, Newton] = {}
        self._time, self._step = 0.0, case.time.step
        self.restore(np.zeros(len(self.free)))

    def _assemble(self) -> None:
        self._layout = layout = Layout(self)
        inner, outer, states = layout.inner, layout.outer, self._count - 1
        intra = submatrix(self.stiffness(layout.in_tissue, "intra"), inner, inner)
        extra = submatrix(self.stiffness(layout.everywhere, "extra"), outer, outer)
        # The states get the mesh's pattern as stored zeros, so that they form faces and edges too.
        self._diffusion = sp.block_diag([intra, extra, *[intra * 0.0] * states], format="csr")
        mass, same = submatrix(layout.mass(), inner, inner), sp.eye_array(len(inner))
        across = selection(inner, len(layout.node)) @ selection(outer, len(layout.node)).T
        self._jump = sp.block_diag([sp.hstack([same, -across]), *[same] * states], format="csr")
        self._weighted = self._jump.T @ sp.block_diag(
            [mass, *[sp.diags_array(mass.sum(axis=1))] * states], format="csr"
        )
        self._site = np.searchsorted(self.site_nodes, layout.node[inner])

        matrix, sites = self._as_matrix(self._diffusion), self.sites.space.size
        self.space, self._nullspace = matrix.space, matrix.nullspace
        spread, rows = selection(matrix.unknown_of_row, self.space.size), np.arange(self._count)[:, None]
        first = np.unique(self._site, return_index=True)[1]
        self._stiffness = Csr(self.space, matrix.assembled())
        self._to_membrane = sparse_product(self.executor, self._jump[(rows * len(inner) + first).ravel()] @ spread)
        from_sites = selection((rows * sites + self._site).ravel(), self._count * sites)
        self._from_membrane = sparse_product(self.executor, spread.T @ self._weighted @ from_sites)
        self._floor = _NEGLIGIBLE * self.sites.space.norm(
            self.executor.array(self.sites.space.reduce(self.mass.sum(axis=1)))
        )

    def _as_matrix(self, blocks: sp.csr_array) -> SubdomainMatrix:
        layout, states = self._layout, self._count - 1
        rows, rho = [layout.inner, layout.outer, *[layout.inner] * states], ["intra", "extra", *["intra"] * states]
        return layout.matrix(blocks, rows, [1, 1, *[0] * states], rho, self._symmetric)

    @property
    def _symmetric(self) -> bool:
        return not self._monolithic and self.case.time.mass == "lumped"

    def residual(self, x: Array, out: Array) -> None:
        kernels, membrane = self.executor.kernels, self.membrane
        self._to_membrane(x, self._y.reshape(-1), 1.0, False)
        with self.watch("membrane"):
            self._write_states()
            membrane.run(self.tasks[0], self._step, self._time + self._step)
            self._z.fill(0.0)
            for k in range(self._count):
                membrane.read(f"rate {k}", self._z[k])
                for m in range(self._count):
                    membrane.read(f"slope {k} {m}", self._slopes[k][m])
        self.executor.copy(self._y.reshape(-1), change := self._dy.reshape(-1))
        kernels.axpby(-1.0, self._old.reshape(-1), 1.0, change)
        kernels.axpby(1 / self._step, change, -1.0, self._z.reshape(-1))
        self._combine(x, out)
        kernels.axpby(-1.0, self.load, 1.0, out[self._outer])

    def _write_states(self) -> None:
        for k in range(self._count):
            self.membrane.write(f"state {k}", self._y[k])

    def _combine(self, x: Array, out: Array) -> None:
        self._from_membrane(self._z.reshape(-1), out, 1.0, False)
        self._stiffness.multiply(x, out, 1.0, True)

    def jacobian(self) -> LinOp:
        def apply(x: Array, out: Array) -> None:
            self._to_membrane(x, self._dy.reshape(-1), 1.0, False)
            self.executor.kernels.axpby(1 / self._step, self._dy.reshape(-1), 0.0, self._z.reshape(-1))
            for k, m in np.ndindex(self._count, self._count):
                self.executor.kernels.multiply(self._slopes[k][m], self._dy[m], self._work)
                self.executor.kernels.axpby(-1.0, self._work, 1.0, self._z[k])
            self._combine(x, out)

        return Function(self.space, apply, self._nullspace)

    def jacobian_matrix(self) -> SubdomainMatrix:
        pointwise = np.eye(self._count)[:, :, None] / self._step - self.executor.to_host(self._slopes)[:, :, self._site]
        reaction: Any = sp.block_array([[sp.diags_array(entry) for entry in row] for row in pointwise], format="csr")
        return self._as_matrix(add_keeping_zeros(self._diffusion, self._weighted @ reaction @ self._jump))

    def main_matrix(self, step: float) -> SubdomainMatrix:
        self._linearise(step)
        return self.jacobian_matrix()

    def _linearise(self, step: float) -> None:
        self._step = step
        self.residual(self._x, self.space.zeros())

    def prepare(self, step: float) -> KrylovSolver:
        if step not in self._newtons:
            solvers, table = self.solvers, self.case.solver
            self._linearise(step)
            self._newtons[step] = Newton(
                self,
                solvers.krylov(self._symmetric),
                solvers.preconditioner,
                solvers.log,
                exact=table.newton == "exact",
                rtol=table.newton_rtol,
                linear_rtol=table.rtol,
                limit=table.max_newton_iterations,
                linear_limit=table.max_iterations,
            )
        return self._newtons[step].solver

    def advance(self, time: float, step: float) -> None:
        self._time, self._step = time, step
        self.executor.copy(self._y.reshape(-1), self._old.reshape(-1))
        if not self._monolithic:
            with self.watch("membrane"):
                self.membrane.run("implicit", step, time)
        with self.watch("main solve"):
            self.newton_iterations += self._newtons[step].solve(self._x, self._floor / step)
        self.executor.copy(self._y[0], self.membrane.v)
        self.publish(self._x[self._outer])

    def restore(self, potentials: np.ndarray) -> None:
        self.executor.copy(self.membrane.v, self._y[0])
        for k in range(1, self._count):
            self.membrane.read(f"state {k}", self._y[k])
        self._write_states()
        v, *states = self.executor.to_host(self._y)
        self._x[:] = self.executor.array(
            np.concatenate([v + potentials[self.site_nodes], potentials[self.free], *states])
        )
        self.publish(self._x[self._outer])
