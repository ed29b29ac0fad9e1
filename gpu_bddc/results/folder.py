"""Which files of a folder belong to a run, and when they may go."""

import json
from pathlib import Path

import h5py

from ..case.schema import Case
from ..errors import InputError

_FILES = {
    ".json": ("summary", "case"),
    ".h5": ("mesh", "maps"),
    ".xdmf": ("maps", "fields", "volume", "membrane"),
    ".csv": ("probes", "ecg", "iterations"),
    ".igb": ("v", "ue", "ui"),
    ".png": ("activation", "potential"),
    ".html": ("report",),
}


def frame_name(number: int) -> str:
    return f"frames/{number:06d}.h5"


def checkpoint_name(tick: int) -> str:
    return f"checkpoint-{tick:012d}.h5"


def checkpoints(folder: Path) -> list[Path]:
    """The newest first."""
    return sorted(folder.glob("checkpoint-" + "[0-9]" * 12 + ".h5"), reverse=True)


def check_folder(folder: Path, resume: bool, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder for results")
    saved = _saved_files(folder)
    holds_a_run = saved_case(folder) is not None or checkpoints(folder)
    foreign = [path for path in saved if not holds_a_run or _is_foreign(path)]
    if foreign:  # such as the user's own mesh.h5
        raise InputError(f"{foreign[0]} does not come from a run, and would be overwritten: choose another --out")
    if resume and (folder / "summary.json").exists() and not checkpoints(folder) and not overwrite:
        raise InputError(f"{folder} holds a finished run and no checkpoint, so there is nothing to resume")
    if saved and not (resume or overwrite):
        raise InputError(f"{folder} holds earlier results: choose another --out, or add --resume or --overwrite")


def saved_case(folder: Path) -> Case | None:
    """A run writes it before anything else."""
    try:
        return Case.model_validate(json.loads((folder / "case.json").read_bytes()))
    except (OSError, ValueError, RecursionError):
        return None


def _is_foreign(path: Path) -> bool:
    """Of the files that bear our mark."""
    if path.name == "case.json":
        return saved_case(path.parent) is None
    if path.name not in ("mesh.h5", "maps.h5"):
        return False
    try:
        with h5py.File(path, locking=False) as file:
            return "format" not in file.attrs or not {"surface", "time"} & file.attrs.keys()
    except OSError:
        return True


def clear_folder(folder: Path, frames: int | None) -> list[float]:
    """Keep the checkpoints and the first `frames` frames, and give their times. With None, keep only the case."""
    kept = [folder / frame_name(number) for number in range(frames or 0)]
    times = []
    try:
        for path in kept:
            with h5py.File(path, locking=False) as file:
                times.append(float(file.attrs["time"]))
        (folder / "frames").mkdir(parents=True, exist_ok=True)
        if frames is not None:
            kept += checkpoints(folder)
        for path in set(_saved_files(folder)) - {*kept, folder / "case.json"}:
            path.unlink()
    except OSError as error:
        raise InputError(f"cannot use the results in {folder}: {error}") from error
    return times


def _saved_files(folder: Path) -> list[Path]:
    named = (folder / (stem + suffix) for suffix, stems in _FILES.items() for stem in stems)
    frames = folder.glob("frames/" + "[0-9]" * 6 + ".h5")
    return [*filter(Path.exists, named), *checkpoints(folder), *frames]
