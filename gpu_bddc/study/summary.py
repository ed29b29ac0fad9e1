"""What the summary of every run has."""

from typing import Any

from ..memory import peak_memory
from ..physics.model import Model


def summary_of(model: Model, figures: dict[str, Any]) -> dict[str, Any]:
    """Collective."""
    return {
        "model": model.case.model,
        "executor": model.executor.name,
        "device": str(model.executor),
        "ranks": model.comm.size,
        **figures,
        "seconds": dict(model.watch.seconds),
        "peak_memory_bytes": model.comm.max(peak_memory()),
    }
