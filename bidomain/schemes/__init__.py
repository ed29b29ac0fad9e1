"""The time schemes of tissue, one to a file.

M is the mass matrix of chi C_m, A_i and A_e are the stiffness matrices, I_e is the injected current, and v* is v moved
by the membrane alone.
"""

from typing import Protocol

from gpu_bddc.physics.scheme import SchemeType

from ..demands import Demands
from ..tissue import Tissue
from .imex import Imex
from .implicit import Decoupled, Monolithic
from .laplace import Laplace
from .monodomain import Monodomain
from .multirate import MultirateBidomain, MultirateMonodomain
from .reaction_eikonal import ReactionEikonal
from .split import Split


class TissueSchemeType(SchemeType[Tissue], Protocol):
    demands: Demands


SCHEMES: dict[str, TissueSchemeType] = {
    "monodomain": Monodomain,
    "laplace": Laplace,
    "split": Split,
    "imex": Imex,
    "newton": Decoupled,
    "monolithic": Monolithic,
    "multirate": MultirateBidomain,
    "multirate monodomain": MultirateMonodomain,
    "reaction-eikonal": ReactionEikonal,
}
