"""What a simulation needs of a model: a tissue that is discrete in space. scheme.py has what moves it in time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..case.schema import Case
from ..domain.domain import Domain
from ..domain.site_values import SiteValues
from ..domain.sites import Sites
from ..ionic.membrane import Membrane
from ..linalg import Communicator, Executor
from ..linalg.backend import Array
from ..linalg.space import Space
from ..mesh.mesh import Block
from .grounding import Grounding
from .leads import Leads
from .solvers import Solvers
from .stopwatch import Stopwatch

if TYPE_CHECKING:
    from .cells import Cells
    from .purkinje import PurkinjeSystem


@dataclass(frozen=True)
class Field:
    """Values (n,) at the points `numbers` (n,) of the grid of that name. `owned` (n,) marks each point on one rank."""

    grid: str
    numbers: np.ndarray
    values: Array  # on the host, or in the executor's memory
    owned: np.ndarray

    def on_host(self, executor: Executor) -> np.ndarray:
        return self.values if isinstance(self.values, np.ndarray) else executor.to_host(self.values)


@dataclass(frozen=True)
class OutputGrid:
    """This rank's part of a grid of `size` points. Its blocks name local points."""

    name: str
    size: int
    numbers: np.ndarray  # (local points,): in the whole grid
    points: np.ndarray  # (local points, 3)
    blocks: list[Block]
    merged_nodes: np.ndarray | None = None  # (n, 2): points of no element, each with the one whose values it shows


@dataclass(frozen=True)
class Surface(OutputGrid):
    """The part of a grid whose points are the membrane's sites."""

    owned: np.ndarray = field(kw_only=True)

    def field(self, values: Array) -> Field:
        return Field(self.name, self.numbers, values, self.owned)


class Injection(Protocol):
    """A way for currents and voltages into the extracellular space."""

    grounding: Grounding

    def inject(self, load: np.ndarray, voltages: np.ndarray) -> None:
        """From now on, apply the grounding's `load_vector`, and hold these voltages (its nodes,). Collective."""


class PlaneFront(NamedTuple):
    """In cm/ms: its speed on a mesh, which is 0 if it stops, and that of a resolved one."""

    speed: float
    resolved: float
    origin: str  # what it was measured on
    is_rough: bool  # whether that only comes near to the mesh


class Survey(Protocol):
    """Measures plane fronts at a typical place of a tissue. Collective."""

    @property
    def directions(self) -> int:
        """In how many the tissue extends there, of fibre, sheet and normal. 0 if its cells carry no front."""

    @property
    def has_sheets(self) -> bool: ...

    def across(self) -> int:
        """The one that stands for both directions across the fibres."""

    def measure(self, direction: int, sigma: tuple[np.ndarray, np.ndarray] | None = None) -> PlaneFront | None:
        """None if nothing conducts so. The cells have settled, as they have for the resolved speed.

        `sigma` is for `tune`: other conductivities (3,), inside and outside, with cells that start as a run's do.
        """


@runtime_checkable
class HasFronts(Protocol):
    def survey(self, chosen: np.ndarray | None = None) -> Survey:
        """Of all elements, or of some by a mask (elements,)."""


class Homogenised(NamedTuple):
    """The Bidomain tissue that some cells amount to. The conductivities are along x, y and z, as far as those go."""

    sigma_i: list[float | None]  # None where one cell spans the mesh
    sigma_e: list[float]
    surface_to_volume: float
    capacitance: float


class Cut(NamedTuple):
    """This rank's triangles of a plane through the cells. Its two `axes`, such as "xy", give the coordinates."""

    axes: str
    corners: np.ndarray  # (triangles, 3, 2)
    tags: np.ndarray  # (triangles,)
    is_cell: np.ndarray  # (triangles,)
    ends: np.ndarray  # (triangles, 3, 2): each corner lies between these points of the volume,
    fractions: np.ndarray  # (triangles, 3): and so far from the first to the second
    sites: np.ndarray  # (triangles, 3): the nearest point of its cell's membrane, or -1


@runtime_checkable
class HasCells(Protocol):
    """Methods are collective."""

    def homogenised(self) -> Homogenised: ...

    def cut(self, volume: OutputGrid) -> Cut: ...


class Body(Protocol):
    """A model apart from its cells and its solvers. Its constructor and all its methods are collective."""

    case: Case
    executor: Executor
    comm: Communicator
    watch: Stopwatch

    domain: Domain
    sites: Sites  # of the membrane
    capacitance: np.ndarray  # (sites,): a stimulus current over this is in A/F
    surface: Surface
    outside: Sites  # where u_e is known after each step

    @property
    def bytes_per_node(self) -> float:
        """An estimate for the peak of a run."""

    @property
    def injection(self) -> Injection | None:
        """None if the model takes no extracellular stimuli."""

    @property
    def surface_to_volume(self) -> np.ndarray:
        """(sites,): a current through the membrane times this is a stimulus current."""

    def site_volumes(self) -> np.ndarray:
        """(sites,): what a stimulus current is integrated with."""

    def grids(self) -> list[OutputGrid]: ...

    def size_of_grid(self, name: str) -> int: ...


class Model(Body, Protocol):
    solvers: Solvers
    front_width: float | None  # in cm, if the model can tell
    cells: "Cells"
    membrane: Membrane
    purkinje: "PurkinjeSystem | None"
    grid_of_field: dict[str, str]  # for each of its potentials
    electrodes_in_mesh: bool  # or anywhere, by the lead integral

    @property
    def expected_speed_error(self) -> dict[str, float | None] | None:
        """Of a plane front, `along` and `across` the fibres. It is measured, and logged, when it is first asked for."""

    @property
    def ue(self) -> Array | None:
        """On `outside`, with zero mean unless grounded. None if the model has no u_e."""

    def fields(self, names: Sequence[str]) -> dict[str, Field]:
        """These potentials, in the executor's memory. They may be the model's own vectors."""

    def leads(self, points: list[list[float]]) -> Leads: ...

    def values_of_leads(self, electrodes: int) -> int:
        """The numbers that the `leads` of so many points hold, on all ranks together."""

    def potentials(self) -> tuple[Space, np.ndarray]:
        """What a checkpoint needs beside the membrane, on a space whose ids do not depend on the partition."""

    def potentials_after(self, potentials: np.ndarray, jump: Array) -> np.ndarray:
        """What such `potentials` become when the membrane's v jumps by this (sites,)."""


def site_values(model: Body) -> SiteValues:
    return SiteValues(model.sites, model.domain, are_nodes=model.case.model != "emi")


def anatomy_fields(model: Body) -> dict[str, Field]:
    """On the host. Empty unless the domain is a heart with coordinates."""
    domain = model.domain
    if domain.anatomy is None:
        return {}
    places = np.searchsorted(domain.mesh.ids, model.sites.nodes)
    return {name: model.surface.field(values[places]) for name, values in domain.anatomy.fields().items()}
