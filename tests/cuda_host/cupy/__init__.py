"""Stands in for CuPy where there is no GPU. It offers only what the product uses; a test checks that against CuPy."""

from types import SimpleNamespace

from . import _arrays
from ._arrays import array, ascontiguousarray, asnumpy, empty, ndarray, zeros
from ._modules import RawKernel, RawModule

__all__ = [
    "RawKernel",
    "RawModule",
    "array",
    "ascontiguousarray",
    "asnumpy",
    "cuda",
    "empty",
    "linalg",
    "ndarray",
    "zeros",
]

_current = [0]


class Device:
    def __init__(self, device=None):
        self.id = device

    def use(self):
        _current[0] = self.id

    def synchronize(self):
        _arrays.counts["waits"] += 1


linalg = SimpleNamespace(inv=_arrays.inv, solve=_arrays.solve)
cuda = SimpleNamespace(
    Device=Device,
    memory=SimpleNamespace(OutOfMemoryError=_arrays.OutOfMemoryError),
    runtime=SimpleNamespace(
        getDeviceCount=lambda: 2,
        getDevice=lambda: _current[0],
        getDeviceProperties=lambda device: {"name": b"host harness"},
    ),
)
