"""Arrays as strict as CuPy's: host and device memory never mix unasked. Every transfer to the host is counted."""

import operator
from collections import Counter

import numpy as np

counts = Counter()
downloads = []  # the number of values in each copy to the host
memory = {"limit": float("inf")}


class OutOfMemoryError(MemoryError):
    pass


def _host(value):
    if isinstance(value, tuple):
        return tuple(map(_host, value))
    if isinstance(value, np.ndarray | list):
        raise TypeError(f"Unsupported type {type(value)}")
    return value._data if isinstance(value, ndarray) else value


def _lifted(function):
    return lambda *arguments, **options: ndarray(function(*_host(arguments), **options))


class ndarray:
    __array_ufunc__ = None

    def __init__(self, data):
        self._data = np.asarray(data)
        if self._data.nbytes > memory["limit"]:
            raise OutOfMemoryError(f"Out of memory allocating {self._data.nbytes:,} bytes")

    shape, dtype, nbytes, size = (
        property(operator.attrgetter(f"_data.{n}")) for n in ("shape", "dtype", "nbytes", "size")
    )
    T = property(_lifted(np.transpose))
    __getitem__, __neg__, __abs__ = map(_lifted, (operator.getitem, operator.neg, abs))
    __add__, __sub__, __mul__ = map(_lifted, (operator.add, operator.sub, operator.mul))
    __truediv__, __matmul__ = map(_lifted, (operator.truediv, operator.matmul))

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __dlpack_device__(self):
        """This is how mpi4py reaches the memory, as a GPU-aware MPI would."""
        return self._data.__dlpack_device__()

    def __dlpack__(self, **options):
        return self._data.__dlpack__(**options)

    def __bool__(self):
        raise TypeError("the product must not wait for the device unseen")

    def __len__(self):
        return len(self._data)

    def __setitem__(self, where, value):
        counts["launches"] += 1
        self._data[_host(where)] = _host(value)

    def reshape(self, *shape):
        return ndarray(self._data.reshape(*shape))

    def swapaxes(self, axis1, axis2):
        return ndarray(self._data.swapaxes(axis1, axis2))

    def clip(self, min=None, max=None):
        return ndarray(self._data.clip(min, max))

    def max(self, axis=None):
        return ndarray(self._data.max(axis))

    def fill(self, value):
        self[...] = value

    def get(self, *, out=None):
        counts["waits"] += 1
        downloads.append(self.size)
        if out is None:
            return self._data.copy()
        np.copyto(out, self._data.reshape(out.shape), "no")
        return out

    def set(self, arr):
        np.copyto(self._data, arr.reshape(self.shape), "no")


def array(obj):
    if not isinstance(obj, np.ndarray):
        raise TypeError("only host arrays are uploaded")
    return ndarray(obj.copy("K"))


def asnumpy(a):
    return a.get()


def zeros(shape, dtype=float):
    return ndarray(np.zeros(shape, dtype))


def empty(shape, dtype=float):
    made = zeros(shape, dtype)
    made._data.view(np.uint8).fill(0xFF)
    return made


def ascontiguousarray(a):
    return _lifted(np.ascontiguousarray)(a)


def inv(a):
    return ndarray(np.asfortranarray(np.linalg.inv(_host(a))))  # CuPy promises no memory order


def solve(a, b):
    return _lifted(np.linalg.solve)(a, b)
