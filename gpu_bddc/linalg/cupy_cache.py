"""CuPy must write its cache of compiled kernels: without the folder, even its import fails."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

VARIABLE = "CUPY_CACHE_DIR"


@cache
def replace_if_unwritable() -> bool:
    """By a folder that lasts as long as the process. Returns whether it did. To be called before CuPy is imported."""
    if find_spec("cupy") is None or _is_writable(os.environ.get(VARIABLE, "~/.cupy/kernel_cache")):
        return False
    os.environ[VARIABLE] = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, os.environ[VARIABLE], ignore_errors=True)
    return True


def _is_writable(name: str) -> bool:
    try:
        folder = Path(name).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # the second, if there is no home
        return False
    return os.access(folder, os.W_OK)
