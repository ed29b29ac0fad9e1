"""The plain scheme's step of v with a thickened front: (M / (F step) + A) v = M v* / (F step) - load."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.linalg import Cg, stop
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.linop import Csr, Function
from gpu_bddc.physics.stopwatch import Stopwatch

from ..multirate.tiling import Tiling
from .front import ROWS, ThickenedFront
from .thickening import Thickening


class ThickenedParabolic:
    """F changes only the diagonal, but in every step. So the guess is v's own line, and no projection. Collective."""

    def __init__(
        self,
        thickening: Thickening,
        membrane: Membrane,
        stiffness: sp.csr_array,
        criteria: stop.Criteria,
        watch: Stopwatch,
    ) -> None:
        self._membrane = membrane
        self._watch = watch
        space = membrane.space
        self._executor = executor = space.executor
        self._kernels = executor.kernels

        tiling = Tiling(membrane)
        self.front = ThickenedFront(thickening, membrane, tiling, executor.zeros(len(ROWS), tiling.slots.size))
        self._all_tiles = executor.indices(np.ones(tiling.tiles.size))
        self._step = 0.0

        self._stiffness = Csr(space, stiffness)
        self._diagonal = executor.array(space.reduce(stiffness.diagonal()))
        self._mass = executor.array(thickening.metric.mass)
        self._inertia, self._scales, self._before, self._moved, self._rhs, self._work = executor.zeros(6, space.size)
        matrix = Function(space, self._multiply, is_capturable=True)
        jacobi = Function(space, partial(self._kernels.multiply, self._scales), is_capturable=True)
        self.solver = Cg(matrix, jacobi, criteria, "previous")

    def _multiply(self, v: Array, out: Array) -> None:
        self._stiffness.apply(v, out)
        self._kernels.multiply(self._inertia, v, self._work)
        self._kernels.axpby(1.0, self._work, 1.0, out)

    def advance(self, time: float, step: float, load: Array | None = None) -> None:
        membrane = self._membrane
        if step != self._step:
            self._step = step
            self.front.rows["tile step"].fill(step)
            self.front.rows["time left"].fill(step)
        membrane.as_graph(("thickened", step), partial(self._set_system, step, load), time)
        self._executor.xp.reciprocal(self._scales, out=self._scales)
        self.solver.apply(self._rhs, membrane.v)

        for row, start in (("slope", self._before), ("diffusion rate", self._moved)):
            self._kernels.axpby(1 / step, membrane.v, -1 / step, start)
            self.front.to_slots(start, row)

    def _set_system(self, step: float, load: Array | None, time: float) -> None:
        kernels = self._kernels
        membrane = self._membrane
        front = self.front
        work = self._work
        front.to_slots(membrane.v, "base")
        front.prepare(0.0, self._all_tiles)

        front.to_sites("delay", work)
        membrane.write("delay", work)
        with self._watch("membrane"):
            membrane.react(step, time, self._moved, "delayed")
        front.to_sites("drift", work)
        kernels.axpby(step, work, 1.0, self._moved)
        if membrane.holding is not None:
            kernels.axpby(1.0, membrane.holding, 1.0, self._moved)

        front.to_sites("inertia", work)
        kernels.axpby(0.0, work, 1 / step, work)
        kernels.multiply(self._mass, work, self._inertia)
        kernels.multiply(self._inertia, self._moved, self._rhs)
        if load is not None:
            kernels.axpby(-1.0, load, 1.0, self._rhs)
        self._executor.copy(self._diagonal, self._scales)
        kernels.axpby(1.0, self._inertia, 1.0, self._scales)

        self._executor.copy(membrane.v, self._before)
        front.to_sites("slope", work)
        kernels.axpby(step, work, 1.0, membrane.v)
