"""What can be added to a simulation: sources, which drive it, and observers, which watch it. All is collective."""

from math import inf
from typing import Protocol

from ..physics.stepper import Forcing


class Source(Protocol):
    def begin(self, tick: int) -> None:
        """At the start, and after a reset. Gives the model what acted on it just before this tick."""

    def prepare(self, tick: int) -> None:
        """The simulation is about to run up to this tick."""

    def apply(self, tick: int) -> Forcing:
        """Give the model what acts on it in the step from this tick."""

    def was_on(self, tick: int) -> bool: ...


class Observer:
    """It is called after every macro step, and may ask for one to end at a certain tick.

    One that `synchronises` finds the cells' states at that tick too. Under `multirate` this shortens the next steps.
    """

    synchronises = False

    def next_due(self, tick: int) -> float:
        """The first tick after this one at which a macro step must end."""
        return inf

    def observe(self, tick: int, is_due: bool) -> None:
        raise NotImplementedError
