"""The cell-by-cell (EMI) model: extracellular space, membranes and intracellular spaces."""

from gpu_bddc.case.schema import Case
from gpu_bddc.linalg import Communicator, Executor
from gpu_bddc.physics.family import Family
from gpu_bddc.physics.scheme import Problem
from gpu_bddc.physics.stopwatch import Stopwatch

from .multirate.stepper import Multirate
from .scheme import Imex
from .tissue import CellTissue


def build(case: Case, executor: Executor, comm: Communicator, watch: Stopwatch, family: Family) -> Problem[CellTissue]:
    scheme_type = Multirate if case.time.scheme == "multirate" else Imex
    return Problem(CellTissue(case, executor, comm, watch, family), scheme_type)
