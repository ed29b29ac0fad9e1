"""A piece of tissue, discrete in space: its vectors, the operators that schemes are built from, and its outputs."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case
from gpu_bddc.case.schema import Tissue as Kind
from gpu_bddc.fem.assembly import Assembler
from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import entry_rows, renumber
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.linop import Csr
from gpu_bddc.linalg.space import Space
from gpu_bddc.physics.cells import Cells
from gpu_bddc.physics.family import Family
from gpu_bddc.physics.grounding import Grounding
from gpu_bddc.physics.leads import MOST_STORED, AtNodes, LeadFields, Leads, PointSources
from gpu_bddc.physics.model import Field
from gpu_bddc.physics.purkinje import PurkinjeSystem
from gpu_bddc.physics.solvers import Solvers
from gpu_bddc.physics.stopwatch import Stopwatch

from .demands import Demands
from .eikonal.cells import LoneCells
from .eikonal.fronts import Fronts
from .extracellular import Extracellular, HeldVoltages
from .geometry import material_of_sites, nested_grids
from .multirate.matrices import Matrices
from .multirate.trials import TileTrials
from .muscle import GRID, Muscle
from .plane_fronts.expected import expected_speed_error
from .plane_fronts.survey import Survey
from .thickening.metric import Medium, Metric
from .thickening.set_up import thicken

_ROUND_OFF = 1e-13  # of the diagonal: a smaller entry is a zero, and need not be streamed in every iteration


class Recovering(Protocol):
    """What finds the u_e of a monodomain run: see recovery.py."""

    def solve(self) -> None: ...

    def lead_weights(self, points: list[list[float]]) -> Iterator[np.ndarray]: ...


class Tissue(Muscle):
    """A Model. layout.py has its matrices on the subdomains, for the engine."""

    def __init__(
        self, case: Case, executor: Executor, comm: Communicator, watch: Stopwatch, demands: Demands, family: Family
    ) -> None:
        super().__init__(case, executor, comm, watch, demands, family)
        case, materials = self.case, self.materials
        has_ue = case.model != "monodomain" or case.output.solves_for_frames
        self.grid_of_field = dict.fromkeys(["v"] * (case.model != "laplace") + ["ue"] * has_ue, GRID)
        self.electrodes_in_mesh = case.output.ecg in ("lead-fields", "solve") or (
            case.output.ecg == "auto" and self.has_bath and case.model == "bidomain" and not case.torso
        )
        nested = partial(nested_grids, self.domain)
        self.solvers = Solvers(case.solver, executor, nested=nested, diagonal_only=case.model == "monodomain")
        self.recovery: Callable[[], Recovering] | None = None

        with watch("assembly"):
            self._extracellular = self._new_extracellular()
            self.injection = None if case.model == "monodomain" else self._extracellular

        sigma = partial(self.conduction.sigma, "monodomain")
        medium = Medium(self.sites.space, self.assembler, sigma, self.conduction.capacity)
        with watch("thickened front"):
            metric = Metric(medium) if case.tissue.front == "thickened" else None

        with watch("cell models"):
            material_of_site = material_of_sites(case, self.domain, self.sites, materials)
            trials = TileTrials(comm.max(metric.crossing.max(initial=0)) if metric else None)
            self.cells = Cells(self, self._kinds_in, material_of_site, trials, demands.cell_tasks, others=family.cases)
            self.membrane: Membrane = self.cells.membrane

        with watch("thickened front"):
            self.thickening = thicken(case, metric, self.membrane, material_of_site) if metric else None
        if self.thickening:
            self.case = case.model_copy(update={"time": case.time.model_copy(update={"mass": "lumped"})})
        self.discretisation = self.case.time.discretisation
        self.purkinje: PurkinjeSystem | None = None
        self.fronts: Fronts | None = None
        if case.has_eikonal_fronts:
            self.lone_cells = LoneCells(self.membrane, material_of_site, len(materials.kinds))
            self.fronts = Fronts(self, lambda: self.lone_cells.foot_times)
        elif case.purkinje:
            with watch("Purkinje set-up"):
                self.purkinje = PurkinjeSystem(self, case.purkinje)

    def _kinds_in(self, case: Case) -> list[Kind]:
        """In a Laplace case a bath has sites too, and nothing reads their cells."""
        kinds = self.materials.kinds_in(case)
        return [kind.model_copy(update={"bath": False}) for kind in kinds] if case.model == "laplace" else kinds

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

    def parabolic_solver(self, stiffness: sp.csr_array, step: float) -> KrylovSolver:
        """For M / step + stiffness, whose mass term keeps it well conditioned."""
        space = self.sites.space
        local = self.mass / step + stiffness
        local.data[np.abs(local.data) < _ROUND_OFF * local.diagonal()[entry_rows(local)]] = 0
        return self.solvers.jacobi(Csr(space, local), space.reduce(local.diagonal()))

    # For the simulation

    @property
    def ue(self) -> Array | None:
        return None if self.injection is None else self.extracellular.ue

    def survey(self, chosen: np.ndarray | None = None) -> Survey:
        return Survey(self, chosen)

    @cached_property
    def expected_speed_error(self) -> dict[str, float | None] | None:
        if self.case.model == "laplace" or self.fronts or not self.case.output.speed_error:
            return None
        with self.watch("plane fronts"):
            return expected_speed_error(self.survey(), self.case, bool(self.thickening))

    def fields(self, names: Sequence[str]) -> dict[str, Field]:
        return {name: self.surface.field(self.membrane.v) if name == "v" else self._ue_field() for name in names}

    def _ue_field(self) -> Field:
        if self.recovery:
            self.recovery().solve()
        return Field(GRID, self.outside.nodes, self.extracellular.ue, self.outside.space.owned)

    def potentials(self) -> tuple[Space, np.ndarray]:
        space = self.outside.space
        return space, np.zeros(space.size) if self.ue is None else self.executor.to_host(self.ue)

    def potentials_after(self, potentials: np.ndarray, jump: Array) -> np.ndarray:
        """u_e follows in the next step."""
        return potentials.copy()

    def leads(self, points: list[list[float]]) -> Leads:
        space = self.sites.space
        v = self.membrane.v
        if self.recovery and self.electrodes_in_mesh:
            return LeadFields(space, len(points), self.recovery().lead_weights(points), v)
        if self.electrodes_in_mesh:
            return AtNodes(self.executor, self.domain.electrode_weights(self.outside, points), self.ue)
        if len(points) > MOST_STORED and not self._torso:
            scale, nearest = self._scale_and_nearest
            electrodes = np.reshape(points, (-1, 3))
            return PointSources(space, self.source_stiffness() / scale, v, self.sites.points, electrodes, nearest)
        return LeadFields(space, len(points), self.lead_weights(points), v)

    def values_of_leads(self, electrodes: int) -> int:
        if self._torso:
            return electrodes * self.sites.space.global_size
        if not self.electrodes_in_mesh:
            return min(electrodes, MOST_STORED) * self.sites.space.global_size
        return electrodes * (self.sites.space.global_size if self.recovery else 1)
