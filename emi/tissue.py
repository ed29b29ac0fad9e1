"""Cells in their extracellular space, discrete in space: the membrane's sites, the potentials and the outputs."""

from collections.abc import Sequence
from functools import cached_property, partial
from math import prod

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case, Material, Region
from gpu_bddc.domain.materials import Materials
from gpu_bddc.errors import InputError
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.direct import DENSE_LIMIT
from gpu_bddc.linalg.indexing import selection
from gpu_bddc.linalg.krylov import KrylovSolver
from gpu_bddc.linalg.space import Space
from gpu_bddc.memory import return_free_memory
from gpu_bddc.physics.cells import Cells
from gpu_bddc.physics.family import Family
from gpu_bddc.physics.leads import AtNodes, Leads
from gpu_bddc.physics.model import Cut, Field, Homogenised, OutputGrid, Surface
from gpu_bddc.physics.purkinje import PurkinjeSystem
from gpu_bddc.physics.solvers import Solvers
from gpu_bddc.physics.stopwatch import Stopwatch
from gpu_bddc.substructure import SubdomainMatrix
from gpu_bddc.substructure.decomposition import coarse_entries

from .cut import cut_through
from .electrodes import Electrodes
from .faces import EXTRACELLULAR
from .geometry import load_domain
from .homogenisation import homogenise
from .interface import InterfacePotentials
from .layout import Layout
from .matrices import Matrices, jumps_of
from .membranes import Membranes
from .multirate.trials import LongStepTrials

# What repays `multirate` its second preconditioner, in ticks:
_SHORTEST_LONG_STEP = 12
_SHORTEST_RUN = 300

# At the peak of a run:
_BYTES_PER_UNKNOWN = 1400
_BYTES_PER_COARSE_ENTRY = {2: 38, 3: 65}  # by dimension
_BYTES_WITH_SMALL_SPACE = 1450  # for an unknown, in all


