"""The models' packages, which register their `build` functions as entry points in the group gpu_bddc.models."""

import sys
from collections.abc import Callable
from importlib.metadata import entry_points
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError

_OWN_PACKAGES = ("bidomain", "emi")
_BESIDE_GPU_BDDC = Path(__file__).parents[2]  # where those lie, in a checkout and in an installed wheel


def builder_of(model: str) -> Callable[..., Any]:
    for entry in entry_points(group="gpu_bddc.models", name=model):
        source = _BESIDE_GPU_BDDC / entry.module / "__init__.py"
        if entry.module in _OWN_PACKAGES and source.is_file() and _is_shadowed(entry.module, source):
            return getattr(_imported_as(f"gpu_bddc_{entry.module}", source), entry.attr)
        return entry.load()
    raise InputError(f"the model {model!r} is not registered: install gpu-bddc with pip")


def _is_shadowed(name: str, source: Path) -> bool:
    """Whether importing the name would give something else, such as a user's script or folder. It runs no code."""
    spec = getattr(sys.modules[name], "__spec__", None) if name in sys.modules else find_spec(name)
    return spec is None or spec.origin is None or Path(spec.origin).resolve() != source.resolve()


def _imported_as(name: str, source: Path) -> ModuleType:
    """Under a name of its own, which leaves the usual one to the user. So the package's imports must be relative."""
    if name not in sys.modules:
        spec = spec_from_file_location(name, source)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
