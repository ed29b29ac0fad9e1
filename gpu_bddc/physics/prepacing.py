"""The states from which a material's cells start: those of one paced cell, at one phase or at each node's own."""

import logging
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from ..case.schema import Prepacing
from ..case.table import FromArray
from ..domain.site_values import SiteValues
from ..errors import InputError, NumericalError
from ..ionic.model import CellModel
from ..ionic.pacing import PacedCell, Pacing, States, paced_together
from ..linalg import CpuExecutor

log = logging.getLogger("gpu_bddc")


@dataclass(frozen=True)
class Phases:
    """Site k of all ranks starts with the entry sample_of_node[k] of each of the `samples`."""

    samples: dict[str, np.ndarray]
    sample_of_node: np.ndarray


def _pacing_of(table: Prepacing) -> Pacing:
    return Pacing(table.beats, table.period, table.duration, table.amplitude, table.step)


class Pacer:
    """Single cells are fastest on the CPU. What a model's file has happen at a later time is for the tissue alone."""

    def __init__(self) -> None:
        self._batches: dict[tuple, dict[str, tuple[dict[str, float], States]]] = {}
        self._cells: dict[tuple, PacedCell | NumericalError] = {}

    def expect(self, model: CellModel, parameters: dict[str, float], initial: States, table: Prepacing) -> tuple:
        """This cell will be paced together with all like it that are expected. Gives its key."""
        batch, own = (model, _pacing_of(table), frozenset(parameters)), repr((parameters, initial))
        if (batch, own) not in self._cells:
            self._batches.setdefault(batch, {})[own] = parameters, initial
        return batch, own

    def _cell(self, model: CellModel, parameters: dict[str, float], initial: States, table: Prepacing) -> PacedCell:
        key = batch, _ = self.expect(model, parameters, initial, table)
        if key not in self._cells:
            waiting, executor, held, pacing = self._batches.pop(batch), CpuExecutor(), model.at_time_zero(), batch[1]
            of_cells, starts = zip(*waiting.values())
            of_all = paced_together(executor, held, of_cells, starts, pacing)
            for (own, start), beats in zip(waiting.items(), of_all):
                try:
                    self._cells[batch, own] = PacedCell(executor, held, *start, pacing, beats)
                except NumericalError as error:
                    self._cells[batch, own] = error
        if isinstance(cell := self._cells[key], NumericalError):
            raise cell
        return cell

    def states(self, model: CellModel, parameters: dict[str, float], initial: States, table: Prepacing) -> States:
        return self._cell(model, parameters, initial, table).paced

    def prepaced(
        self, model: CellModel, parameters: dict[str, float], initial: States, table: Prepacing, values_of: SiteValues
    ) -> tuple[States, Phases | None]:
        cell, pacing = self._cell(model, parameters, initial, table), _pacing_of(table)
        if loss := cell.loss_of_capture():
            log.warning("in prepace, %s", loss)
        if table.activation is not None and not table.beats:
            log.warning("prepace.activation has no effect, since prepace.beats is 0")
        if table.activation is None or not table.beats:
            return cell.paced, None

        # A node that is activated at t is due for its next beat in t, and so is that far from the end of the last.
        due_in = _activation_times(table.activation, values_of).clip(min=0) % table.period
        spacing = pacing.steps_of_a_sample
        steps = pacing.steps_of_a_beat - spacing * np.rint(due_in / table.step / spacing).astype(np.int64)
        distinct, sample_of_node = np.unique(steps.clip(min=0), return_inverse=True)
        return cell.paced, Phases(cell.during_last_beat(distinct), sample_of_node.astype(np.int32))


def _activation_times(source: float | list[float] | Path | FromArray, values_of: SiteValues) -> np.ndarray:
    """(nodes,), and negative for never."""
    if isinstance(source, Path) and source.suffix.lower() == ".h5":
        try:
            with h5py.File(source, locking=False) as file:
                source = np.nan_to_num(file["activation"][()], nan=-1.0)
        except (OSError, KeyError) as error:
            raise InputError(f"{source}, for prepace.activation, is not the maps.h5 of a run") from error
    return np.broadcast_to(values_of.read(source, "prepace.activation"), values_of.count)