class CellTissue:
    """A Model. A site is a pair of a cell and a node on its membrane, and has the id of that intracellular unknown."""

    front_width: float | None = None
    expected_speed_error = None
    electrodes_in_mesh = True
    grid_of_field = {"v": "membrane", "ui": "volume", "ue": "volume"}

    def __init__(self, case: Case, executor: Executor, comm: Communicator, watch: Stopwatch, family: Family) -> None:
        self.case = case
        self.purkinje: PurkinjeSystem | None = None
        self.executor = executor
        self.comm = comm
        self.watch = watch
        self.solvers = Solvers(case.solver, executor)

        with watch("mesh"):
            self.domain, self.has_small_space = load_domain(case, executor, comm)
            materials = Materials(case, self.domain, _region_of_fibroblasts(case))
            _require_plain_conductors(materials)

        with watch("assembly"):
            self.layout = Layout(case, executor, self.domain, materials)
            self.membranes = membranes = Membranes(self.layout, case.discs)
            self.sites = membranes.sites
            space = self.sites.space
            self.surface = Surface(
                "membrane", space.global_size, space.positions, self.sites.points, membranes.blocks, owned=space.owned
            )

        kinds, material = materials.at_sites(self.sites)
        self.capacitance = np.array([kind.capacitance for kind in kinds])[material]
        self.surface_to_volume = np.broadcast_to(1.0, space.size)
        with watch("cell models"):
            factors = membranes.sodium_factors()
            kinds_in = partial(materials.kinds_in, of_sites=True)
            self.cells = Cells(self, kinds_in, material, LongStepTrials(), sodium_factors=factors, others=family.cases)
            self.membrane = self.cells.membrane
        self.outside = self.sites
        self.ue = space.zeros()
        self.injection = None
        if case.has_electrodes:
            self.injection = Electrodes(self.layout, case.time.step, lambda: self.interface)

    def site_volumes(self) -> np.ndarray:
        raise InputError("in the EMI model a transmembrane stimulus is given for each area of membrane")

    @cached_property
    def bytes_per_node(self) -> float:
        """The paper's coarse problem may outweigh all else, so it is counted. Collective."""
        unknowns = self.layout.space.global_size
        if self.has_small_space:
            return _BYTES_WITH_SMALL_SPACE * unknowns / self.domain.node_count
        entries = coarse_entries(self.matrix(self.case.time.step))
        coarse_bytes = _BYTES_PER_COARSE_ENTRY[self.domain.dimension] * entries
        return (_BYTES_PER_UNKNOWN * unknowns + coarse_bytes) / self.domain.node_count

    def matrix(self, step: float, other_weights: Sequence[float] = ()) -> SubdomainMatrix:
        with self.watch("assembly"):
            return Matrices(self.layout, step).for_the_engine(self.has_small_space, other_weights)

    def solver(self, step: float) -> KrylovSolver:
        """For a run, which needs only the interface."""
        is_multirate = self.case.time.scheme == "multirate"  # which has guesses of its own
        weights = [self.weight_of_long_steps] * (is_multirate and self.weight_of_long_steps < 1)
        matrix = self.matrix(step, weights)
        matrix.needs_windows = is_multirate and self.has_small_space
        matrix.is_disposable = True
        if self.has_small_space:  # whose matrix has been assembled
            del self.layout.rows
        return_free_memory()
        return self.solvers.generate(matrix, "zero" if is_multirate else None)

    @property
    def weight_of_long_steps(self) -> float:
        """On C_m, in the matrix of `multirate`'s second preconditioner. It is 1 where a second would not pay."""
        table = self.case.time.with_accuracy(self.membrane.accuracy)
        pays = table.most_ticks >= _SHORTEST_LONG_STEP and table.end >= _SHORTEST_RUN * table.step
        return 1 / table.most_ticks if pays else 1.0

    @cached_property
    def interface(self) -> InterfacePotentials:
        """At rest. The engine finds the interface, so the first use costs its set-up for the case's step."""
        with self.watch("assembly"):
            jumps = [jumps_of(self.layout, lumped) for lumped in [False, True][: 1 + self.case.has_clamp]]
            self.diffusivity = self.layout.diffusivity()
        solver = self.solver(self.case.time.step)
        interface = InterfacePotentials(self.layout, solver, jumps, self.membrane.v, self.ue, bool(self.injection))
        interface.restore(self._lifted(self.executor.to_host(self.membrane.v)))
        return interface

    def _lifted(self, v: np.ndarray) -> np.ndarray:
        """(unknowns,): u_e = 0, u_i = v. Inside, a cell has the mean of its v, or without a membrane that of all."""
        layout = self.layout
        space = self.sites.space

        cell_of_site = space.ids[space.owned] % layout.label_count
        totals = np.bincount(cell_of_site, v[space.owned], layout.label_count)
        counts = np.bincount(cell_of_site, minlength=layout.label_count)
        totals, counts = self.comm.sum_array(np.array([totals, counts], float))
        means = np.where(counts > 0, totals / counts.clip(min=1), totals.sum() / counts.sum())
        means[EXTRACELLULAR] = 0

        # A rank may hold a site's unknown as a trace across a junction, without holding the site.
        excess = np.zeros(layout.space.size)
        excess[layout.index_of(space.ids[space.owned])] = v[space.owned] - means[cell_of_site]
        return means[layout.label_of_unknown] + layout.space.reduce(excess)

    def homogenised(self) -> Homogenised:
        return homogenise(self.layout, self.solvers, self.domain, self.has_small_space)

    def cut(self, volume: OutputGrid) -> Cut:
        return cut_through(self.layout, self.domain, volume, self.sites)

    def potentials(self) -> tuple[Space, np.ndarray]:
        return self.layout.space, self.interface.expanded()

    def potentials_after(self, potentials: np.ndarray, jump: Array) -> np.ndarray:
        """The jump is in u_i alone."""
        return potentials + self._lifted(self.executor.to_host(jump))

    def leads(self, points: list[list[float]]) -> Leads:
        """An electrode reads u_e at the nearest node."""
        on_unknowns = self._at_nearest_nodes(points)
        offset = self.interface.readings_of_load(on_unknowns)
        return AtNodes(self.executor, self._on_interface(on_unknowns), self.interface.u, offset)

    @property
    def electrode_functionals(self) -> sp.csr_array:
        """(electrodes, interface): this rank's part of what those of the traces read. Collective."""
        return self._on_interface(self._at_nearest_nodes(list(self.case.output.electrodes_of_steps.values())))

    def _at_nearest_nodes(self, points: list[list[float]]) -> sp.csr_array:
        layout = self.layout
        outside = np.flatnonzero(layout.label_of_unknown == EXTRACELLULAR)
        on_nodes = self.domain.electrode_weights(layout.grounding.nodes, points)
        return sp.csr_array(on_nodes @ selection(outside, layout.space.size))

    def _on_interface(self, functionals: sp.csr_array) -> sp.csr_array:
        """Both are on the owners of their unknowns."""
        interface = self.interface
        rows = [sp.csr_array((0, interface.space.size))]
        for number in range(functionals.shape[0]):
            on_all_ranks = self.layout.space.reduce(functionals[[number]].toarray()[0])
            rows.append(sp.csr_array(interface.condensed(on_all_ranks[None]) * interface.space.owned))
        return sp.vstack(rows, "csr")

    def values_of_leads(self, electrodes: int) -> int:
        """Each reads the boundary of one subdomain at most."""
        return electrodes * DENSE_LIMIT

    def size_of_grid(self, name: str) -> int:
        return self.layout.space.global_size if name == "volume" else self.surface.size

    def grids(self) -> list[OutputGrid]:
        layout = self.layout
        space = layout.space
        points = layout.points_of(np.arange(space.size))
        return [OutputGrid("volume", space.global_size, space.positions, points, layout.elements()), self.surface]

    def fields(self, names: Sequence[str]) -> dict[str, Field]:
        fields = {"v": self.surface.field(self.membrane.v)}
        if set(names) - {"v"}:
            space, u = self.potentials()
            is_outside = self.layout.label_of_unknown == EXTRACELLULAR
            for name, part in (("ui", ~is_outside), ("ue", is_outside)):
                fields[name] = Field("volume", space.positions[part], self.executor.array(u[part]), space.owned[part])
        return {name: fields[name] for name in names}


def _require_plain_conductors(materials: Materials) -> None:
    intra = materials.values("sigma_i")
    extra = materials.values("sigma_e")
    anisotropic = np.ptp([intra, extra], axis=2).any()
    if anisotropic or not intra.all() or materials.values("bath").any():
        raise InputError("in the EMI model sigma_i and sigma_e are single numbers above 0, and there is no bath")


def _region_of_fibroblasts(case: Case) -> dict[str, Region]:
    if not case.fibroblasts:
        return {}
    myocytes = prod(case.mesh.cells or [])
    keys = {key: getattr(case.fibroblasts, key) for key in Material.model_fields} | {"gap_resistance": None}
    tags = list(range(myocytes + 1, 2 * myocytes + 1))
    return {"fibroblasts": Region.model_construct(**keys, tags=tags, inherit_cell=False, may_be_empty=True)}
