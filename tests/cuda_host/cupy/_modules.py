"""RawModule on the host. Each launch runs under both orders of threads, on copies of its arrays between guard zones."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ._arrays import counts, ndarray

_HEADER = Path(__file__).with_name("device.h")
_GUARD = 4096


class KernelFault(RuntimeError):
    pass


def _build(code, options):
    folder = Path(os.environ.get("GPU_BDDC_CACHE") or tempfile.gettempdir()) / f"cuda-host-{os.getuid()}"
    library = folder / f"{hashlib.sha256((_HEADER.read_text() + code).encode()).hexdigest()}.so"
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        expanded = subprocess.check_output(["g++", "-E", "-P", "-xc++", "-"], input=code, text=True)
        exports = "".join(f"\nEXPORT_KERNEL({name})" for name in re.findall(r"__global__ void (\w+)", expanded))
        flags = [*options, "-O1", "-U_FORTIFY_SOURCE", "-fcf-protection=none", "-shared", "-fPIC", "-Wl,-Bsymbolic"]
        partial = library.with_suffix(f".{os.getpid()}")
        subprocess.run(
            ["g++", *flags, "-include", _HEADER, "-o", partial, "-xc++", "-"],
            input=code + exports,
            text=True,
            check=True,
        )
        partial.replace(library)
    return ctypes.CDLL(str(library))


class RawModule:
    def __init__(self, *, code=None, options=()):
        self._library = _build(code, options)

    def get_function(self, name):
        return RawKernel(self._library, name)


class RawKernel:
    def __init__(self, library, name):
        text = ctypes.create_string_buffer(200)
        getattr(library, f"signature_{name}")(text)
        self._parameters = [(p[0], np.dtype(p[1:])) for p in re.findall("...", text.value.decode())]
        self._name, self._launch = name, getattr(library, f"launch_{name}")
        self._launch.restype = ctypes.c_char_p

    def __call__(self, grid, block, args):
        counts["launches"] += 1
        sizes = (*grid, 1)[:2] + tuple(block)
        if (
            len(grid) > 2
            or len(block) != 1
            or not all(1 <= n <= most for n, most in zip(sizes, (2**31 - 1, 65535, 1024)))
        ):
            raise KernelFault(f"{self._name}: invalid launch of {grid} blocks of {block} threads")
        values = [self._checked(value, *parameter) for value, parameter in zip(args, self._parameters, strict=True)]
        forwards, backwards = (self._run(sizes, values, order) for order in (False, True))
        for number, result in forwards.items():
            if result.tobytes() != backwards[number].tobytes():
                raise KernelFault(f"{self._name}: argument {number} depends on the order of the threads")
            values[number][...] = result.view(values[number].dtype).reshape(values[number].shape)

    def _checked(self, value, role, dtype):
        if role == "v":
            if not isinstance(value, int | float | np.generic) or np.asarray(value).dtype != dtype:
                raise TypeError(f"{self._name} takes a scalar of {dtype}, not {value!r}")
            return np.array(value)
        if not isinstance(value, ndarray):
            raise TypeError(f"{self._name} takes a device array, not {type(value)}")
        if value.dtype != dtype or not value._data.flags.c_contiguous:
            raise TypeError(f"{self._name} takes a contiguous array of {dtype}")
        return value._data

    def _run(self, sizes, values, backwards):
        slots, buffers, written = np.zeros(len(values), np.uint64), {}, {}
        for number, (value, (role, _)) in enumerate(zip(values, self._parameters)):
            if role == "v":
                slots[number : number + 1].view(np.uint8)[: value.nbytes] = value.reshape(1).view(np.uint8)
                continue
            key = value.ctypes.data, value.nbytes
            if key not in buffers:  # the guard reads as NaN
                buffers[key] = np.full(value.nbytes + 2 * _GUARD, 0xFF, np.uint8)
                buffers[key][_GUARD:-_GUARD] = value.reshape(-1).view(np.uint8)
            slots[number] = buffers[key].ctypes.data + _GUARD
            if role == "w":
                written[number] = buffers[key]
        pointers = slots.ctypes.data + 8 * np.arange(len(values), dtype=np.uint64)
        if fault := self._launch(ctypes.c_void_p(pointers.ctypes.data), (ctypes.c_uint * 3)(*sizes), backwards):
            raise KernelFault(f"{self._name}: {fault.decode()}")
        if any(min(buffer[:_GUARD].min(), buffer[-_GUARD:].min()) != 0xFF for buffer in written.values()):
            raise KernelFault(f"{self._name} wrote out of bounds")
        return {number: buffer[_GUARD:-_GUARD] for number, buffer in written.items()}
