"""The Bidomain and monodomain models of cardiac tissue."""

from dataclasses import replace
from functools import cache, partial

from gpu_bddc.case.schema import Case
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.physics.scheme import Problem, scheme_of
from gpu_bddc.physics.stopwatch import Stopwatch

from .recovery import Recovery
from .schemes import SCHEMES
from .tissue import Tissue


def build(case: Case, executor: Executor, comm: Communicator, watch: Stopwatch) -> Problem[Tissue]:
    if case.model == "monodomain":  # so that the cells are tried for the scheme that runs, and case.json names it
        case = case.model_copy(update={"time": case.time.model_copy(update={"scheme": scheme_of(case)})})
    name: str = case.time.scheme if case.model == "bidomain" else case.model
    if (case.model, case.time.scheme) == ("monodomain", "multirate"):
        name = "multirate monodomain"
    scheme_type = SCHEMES[name]
    if case.model != "monodomain" or not case.has_extracellular_space:
        return Problem(Tissue(case, executor, comm, watch, scheme_type.demands), scheme_type)

    demands = replace(scheme_type.demands, fields=1, bytes_per_node=SCHEMES["multirate"].demands.bytes_per_node)
    tissue = Tissue(case, executor, comm, watch, demands)

    # Lead fields need the solver only during the set-up.
    make_recovery = partial(Recovery, tissue)
    tissue.recovery = cache(make_recovery) if case.output.solves_for_frames else make_recovery
    return Problem(tissue, scheme_type)
