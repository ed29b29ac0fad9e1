"""Fields in openCARP's .igb format."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

import h5py
import numpy as np

from ..case.output import Output
from ..mesh.formats.carp import read_numbers
from .csv_files import rows_at
from .folder import frame_name
from .reader import Results
from .storage import replacing

log = logging.getLogger("gpu_bddc")

_HEADER_BYTES = 1024
_VALUES_AT_ONCE = 1 << 16
_EVEN_GAP = 0.999  # of a gap between frames; a shorter one is not round-off
_ROUND_OFF = 1e-6  # of a step


class IgbWriter:
    """The files of a case's `output`, from its frames at the end of a run. `sizes` has each field's. For the root."""

    def __init__(self, output: Output, sizes: dict[str, int]) -> None:
        self._output = output
        self._sizes = sizes
        self._files = output.igb_files_of(sizes)
        self._nodes = {
            name: np.unique(read_numbers(file.vertices, "nodes", sizes[file.field]))
            for name, file in self._files.items()
            if file.vertices
        }

    def write(self, results: Results) -> None:
        if not (self._files and len(frames := _evenly_spaced_frames(results))):
            return
        times = results.times[frames]
        for name, file in self._files.items():
            nodes = self._nodes.get(name)
            parts = _parts(results, file.field, frames, nodes)
            values = (np.nan_to_num(file.scale * part, nan=file.missing) for part in parts)
            _write(results.folder / name, self._sizes[file.field] if nodes is None else len(nodes), times, values)

        output = self._output
        if output.igb and output.igb_names.electrodes and (count := len(output.electrodes)):
            rows = (row[:count] for row in rows_at(results.folder / "ecg.csv", times))
            _write(results.folder / f"{output.igb_names.electrodes}.igb", count, times, rows)
            period = output.traces_every
            if period and ((times + _ROUND_OFF * period) % period >= results.case["time"]["step"]).any():
                log.warning("the electrodes' IGB file is interpolated, since output.traces_every skips some frames")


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
    if not (every and len(gaps)):
        return frames
    starts_between, ends_between = (results.times[[0, -1]] + _ROUND_OFF * step) % every >= step
    return frames[int(starts_between) : len(frames) - int(ends_between)]


def _parts(results: Results, name: str, frames: np.ndarray, nodes: np.ndarray | None) -> Iterator[np.ndarray]:
    for frame in frames:
        with h5py.File(results.folder / frame_name(frame), locking=False) as file:
            for start in range(0, len(file[name]), _VALUES_AT_ONCE):
                part = file[name][start : start + _VALUES_AT_ONCE]
                if nodes is not None:
                    part = part[nodes[slice(*np.searchsorted(nodes, [start, start + len(part)]))] - start]
                yield part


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
