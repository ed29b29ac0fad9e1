"""A step's sweeps as two kernels each, on any executor. gpu_bddc.linalg.tiles says what they do."""

from collections.abc import Callable
from typing import Any

HaloSum = Callable[[], None] | None


def sweep_in_parts(
    kernels: Any, count: int, halo_sum: HaloSum, age: float, source_age: float, source_span: float
) -> None:
    for sweep in range(count):
        kernels.multiply(sweep, age)
        if halo_sum:
            halo_sum()
        kernels.relax(sweep, age, source_age, source_span)
