"""Check each name and signature of the stand-in against the installed CuPy, and print how many there were."""

import importlib.util
import inspect
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import cupy
import cupyx


def stand_in(name):
    specification = importlib.util.spec_from_file_location(
        f"host_{name}", Path(__file__).parents[1] / "cuda_host" / name / "__init__.py"
    )
    sys.modules[f"host_{name}"] = module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def parameters(function):
    """Compiled functions state theirs in the first line of their docstring."""
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        found = re.match(r"[\w.]+\((.*)\)", function.__doc__ or "")
        return found and [part.split("=")[0].split()[-1].lstrip("*") for part in found[1].split(",") if part.strip()]


def compare(ours, real, path):
    names = getattr(ours, "__all__", None) or [n for n in vars(ours) if not n.startswith("_") or n == "__call__"]
    count = 0
    for name in names:
        own, theirs = getattr(ours, name), getattr(real, name)
        count += 1
        if isinstance(own, SimpleNamespace) or inspect.isclass(own):
            count += compare(own, theirs, f"{path}.{name}")
        if (
            (inspect.isfunction(own) or name in ("RawModule", "Device"))
            and (known := parameters(theirs))
            and "args" not in known[:2]
        ):
            offered = inspect.signature(own).parameters.values()
            for place, parameter in enumerate(p for p in offered if p.name != "self"):
                if parameter.kind == parameter.KEYWORD_ONLY:
                    assert parameter.name in known, (path, name, parameter, known)
                elif parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
                    assert [k for k in known if k != "self"][place] == parameter.name, (path, name, parameter, known)
    return count


print(compare(stand_in("cupy"), cupy, "cupy") + compare(stand_in("cupyx"), cupyx, "cupyx"))
