"""A piece of tissue, discrete in space: its vectors, the operators that schemes are built from, and its outputs."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case
from gpu_bddc.domain.materials import Materials
from gpu_bddc.domain.torso import Torso, chest_of, with_electrodes
from gpu_bddc.errors import InputError
from gpu_bddc.fem.assembly import Assembler
from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import entry_rows, renumber, round_up_divide
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.linop import Csr
from gpu_bddc.linalg.space import Space
from gpu_bddc.physics.cells import build_membrane
from gpu_bddc.physics.grounding import Grounding
from gpu_bddc.physics.leads import MOST_STORED, AtNodes, LeadFields, Leads, PointSources
from gpu_bddc.physics.model import Field, OutputGrid, Surface
from gpu_bddc.physics.purkinje import PurkinjeSystem
from gpu_bddc.physics.solvers import Solvers
from gpu_bddc.physics.stopwatch import Stopwatch

from .conduction import Conduction, Conductivity
from .demands import Demands
from .extracellular import Extracellular, HeldVoltages
from .geometry import front_width, load_domain, mark_tissue, material_of_sites, nested_grids, nodes_of, set_sections
from .multirate.matrices import Matrices
from .multirate.trials import TileTrials
from .plane_fronts.expected import expected_speed_error
from .plane_fronts.survey import Survey
from .thickening.metric import Medium, Metric
from .thickening.set_up import thicken

_GRID = "fields"
_LEADS_AT_ONCE = 16
_ROUND_OFF = 1e-13  # of the diagonal: a smaller entry is a zero, and need not be streamed in every iteration


class Recovering(Protocol):
    """What finds the u_e of a monodomain run: see recovery.py."""

    def solve(self) -> None: ...

    def lead_weights(self, points: list[list[float]]) -> Iterator[np.ndarray]: ...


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
            self.front_width: float | None = None
            if case.model == "laplace":
                is_tissue = np.ones_like(is_tissue)
            else:
                self.front_width = front_width(self.domain, materials, self.conduction)
            if not comm.any(is_tissue.any()):
                raise InputError("the mesh has no tissue: every element is bath, or has a zero fibre")
            self.has_bath = comm.any(not is_tissue.all())
            in_tissue = nodes_of(executor, self.domain, is_tissue)
            everywhere = nodes_of(executor, self.domain, np.ones_like(is_tissue)) if self.has_bath else in_tissue

        self.bytes_per_node = demands.bytes_per_node_in(self.domain.dimension)
        self.sites, tissue_blocks = in_tissue
        self.outside, self.outside_blocks = everywhere
        with watch("torso"):
            chest = chest_of(case, self.domain)
            self.case = case = with_electrodes(case, chest)
            self._torso = Torso(case, chest, self.sites.points, comm) if case.torso else None
        self.surface = Surface(
            _GRID,
            self.domain.node_count,
            self.sites.nodes,
            self.sites.points,
            tissue_blocks,
            owned=self.sites.space.owned,
        )
        has_ue = case.model != "monodomain" or case.output.solves_for_frames
        self.grid_of_field = dict.fromkeys(["v"] * (case.model != "laplace") + ["ue"] * has_ue, _GRID)
        self.electrodes_in_mesh = case.output.ecg in ("lead-fields", "solve") or (
            case.output.ecg == "auto" and self.has_bath and case.model == "bidomain" and not case.torso
        )
        nested = partial(nested_grids, self.domain)
        self.solvers = Solvers(case.solver, executor, nested=nested, diagonal_only=case.model == "monodomain")
        self.recovery: Callable[[], Recovering] | None = None

        with watch("assembly"):
            self.assembler = Assembler(executor, self.sites.points, tissue_blocks)
            self._capacity, volume = self.assembler.lumped(self.conduction.capacity, lambda _: 1.0)
            self._site_volumes = self.sites.space.reduce(volume)
            self.capacitance = self.sites.space.reduce(self._capacity) / self._site_volumes
            self._extracellular = self._new_extracellular()
            self.injection = None if case.model == "monodomain" else self._extracellular

        sigma = partial(self.conduction.sigma, "monodomain")
        medium = Medium(self.sites.space, self.assembler, sigma, self.conduction.capacity)
        with watch("thickened front"):
            metric = Metric(medium) if case.tissue.front == "thickened" else None

        with watch("cell models"):
            material_of_site = material_of_sites(case, self.domain, self.sites, materials)
            kinds = materials.kinds
            if case.model == "laplace":  # a bath has sites too, and nothing reads their cells
                kinds = [kind.model_copy(update={"bath": False}) for kind in kinds]
            trials = TileTrials(comm.max(metric.crossing.max(initial=0)) if metric else None)
            self.membrane: Membrane = build_membrane(self, kinds, material_of_site, trials, demands.cell_tasks)

        with watch("thickened front"):
            self.thickening = thicken(case, metric, self.membrane, material_of_site) if metric else None
        if self.thickening:
            self.case = case.model_copy(update={"time": case.time.model_copy(update={"mass": "lumped"})})
        self.discretisation = self.case.time.discretisation
        self.purkinje: PurkinjeSystem | None = None
        if case.purkinje:
            with watch("Purkinje set-up"):
                self.purkinje = PurkinjeSystem(self, case.purkinje)

    def _new_extracellular(self) -> Extracellular | None:
        everywhere = self.assembler
        if self.has_bath:
            everywhere = Assembler(self.executor, self.outside.points, self.outside_blocks)
        if not self.case.has_extracellular_space:
            if not self.case.mesh.shape:
                self.domain.warn_of_pieces(self.outside.space, self.outside.space.pieces(everywhere.pattern))
            return None

        space = self.outside.space
        piece_of_node = space.pieces(everywhere.pattern)
        self.domain.warn_of_pieces(space, piece_of_node)
        volume = space.reduce(everywhere.lumped(lambda _: 1.0)[0]) if self.has_bath else self._site_volumes
        grounding = Grounding(self.case, self.domain, self.outside, piece_of_node, volume)
        if not grounding.holds_voltages:
            return Extracellular(grounding, None)

        total = self.conduction.stiffness("sum", everywhere)
        intra = self.from_all_nodes(self.stiffness("intra"))
        return Extracellular(grounding, HeldVoltages(grounding, self.sites.space, total, intra))

    # For the schemes

    @property
    def extracellular(self) -> Extracellular:
        assert self._extracellular is not None, "this monodomain case has no extracellular space"
        return self._extracellular

    @cached_property
    def node_of_site(self) -> np.ndarray:
        """The index (sites,) of each site in `outside`."""
        return np.searchsorted(self.outside.nodes, self.sites.nodes)

    def from_all_nodes(self, matrix: sp.csr_array) -> sp.csr_array:
        """From (sites, sites) to (sites, nodes of `outside`)."""
        sites = self.sites.space.size
        return renumber(matrix, np.arange(sites), self.node_of_site, (sites, self.outside.space.size))

    @cached_property
    def mass(self) -> sp.csr_array:
        with self.watch("assembly"):
            return self.discretisation.mass(self.assembler, self.conduction.capacity, self._capacity)

    def unassembled_matrices(self) -> Matrices:
        """Monodomain's, for the tiles."""
        stiffness = partial(self.conduction.stiffness, "monodomain")
        return Matrices.unassembled(
            self.assembler, stiffness, self.discretisation, self.conduction.capacity, self._capacity
        )

    @cached_property
    def mass_operator(self) -> Csr:
        return Csr(self.sites.space, self.mass)

    @cached_property
    def lumped_mass(self) -> Array:
        return self.executor.array(self.sites.space.reduce(self.mass.sum(axis=1)))

    @cached_property
    def _moved(self) -> Array:
        return self.sites.space.zeros()

    def react(self, time: float, step: float) -> Array:
        """Advance the cells' states, and give v* (sites,): v moved by the ionic current and the stimulus."""
        with self.watch("membrane"):
            self.membrane.react(step, time, self._moved)
        return self._moved

    def react_and_weigh(self, time: float, step: float, factor: float, out: Array) -> None:
        """out (sites,) = factor M v*. A clamp's current is a load on its own nodes, and so has the lumped mass."""
        self.mass_operator.multiply(self.react(time, step), out, factor, False)
        if self.membrane.holding is not None:
            self.executor.kernels.multiply(self.lumped_mass, self.membrane.holding, self._moved)
            self.executor.kernels.axpby(factor, self._moved, 1.0, out)

    def stiffness(self, which: Conductivity) -> sp.csr_array:
        """Of the tissue without its bath: (sites, sites)."""
        return self.conduction.stiffness(which, self.assembler)

    def parabolic_solver(self, stiffness: sp.csr_array, step: float) -> KrylovSolver:
        """For M / step + stiffness, whose mass term keeps it well conditioned."""
        space = self.sites.space
        local = self.mass / step + stiffness
        local.data[np.abs(local.data) < _ROUND_OFF * local.diagonal()[entry_rows(local)]] = 0
        return self.solvers.jacobi(Csr(space, local), space.reduce(local.diagonal()))

    # For the simulation

    @property
    def ue(self) -> Array | None:
        return None if self.injection is None else self.injection.ue

    @cached_property
    def surface_to_volume(self) -> np.ndarray:
        (areas,) = self.assembler.lumped(self.conduction.surface_to_volume)
        return self.sites.space.reduce(areas) / self._site_volumes

    def survey(self, chosen: np.ndarray | None = None) -> Survey:
        return Survey(self, chosen)

    @cached_property
    def expected_speed_error(self) -> dict[str, float | None] | None:
        if self.case.model == "laplace" or not self.case.output.speed_error:
            return None
        with self.watch("plane fronts"):
            return expected_speed_error(self.survey(), self.case, bool(self.thickening))

    def site_volumes(self) -> np.ndarray:
        return self._site_volumes

    def grids(self) -> list[OutputGrid]:
        mesh = self.domain.mesh
        return [OutputGrid(_GRID, self.domain.node_count, mesh.ids, mesh.points, mesh.blocks, self.domain.merged_nodes)]

    def fields(self, names: Sequence[str]) -> dict[str, Field]:
        return {name: self.surface.field(self.membrane.v) if name == "v" else self._ue_field() for name in names}

    def _ue_field(self) -> Field:
        if self.recovery:
            self.recovery().solve()
        return Field(_GRID, self.outside.nodes, self.extracellular.ue, self.outside.space.owned)

    def potentials(self) -> tuple[Space, np.ndarray]:
        space = self.outside.space
        return space, np.zeros(space.size) if self.ue is None else self.executor.to_host(self.ue)

    def potentials_with(self, v: Array) -> np.ndarray:
        """u_e follows in the next step."""
        return self.potentials()[1].copy()

    def size_of_grid(self, name: str) -> int:
        return self.domain.node_count

    def source_stiffness(self) -> sp.csr_array:
        """Times v, it gives the currents that electrodes see."""
        return self.stiffness(self._of_sources)

    @property
    def _of_sources(self) -> Conductivity:
        return "intra" if self.case.output.source == "intracellular" else "monodomain"

    def leads(self, points: list[list[float]]) -> Leads:
        space = self.sites.space
        v = self.membrane.v
        if self._torso:
            with self.watch("torso"):
                sources = self.source_stiffness()
                fields = self._torso.lead_fields(self.executor)
                return LeadFields(space, len(points), (space.reduce(-(sources @ z)) for z in fields), v)
        if self.recovery and self.electrodes_in_mesh:
            return LeadFields(space, len(points), self.recovery().lead_weights(points), v)
        if self.electrodes_in_mesh:
            return AtNodes(self.executor, self.domain.electrode_weights(self.outside, points), self.ue)

        # phi = -1 / (4 pi sigma) times the integral of grad(1/r) . D grad(v); r is kept from vanishing at a node.
        scale = -4 * np.pi * self.case.tissue.sigma_bath
        nearest = self.domain.mean_edge / 2
        electrodes = np.reshape(points, (-1, 3))
        if len(points) > MOST_STORED:
            return PointSources(space, self.source_stiffness() / scale, v, self.sites.points, electrodes, nearest)

        def potentials(some: np.ndarray, sites: np.ndarray) -> np.ndarray:
            squares = sum((sites[:, axis, None] - some[:, axis]) ** 2 for axis in range(3))
            return 1 / (scale * np.sqrt(squares).clip(min=nearest))

        form = self.conduction.form(self._of_sources, self.sites.points)
        batches = np.array_split(electrodes, round_up_divide(len(points), _LEADS_AT_ONCE))
        weights = (row for some in batches for row in self.assembler.product(form, partial(potentials, some)).T)
        return LeadFields(space, len(points), map(space.reduce, weights), v)

    def values_of_leads(self, electrodes: int) -> int:
        if self._torso:
            return electrodes * self.sites.space.global_size
        if not self.electrodes_in_mesh:
            return min(electrodes, MOST_STORED) * self.sites.space.global_size
        return electrodes * (self.sites.space.global_size if self.recovery else 1)
