"""One run at a time in a folder. The operating system holds the lock, so a run that is killed leaves none behind."""

import fcntl
import logging
import os
import weakref
from contextlib import suppress
from itertools import count
from pathlib import Path

from ..errors import InputError
from .storage import writing

log = logging.getLogger("gpu_bddc")


class Claim:
    """It makes the folder if need be, and takes that away again if nothing is written into it. For the root."""

    def __init__(self, folder: Path) -> None:
        self._path = folder.absolute() / ".lock"
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file, not a folder for results")
        is_new = not folder.exists()

        # A run that ends removes its lock's file, perhaps just after this one has opened that.
        while True:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            _lock(self._file, folder)
            if self.is_held():
                break
            os.close(self._file)
        self.release = weakref.finalize(self, _release, self._file, self._path, is_new)

    def is_held(self) -> bool:
        """False once someone has removed the folder."""
        return _is_at(self._file, self._path)


def _lock(file: int, folder: Path) -> None:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(file)
        remedy = "choose another --out, or wait until that one ends or is closed"
        raise InputError(f"another run is writing into {folder}: {remedy}") from None
    except OSError as error:  # such as Lustre without its option `flock`
        log.warning("%s cannot be locked (%s): start no other run in it", folder, error.strerror)


def _is_at(file: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file), path.stat())
    except OSError:
        return False


def _release(file: int, path: Path, is_new: bool) -> None:
    with suppress(OSError):
        if _is_at(file, path):
            path.unlink()
            if is_new:  # its parents stay, since other runs may be about to make their folders there
                path.parent.rmdir()
    os.close(file)


def default_folder(stem: str, latest: bool) -> Path:
    """The first of STEM.out, STEM-2.out, ... that is free, which it makes; or with `latest` the last that is not."""
    before = None
    for number in count(1):
        folder = Path(f"{stem}.out" if number == 1 else f"{stem}-{number}.out")
        if latest and before and not os.path.lexists(folder):
            return before
        with writing(folder), suppress(FileExistsError):
            folder.mkdir()
            break
        before = folder
    return folder
