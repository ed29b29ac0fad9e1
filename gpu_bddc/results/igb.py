"""Fields in openCARP's .igb format."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np

from .folder import frame_name
from .reader import Results
from .storage import replacing

log = logging.getLogger("gpu_bddc")

_HEADER_BYTES = 1024
_VALUES_AT_ONCE = 1 << 16
_EVEN_GAP = 0.999  # of a gap between frames; a shorter one is not round-off
_ROUND_OFF = 1e-6  # of a step


def write_igb(results: Results) -> None:
    frames = _evenly_spaced_frames(results)
    if not len(frames):
        return
    stems = results.case["output"]["igb_names"]
    with h5py.File(results.folder / frame_name(0), locking=False) as first:
        sizes = {name: len(values) for name, values in first.items()}
    for name, points in sizes.items():
        _write(
            results.folder / f"{stems.get(name, name)}.igb",
            points,
            results.times[frames],
            _parts(results, name, frames),
        )

    if stems["electrodes"] and (electrodes := results.case["output"]["electrodes"]):
        time, *traces = list(results.ecg.values())[: 1 + len(electrodes)]
        if results.case["output"]["traces_every"] and not np.isin(results.times[frames].round(6), time.round(6)).all():
            log.warning("the electrodes' IGB file is interpolated, since output.traces_every skips some frames' times")
        at_frames = np.transpose([np.interp(results.times[frames], time, trace) for trace in traces])
        _write(results.folder / f"{stems['electrodes']}.igb", len(electrodes), results.times[frames], at_frames)


def _evenly_spaced_frames(results: Results) -> np.ndarray:
    """The format has no others. Of two spacings, the closer frames are left out."""
    # A frame falls on the first step at or after its time.
    lateness = _EVEN_GAP * results.case["time"]["step"]
    regular = _regular_frames(results)
    times = results.times[regular] - results.times[regular[:1]]
    if len(times) < 3 or np.abs(times - np.linspace(0, times[-1], len(times))).max() < lateness:
        return regular

    widest = np.diff(times).max()
    wanted = np.arange(0, times[-1] + lateness, widest)
    frames = np.searchsorted(times, wanted - lateness).clip(max=len(times) - 1)
    frames = frames[np.logical_and.accumulate(np.abs(times[frames] - wanted) < lateness)]
    log.warning("output.every has changed, and the IGB files hold only %d frames, %g ms apart", len(frames), widest)
    return regular[frames]


def _regular_frames(results: Results) -> np.ndarray:
    """Without that of a saved state between two others, and without a last one that came early."""
    frames = np.arange(len(results.times))
    gaps = np.diff(results.times)
    every = results.case["output"]["every"]
    if every is None:
        ends_early = len(gaps) > 1 and gaps[-1] < _EVEN_GAP * gaps[-2]
        return frames[:-1] if ends_early else frames

    step = results.case["time"]["step"]
    starts_between = every and len(gaps) and (results.times[0] + _ROUND_OFF * step) % every >= step
    return frames[1:] if starts_between else frames


def _parts(results: Results, name: str, frames: np.ndarray) -> Iterator[np.ndarray]:
    for frame in frames:
        with h5py.File(results.folder / frame_name(frame), locking=False) as file:
            for start in range(0, len(file[name]), _VALUES_AT_ONCE):
                yield file[name][start : start + _VALUES_AT_ONCE]


def _write(path: Path, points: int, times: np.ndarray, parts: Iterable[np.ndarray]) -> None:
    """The parts hold the frames, one after the other."""
    span = times[-1] - times[0]
    header = (
        f"x:{points} y:1 z:1 t:{len(times)} type:float systeme:little_endian\r\n"
        f"org_t:{times[0]:.9g} inc_t:{span / max(len(times) - 1, 1):.9g} dim_t:{span:.9g} unites_t:ms\r\n"
    )
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(header.ljust(_HEADER_BYTES - 1).encode() + b"\f")
        for part in parts:
            file.write(np.nan_to_num(part).astype("<f4").tobytes())
