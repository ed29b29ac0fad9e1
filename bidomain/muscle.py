"""Tissue without its cells: the mesh, the materials, and what electrodes see of a v."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case
from gpu_bddc.domain.domain import Domain
from gpu_bddc.domain.materials import Materials
from gpu_bddc.domain.torso import Torso, chest_of, with_electrodes
from gpu_bddc.errors import InputError
from gpu_bddc.fem.assembly import Assembler
from gpu_bddc.heart.chest import Chest
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.linalg.indexing import round_up_divide
from gpu_bddc.physics.family import Family
from gpu_bddc.physics.model import Injection, OutputGrid, Surface
from gpu_bddc.physics.stopwatch import Stopwatch

from .conduction import Conduction, Conductivity
from .demands import Demands
from .geometry import front_width, load_domain, mark_tissue, nodes_of, set_sections

GRID = "fields"
_LEADS_AT_ONCE = 16


class Muscle:
    """A Body. v lives on `sites`, the nodes of tissue; u_e on `outside`, the nodes of all elements, bath included.

    Sparse matrices here are this rank's part, on its sites.
    """

    def __init__(
        self, case: Case, executor: Executor, comm: Communicator, watch: Stopwatch, demands: Demands, family: Family
    ) -> None:
        self.executor = executor
        self.comm = comm
        self.watch = watch
        self.injection: Injection | None = None

        lender: Muscle | None = family.lender
        with watch("mesh"):
            self.domain: Domain = lender.domain if lender else load_domain(case, executor, comm, demands)
            set_sections(self.domain, case.mesh)
            self.materials = Materials(case, self.domain)
            self.conduction = Conduction(case, self.materials)
            is_tissue = mark_tissue(self.domain, self.materials)
            self.front_width: float | None = None
            if case.model == "laplace":
                is_tissue = np.ones_like(is_tissue)
            else:
                self.front_width = front_width(self.domain, self.materials, self.conduction)
            if not comm.any(is_tissue.any()):
                raise InputError("the mesh has no tissue: every element is bath, or has a zero fibre")
            self.has_bath = comm.any(not is_tissue.all())
            in_tissue = nodes_of(executor, self.domain, is_tissue)
            everywhere = nodes_of(executor, self.domain, np.ones_like(is_tissue)) if self.has_bath else in_tissue

        self.bytes_per_node = demands.bytes_per_node_in(self.domain.dimension)
        self.sites, tissue_blocks = in_tissue
        self.outside, self.outside_blocks = everywhere
        with watch("torso"):
            self._chest: Chest | None = lender._chest if lender else chest_of(case, self.domain)
            self.case = case = with_electrodes(case, self._chest)
            self._torso: Torso | None = lender._torso if lender else None
            if case.torso and not lender:
                self._torso = Torso(case, self._chest, self.sites.points, comm)
        self._is_a_study = bool(family.cases)
        self._lead_fields: list[np.ndarray] = lender._lead_fields if lender else []
        self.surface = Surface(
            GRID,
            self.domain.node_count,
            self.sites.nodes,
            self.sites.points,
            tissue_blocks,
            owned=self.sites.space.owned,
        )

        with watch("assembly"):
            self.assembler = Assembler(executor, self.sites.points, tissue_blocks)
            self._capacity, volume = self.assembler.lumped(self.conduction.capacity, lambda _: 1.0)
            self._site_volumes = self.sites.space.reduce(volume)
            self.capacitance = self.sites.space.reduce(self._capacity) / self._site_volumes

    def stiffness(self, which: Conductivity) -> sp.csr_array:
        """Of the tissue without its bath: (sites, sites)."""
        return self.conduction.stiffness(which, self.assembler)

    @cached_property
    def surface_to_volume(self) -> np.ndarray:
        (areas,) = self.assembler.lumped(self.conduction.surface_to_volume)
        return self.sites.space.reduce(areas) / self._site_volumes

    def site_volumes(self) -> np.ndarray:
        return self._site_volumes

    def grids(self) -> list[OutputGrid]:
        mesh = self.domain.mesh
        return [OutputGrid(GRID, self.domain.node_count, mesh.ids, mesh.points, mesh.blocks, self.domain.merged_nodes)]

    def size_of_grid(self, name: str) -> int:
        return self.domain.node_count

    def source_stiffness(self) -> sp.csr_array:
        """Times v, it gives the currents that electrodes see."""
        return self.stiffness(self._of_sources)

    @property
    def _of_sources(self) -> Conductivity:
        return "intra" if self.case.output.source == "intracellular" else "monodomain"

    @property
    def _scale_and_nearest(self) -> tuple[float, float]:
        """phi = -1 / (4 pi sigma) times the integral of grad(1/r) . D grad(v); r is kept from vanishing at a node."""
        return -4 * np.pi * self.case.tissue.sigma_bath, self.domain.mean_edge / 2

    def lead_weights(self, points: list[list[float]]) -> Iterator[np.ndarray]:
        """For each electrode, its potential's factors (sites,) on v: on the torso, or in an unbounded conductor."""
        space = self.sites.space
        if self._torso:
            with self.watch("torso"):
                sources = self.source_stiffness()
                fields: Iterable[np.ndarray] = self._lead_fields or self._torso.lead_fields(self.executor)
                if self._is_a_study:
                    fields = self._lead_fields = list(fields)
                yield from (space.reduce(-(sources @ z)) for z in fields)
            return
        scale, nearest = self._scale_and_nearest

        def potentials(some: np.ndarray, sites: np.ndarray) -> np.ndarray:
            squares = sum((sites[:, axis, None] - some[:, axis]) ** 2 for axis in range(3))
            return 1 / (scale * np.sqrt(squares).clip(min=nearest))

        form = self.conduction.form(self._of_sources, self.sites.points)
        for some in np.array_split(np.reshape(points, (-1, 3)), round_up_divide(len(points), _LEADS_AT_ONCE)):
            yield from map(space.reduce, self.assembler.product(form, partial(potentials, some)).T)
