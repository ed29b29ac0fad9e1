"""Currents and voltages on the extracellular space of the EMI model.

An unknown whose potential g is given keeps only its diagonal in K, so the interface is the same with and without it.
The right-hand side gains step I_e - K g on the free unknowns, and diag(K) g on the others.
"""

from collections.abc import Callable

import numpy as np

from gpu_bddc.linalg.indexing import selection

from .interface import InterfacePotentials
from .layout import Layout
from .matrices import Matrices


class Electrodes:
    """An Injection. Collective."""

    def __init__(self, layout: Layout, step: float, interface: Callable[[], InterfacePotentials]) -> None:
        self.grounding = layout.grounding
        self._layout = layout
        self._step = step
        self._interface = interface

        if self.grounding.holds_voltages:
            to_rows = selection(layout.rows.unknowns, layout.space.size)
            matrix = to_rows.T @ Matrices(layout, step).blocks() @ to_rows
            self._held_columns = matrix[:, np.flatnonzero(~layout.is_free)]
            self._diagonal = layout.space.reduce(matrix.diagonal())

    def inject(self, load: np.ndarray, voltages: np.ndarray) -> None:
        layout = self._layout
        given = layout.on_unknowns(voltages)
        b = self._step * layout.on_unknowns(load) * layout.is_free
        if self.grounding.holds_voltages:
            outflow = layout.space.reduce(self._held_columns @ given[~layout.is_free])
            b = np.where(layout.is_free, b - outflow, self._diagonal * given)
        self._interface().set_load(b, given)
