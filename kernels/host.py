"""Memory of the executors that run on the host."""

import numpy as np

from .layout import Array


class HostMemory:
    xp = np
    on_host = True

    def to_device(self, array: np.ndarray) -> Array:
        return np.array(array, order="C")

    def to_host(self, array: Array) -> np.ndarray:
        return np.array(array)

    def mpi_buffer(self, array: Array) -> Array:
        return array

    def before_send(self, array: Array, buffer: Array) -> None:
        """MPI reads the array itself, and host kernels have finished when they return."""

    def after_receive(self, buffer: Array, array: Array) -> None:
        """MPI has written the array itself."""

    def synchronize(self) -> None:
        """Host kernels have finished when they return."""
