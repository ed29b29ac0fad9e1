"""Bidomain and cell-by-cell (EMI) cardiac simulation on one substructuring engine. See docs/python.md."""

from importlib import import_module
from pathlib import Path
from typing import Any

from .errors import InputError, NumericalError

__version__ = "0.1.0"

# Python started at the top of a checkout takes this package from there, even if another copy is installed.
_FOLDER = Path(__file__).parent
if not (_FOLDER / "kernels").is_dir():
    __path__.append(str(_FOLDER.parent))  # for gpu_bddc.kernels, which a checkout has beside this folder

_HOMES = {
    "Case": "case.schema",
    "load_case": "case.toml_file",
    "Eikonal": "study.eikonal",
    "Mesh": "domain.array_mesh",
    "Simulation": "study.simulation",
    "run": "study.simulation",
    "solve": "study.single_solve",
    "check": "study.preflight",
    "homogenise": "study.homogenising",
    "sweep": "study.sweeping",
    "load_study": "results.study",
    "load_results": "results.reader",
}
__all__ = [
    "Case",
    "Eikonal",
    "InputError",
    "Mesh",
    "NumericalError",
    "Simulation",
    "check",
    "homogenise",
    "load_case",
    "load_results",
    "load_study",
    "run",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that users of the engine alone import nothing else."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__} - {"Any", "Path", "import_module"})
