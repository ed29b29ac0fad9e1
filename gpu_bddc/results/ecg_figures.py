"""What a cardiologist reads off a beat of an ECG. That beat's maps only tell where to look for its waves."""

from collections.abc import Mapping

import numpy as np

_INDEPENDENT_LEADS = ("I", "II", "V1", "V2", "V3", "V4", "V5", "V6")
_SLOPE_SPAN = 4  # samples, which are 1 ms apart
_STEEP = 0.05  # of the QRS's greatest spatial velocity
_BETWEEN_BEATS = 60  # ms without a first activation, after which the next ones belong to another beat
_AROUND_QRS = 10  # ms, by which a front's foot precedes its activation time, or its peak follows it
_AFTER_T = 40  # ms, which the tail of the repolarisation may last
_RECOVERED = 0.999  # of the nodes
_FEWEST_ACTIVATED = 0.05  # of the nodes: fewer are a stimulus that has not captured


def ecg_figures(ecg: Mapping[str, np.ndarray], maps: Mapping[str, np.ndarray]) -> dict[str, float | None]:
    """From the standard leads in ecg.csv, or else from all its columns.

    A figure is None if there is no beat, or the run has ended within its wave.

    The QRS lasts while the *spatial velocity*, the norm of the leads' slopes, is high. The T wave ends where the
    steepest tangent to the fall of the leads' norm meets zero. The axis is that of the QRS's areas in I and aVF.
    """
    figures: dict[str, float | None] = dict.fromkeys(("qrs_onset_ms", "qrs_ms", "qt_ms", "axis_degrees"))
    activation = np.sort(maps["activation"][np.isfinite(maps["activation"])])
    if len(activation) <= _FEWEST_ACTIVATED * len(maps["activation"]):
        return figures
    last = activation[np.diff(activation, append=np.inf) > _BETWEEN_BEATS][0]
    time = np.arange(max(np.floor(activation[0]) - _AROUND_QRS, ecg["time_ms"][0]), ecg["time_ms"][-1])
    if not len(time) or time[-1] < last + _AROUND_QRS:
        return figures
    standard = [f"{name}_mV" for name in _INDEPENDENT_LEADS]
    is_standard = ecg.keys() >= set(standard)
    names = standard if is_standard else [name for name in ecg if name != "time_ms"]
    leads = np.array([np.interp(time, ecg["time_ms"], ecg[name]) for name in names])
    leads -= leads[:, :1]

    velocity = np.linalg.norm(_slopes(leads), axis=0)[time <= last + _AROUND_QRS]
    onset, offset = np.flatnonzero(velocity >= _STEEP * velocity.max())[[0, -1]]
    figures["qrs_onset_ms"] = float(time[onset])
    figures["qrs_ms"] = float(offset - onset)

    # aVF = II - I / 2, and its vector is shorter than that of I by sqrt(3) / 2.
    if is_standard:
        first, second = leads[:2, onset:offset].sum(axis=1)
        figures["axis_degrees"] = float(np.degrees(np.arctan2((2 * second - first) / np.sqrt(3), first)))

    recoveries = np.sort(maps["repolarisation"][maps["activation"] <= last])
    recovered = recoveries[int(_RECOVERED * len(recoveries))]
    if np.isfinite(recovered):
        after_qrs = np.linalg.norm(leads[:, time <= recovered + _AFTER_T], axis=0)[offset + _AROUND_QRS :]
        if (end := _end_of_t_wave(after_qrs)) is not None:
            figures["qt_ms"] = float(offset + _AROUND_QRS + end - onset)
    return figures


def _slopes(values: np.ndarray) -> np.ndarray:
    """Along the last axis, for each sample."""
    half = _SLOPE_SPAN // 2
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(half, half)], "edge")
    return (padded[..., _SLOPE_SPAN:] - padded[..., :-_SLOPE_SPAN]) / _SLOPE_SPAN


def _end_of_t_wave(norm: np.ndarray) -> float | None:
    """In samples. The baseline is the last one's. Of a wave with two high humps, the later one counts."""
    if not len(norm) or norm.max() <= norm[-1]:
        return None
    norm = norm - norm[-1]
    slopes = _slopes(norm)
    last_high = np.flatnonzero(norm > norm.max() / 2)[-1]
    peak = np.flatnonzero(slopes[:last_high] > 0).max(initial=0)
    steepest = peak + slopes[peak:].argmin()
    return float(steepest - norm[steepest] / slopes[steepest])
