"""The lock on a study's folder, and the records by which it knows the runs that are finished."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError
from ..linalg import Communicator
from ..results.claim import Claim
from ..results.study import Row, require_free

RECORD = "record.json"
"""It is written last, with the case's identity and the run's row."""


@contextmanager
def claimed(folder: Path, kind: str, comm: Communicator) -> Iterator[None]:
    """Collective."""
    claim = None
    try:
        with comm.together():
            if comm.is_root:
                claim = Claim(folder)
                require_free(folder, kind)
        yield
    finally:
        if claim:
            claim.release()


def stored_record(folder: Path) -> dict | None:
    try:
        record = json.loads((folder / RECORD).read_text("utf-8"))
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) and record.keys() >= {"case", "row"} else None


def read_record(folder: Path, identity: str, overwrite: bool) -> Row | None:
    """The row of a run that need not be done again. Refuses to replace a finished one of another case."""
    record = stored_record(folder)
    if record and not overwrite and record["row"].get("status") != "failed":
        if record["case"] != identity:
            raise InputError(f"{folder} holds a run of another case: choose another --out, or add --overwrite")
        return record["row"]
    (folder / RECORD).unlink(missing_ok=True)
    return None
