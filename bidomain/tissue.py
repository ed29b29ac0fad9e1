"""What all tissue schemes share: the spaces of v and u_e, the materials, the null space and the outputs."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case
from gpu_bddc.errors import InputError
from gpu_bddc.fem.assembly import Assembler
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.linop import Projector
from gpu_bddc.linalg.space import Space
from gpu_bddc.mesh.fibres import conductivity_tensors
from gpu_bddc.mesh.mesh import Block
from gpu_bddc.physics.cells import build_membrane
from gpu_bddc.physics.materials import Materials
from gpu_bddc.physics.model import Field, Model, OutputGrid, Stopwatch
from gpu_bddc.physics.selection import Sites, select_sites
from gpu_bddc.physics.solvers import Solvers

from .geometry import front_width, load_domain, mark_tissue

log = logging.getLogger("gpu_bddc")


class Tissue(Model):
    """v lives on `sites`, the nodes of tissue; u_e on `outside`, the nodes of all elements. `free` are not grounded."""

    tasks: tuple[str, ...] = ("explicit",)

    def __init__(self, case: Case, executor: Executor, comm: Communicator, watch: Stopwatch) -> None:
        super().__init__(case, executor, comm, watch)
        with watch("mesh"):
            self.domain = domain = load_domain(case, executor, comm)
            self.materials = materials = Materials(case, domain)
            mark_tissue(domain, materials)
            self.front_width, excitable = front_width(domain, materials), domain.mesh.column("tissue")
            if not comm.max(bool(excitable.any())):
                raise InputError("the mesh has no tissue: every element is bath, or has a zero fibre")
            self.has_bath = comm.max(not excitable.all())
            self.electrodes_in_mesh = self.has_bath and case.model == "bidomain"
            self.sites, blocks = self._nodes_of(excitable)
            self.outside, self.blocks = self._nodes_of(excitable | True) if self.has_bath else (self.sites, blocks)
        self.surface = "fields", OutputGrid(domain.node_count, self.sites.nodes, self.sites.points, blocks)
        self.solvers = Solvers(case.solver, executor, nested=self._nested)
        with watch("assembly"):
            self.inside = Assembler(executor, self.sites.points, blocks)
            self.mass = self.inside.mass(self.capacity, case.time.mass)
            overlaps, space = self.inside.mass(lambda _: 1.0), self.sites.space
            self.capacitance = space.reduce(self.mass.sum(axis=1)) / space.reduce(overlaps.sum(axis=1))
            self.ue = None
            if case.model == "bidomain":
                whole = Assembler(executor, self.outside.points, self.blocks) if self.has_bath else None
                self._find_pieces(whole.mass(lambda _: 1.0) if whole else overlaps)
            del overlaps
        with watch("cell models"):
            self.membrane = build_membrane(
                domain, materials.kinds, self.sites, self.sites.largest(materials.of_elements), self.tasks
            )

    def capacity(self, block: Block) -> np.ndarray:
        return self.materials.on(block, "surface_to_volume") * self.materials.on(block, "capacitance")

    def conductivities(self, which: str) -> np.ndarray:
        """Of each material: `intra`, `extra`, their `sum`, or the `harmonic` one of monodomain."""
        inner, outer = self.materials.values("sigma_i"), self.materials.values("sigma_e")
        return {"intra": inner, "extra": outer, "sum": inner + outer, "harmonic": inner * outer / (inner + outer)}[
            which
        ]

    def sigma(self, which: str) -> Callable[[Block], np.ndarray]:
        table = self.conductivities(which)
        return lambda block: np.where(
            block.data["tissue"][:, None],
            table[block.data["material"]],
            self.materials.on(block, "sigma_bath")[:, None],
        )

    def stiffness(self, assembler: Assembler, which: str) -> sp.csr_array:
        sigma = self.sigma(which)
        return assembler.matrix(lambda block: (conductivity_tensors(assembler.points, block, sigma(block)), 0.0))

    def publish(self, free_values: Array) -> None:
        """Set u_e from its values on the free nodes."""
        self.executor.kernels.scatter(free_values, self._free_places, self.ue)
        self._zero_mean.project(self.ue)

    def extracellular_load(self, density: np.ndarray, balance: bool, when: str) -> np.ndarray:
        load, owned = density * self._volume, self.floating * self.outside.space.owned
        net, gross, volume = self.comm.sum_array(np.stack([owned @ load, owned @ np.abs(load), owned @ self._volume]))
        if not balance and (np.abs(net) > 1e-9 * gross).any():
            raise InputError(
                f"the extracellular currents sum to {net[np.abs(net).argmax()]:.4g} uA {when}, and there is no ground: "
                "add a [[ground]], or set `balance = true` in the stimulus"
            )
        return (load - (net / volume) @ self.floating * self._volume)[self.free]

    def inject(self, load: np.ndarray) -> None:
        self.executor.copy(self.executor.array(load), self.load)

    def lead_field(self, points: list[list[float]]) -> tuple[Space, np.ndarray, Array]:
        if self.electrodes_in_mesh:
            weights = np.zeros((len(points), self.outside.space.size + 1))
            for row, point in zip(weights, points):
                row[self.domain.locate(self.outside.nearest(point), point, "an electrode")] = 1
            return self.outside.space, weights[:, :-1], self.ue
        # phi = -1 / (4 pi sigma) times the integral of grad(1/r) . D_i grad(v); r is kept from vanishing at a node.
        stiffness, space = self.stiffness(self.inside, "intra"), self.sites.space
        distances = (
            np.linalg.norm(self.sites.points - point, axis=1).clip(min=self.domain.mean_edge / 2) for point in points
        )
        weights = np.array([space.reduce(stiffness @ (1 / r)) for r in distances])
        return space, -weights / (4 * np.pi * self.case.tissue.sigma_bath), self.membrane.v

    def grids(self) -> dict[str, OutputGrid]:
        mesh = self.domain.mesh
        return {"fields": OutputGrid(self.domain.node_count, mesh.ids, mesh.points, mesh.blocks)}

    def fields(self) -> dict[str, Field]:
        known = {"v": (self.sites, self.membrane.v), "ue": (self.outside, self.ue)}
        return {n: Field("fields", at.nodes, self.executor.to_host(x)) for n, (at, x) in known.items() if x is not None}

    def potentials(self) -> tuple[Space, np.ndarray]:
        space = self.outside.space
        return space, np.zeros(space.size) if self.ue is None else self.executor.to_host(self.ue)

    def _nodes_of(self, chosen: np.ndarray) -> tuple[Sites, list[Block]]:
        mesh = self.domain.mesh
        blocks = mesh.blocks if chosen.all() else [block[mask] for block, mask in zip(mesh.blocks, mesh.split(chosen))]
        used = replace(mesh, blocks=blocks).used_nodes()
        if not used.all():
            blocks = [replace(block, nodes=(np.cumsum(used, dtype=np.int32) - 1)[block.nodes]) for block in blocks]
        numbers = [
            part[mask] for part, mask in zip(mesh.split(np.arange(len(chosen), dtype=np.int32)), mesh.split(chosen))
        ]
        corners = [(own, block.nodes) for own, block in zip(numbers, blocks)]
        return Sites(
            Space(self.executor, self.comm, mesh.ids[used]), mesh.points[used], mesh.ids[used], corners
        ), blocks

    def _find_pieces(self, mass: sp.csr_array) -> None:
        """u_e is free up to a constant on each connected piece without a ground."""
        outside, space, comm = self.outside, self.outside.space, self.comm
        self.free = np.ones(space.size, bool)
        for number, ground in enumerate(self.case.ground):
            self.free &= ~select_sites(self.domain, ground, outside, f"ground.{number}")
        piece, self._volume = space.pieces(mass), space.reduce(mass.sum(axis=1))
        pieces, grounded = (np.unique(np.concatenate(comm.allgather(np.unique(p)))) for p in (piece, piece[~self.free]))
        if len(pieces) > 1:
            sizes = comm.sum_array(np.bincount(np.searchsorted(pieces, piece[space.owned]), minlength=len(pieces)))
            message = (
                "the mesh has %d pieces that share no nodes, so no current passes between them; they have %s nodes"
            )
            log.warning(message, len(pieces), ", ".join(map(str, sorted(sizes, reverse=True)[:10])))
        self.floating = (np.setdiff1d(pieces, grounded)[:, None] == piece) * 1.0
        self._zero_mean = Projector(space, self.floating, self.floating * self._volume)
        self._free_places = self.executor.indices(np.flatnonzero(self.free))
        self.ue, self.load = space.zeros(), self.executor.zeros(int(self.free.sum()))

    @cached_property
    def site_nodes(self) -> np.ndarray:
        """The place of each site in `outside`."""
        return np.searchsorted(self.outside.nodes, self.sites.nodes)

    def _nested(self, ids: np.ndarray) -> list[sp.csr_array]:
        """Keep the coarse nodes that are among the fine ones, so that the interpolations have full rank."""
        rows, found = ids % self.domain.node_count, []
        for interpolation in self.domain.mesh.prolongations():
            part = interpolation[rows]
            rows = np.unique(part.indices[part.data == 1])
            found.append(part[:, rows])
        return found
