"""The currents from the Purkinje system into the muscle."""

from ..physics.purkinje import PurkinjeSystem
from ..physics.stepper import Forcing
from .stimulus_row import StimulusRow


class JunctionCurrents:
    """A Source. To the stepper they are no stimulus: they change only where all steps begin anyway."""

    def __init__(self, system: PurkinjeSystem, row: StimulusRow) -> None:
        self._system = system
        self._row = row

    def begin(self, tick: int) -> None:
        self._row.set_junctions(self._system.rates)

    def prepare(self, tick: int) -> None:
        """Nothing is planned."""

    def apply(self, tick: int) -> Forcing:
        if tick >= self._system.tick:
            with self._row.model.watch("Purkinje system"):
                self._system.exchange(tick)
                self.begin(tick)
        return Forcing(self._system.tick, is_on=False, is_extracellular=False)

    def was_on(self, tick: int) -> bool:
        return False
