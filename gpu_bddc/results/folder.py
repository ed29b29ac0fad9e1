"""Which files of a folder belong to a run, and when they may go."""

from pathlib import Path

import h5py

from ..errors import InputError

_FILES = {
    ".json": ("summary", "case"),
    ".h5": ("mesh", "maps"),
    ".xdmf": ("maps", "fields", "volume", "membrane"),
    ".csv": ("probes", "ecg", "iterations"),
    ".igb": ("v", "ue", "ui"),
    ".png": ("activation",),
    ".html": ("report",),
}


def frame_name(number: int) -> str:
    return f"frames/{number:06d}.h5"


def checkpoint_name(tick: int) -> str:
    return f"checkpoint-{tick:012d}.h5"


def checkpoints(folder: Path) -> list[Path]:
    """The newest first."""
    return sorted(folder.glob("checkpoint-*.h5"), reverse=True)


def check_folder(folder: Path, resume: bool, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder for results")
    saved = _saved_files(folder)
    if saved and not (folder / "frames").is_dir() and not checkpoints(folder):  # such as the user's own mesh.h5
        raise InputError(f"{saved[0]} does not come from a run, and would be overwritten: choose another --out")
    if resume and (folder / "summary.json").exists() and not checkpoints(folder) and not overwrite:
        raise InputError(f"{folder} holds a finished run and no checkpoint, so there is nothing to resume")
    if saved and not (resume or overwrite):
        raise InputError(f"{folder} holds earlier results: choose another --out, or add --resume or --overwrite")


def clear_folder(folder: Path, frames: int | None) -> list[float]:
    """Keep the checkpoints and the first `frames` frames, and give their times. With None, keep nothing."""
    kept = [folder / frame_name(number) for number in range(frames or 0)]
    times = []
    try:
        for path in kept:
            with h5py.File(path, locking=False) as file:
                times.append(float(file.attrs["time"]))
        (folder / "frames").mkdir(parents=True, exist_ok=True)
        if frames is not None:
            kept += checkpoints(folder)
        for path in set(_saved_files(folder)) - set(kept):
            path.unlink()
    except OSError as error:
        raise InputError(f"cannot use the results in {folder}: {error}") from error
    return times


def _saved_files(folder: Path) -> list[Path]:
    named = (folder / (stem + suffix) for suffix, stems in _FILES.items() for stem in stems)
    frames = folder.glob("frames/" + "[0-9]" * 6 + ".h5")
    return [*filter(Path.exists, named), *checkpoints(folder), *frames]
