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


def write_igb(results: Results) -> None:
    frames = _evenly_spaced_frames(results)
    if not len(frames):
        return
    stems = results.case["output"]["igb_names"]
    with h5py.File(results.folder / frame_name(0), locking=False) as first:
        sizes = {name: len(values) for name, values in first.items()}
    for name, points in sizes.items():
        _write(results.folder / f"{stems[name]}.igb", points, results.times[frames], _parts(results, name, frames))

    if stems["electrodes"] and (electrodes := results.case["output"]["electrodes"]):
        time, *traces = list(results.ecg.values())[: 1 + len(electrodes)]
        at_frames = np.transpose([np.interp(results.times[frames], time, trace) for trace in traces])
        _write(results.folder / f"{stems['electrodes']}.igb", len(electrodes), results.times[frames], at_frames)


def _evenly_spaced_frames(results: Results) -> np.ndarray:
    """The format has no others. A last one that came early is left out, and so are the closer ones of two spacings."""
    gaps = np.diff(results.times)
    ends_early = len(gaps) > 1 and results.case["output"]["every"] is None and gaps[-1] < _EVEN_GAP * gaps[-2]
    since_first = results.times - results.times[:1]
    times = since_first[:-1] if ends_early else since_first

    # A frame falls on the first step at or after its time.
    lateness = _EVEN_GAP * results.case["time"]["step"]
    if len(times) < 3 or np.abs(times - np.linspace(0, times[-1], len(times))).max() < lateness:
        return np.arange(len(times))

    wanted = np.arange(0, times[-1] + lateness, gaps.max())
    frames = np.searchsorted(times, wanted - lateness).clip(max=len(times) - 1)
    frames = frames[np.logical_and.accumulate(np.abs(times[frames] - wanted) < lateness)]
    log.warning("output.every has changed, and the IGB files hold only %d frames, %g ms apart", len(frames), gaps.max())
    return frames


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
