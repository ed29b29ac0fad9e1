"""A kernel's launch, within the limits of an A100."""

import ctypes
import math
from contextlib import contextmanager
from typing import NamedTuple

from . import native
from .streams import ILLEGAL_ADDRESS, INVALID_CONFIGURATION, INVALID_VALUE, counts, refusal

_LARGEST_GRID = (2**31 - 1, 65535, 65535)
_LARGEST_BLOCK = (1024, 1024, 64)
_MOST_SHARED_BYTES = 48 << 10

_machine = native.machine()
_is_metering = ctypes.c_int.in_dll(_machine, "is_metering")
_bytes_moved = ctypes.c_uint64.in_dll(_machine, "bytes_moved")
_operations = ctypes.c_uint64.in_dll(_machine, "operations")
_ran = []


class Ran(NamedTuple):
    kernel: str
    blocks: int
    threads: int
    bytes: int  # in the distinct sectors of 32 that it read, and in those that it wrote
    operations: int  # instructions in float64


@contextmanager
def metered(is_on=True):
    """Gives a list, which gains each kernel as it runs."""
    global _ran
    _ran = []
    _is_metering.value = is_on
    try:
        yield _ran
    finally:
        _is_metering.value = False


class Launch:
    """It keeps the values that its parameters have now."""

    def __init__(self, function, grid, block, dynamic_bytes, parameters):
        fits = all(0 < size <= most for size, most in zip(grid + block, _LARGEST_GRID + _LARGEST_BLOCK))
        if not fits or math.prod(block) > function.most_threads:
            raise refusal(INVALID_CONFIGURATION, f"too many threads for {function.name}: {grid} blocks of {block}")
        self._shared_bytes = function.shared_bytes + dynamic_bytes
        if self._shared_bytes > _MOST_SHARED_BYTES:
            raise refusal(INVALID_VALUE, f"too much shared memory for {function.name}")

        self._function = function
        self._sizes = (ctypes.c_uint * 6)(*grid, *block)
        pointers = ctypes.c_void_p * len(function.parameter_sizes)
        given = zip(pointers.from_address(parameters), function.parameter_sizes)
        self._values = [ctypes.string_at(address, size) for address, size in given]
        self._parameters = (ctypes.c_char_p * len(self._values))(*self._values)

    def __call__(self):
        function = self._function
        _bytes_moved.value = _operations.value = 0
        arguments = self._parameters, self._sizes, self._shared_bytes, function.has_barriers
        if complaint := _machine.run_grid(function.address, *arguments):
            raise refusal(ILLEGAL_ADDRESS, f"{complaint.decode()} in {function.name}")
        counts["kernels"] += 1
        if _is_metering.value:
            sizes = math.prod(self._sizes[:3]), math.prod(self._sizes[3:])
            _ran.append(Ran(function.name, *sizes, _bytes_moved.value, _operations.value))
