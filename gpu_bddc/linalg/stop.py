"""Stopping criteria. A solver stops at the first one that is met."""

from collections.abc import Sequence
from dataclasses import dataclass

from .backend import Array


@dataclass(frozen=True)
class RelativeResidual:
    """Converged when |b - A x| <= tolerance |b|."""

    tolerance: float


@dataclass(frozen=True)
class AbsoluteResidual:
    """Converged when |b - A x| <= tolerance."""

    tolerance: float


@dataclass(frozen=True, eq=False)
class RelativeTo:
    """Converged when |b - A x| <= tolerance |yardstick|, for a vector like b. A solver takes one such criterion."""

    tolerance: float
    yardstick: Array


@dataclass(frozen=True)
class Iterations:
    """Give up after this many iterations."""

    limit: int


ShareOf = RelativeTo  # its released name

Criterion = RelativeResidual | AbsoluteResidual | RelativeTo | Iterations
Criteria = Sequence[Criterion]
