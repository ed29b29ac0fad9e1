"""How a case gets its model and its scheme."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from ..case.schema import Case
from ..errors import InputError
from ..linalg import Communicator, Executor
from ..substructure import SubdomainMatrix
from .family import Family
from .model import Model
from .registry import builder_of
from .stepper import Stepper
from .stopwatch import Stopwatch
from .whole_steps import Scheme, WholeSteps

T = TypeVar("T")
M = TypeVar("M", bound=Model)
M_contra = TypeVar("M_contra", bound=Model, contravariant=True)

_PLAIN_SCHEMES = {"monodomain": "split", "emi": "imex"}


class SchemeType(Protocol[M_contra]):
    """The class of a scheme. One that is no stepper itself gets `WholeSteps`."""

    def __call__(self, model: M_contra, /) -> Scheme | Stepper:
        """The whole set-up for the case's step."""

    def main_matrix(self, model: M_contra, step: float, /) -> SubdomainMatrix:
        """The system that takes most of a step's time, which `solve` studies on its own."""


@dataclass(frozen=True)
class Problem(Generic[M]):
    """A model with the scheme that its case chose, before the costly set-up."""

    model: M
    scheme_type: SchemeType[M]

    def main_matrix(self) -> SubdomainMatrix:
        return self.scheme_type.main_matrix(self.model, self.model.case.time.step)

    def set_up_scheme(self) -> Scheme | Stepper:
        with self.model.watch("solver set-up"):
            return self.scheme_type(self.model)

    def set_up_stepper(self) -> Stepper:
        scheme = self.set_up_scheme()
        return scheme if isinstance(scheme, Stepper) else WholeSteps(self.model, scheme)


def scheme_of(case: Case) -> str | None:
    """The name of the one that runs. Besides multirate, monodomain and EMI have one each, and the others none."""
    if case.model == "bidomain" or (case.time.is_multirate and case.model != "eikonal"):
        return case.time.scheme
    return _PLAIN_SCHEMES.get(case.model)


def build_problem(case: Case, executor: Executor, comm: Communicator, family: Family | None = None) -> Problem[Model]:
    """A model's package registers a `build` function, which also takes a Stopwatch, in gpu_bddc.models."""
    if case.model == "eikonal":
        raise InputError("model 'eikonal' has no time steps and no linear system: use run, check or gpu_bddc.Eikonal")
    if case.protocol:
        raise InputError("a [protocol] is many simulations, and so is for run, sweep and check alone")
    name = "bidomain" if case.model == "laplace" else case.model  # whose elliptic equation it solves
    return builder_of(name)(case, executor, comm, Stopwatch(), family or Family())


class PerStep(dict[float, T]):
    """What depends on the size of the step, such as a solver. It is made for each size when that first comes."""

    def __init__(self, watch: Stopwatch, make: Callable[[float], T]) -> None:
        self._watch = watch
        self._make = make

    def __missing__(self, step: float) -> T:
        with self._watch("solver set-up"):
            self[step] = self._make(step)
        return self[step]
