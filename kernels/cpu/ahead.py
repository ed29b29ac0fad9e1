"""On a first run, spare cores compile the kernels that it will need later. They pass them on through the cache.

numba compiles one kernel at a time in a process, so the helpers are processes. Whoever first makes a file with a
kernel's name compiles it: the run from the top of the list, and the helpers from the bottom.
"""

import importlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numba

_MOST_HELPERS = 3  # each takes a second to start, and the run's own first kernel outlasts the share of any more
_POLL_SECONDS = 0.02

# The arguments after a kernel's range, by NumPy's codes. Each colon is an axis.
_STORAGE = {"f8": "f8", "i2": "f4", "f4": "f4"}  # and the arithmetic of each
SIGNATURES = {
    "elements._element_matrices": ["f8:: f8:: f8:: f8:: f8::: f8: f8::: f8::"],
    "elements.assemble": ["f8::: i4:: i4: i4: i4: i4: f8:"],
    "vectors.scatter": ["f8: i4: f8:"],
    "vectors.dot": ["f8:: f8: u1:"],
    "inverse._invert": ["f8::: f8:: f8::: f8: f8:: f8: i8: i8: i8:"],
    "packing.pack": [f"f8::: f8:: f8:: i8:: i8: b1 {stored}:" for stored in _STORAGE],
    "packing.interleave": [f"{stored}: i8::: i8: i8: {stored}:" for stored in _STORAGE],
    "vectors.gather": ["f8: i4: f8:"],
    "sparse._product": ["u4: i8: u4: f8: f8: f8: f8 b1"],
    "vectors.axpby": ["f8 f8: f8 f8:"],
    "vectors.multiply": ["f8: f8: f8:"],
    "vectors.cg_dots": ["f8: f8: f8: f8: u1:"],
    "vectors.cg_update": ["f8 f8 f8: f8: f8: f8: f8: f8:"],
    "vectors.combine": ["f8:: f8: f8:"],
    "vectors.dots": ["f8:: f8: u1:"],
    "vectors.add_up": [f"{real}:: f8 b1 f8:" for real in ("f8", "f4")],
    "blocks._product": [f"{stored}: i8:: u4: f4: b1 b1 {r}:: {r}: {r}: f8 b1" for stored, r in _STORAGE.items()],
}


def kernel_named(name: str) -> numba.core.dispatcher.Dispatcher:
    module, function = name.split(".")
    return getattr(importlib.import_module(f".{module}", __package__), function)


def argument_types(signature: str) -> tuple[numba.types.Type, ...]:
    def parsed(code: str) -> numba.types.Type:
        scalar = getattr(numba.types, code.rstrip(":"))
        return numba.types.Array(scalar, code.count(":"), "C") if ":" in code else scalar

    return tuple(map(parsed, ["i8", "i8", *signature.split()]))


def _claim(folder: Path, name: str) -> bool:
    try:
        (folder / name).touch(exist_ok=False)
    except OSError:  # it is taken, or the run has ended
        return False
    return True


class Helpers:
    """They start when a kernel of the list is first found missing."""

    def __init__(self, spare_cores: int) -> None:
        self._count = min(spare_cores, _MOST_HELPERS)
        self._folder: tempfile.TemporaryDirectory | None = None
        self._processes: list[subprocess.Popen] = []
        self._own: set[str] = set()

    def wait_for(self, name: str) -> None:
        """If a helper has taken this kernel, until it is done with it."""
        if name not in SIGNATURES or name in self._own:
            return
        try:
            self._folder = self._folder or tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
            folder = Path(self._folder.name)
            if _claim(folder, name):
                self._own.add(name)
            self._start(folder)
        except OSError:  # then the run compiles alone
            return

        is_awaited = name not in self._own
        while is_awaited and not (folder / f"{name}.done").exists() and self._all_well():
            time.sleep(_POLL_SECONDS)

    def _start(self, folder: Path) -> None:
        while len(self._processes) < self._count:
            command = [sys.executable, "-P", "-m", __name__, str(folder)]
            silence = subprocess.DEVNULL
            self._processes.append(subprocess.Popen(command, stdin=silence, stdout=silence, stderr=silence))

    def _all_well(self) -> bool:
        """Some helper is at work, and none has failed."""
        codes = [process.poll() for process in self._processes]
        return None in codes and not any(codes)


def _help(folder: Path) -> None:
    for name in reversed(SIGNATURES):
        if _claim(folder, name):
            for signature in SIGNATURES[name]:
                kernel_named(name).compile(argument_types(signature))
            _claim(folder, f"{name}.done")


if __name__ == "__main__":
    _help(Path(sys.argv[1]))
