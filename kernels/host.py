"""What the executors on the host share. Their kernels have finished when they return, so nothing is ever waited for."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from . import krylov
from .layout import Array

_COLUMNS_AT_ONCE = 1 << 16  # rows are mixed in pieces, to need no second basis


class Mirror:
    def __init__(self, array: Array) -> None:
        self.array = array
        self.host = array

    def upload(self) -> None:
        """There is only one array."""

    download = upload


class Relay:
    def __init__(self, sent: Array, received: Array) -> None:
        self.outbox = sent
        self.inbox = received

    def send(self, start: Callable[[], object]) -> None:
        start()

    def receive(self, finish: Callable[[], object]) -> None:
        finish()


def _just_do(key: Hashable, work: Callable[..., None], *scalars: float) -> None:
    work(*scalars)


class HostKernels:
    xp = np
    on_host = True
    batch_entries = 600_000  # 5 MB, so that a batch's temporaries stay small
    size_classes = 6  # blocks of one batch then differ by under 13% in size
    start_solve = staticmethod(krylov.start_solve)
    cg_scalars = staticmethod(krylov.cg_scalars)
    solve_blocks = staticmethod(np.linalg.solve)
    mirror = Mirror

    def to_device(self, array: np.ndarray) -> Array:
        return np.array(array, order="C")

    def to_host(self, array: Array) -> np.ndarray:
        return np.array(array)

    def synchronize(self) -> None:
        """Nothing is under way."""

    def relay(self, sent: Array, received: Array, for_messages: bool) -> Relay:
        return Relay(sent, received)

    def graph_cache(self) -> Any:
        return _just_do

    def aside(self, action: Callable[[], object]) -> None:
        action()

    def device(self) -> None:
        """There is none."""

    def dense_product(self, matrix: Array, x: Array, y: Array) -> None:
        np.matmul(matrix, x, out=y)

    def mix_rows(self, weights: Array, basis: Array) -> None:
        for start in range(0, basis.shape[1], _COLUMNS_AT_ONCE):
            piece = basis[:, start : start + _COLUMNS_AT_ONCE]
            piece[: len(weights)] = weights @ piece
