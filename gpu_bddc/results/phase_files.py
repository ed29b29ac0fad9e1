"""What `gpu-bddc phase` adds to a run's folder."""

import logging

import h5py
import numpy as np

from .csv_files import write_csv
from .folder import PHASE_FILES
from .phase import Phases, dominant_frequency
from .reader import Results
from .storage import FORMAT, replacing, writing
from .xdmf import write_xdmf

log = logging.getLogger("gpu_bddc")


def write_phase_files(results: Results, delay: float | None, start: float | None) -> None:
    folder, grid = results.folder, results.grid_of("v")
    of_phases, of_singularities, of_frequency, frequency_file = PHASE_FILES
    phases = Phases(results, delay)
    frequency = dominant_frequency(results, phases, start, None)
    with writing(folder / "phase"):
        (folder / "phase").mkdir(exist_ok=True)

    def save(file_name: str, name: str, time: float, values: np.ndarray) -> tuple[float, str]:
        with replacing(folder / file_name) as partial, h5py.File(partial, "w", locking=False) as file:
            file.attrs.update(format=FORMAT, time=time)
            file[name] = values
        return time, file_name

    frames = [save(f"phase/{k:06d}.h5", "phase", phases.time_of(k), phases.of(k)) for k in phases.frames]
    write_xdmf(folder / of_phases, grid, ["phase"], frames)
    write_xdmf(folder / of_frequency, grid, ["frequency"], [save(frequency_file, "frequency", 0.0, frequency)])
    found = phases.singularities()
    write_csv(folder / of_singularities, found)

    lengths = np.bincount(found["path"], minlength=1)
    longest = f", of which the longest lasts {lengths.max() * phases.spacing:g} ms" * bool(lengths.any())
    log.info("%d paths of phase singularities%s", np.count_nonzero(lengths), longest)
    if np.isfinite(frequency).any():
        log.info("the median dominant frequency is %.3g Hz", np.nanmedian(frequency))
    log.info("wrote %s in %s", ", ".join(PHASE_FILES[:3]), folder)
