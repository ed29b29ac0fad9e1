"""The Bidomain, monodomain and eikonal models of cardiac tissue."""

from dataclasses import replace
from functools import cache, partial

from gpu_bddc.case.schema import Case
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.physics.family import Family
from gpu_bddc.physics.scheme import Problem, scheme_of
from gpu_bddc.physics.stopwatch import Stopwatch

from .demands import Demands
from .eikonal.model import EikonalTissue
from .recovery import Recovery
from .schemes import SCHEMES
from .schemes.reaction_eikonal import ReactionEikonal
from .schemes.thickened import ThickenedSplit
from .tissue import Tissue

_BYTES_OF_THICKENING = 2000  # for each node, at the peak of the set-up
_BYTES_OF_COORDINATES = 4200  # likewise, in all, while the engine finds those of a heart


def build(case: Case, executor: Executor, comm: Communicator, watch: Stopwatch, family: Family) -> Problem[Tissue]:
    if case.model == "monodomain":  # so that the cells are tried for the scheme that runs, and case.json names it
        case = case.model_copy(update={"time": case.time.model_copy(update={"scheme": scheme_of(case)})})
    name: str = case.time.scheme if case.model == "bidomain" else case.model
    if (case.model, case.time.scheme) == ("monodomain", "multirate"):
        name = "multirate monodomain"
    if case.has_eikonal_fronts:  # which no mesh slows down
        name = case.time.scheme
        case = case.model_copy(update={"tissue": case.tissue.model_copy(update={"front": "plain"})})
    demands = SCHEMES[name].demands
    recovers_ue = case.model == "monodomain" and case.has_extracellular_space
    if recovers_ue:
        demands = replace(demands, fields=1, bytes_per_node=SCHEMES["multirate"].demands.bytes_per_node)
    is_multirate = case.time.is_multirate
    if case.tissue.front == "thickened":
        tasks = demands.cell_tasks if is_multirate else (*demands.cell_tasks, "delayed")
        demands = replace(demands, bytes_per_node=demands.bytes_per_node + _BYTES_OF_THICKENING, cell_tasks=tasks)
    tissue = Tissue(case, executor, comm, watch, _with_coordinates(demands, case), family)

    if recovers_ue:  # lead fields need the solver only during the set-up
        make_recovery = partial(Recovery, tissue)
        tissue.recovery = cache(make_recovery) if case.output.solves_for_frames else make_recovery
    return Problem(tissue, ThickenedSplit if tissue.thickening and not is_multirate else SCHEMES[name])


def build_eikonal(
    case: Case, executor: Executor, comm: Communicator, watch: Stopwatch, family: Family
) -> EikonalTissue:
    return EikonalTissue(case, executor, comm, watch, _with_coordinates(ReactionEikonal.demands, case), family)


def _with_coordinates(demands: Demands, case: Case) -> Demands:
    return replace(
        demands, bytes_per_node=max(demands.bytes_per_node, _BYTES_OF_COORDINATES * bool(case.heart_surfaces))
    )
