"""The Bidomain and monodomain models of cardiac tissue."""

from gpu_bddc.case.schema import Case
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.physics.model import Model, Stopwatch

from .implicit import Implicit
from .semi_implicit import Imex, Monodomain, Split


def build(case: Case, executor: Executor, comm: Communicator, watch: Stopwatch) -> Model:
    schemes: dict[str, type[Model]] = {"split": Split, "imex": Imex, "newton": Implicit, "monolithic": Implicit}
    return (Monodomain if case.model == "monodomain" else schemes[case.time.scheme])(case, executor, comm, watch)
