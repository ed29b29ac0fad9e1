"""The Bidomain and monodomain models of cardiac tissue."""

from dataclasses import replace
from functools import cache, partial

from gpu_bddc.case.schema import Case
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.physics.scheme import Problem, scheme_of
from gpu_bddc.physics.stopwatch import Stopwatch

from .recovery import Recovery
from .schemes import SCHEMES
from .schemes.thickened import ThickenedSplit
from .tissue import Tissue

_BYTES_OF_THICKENING = 2000  # for each node, at the peak of the set-up
_BYTES_OF_COORDINATES = 4200  # likewise, in all, while the engine finds those of a heart


def build(case: Case, executor: Executor, comm: Communicator, watch: Stopwatch) -> Problem[Tissue]:
    if case.model == "monodomain":  # so that the cells are tried for the scheme that runs, and case.json names it
        case = case.model_copy(update={"time": case.time.model_copy(update={"scheme": scheme_of(case)})})
    name: str = case.time.scheme if case.model == "bidomain" else case.model
    if (case.model, case.time.scheme) == ("monodomain", "multirate"):
        name = "multirate monodomain"
    demands = SCHEMES[name].demands
    recovers_ue = case.model == "monodomain" and case.has_extracellular_space
    if recovers_ue:
        demands = replace(demands, fields=1, bytes_per_node=SCHEMES["multirate"].demands.bytes_per_node)
    is_multirate = case.time.scheme == "multirate"
    if case.tissue.front == "thickened":
        tasks = demands.cell_tasks if is_multirate else (*demands.cell_tasks, "delayed")
        demands = replace(demands, bytes_per_node=demands.bytes_per_node + _BYTES_OF_THICKENING, cell_tasks=tasks)
    if case.heart_surfaces:
        demands = replace(demands, bytes_per_node=max(demands.bytes_per_node, _BYTES_OF_COORDINATES))
    tissue = Tissue(case, executor, comm, watch, demands)

    if recovers_ue:  # lead fields need the solver only during the set-up
        make_recovery = partial(Recovery, tissue)
        tissue.recovery = cache(make_recovery) if case.output.solves_for_frames else make_recovery
    return Problem(tissue, ThickenedSplit if tissue.thickening and not is_multirate else SCHEMES[name])
