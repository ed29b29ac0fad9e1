"""A clamp in the tiles: a Dirichlet condition. A held slot has a level line, which the sweeps leave alone."""

import numpy as np

from gpu_bddc.linalg import Executor
from gpu_bddc.linalg.tiles import SLOT_ROWS, Tiles
from gpu_bddc.physics.stepper import Clamp

_IMMOVABLE = 1e30  # per ms. The sweeps divide a slot's residual by its stiffness.


class HeldSlots:
    """From when it is made until `let_go`. The clamp is that of the slots."""

    def __init__(self, executor: Executor, tiles: Tiles, clamp: Clamp) -> None:
        self._kernels = executor.kernels
        self._tiles = tiles
        self._rows = dict(zip(SLOT_ROWS, tiles.slots))
        self._clamp = clamp
        self._slope, self._excess, self._row, self._zeros = executor.zeros(4, len(clamp.held))

        self._stiff = executor.to_host(tiles.sweeps.stiff).copy()
        self._executor = executor
        tiles.sweeps.stiff[:] = executor.array(np.where(np.isnan(clamp.v), self._stiff, _IMMOVABLE), np.float32)

    def level(self, age: float) -> None:
        """A diffusion rate cancels the slopes that the cells have just set. W and Q stay as they are at this age."""
        kernels = self._kernels
        clamp = self._clamp
        rows = self._rows
        kernels.gather(rows["slope"], clamp.indices, self._slope)
        kernels.gather(rows["base"], clamp.indices, self._excess)
        kernels.axpby(-1.0, clamp.values, 1.0, self._excess)
        for row, factor, change in (
            (rows["area"], age, self._excess),
            (rows["area"], age**2 / 2, self._slope),
            (rows["diffusion rate"], -1.0, self._slope),
            (self._tiles.charge, age, self._slope),
        ):
            kernels.gather(row, clamp.indices, self._row)
            kernels.axpby(factor, change, 1.0, self._row)
            kernels.scatter(self._row, clamp.indices, row)
        clamp.apply(rows["base"])
        kernels.scatter(self._zeros, clamp.indices, rows["slope"])

    def let_go(self) -> None:
        """Just after a rebase, when the held slots' defect is all in `owed`. It is the charge that the clamp gave."""
        self._kernels.scatter(self._zeros, self._clamp.indices, self._tiles.owed)
        self._tiles.sweeps.stiff[:] = self._executor.array(self._stiff, np.float32)
