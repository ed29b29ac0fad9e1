"""The figures by which people compare runs. They are those of the last beat that the run has kept whole maps of."""

from collections.abc import Mapping

import numpy as np

from .ecg_figures import ecg_figures
from .reader import Results

NAMES = {
    "activated_fraction": "activated share of the nodes",
    "activation_ms": "activation time (ms)",
    "speed_m_per_s": "conduction velocity (m/s)",
    "apd_ms": "APD (ms)",
    "apd_dispersion_ms": "dispersion of the APD (ms)",
    "calcium_amplitude": "amplitude of Ca_i",
    "qrs_ms": "QRS (ms)",
    "qt_ms": "QT (ms)",
}

_FLAT = 1e-9
_WHOLE = 0.5  # of the first beat's nodes
_MOST_ELECTRODES = 64  # more are a mapping array, and no ECG
_RECOVERED = 0.95  # of a beat's nodes. With fewer, the long action potentials would be missing from the median.


def last_beat(results: Results) -> Mapping[str, np.ndarray]:
    counts = [np.isfinite(beat["activation"]).sum() for beat in results.beats]
    whole = [beat for beat, count in zip(results.beats, counts) if count >= _WHOLE * counts[0]]
    return whole[-1] if whole else results.maps


def biomarkers(results: Results, maps: Mapping[str, np.ndarray] | None = None) -> dict[str, float | None]:
    """None for what the run does not show."""
    figures: dict[str, float | None] = dict.fromkeys(NAMES)
    maps = maps or last_beat(results)
    if not maps:
        return figures
    is_active = np.isfinite(maps["activation"])
    of_first = results.summary.get("activated_fraction", is_active.mean())
    figures["activated_fraction"] = float(
        of_first * is_active.sum() / max(np.isfinite(results.maps["activation"]).sum(), 1)
    )
    if not is_active.any():
        return figures

    figures["activation_ms"] = float(np.ptp(maps["activation"][is_active]))
    if results.case.get("model") == "emi":  # whose map has the speed within the cells, without the junctions' delays
        times = maps["activation"][is_active]
        points = results.points()[is_active]
        gradient = np.linalg.lstsq(points - points.mean(axis=0), times - times.mean(), _FLAT)[0]
        figures["speed_m_per_s"] = float(10 / np.linalg.norm(gradient)) if gradient.any() else None
    elif np.isfinite(maps["velocity"]).any():
        figures["speed_m_per_s"] = float(np.nanmedian(maps["velocity"]))
    if np.isfinite(maps["apd"][is_active]).mean() >= _RECOVERED:
        low, median, high = np.nanpercentile(maps["apd"], [5, 50, 95])
        figures |= {"apd_ms": float(median), "apd_dispersion_ms": float(high - low)}
        if np.median(maps["activation"][is_active]) >= results.summary.get("calcium_since_ms", np.inf):
            figures["calcium_amplitude"] = results.summary["calcium_amplitude"]
    if 0 < len(results.case.get("output", {}).get("electrodes", ())) <= _MOST_ELECTRODES and results.ecg:
        of_ecg = ecg_figures(results.ecg, maps)
        figures |= {"qrs_ms": of_ecg["qrs_ms"], "qt_ms": of_ecg["qt_ms"]}
    return figures
