"""What the time loop needs of a model. Models register a `build` function in the entry-point group gpu_bddc.models."""

import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import entry_points

import numpy as np

from ..case.schema import Case
from ..errors import InputError
from ..ionic.membrane import Membrane
from ..linalg import Communicator, Executor
from ..linalg.backend import Array
from ..linalg.krylov import KrylovSolver
from ..linalg.space import Space
from ..mesh.mesh import Block
from ..substructure import SubdomainMatrix
from .domain import Domain
from .selection import Sites
from .solvers import Solvers


@dataclass(frozen=True)
class OutputGrid:
    """This rank's part of a grid of `size` points. Its blocks name local points, whose numbers are `numbers`."""

    size: int
    numbers: np.ndarray
    points: np.ndarray
    blocks: list[Block]


@dataclass(frozen=True)
class Field:
    """Values at some points of a grid."""

    grid: str
    numbers: np.ndarray
    values: np.ndarray


class Stopwatch:
    """Seconds by activity. An inner activity is not counted in the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._inner = 0.0

    @contextmanager
    def __call__(self, activity: str) -> Iterator[None]:
        start, before = time.perf_counter(), self._inner
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            self.seconds[activity] += elapsed - (self._inner - before)
            self._inner = before + elapsed


class Model(ABC):
    """Constructors and all methods are collective."""

    domain: Domain
    solvers: Solvers
    sites: Sites  # of the membrane
    membrane: Membrane
    capacitance: np.ndarray  # at each site: a stimulus current over this is in A/F
    surface: tuple[str, OutputGrid]  # the grid that holds the maps, and the part of it whose points are the sites
    outside: Sites  # where u_e is known after each step
    ue: Array | None  # with zero mean unless grounded
    front_width: float | None = None
    electrodes_in_mesh = True  # or anywhere, by the lead integral
    newton_iterations = 0

    def __init__(self, case: Case, executor: Executor, comm: Communicator, watch: Stopwatch) -> None:
        self.case, self.executor, self.comm, self.watch = case, executor, comm, watch

    @abstractmethod
    def main_matrix(self, step: float) -> SubdomainMatrix: ...

    def main_solver(self, matrix: SubdomainMatrix) -> KrylovSolver:
        return self.solvers.generate(matrix)

    @abstractmethod
    def prepare(self, step: float) -> KrylovSolver:
        """Set up for steps of this size, once; return the solver of the main system."""

    @abstractmethod
    def advance(self, time: float, step: float) -> None: ...

    @abstractmethod
    def grids(self) -> dict[str, OutputGrid]: ...

    @abstractmethod
    def fields(self) -> dict[str, Field]: ...

    @abstractmethod
    def lead_field(self, points: list[list[float]]) -> tuple[Space, np.ndarray, Array]:
        """A space, rows of weights and a vector, such that their products are always the potentials at the points."""

    @abstractmethod
    def potentials(self) -> tuple[Space, np.ndarray]:
        """What a checkpoint needs beside the membrane, on a space whose ids do not depend on the partition."""

    @abstractmethod
    def restore(self, potentials: np.ndarray) -> None:
        """Called once the membrane has been restored."""

    def extracellular_load(self, density: np.ndarray, balance: bool, when: str) -> np.ndarray:
        """The load vector of a current density on `outside`; refuses one that cannot flow."""
        raise NotImplementedError

    def inject(self, load: np.ndarray) -> None:
        """Apply an `extracellular_load` from now on."""
        raise NotImplementedError


def build_model(case: Case, executor: Executor, comm: Communicator, watch: Stopwatch) -> Model:
    for entry in entry_points(group="gpu_bddc.models", name=case.model):
        return entry.load()(case, executor, comm, watch)
    raise InputError(f"the model {case.model!r} is not registered: install gpu-bddc with pip")
