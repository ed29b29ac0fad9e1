"""Ginkgo-style linear algebra on any executor and any number of ranks."""

from . import stop
from .cg import Cg
from .comm import Communicator, world
from .executor import CpuExecutor, CudaExecutor, Executor, ReferenceExecutor
from .ginkgo import Ginkgo
from .gmres import Gmres
from .linop import Factory, LinOp
from .log import ConvergenceLogger

__all__ = [
    "Cg",
    "Communicator",
    "ConvergenceLogger",
    "CpuExecutor",
    "CudaExecutor",
    "Executor",
    "Factory",
    "Ginkgo",
    "Gmres",
    "LinOp",
    "ReferenceExecutor",
    "stop",
    "world",
]
