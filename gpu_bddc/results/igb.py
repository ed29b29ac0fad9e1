"""Fields in openCARP's .igb format."""

from pathlib import Path

import numpy as np

from .reader import Results
from .storage import replacing

_HEADER_BYTES = 1024
_FIELDS = {"monodomain": ["v"], "bidomain": ["v", "ue"], "emi": ["v", "ue", "ui"]}
_EVEN_GAP = 0.999  # of the first gap between frames; a shorter one is not round-off


def write_igb(results: Results) -> None:
    times = _evenly_spaced_times(results)
    if len(times):
        for name in _FIELDS[results.case["model"]]:
            _write_field(results.folder / f"{name}.igb", results, name, times)


def _evenly_spaced_times(results: Results) -> np.ndarray:
    """The format has evenly spaced frames, so a last one that came early is left out."""
    gaps = np.diff(results.times)
    ends_early = len(gaps) > 1 and results.case["output"]["every"] is None and gaps[-1] < _EVEN_GAP * gaps[0]
    return results.times[:-1] if ends_early else results.times


def _write_field(path: Path, results: Results, name: str, times: np.ndarray) -> None:
    points = len(results.field(name, 0))
    gap = times[-1] / max(len(times) - 1, 1)
    header = (
        f"x:{points} y:1 z:1 t:{len(times)} type:float systeme:little_endian\r\n"
        f"org_t:0 inc_t:{gap:.9g} dim_t:{times[-1]:.9g} unites_t:ms\r\n"
    )
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(header.ljust(_HEADER_BYTES - 1).encode() + b"\f")
        for frame in range(len(times)):
            file.write(np.nan_to_num(results.field(name, frame)).astype("<f4").tobytes())
