"""What a simulation needs of a time scheme: a stepper, which moves its model from one tick to a later one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..ionic.cell_reader import CellReader
from ..linalg import Executor
from ..linalg.backend import Array
from ..linalg.crossings import Detector
from .model import Model


class Clamp:
    """v is held at these values (entries,), except where they are NaN."""

    def __init__(self, executor: Executor, v: np.ndarray) -> None:
        self.v = v
        self.held = np.flatnonzero(~np.isnan(v))
        self.indices = executor.indices(self.held)
        self.values = executor.array(v[self.held])
        self._kernels = executor.kernels

    def apply(self, v: Array) -> None:
        self._kernels.scatter(self.values, self.indices, v)


class Forcing(NamedTuple):
    """What the sources do to the model, from a tick on. All but the sites is the same on all ranks."""

    next_change: float  # a tick
    is_on: bool
    is_extracellular: bool  # whether any source that is on acts outside the cells
    has_new_extracellular: bool = False
    changed_sites: np.ndarray | None = None  # (n,), where the membrane's stimulus is new; None if no source has changed
    clamp: Clamp | None = None  # of the sites

    def joined(self, other: "Forcing") -> "Forcing":
        changed = [each.changed_sites for each in (self, other) if each.changed_sites is not None]
        return Forcing(
            min(self.next_change, other.next_change),
            self.is_on or other.is_on,
            self.is_extracellular or other.is_extracellular,
            self.has_new_extracellular or other.has_new_extracellular,
            np.concatenate(changed) if changed else None,
            other.clamp or self.clamp,
        )


class Limits(NamedTuple):
    """Three ticks that a stepper must not pass, or infinity."""

    pause: int  # where the caller wants v. A macro step may stay open there.
    event: float  # where a macro step must end
    until: float  # where the step of every site must end


SharpParts = Callable[[float, Array], None]
"""sample(time, out): this rank's part of what a stepper knows of the traces at any tick, so that the rest is smooth.

`out` has u_e at the probes, then v there, and then the electrodes. It starts as zeros.
"""


class Stepper(ABC):
    """Each call of `advance` takes a *macro step*, or pauses in one. At its end, v and u_e are those of `tick`.

    The cells' states and the detectors' rows may lag until `synchronise`. A checkpoint keeps `steps`, `cell_steps` and
    `allowed`, the most ticks in the next step. All methods are collective.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.tick_length = model.case.time.step
        self.tick = 0
        self.most_ticks = model.case.time.most_ticks  # in a macro step

    @property
    def time(self) -> float:
        return self.tick * self.tick_length

    def begin(
        self, tick: int, detectors: list[Detector], steps: int = 0, cell_steps: float = 0.0, allowed: int = 1
    ) -> None:
        """From the model as it is, with these counts. The stepper keeps the detectors up to date from now on."""
        self.tick = tick
        self.steps = steps
        self.allowed = allowed
        self._cell_steps = cell_steps
        self._detectors = detectors

    @property
    def cell_steps(self) -> float:
        """That the mean site has taken."""
        return self._cell_steps

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """As `Solvers.describe`."""

    @abstractmethod
    def advance(self, limits: Limits, forcing: Forcing, between: Callable[[int], None]) -> None:
        """Take a macro step, or go on with the open one. `between` gets each tick within it that needs a row."""

    @property
    def is_paused(self) -> bool:
        """Whether a macro step is open. v is that of `tick` all the same, but u_e is not."""
        return False

    def end_macro_step(self) -> None:
        """The open one, at this tick."""
        raise NotImplementedError

    @abstractmethod
    def restore(self, potentials: np.ndarray) -> None:
        """Go on from these `potentials` of the model, after its membrane has been written to."""

    @abstractmethod
    def synchronise(self) -> None:
        """Make the states and the detectors' rows those of this tick. The next steps may then be short."""

    @abstractmethod
    def collect_crossings(self) -> None:
        """Put what has been found so far into the detectors' rows, whose lists the caller then empties."""

    def all_steps_have_ended(self) -> bool:
        return True

    def rows_of_maps(self) -> Array:
        """The first detector's, up to this tick. Like a `cell_reader`, it changes nothing in the run."""
        return self._detectors[0].rows

    def cell_reader(self, sites: np.ndarray) -> CellReader:
        return CellReader(self.model.membrane, sites)

    def sharp_parts(self, nodes: list[int | None], sites: list[int | None]) -> SharpParts | None:
        """From the probes' indices in the model's `outside` and `sites`, on their owners. None if it knows nothing."""
        return None

    def has_fronts_to_come(self) -> bool:
        """Whether it will fire cells for a pulse that is over."""
        return False

    def purkinje(self) -> dict[str, np.ndarray]:
        """The system's arrays up to this tick, if there is one."""
        return self.model.purkinje.arrays(self.time) if self.model.purkinje else {}

    def fault(self) -> tuple[int, str] | None:
        """After a failure: the tick at which a cell first blew up, and which it was."""
        fault = self.model.membrane.fault()
        return (self.tick, fault) if fault else None

    def savings(self, ticks: int) -> dict[str, Any]:
        """For the summary of a run of so many ticks."""
        return {}


def skipped_work(stepper: Stepper, ticks: int) -> dict[str, Any]:
    """The `savings` of `multirate`: fractions of the work of a step at every tick. Monodomain has no solves."""
    model = stepper.model
    skipped = {"cell_steps": 1 - stepper.cell_steps / ticks}
    if model.ue is not None:
        skipped["main_solves"] = max(1 - model.solvers.log.solves / ticks, 0.0)
    mixed = sorted({cells.model.name for cells in model.membrane.populations if cells.is_mixed})
    return {"skipped": skipped, "accuracy_mV": model.membrane.accuracy, "mixed_precision": mixed}
