"""The substructuring engine. It sees unassembled matrices, maps and labels, and nothing of where they come from."""

from .bddc import Bddc
from .fetidp import FetiDp
from .matrix import SubdomainMatrix
from .primal import Adaptive, Averages
from .scaling import Deluxe, Rho, Stiffness

__all__ = ["Adaptive", "Averages", "Bddc", "Deluxe", "FetiDp", "Rho", "Stiffness", "SubdomainMatrix"]
