"""The figures of summary.json that need a heart's whole maps and traces. On the root."""

import logging
from typing import Any

import numpy as np

from ..case.output import STANDARD_12
from .ecg_figures import ecg_figures
from .reader import Results

log = logging.getLogger("gpu_bddc")

_LONGEST_DELAY = 15.0  # ms. Muscle that fires later than that has been reached from elsewhere.
_MOST_FAILED = 0.2  # of the junctions


def has_twelve_leads(results: Results) -> bool:
    return results.case.get("output", {}).get("leads") == STANDARD_12 and bool(results.maps)


def heart_summary(results: Results, end: float) -> dict[str, Any]:
    """Of a run that has reached this time."""
    summary: dict[str, Any] = {}
    if has_twelve_leads(results):
        summary["ecg"] = ecg_figures(results.ecg, results.maps)
    if results.purkinje:
        summary["junctions"] = _junctions(results.purkinje, results.maps["activation"], end)
    return summary


def _junctions(purkinje: dict[str, np.ndarray], of_muscle: np.ndarray, end: float) -> dict[str, Any]:
    """What each has done the first time that its end fired."""
    is_joined = purkinje["muscle_nodes"] >= 0
    fired = purkinje["activation"][purkinje["ends"][is_joined]]
    delays = of_muscle[purkinje["muscle_nodes"][is_joined]] - fired
    forwards = delays[(delays > 0) & (delays <= _LONGEST_DELAY)]
    failed = int(((fired < end - _LONGEST_DELAY) & ~(delays <= _LONGEST_DELAY)).sum())
    if failed > _MOST_FAILED * len(fired):
        log.warning(
            "%d of the %d Purkinje junctions did not excite their muscle within %g ms. Unless that is scar or "
            "refractory, refine the mesh, or lower purkinje.junction_resistance",
            *(failed, len(fired), _LONGEST_DELAY),
        )
    return {
        "count": len(fired),
        "forwards": len(forwards),
        "backwards": int((delays <= 0).sum()),
        "failed": failed,
        "median_delay_ms": float(np.median(forwards)) if len(forwards) else None,
    }
