"""The IMEX step: K u = M_membrane v* + M_gap [u_old], where v* is v moved by the ionic current and the stimulus.

The right-hand side vanishes in the interiors, so a step works on the interface alone.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case
from gpu_bddc.errors import InputError
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import selection
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.linop import Csr, Projector, sparse_product
from gpu_bddc.linalg.space import Space
from gpu_bddc.mesh.mesh import Mesh
from gpu_bddc.physics.cells import build_membrane
from gpu_bddc.physics.materials import Materials
from gpu_bddc.physics.model import Field, Model, OutputGrid, Stopwatch
from gpu_bddc.physics.selection import Sites
from gpu_bddc.physics.solvers import Solvers
from gpu_bddc.substructure import SubdomainMatrix

from .geometry import check_size, load_domain
from .layout import Layout


class Emi(Model):
    """A site is a pair of a cell and a node on its membrane, and has the number of that intracellular unknown."""

    def __init__(self, case: Case, executor: Executor, comm: Communicator, watch: Stopwatch) -> None:
        super().__init__(case, executor, comm, watch)
        with watch("mesh"):
            self.domain = load_domain(case, executor, comm)
            check_size(self.domain)
            materials = Materials(case, self.domain)
            inner, outer = materials.values("sigma_i"), materials.values("sigma_e")
            if np.ptp([inner, outer], axis=2).any() or not inner.all() or materials.values("bath").any():
                raise InputError(
                    "in the EMI model sigma_i and sigma_e are single numbers above 0, and there is no bath"
                )
        with watch("assembly"):
            self.layout = Layout(case, executor, self.domain, materials)
            self._find_sites()
        with watch("cell models"):
            material = self.sites.largest(materials.of_elements)
            self.membrane = build_membrane(self.domain, materials.kinds, self.sites, material)
        self.capacitance = materials.values("capacitance")[material]
        self.solvers = Solvers(case.solver, executor, explicit_schur=True)
        self.outside, self.ue, self._moved = self.sites, self.sites.space.zeros(), self.sites.space.zeros()
        self._solvers: dict[float, KrylovSolver] = {}

    def _find_sites(self) -> None:
        layout, inside, seen = self.layout, [], []
        for face, across in zip(layout.faces, layout.across):
            inside.append(face[face.data["other label"] == 0])
            seen += [inside[-1].nodes.ravel(), across[face.data["label"] == 0].ravel()]
        self._site_places = places = np.unique(layout.place[np.concatenate(seen)])
        space = Space(self.executor, self.comm, layout.space.ids[places])
        blocks = [replace(face, nodes=np.searchsorted(places, layout.place[face.nodes])) for face in inside]
        corners = [(block.data["element"], block.nodes) for block in blocks]
        self.sites = Sites(space, layout.points[layout.first_rows[places]], space.ids // layout.label_count, corners)
        self.surface = "membrane", OutputGrid(space.global_size, space.positions, self.sites.points, blocks)

    def main_matrix(self, step: float) -> SubdomainMatrix:
        with self.watch("assembly"):
            return self.layout.matrix(step)

    def prepare(self, step: float) -> KrylovSolver:
        if step not in self._solvers:
            self._solvers[step] = solver = self.solvers.generate(self.main_matrix(step))
            if len(self._solvers) == 1:  # every step size has the same interface
                self._engine = solver.preconditioner
                self._couple()
                self.restore(self._resting_potentials())
        return self._solvers[step]

    def _couple(self) -> None:
        layout, executor, places = self.layout, self.executor, self._engine.interface_indices
        self._interface = interface = self._engine.reduced_matrix.space
        on_interface = np.full(layout.space.size, -1)
        on_interface[places] = np.arange(len(places))
        spread = selection(layout.place, layout.space.size) @ selection(places, layout.space.size).T
        inner = selection(on_interface[self._site_places], interface.size)
        outer = on_interface[np.searchsorted(layout.space.ids, self.sites.nodes * layout.label_count)]
        self._outer, self._jump = (
            executor.indices(outer),
            sparse_product(executor, inner - selection(outer, interface.size)),
        )
        membranes = layout.jump_mass(lambda face: layout.capacitance(face) * ~layout.is_gap(face))
        gaps = layout.jump_mass(lambda face: layout.capacitance(face) * layout.is_gap(face))
        self._from_membranes = sparse_product(executor, spread.T @ membranes @ spread @ inner.T)
        self._from_gaps = Csr(interface, sp.csr_array(spread.T @ gaps @ spread))
        means = self._condensed(layout.nullspace * layout.outside_volume)
        self._zero_mean = Projector(interface, layout.nullspace[:, places], means)
        self._u, self._b = interface.zeros(), interface.zeros()

    def _condensed(self, functionals: np.ndarray) -> np.ndarray:
        """The same functionals in terms of the interface values, since the interiors are harmonic."""
        executor = self.executor
        return np.array([executor.to_host(self._engine.reduce(executor.array(row), None)[0]) for row in functionals])

    def _resting_potentials(self) -> np.ndarray:
        """u_e = 0 and u_i = v. Away from its membrane a cell has the mean of its v."""
        layout, owned, v = self.layout, self.sites.space.owned, self.executor.to_host(self.membrane.v)
        cell = self.sites.space.ids[owned] % layout.label_count
        sums = np.array([np.bincount(cell, x, layout.label_count) for x in (v[owned], np.ones(len(cell)))], float)
        total, count = self.comm.sum_array(sums)
        means = np.where(count > 0, total / count.clip(min=1), total.sum() / count.sum())
        u = np.concatenate([[0], means[1:]])[layout.space.ids % layout.label_count]
        u[self._site_places] = v
        return u

    def advance(self, time: float, step: float) -> None:
        with self.watch("membrane"):
            self.membrane.react(step, time, self._moved)
        self._from_membranes(self._moved, self._b, 1.0, False)
        self._from_gaps.multiply(self._u, self._b, 1.0, True)
        with self.watch("main solve"):
            interface_solver = self._solvers[step].inner
            assert interface_solver is not None
            interface_solver.apply(self._b, self._u)
        self._publish()

    def _publish(self) -> None:
        self._zero_mean.project(self._u)
        self._jump(self._u, self.membrane.v, 1.0, False)
        self.executor.kernels.gather(self._u, self._outer, self.ue)

    def potentials(self) -> tuple[Space, np.ndarray]:
        space = self.layout.space
        self._engine.expand(space.zeros(), self._u, u := space.zeros())
        return space, self.executor.to_host(u)

    def restore(self, potentials: np.ndarray) -> None:
        self._u[:] = self.executor.array(potentials[self._engine.interface_indices])
        self._publish()

    def lead_field(self, points: list[list[float]]) -> tuple[Space, np.ndarray, Array]:
        layout, space = self.layout, self.layout.space
        where = np.where((space.ids % layout.label_count == 0)[:, None], layout.points[layout.first_rows], 1e30)
        unknowns, weights = Sites(space, where, space.ids, []), np.zeros((len(points), space.size + 1))
        for row, point in zip(weights, points):
            row[self.domain.locate(unknowns.nearest(point), point, "an electrode")] = 1
        return self._interface, self._condensed(np.array([space.reduce(row[:-1]) for row in weights])), self._u

    def grids(self) -> dict[str, OutputGrid]:
        layout, space = self.layout, self.layout.space
        own = Mesh(layout.points, layout.elements).used_nodes()
        blocks = [replace(block, nodes=(np.cumsum(own) - 1)[block.nodes]) for block in layout.elements]
        volume = OutputGrid(space.global_size, space.positions[layout.place[own]], layout.points[own], blocks)
        return {"volume": volume, "membrane": self.surface[1]}

    def fields(self) -> dict[str, Field]:
        space, u = self.potentials()
        outside = space.ids % self.layout.label_count == 0
        return {
            "v": Field("membrane", self.sites.space.positions, self.executor.to_host(self.membrane.v)),
            "ui": Field("volume", space.positions[~outside], u[~outside]),
            "ue": Field("volume", space.positions[outside], u[outside]),
        }
