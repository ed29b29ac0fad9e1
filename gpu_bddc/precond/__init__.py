"""The preconditioners that the substructuring methods are compared with."""

from .blocks import BlockPreconditioner
from .multilevel import Amg, BlockJacobi, Schwarz

__all__ = ["Amg", "BlockJacobi", "BlockPreconditioner", "Schwarz"]
