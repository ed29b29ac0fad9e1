"""Which files of a folder belong to a run, and when they may go."""

import json
from collections import Counter
from pathlib import Path

import h5py

from ..case.schema import Case
from ..errors import InputError

TRACES = ("probes", "ecg", "iterations")
PHASE_FILES = ("phase.xdmf", "phase/singularities.csv", "frequency.xdmf", "phase/frequency.h5")
_FILES = {
    ".json": ("summary", "case"),
    ".h5": ("mesh", "maps", "crossings", "cut", "anatomy", "purkinje"),
    ".xdmf": ("maps", "beats", "fields", "volume", "membrane", "anatomy", "purkinje"),
    ".csv": TRACES,
    ".igb": ("v", "ue", "ui"),
    ".png": ("activation", "potential", "cells", "ecg", "purkinje"),
    ".html": ("report",),
}
_FIXED_NAMES = [stem + suffix for suffix, stems in _FILES.items() for stem in stems]


def frame_name(number: int) -> str:
    return f"frames/{number:06d}.h5"


def beat_name(number: int) -> str:
    return f"beats/{number:06d}.h5"


def checkpoint_name(tick: int) -> str:
    return f"checkpoint-{tick:012d}.h5"


def checkpoints(folder: Path) -> list[Path]:
    """The newest first."""
    return sorted(folder.glob("checkpoint-" + "[0-9]" * 12 + ".h5"), reverse=True)


def check_folder(folder: Path, case: Case, resume: bool, overwrite: bool) -> None:
    saved = _saved_files(folder)
    holds_a_run = saved_case(folder) is not None or checkpoints(folder)
    foreign = [path for path in saved if not holds_a_run or _is_foreign(path)]
    foreign += _in_the_way(folder, case, saved)
    if foreign:  # such as the user's own mesh.h5
        raise InputError(f"{foreign[0]} does not come from a run, and would be overwritten: choose another --out")
    if resume and (folder / "summary.json").exists() and not checkpoints(folder) and not overwrite:
        raise InputError(f"{folder} holds a finished run and no checkpoint, so there is nothing to resume")
    if saved and not (resume or overwrite):
        raise InputError(f"{folder} holds earlier results: choose another --out, or add --resume or --overwrite")


def _in_the_way(folder: Path, case: Case, saved: list[Path]) -> list[Path]:
    """Files that have a name which the case has chosen, and are not ours."""
    chosen = [*_chosen_names(case), *case.output.states]
    fixed = {name for name in _FIXED_NAMES if not name.endswith(".igb")}
    for name, count in Counter(chosen).items():
        if count > 1 or name in {*fixed, "frames", "beats"} or name.startswith("checkpoint-"):
            raise InputError(f"output: two of the run's files would have the name {name!r}")
    paths = (folder / name for name in chosen)
    return [path for path in paths if path.exists() and path not in saved and not is_state(path)]


def _chosen_names(case: Case) -> list[str]:
    output = case.output
    stems = dict(output.igb_names)
    stems |= {name: name for name in output.fields or () if name not in stems}
    listed = {each.field for each in output.igb_files.values()}
    igb = [f"{stem}.igb" for name, stem in stems.items() if stem and output.igb and name not in listed]
    igb += [f"{stem}.igb" for stem in output.igb_files]
    return igb + [crossing.file for crossing in output.crossings.values() if crossing.file]


def is_state(path: Path) -> bool:
    try:
        with h5py.File(path, locking=False) as file:
            return {"format", "cells"} <= file.attrs.keys()
    except OSError:
        return False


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
    if path.name not in ("mesh.h5", "maps.h5", "crossings.h5"):
        return False
    try:
        with h5py.File(path, locking=False) as file:
            return "format" not in file.attrs or not {"surface", "time"} & file.attrs.keys()
    except OSError:
        return True


def spare_checkpoint(folder: Path, start: Path) -> Path | None:
    """If `start` is a checkpoint that clearing the folder would delete, it becomes a saved state, at this path."""
    try:
        for path in checkpoints(folder):
            if path.resolve() == start.resolve():
                return path.replace(folder / f"from-{path.name}")
    except OSError as error:
        raise InputError(f"cannot use the results in {folder}: {error}") from error
    return None


def clear_folder(folder: Path, frames: int | None) -> list[float]:
    """Keep the checkpoints, the traces and the first `frames`, whose times it gives. With None, keep only the case."""
    kept = [folder / frame_name(number) for number in range(frames or 0)]
    times = []
    try:
        for path in kept:
            with h5py.File(path, locking=False) as file:
                times.append(float(file.attrs["time"]))
        (folder / "frames").mkdir(parents=True, exist_ok=True)
        if frames is not None:
            kept += [*checkpoints(folder), *(folder / f"{name}.csv" for name in TRACES)]
        for path in set(_saved_files(folder)) - {*kept, folder / "case.json"}:
            path.unlink()
    except OSError as error:
        raise InputError(f"cannot use the results in {folder}: {error}") from error
    return times


def _saved_files(folder: Path) -> list[Path]:
    """Saved states are not among them: another run may start from one, so only a newer one replaces it."""
    case = saved_case(folder)
    names = _FIXED_NAMES + (_chosen_names(case) if case else [])
    numbered = (path for name in ("frames", "beats") for path in folder.glob(f"{name}/" + "[0-9]" * 6 + ".h5"))
    of_phases = [
        *folder.glob("phase/" + "[0-9]" * 6 + ".h5"),
        *filter(Path.exists, (folder / name for name in PHASE_FILES)),
    ]
    return [
        *filter(Path.exists, (folder / name for name in names)),
        *checkpoints(folder),
        *numbered,
        *of_phases * bool(case),
    ]
