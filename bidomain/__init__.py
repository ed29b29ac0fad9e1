"""The Bidomain and monodomain models of cardiac tissue."""

from gpu_bddc.case.schema import Case
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.physics.scheme import Problem
from gpu_bddc.physics.stopwatch import Stopwatch

from .schemes import SCHEMES
from .tissue import Tissue


def build(case: Case, executor: Executor, comm: Communicator, watch: Stopwatch) -> Problem[Tissue]:
    name: str = case.time.scheme
    if case.model == "monodomain":
        name = "multirate monodomain" if name == "multirate" else "monodomain"
    scheme_type = SCHEMES[name]
    return Problem(Tissue(case, executor, comm, watch, scheme_type.demands), scheme_type)
