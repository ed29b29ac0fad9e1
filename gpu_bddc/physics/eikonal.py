"""What a study needs of the eikonal model, which has no time steps. All methods are collective."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..case.schema import Case
from .model import Body


class Sources(NamedTuple):
    """That take the place of a case's stimuli: either points (n, 3) or the mesh's nodes (n,), with their times (n,)."""

    points: np.ndarray | None
    nodes: np.ndarray | None
    times: np.ndarray


class Beat(NamedTuple):
    """Its times count from its first pulse, at `start`. They are infinite where no front comes."""

    start: float
    times: np.ndarray  # (sites,)
    tree_times: np.ndarray  # (nodes of the Purkinje system,)
    last: float  # the latest of all ranks' finite `times`, or 0
    is_factored: bool

    @property
    def activation(self) -> np.ndarray:
        """With NaN for never."""
        return np.where(self.times < np.inf, self.start + self.times, np.nan)


class Rhythm(Protocol):
    """All beats of a case. There is at least one, which may activate nothing."""

    @property
    def beats(self) -> Sequence[Beat]: ...

    @property
    def end(self) -> float:
        """`time.end`, or else the time by which all tissue is at rest again."""

    @property
    def apd(self) -> np.ndarray:
        """(sites,), at the level `output.repolarisation`."""

    def v(self, times: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """(times, sites). This one is not collective, once `apd` has been read."""

    def electrodes(self, times: np.ndarray) -> np.ndarray:
        """Their potentials (electrodes, times), on all ranks."""

    def purkinje(self) -> dict[str, np.ndarray]:
        """As `Simulation.purkinje`."""

    def warn(self) -> None:
        """Of pulses that started nothing, and of tissue that was refractory."""


class EikonalModel(Body, Protocol):
    def rhythm(self, case: Case, sources: Sources | None = None) -> Rhythm:
        """For its own case, or one with other speeds, durations, delays and pulses."""
