"""What a cardiologist reads off the first beat of a twelve-lead ECG. It takes the leads alone, as for a patient."""

from collections.abc import Mapping

import numpy as np

_INDEPENDENT_LEADS = ("I", "II", "V1", "V2", "V3", "V4", "V5", "V6")
_SAMPLING = 1.0  # ms
_SLOPE_SPAN = 4  # samples
_FLAT = 1e-3  # mV: a smaller deflection is no beat
_ONSET = 0.04  # of the greatest spatial velocity: it is above this at the start of the QRS,
_OFFSET = 0.06  # and below this throughout the ST segment
_SHORTEST_ST = 30  # samples
_LONGEST_QT = 700  # samples
_NEXT_BEAT = 0.5  # of the greatest spatial velocity, which no T wave reaches
_T_IS_OVER = 0.2  # of its peak


def ecg_figures(ecg: Mapping[str, np.ndarray]) -> dict[str, float | None]:
    """From the columns of ecg.csv. A figure is None if the recording does not hold all of its wave.

    The QRS lasts while the *spatial velocity*, the norm of the leads' slopes, is high. The T wave ends where the
    steepest tangent to the fall of the leads' norm meets zero. The axis is that of the QRS's areas in I and aVF.
    """
    figures: dict[str, float | None] = dict.fromkeys(("qrs_onset_ms", "qrs_ms", "qt_ms", "axis_degrees"))
    if len(ecg.get("time_ms", ())) < 2:
        return figures
    time = np.arange(ecg["time_ms"][0], ecg["time_ms"][-1], _SAMPLING)
    leads = np.array([np.interp(time, ecg["time_ms"], ecg[f"{name}_mV"]) for name in _INDEPENDENT_LEADS])
    if len(time) <= _SHORTEST_ST or np.ptp(leads, axis=1).max() < _FLAT:
        return figures

    velocity = np.linalg.norm(_slopes(leads), axis=0)
    fast = np.flatnonzero(velocity > _NEXT_BEAT * velocity.max())
    onset = int((velocity > _ONSET * velocity.max()).argmax())
    figures["qrs_onset_ms"] = float(time[onset])
    is_slow = np.convolve(velocity < _OFFSET * velocity.max(), np.ones(_SHORTEST_ST), "valid") == _SHORTEST_ST
    if not is_slow[fast[0] :].any():
        return figures
    offset = int(fast[0] + is_slow[fast[0] :].argmax())
    figures["qrs_ms"] = float(time[offset] - time[onset])

    # aVF = II - I / 2, and its vector is shorter than that of I by sqrt(3) / 2.
    first, second = leads[:2, onset:offset].sum(axis=1)
    figures["axis_degrees"] = float(np.degrees(np.arctan2((2 * second - first) / np.sqrt(3), first)))

    last = min([onset + _LONGEST_QT, *(fast[fast > offset][:1] - _SHORTEST_ST)])
    if (end := _end_of_t_wave(np.linalg.norm(leads[:, offset:last], axis=0))) is not None:
        figures["qt_ms"] = float((offset + end - onset) * _SAMPLING)
    return figures


def _slopes(values: np.ndarray) -> np.ndarray:
    """Along the last axis, for each sample."""
    half = _SLOPE_SPAN // 2
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(half, half)], "edge")
    return (padded[..., _SLOPE_SPAN:] - padded[..., :-_SLOPE_SPAN]) / _SLOPE_SPAN


def _end_of_t_wave(norm: np.ndarray) -> float | None:
    """In samples after the QRS. Of a wave with two humps, the later one counts."""
    if len(norm) <= 2 * _SHORTEST_ST:
        return None
    peak = norm[_SHORTEST_ST:].max()
    slopes = _slopes(norm)
    last_high = int(np.flatnonzero(norm > peak / 2)[-1])
    rising = np.flatnonzero(slopes[:last_high] > 0)
    if norm[-1] > _T_IS_OVER * peak or not len(rising):
        return None
    steepest = rising[-1] + int(slopes[rising[-1] :].argmin())
    return float(steepest - norm[steepest] / slopes[steepest])
