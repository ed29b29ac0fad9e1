"""The lock on a study's folder, and the records by which it knows the runs that are finished."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError
from ..linalg import Communicator
from ..results.claim import Claim
from ..results.folder import clear_folder
from ..results.storage import write_text
from ..results.study import INDEX, RUNS, TABLE, Row, is_study

RECORD = "record.json"
"""It is written last, with the case's identity and the run's row."""

BRANCH = "branch.h5"
"""The state from which a trial's children start."""


@contextmanager
def claimed(folder: Path, comm: Communicator) -> Iterator[None]:
    """Collective."""
    claim = None
    try:
        with comm.together():
            claim = Claim(folder) if comm.is_root else None
        yield
    finally:
        if claim:
            claim.release()


def write_record(folder: Path, identity: str, row: Row) -> None:
    write_text(folder / RECORD, json.dumps({"case": identity, "row": row}))


def stored_record(folder: Path) -> dict | None:
    try:
        record = json.loads((folder / RECORD).read_text("utf-8"))
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and record.keys() >= {"case", "row"} else None


def read_record(folder: Path, identity: str) -> Row | None:
    """The row of a run that need not be done again. Refuses to replace a finished one of another case."""
    record = stored_record(folder)
    if record and record["row"].get("status") != "failed":
        if record["case"] != identity:
            raise InputError(f"{folder} holds a run of another case: choose another --out, or add --overwrite")
        return record["row"]
    (folder / RECORD).unlink(missing_ok=True)
    return None


def discard_runs(folder: Path, kind: str) -> None:
    """Those of a study that have a record. Files that no run wrote stay."""
    (folder / "report.html").unlink(missing_ok=True)
    for run in [record.parent for record in folder.glob(f"{RUNS[kind]}/*/{RECORD}")]:
        (run / RECORD).unlink()
        if is_study(run):
            discard_runs(run, "protocol")
            left = [INDEX, TABLE]
        else:
            clear_folder(run, None)
            left = ["case.json", BRANCH]
        for name in left:
            (run / name).unlink(missing_ok=True)
        for path in [*filter(Path.is_dir, run.iterdir()), run]:
            with suppress(OSError):  # unless it is empty
                path.rmdir()
