"""Schemes with an explicit ionic current. M is the mass matrix of chi C_m, and v* is v moved by the membrane."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from gpu_bddc.fem.assembly import add_keeping_zeros
from gpu_bddc.linalg import Cg
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import entry_rows, renumber
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.linop import Csr, Diagonal, LinOp
from gpu_bddc.substructure import SubdomainMatrix

from .layout import Layout, submatrix
from .tissue import Tissue

_NEGLIGIBLE = 1e-10  # mV: below this the right-hand side of a resting tissue is round-off


class _SemiImplicit(Tissue):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._mass, self._moved = Csr(self.sites.space, self.mass), self.sites.space.zeros()
        self._solvers: dict[float, KrylovSolver] = {}

    def _react(self, time: float, step: float) -> Array:
        with self.watch("membrane"):
            self.membrane.react(step, time, self._moved)
        return self._moved

    def _jacobi_solver(self, matrix: LinOp, diagonal: np.ndarray) -> KrylovSolver:
        """The mass term keeps the parabolic matrix well conditioned."""
        return Cg(matrix, Diagonal(matrix.space, 1 / diagonal), self.solvers.criteria(), self.solvers.guess)

    def _parabolic_solver(self, stiffness: sp.csr_array, step: float) -> KrylovSolver:
        space, local = self.sites.space, self.mass / step + stiffness
        local.data[np.abs(local.data) < 1e-13 * local.diagonal()[entry_rows(local)]] = 0  # zeros but for round-off
        return self._jacobi_solver(Csr(space, local), space.reduce(local.diagonal()))


class Monodomain(_SemiImplicit):
    """(M / step + A) v = M v* / step."""

    @cached_property
    def _rhs(self) -> Array:
        return self.sites.space.zeros()

    def main_matrix(self, step: float) -> SubdomainMatrix:
        local = self.mass / step + self.stiffness(self.inside, "harmonic")
        return SubdomainMatrix(self.executor, self.comm, local, self.sites.nodes)

    def main_solver(self, matrix: SubdomainMatrix) -> KrylovSolver:
        solver = self._jacobi_solver(matrix, matrix.diagonal())
        solver.add_logger(self.solvers.log)
        return solver

    def prepare(self, step: float) -> KrylovSolver:
        if step not in self._solvers:
            self._solvers[step] = self._parabolic_solver(self.stiffness(self.inside, "harmonic"), step)
            self._solvers[step].add_logger(self.solvers.log)
        return self._solvers[step]

    def advance(self, time: float, step: float) -> None:
        self._mass.multiply(self._react(time, step), self._rhs, 1 / step, False)
        with self.watch("main solve"):
            self._solvers[step].apply(self._rhs, self.membrane.v)

    def restore(self, potentials: np.ndarray) -> None:
        """The membrane is the whole state."""


class Split(_SemiImplicit):
    """(M / step + A_i) v = M v* / step - A_i u_e, and then (A_i + A_e) u_e = I_e - A_i v."""

    _elliptic: KrylovSolver | None = None

    def main_matrix(self, step: float) -> SubdomainMatrix:
        with self.watch("assembly"):
            layout = Layout(self)
            blocks = submatrix(self.stiffness(layout.everywhere, "sum"), layout.outer, layout.outer)
            return layout.matrix(blocks, [layout.outer], [1], ["sum"])

    def prepare(self, step: float) -> KrylovSolver:
        first = self._elliptic is None
        if self._elliptic is None:
            matrix = self.main_matrix(step)
            self._elliptic = self.solvers.generate(
                matrix, _NEGLIGIBLE * matrix.space.norm(self.executor.array(matrix.diagonal()))
            )
        if step not in self._solvers:
            stiffness = self.stiffness(self.inside, "intra")
            self._solvers[step] = self._parabolic_solver(stiffness, step)
            if first:
                self._couple(stiffness, self._elliptic)
        return self._elliptic

    def _couple(self, stiffness: sp.csr_array, elliptic: KrylovSolver) -> None:
        sites, self._u = self.sites.space, elliptic.space.zeros()
        self._rhs, self._source, self._work = sites.zeros(), elliptic.space.zeros(), sites.zeros()
        if self.has_bath or self.case.ground:
            wide = renumber(stiffness, np.arange(sites.size), self.site_nodes, (sites.size, len(self.free)))
            wide = wide[:, np.flatnonzero(self.free)]
            self._to_v, self._to_ue = Csr(sites, wide), Csr(elliptic.space, sp.csr_array(wide.T))
        else:
            self._to_v = self._to_ue = Csr(sites, stiffness)

    def advance(self, time: float, step: float) -> None:
        assert self._elliptic is not None
        kernels, v, moved = self.executor.kernels, self.membrane.v, self._react(time, step)
        with self.watch("parabolic solve"):
            self._mass.apply(moved, self._rhs)
            self._to_v.apply(self._u, self._work)
            kernels.axpby(-1.0, self._work, 1 / step, self._rhs)
            self._solvers[step].apply(self._rhs, v)
        with self.watch("main solve"):
            self._to_ue.apply(v, self._source)
            kernels.axpby(1.0, self.load, -1.0, self._source)
            self._elliptic.apply(self._source, self._u)
        self.publish(self._u)

    def restore(self, potentials: np.ndarray) -> None:
        self._u[:] = self.executor.array(potentials[self.free])
        self.publish(self._u)


class Imex(_SemiImplicit):
    """[[M / step + A_i, A_i], [A_i, A_i + A_e]] (v, u_e) = (M v* / step, I_e)."""

    @cached_property
    def _vectors(self) -> tuple[Array, Array]:
        size = self.sites.space.size + len(self.load)
        return self.executor.zeros(size), self.executor.zeros(size)

    def main_matrix(self, step: float) -> SubdomainMatrix:
        with self.watch("assembly"):
            layout = Layout(self)
            inner, outer, intra = layout.inner, layout.outer, self.stiffness(layout.in_tissue, "intra")
            parabolic = submatrix(add_keeping_zeros(intra, layout.mass() / step), inner, inner)
            elliptic = submatrix(self.stiffness(layout.everywhere, "sum"), outer, outer)
            grid = [[parabolic, submatrix(intra, inner, outer)], [submatrix(intra, outer, inner), elliptic]]
            return layout.matrix(sp.block_array(grid, format="csr"), [inner, outer], [0, 1], ["intra", "sum"])

    def prepare(self, step: float) -> KrylovSolver:
        if step not in self._solvers:
            self._solvers[step] = self.solvers.generate(self.main_matrix(step))
        return self._solvers[step]

    def advance(self, time: float, step: float) -> None:
        (b, x), cut = self._vectors, self.sites.space.size
        self._mass.multiply(self._react(time, step), b[:cut], 1 / step, False)
        self.executor.copy(self.load, b[cut:])
        with self.watch("main solve"):
            self._solvers[step].apply(b, x)
        self.executor.copy(x[:cut], self.membrane.v)
        self.publish(x[cut:])

    def restore(self, potentials: np.ndarray) -> None:
        x, cut = self._vectors[1], self.sites.space.size
        x[:cut], x[cut:] = self.membrane.v, self.executor.array(potentials[self.free])
        self.publish(x[cut:])
