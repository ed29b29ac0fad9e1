"""A clamp for schemes whose matrices must stay as they are.

If v were only put back after each step, the held nodes would sag in every step, and on a fine mesh by most of the way.
So what a step misses is added to a holding current, as in an amplifier with integral feedback. The miss then tends to
zero, and a steady state is exactly that of the Dirichlet condition.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from .model import Model
from .stepper import Clamp


class Amplifier:
    """It sets the membrane's `holding`, which the scheme adds as a load with the lumped mass."""

    def __init__(self, model: Model) -> None:
        self._executor = model.executor
        self._membrane = model.membrane
        self._clamp: Clamp | None = None
        if model.case.has_clamp:
            self._membrane.holding = model.membrane.space.zeros()

        # A load moves v by up to 3^d times as much with the consistent mass as with the lumped one.
        consistency = model.case.time.discretisation.consistency
        dimension = model.domain.dimension - (model.case.model == "emi")
        self._gain = 1 - consistency + consistency / 3**dimension

    @contextmanager
    def holding(self, clamp: Clamp | None) -> Iterator[None]:
        """Around one step."""
        kernels = self._executor.kernels
        membrane = self._membrane
        if clamp is not self._clamp:
            self._change_to(clamp)
        if clamp:
            clamp.apply(membrane.v)
        yield
        if clamp:
            kernels.gather(membrane.v, clamp.indices, self._miss)
            kernels.axpby(1.0, clamp.values, -1.0, self._miss)
            kernels.axpby(self._gain, self._miss, 1.0, self._current)
            kernels.scatter(self._current, clamp.indices, membrane.holding)
            clamp.apply(membrane.v)

    def _change_to(self, clamp: Clamp | None) -> None:
        """The nodes that stay held keep their current."""
        kernels = self._executor.kernels
        holding = self._membrane.holding
        assert holding is not None
        self._clamp = clamp
        if clamp:
            self._current, self._miss = self._executor.zeros(2, len(clamp.held))
            kernels.gather(holding, clamp.indices, self._current)
        holding.fill(0.0)
        if clamp:
            kernels.scatter(self._current, clamp.indices, holding)

    def forget(self) -> None:
        if self._clamp:
            self._change_to(None)
