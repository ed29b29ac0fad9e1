"""How much memory there is, so that what cannot fit is refused before it is tried."""

import contextlib
import resource
import sys
from pathlib import Path

import psutil

from .errors import InputError

_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """The machine's memory, or the job's share of it."""
    limits = [psutil.virtual_memory().total]
    for name in _GROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def require_memory(needed: float, what: str, remedy: str = "use a coarser mesh or more nodes") -> None:
    if needed > (limit := memory_limit()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB, and this machine has {limit / 1e9:.1f} GB: {remedy}"
        )


def peak_memory() -> int:
    """The most that this process has held. Linux's ru_maxrss would count the parent's memory too."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
