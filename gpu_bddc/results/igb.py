"""Fields in openCARP's .igb format."""

import logging
from pathlib import Path

import h5py
import numpy as np

from .folder import frame_name
from .reader import Results
from .storage import replacing

log = logging.getLogger("gpu_bddc")

_HEADER_BYTES = 1024
_VALUES_AT_ONCE = 1 << 16
_FIELDS = {"monodomain": ["v"], "bidomain": ["v", "ue"], "emi": ["v", "ue", "ui"]}
_EVEN_GAP = 0.999  # of a gap between frames; a shorter one is not round-off


def write_igb(results: Results) -> None:
    frames = _evenly_spaced_frames(results)
    if len(frames):
        for name in _FIELDS[results.case["model"]]:
            _write_field(results.folder / f"{name}.igb", results, name, frames)


def _evenly_spaced_frames(results: Results) -> np.ndarray:
    """The format has no others. A last one that came early is left out, and so are the closer ones of two spacings."""
    gaps = np.diff(results.times)
    ends_early = len(gaps) > 1 and results.case["output"]["every"] is None and gaps[-1] < _EVEN_GAP * gaps[-2]
    times = results.times[:-1] if ends_early else results.times

    # A frame falls on the first step at or after its time.
    lateness = _EVEN_GAP * results.case["time"]["step"]
    if len(times) < 3 or np.abs(times - np.linspace(0, times[-1], len(times))).max() < lateness:
        return np.arange(len(times))

    wanted = np.arange(0, times[-1] + lateness, gaps.max())
    frames = np.searchsorted(times, wanted - lateness).clip(max=len(times) - 1)
    frames = frames[np.logical_and.accumulate(np.abs(times[frames] - wanted) < lateness)]
    log.warning("output.every has changed, and the IGB files hold only %d frames, %g ms apart", len(frames), gaps.max())
    return frames


def _write_field(path: Path, results: Results, name: str, frames: np.ndarray) -> None:
    times = results.times[frames]
    sources = [results.folder / frame_name(frame) for frame in frames]
    with h5py.File(sources[0], locking=False) as first:
        points = len(first[name])
    gap = times[-1] / max(len(times) - 1, 1)
    header = (
        f"x:{points} y:1 z:1 t:{len(times)} type:float systeme:little_endian\r\n"
        f"org_t:0 inc_t:{gap:.9g} dim_t:{times[-1]:.9g} unites_t:ms\r\n"
    )
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(header.ljust(_HEADER_BYTES - 1).encode() + b"\f")
        for source in sources:
            with h5py.File(source, locking=False) as frame:
                for start in range(0, points, _VALUES_AT_ONCE):
                    file.write(np.nan_to_num(frame[name][start : start + _VALUES_AT_ONCE]).astype("<f4").tobytes())
