"""A piece of tissue, discrete in space: its vectors, the operators that schemes are built from, and its outputs."""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case
from gpu_bddc.errors import InputError
from gpu_bddc.fem.assembly import Assembler, diagonal_matrix
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import entry_rows
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.linop import Csr
from gpu_bddc.linalg.space import Space
from gpu_bddc.physics.cells import build_membrane
from gpu_bddc.physics.materials import Materials
from gpu_bddc.physics.model import Field, LeadField, OutputGrid
from gpu_bddc.physics.solvers import Solvers
from gpu_bddc.physics.stopwatch import Stopwatch

from .conduction import Conduction, Conductivity
from .demands import Demands
from .extracellular import Extracellular
from .geometry import front_width, load_domain, mark_tissue, nested_grids, nodes_of, set_sections

_GRID = "fields"
_ROUND_OFF = 1e-13  # of the diagonal: a smaller entry is a zero, and need not be streamed in every iteration


class Tissue:
    """A Model. v lives on `sites`, the nodes of tissue; u_e on `outside`, the nodes of all elements, bath included.

    Sparse matrices here are this rank's part, on its sites. layout.py has those on the subdomains, for the engine.
    """

    def __init__(self, case: Case, executor: Executor, comm: Communicator, watch: Stopwatch, demands: Demands) -> None:
        self.case = case
        self.executor = executor
        self.comm = comm
        self.watch = watch

        with watch("mesh"):
            self.domain = load_domain(case, executor, comm, demands)
            set_sections(self.domain, case.mesh)
            materials = Materials(case, self.domain)
            self.conduction = Conduction(case, materials)
            is_tissue = mark_tissue(self.domain, materials)
            self.front_width: float | None = front_width(self.domain, materials, self.conduction)
            if not comm.any(is_tissue.any()):
                raise InputError("the mesh has no tissue: every element is bath, or has a zero fibre")
            self.has_bath = comm.any(not is_tissue.all())
            in_tissue = nodes_of(executor, self.domain, is_tissue)
            everywhere = nodes_of(executor, self.domain, np.ones_like(is_tissue)) if self.has_bath else in_tissue

        self.bytes_per_node = demands.bytes_per_node_in(self.domain.dimension)
        self.sites, tissue_blocks = in_tissue
        self.outside, self.outside_blocks = everywhere
        self.surface = OutputGrid(_GRID, self.domain.node_count, self.sites.nodes, self.sites.points, tissue_blocks)
        self.electrodes_in_mesh = self.has_bath and case.model == "bidomain"
        self.solvers = Solvers(
            case.solver, executor, nested=partial(nested_grids, self.domain), diagonal_only=not demands.fields
        )

        with watch("assembly"):
            self.assembler = Assembler(executor, self.sites.points, tissue_blocks)
            capacity, volume = self.assembler.lumped(self.conduction.capacity, lambda _: 1.0)
            if case.time.mass == "lumped":
                self.mass = diagonal_matrix(capacity)
            else:
                self.mass = self.assembler.mass(self.conduction.capacity, case.time.mass)
            self.capacitance = self.sites.space.reduce(capacity) / self.sites.space.reduce(volume)
            self.injection = self._extracellular(volume)

        with watch("cell models"):
            material_of_site = self.sites.largest(materials.of_elements)
            self.membrane = build_membrane(
                self.domain, materials.kinds, self.sites, material_of_site, case.time.step, demands.cell_tasks
            )

    def _extracellular(self, tissue_volume: np.ndarray) -> Extracellular | None:
        """From this rank's part (sites,) of the volume around each site."""
        everywhere = self.assembler
        if self.has_bath:
            everywhere = Assembler(self.executor, self.outside.points, self.outside_blocks)
        if self.case.model == "monodomain":
            if self.case.mesh.file:
                self.domain.warn_of_pieces(self.outside.space, self.outside.space.pieces(everywhere.pattern))
            return None
        volume = everywhere.lumped(lambda _: 1.0)[0] if self.has_bath else tissue_volume
        return Extracellular(self.domain, self.outside, self.case.ground, everywhere.pattern, volume)

    # For the schemes

    @property
    def extracellular(self) -> Extracellular:
        assert self.injection is not None, "monodomain has no extracellular space"
        return self.injection

    @cached_property
    def node_of_site(self) -> np.ndarray:
        """The index (sites,) of each site in `outside`."""
        return np.searchsorted(self.outside.nodes, self.sites.nodes)

    @cached_property
    def mass_operator(self) -> Csr:
        return Csr(self.sites.space, self.mass)

    @cached_property
    def _moved(self) -> Array:
        return self.sites.space.zeros()

    def react(self, time: float, step: float) -> Array:
        """Advance the cells' states, and give v* (sites,): v moved by the ionic current and the stimulus."""
        with self.watch("membrane"):
            self.membrane.react(step, time, self._moved)
        return self._moved

    def stiffness(self, which: Conductivity) -> sp.csr_array:
        """Of the tissue without its bath: (sites, sites)."""
        return self.conduction.stiffness(which, self.assembler)

    def parabolic_solver(self, stiffness: sp.csr_array, step: float) -> KrylovSolver:
        """For M / step + stiffness, whose mass term keeps it well conditioned."""
        space = self.sites.space
        local = self.mass / step + stiffness
        local.data[np.abs(local.data) < _ROUND_OFF * local.diagonal()[entry_rows(local)]] = 0
        return self.solvers.jacobi(Csr(space, local), space.reduce(local.diagonal()))

    # For the study

    @property
    def ue(self) -> Array | None:
        return None if self.injection is None else self.injection.ue

    def grids(self) -> list[OutputGrid]:
        mesh = self.domain.mesh
        return [OutputGrid(_GRID, self.domain.node_count, mesh.ids, mesh.points, mesh.blocks, self.domain.twins)]

    def fields(self) -> dict[str, Field]:
        fields = {"v": Field(_GRID, self.sites.nodes, self.executor.to_host(self.membrane.v))}
        if self.ue is not None:
            fields["ue"] = Field(_GRID, self.outside.nodes, self.executor.to_host(self.ue))
        return fields

    def potentials(self) -> tuple[Space, np.ndarray]:
        space = self.outside.space
        return space, np.zeros(space.size) if self.ue is None else self.executor.to_host(self.ue)

    def lead_field(self, points: list[list[float]]) -> LeadField:
        if self.electrodes_in_mesh:
            return LeadField(self.outside.space, self.domain.electrode_weights(self.outside, points), self.ue)

        # phi = -1 / (4 pi sigma) times the integral of grad(1/r) . D_i grad(v); r is kept from vanishing at a node.
        space = self.sites.space
        intra = self.stiffness("intra")
        integrals = []
        for point in points:
            r = np.linalg.norm(self.sites.points - point, axis=1).clip(min=self.domain.mean_edge / 2)
            integrals.append(space.reduce(intra @ (1 / r)))
        return LeadField(space, -np.array(integrals) / (4 * np.pi * self.case.tissue.sigma_bath), self.membrane.v)
