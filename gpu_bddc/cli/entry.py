"""The start and the end of a command: its log, and one message and an exit code for any failure."""

import atexit
import gc
import logging
import os
import sys
import traceback
from typing import Annotated, NoReturn

import typer

from .. import __version__
from ..errors import InputError, Interrupted, NumericalError
from .commands import app

log = logging.getLogger("gpu_bddc")

_UNFORESEEN = 1
_BAD_INPUT = 2
_NUMERICAL_FAILURE = 3
_TERMINATED = 143  # as a shell reports SIGTERM
_OBJECTS_BETWEEN_COLLECTIONS = 50_000
_SECONDS_FOR_OTHER_RANKS = 5  # to fail too; ranks that fail together are never so far apart


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"gpu-bddc {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Cardiac simulation with the Bidomain, monodomain and EMI models."""


def main() -> None:
    # Searching the libraries' objects for garbage, again and again and at the exit, would slow a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)

    handler = logging.StreamHandler()
    handler.setFormatter(_Lines())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # every rank would tell of its font cache
    try:
        app()
    except (InputError, OSError) as error:
        _fail(f"error: {error}", _BAD_INPUT)
    except MemoryError as error:
        remedy = "use more GPUs or nodes, the split scheme or a coarser mesh"
        _fail(f"error: out of memory ({error}); {remedy}", _BAD_INPUT)
    except NumericalError as error:
        _fail(f"error: {error}", _NUMERICAL_FAILURE)
    except Interrupted as error:
        _fail(str(error), _TERMINATED)
    except Exception:
        _fail(traceback.format_exc(), _UNFORESEEN)


def _fail(message: str, code: int) -> NoReturn:
    """If all ranks failed, one reports it. If not, the others are waiting for this one, so it ends them."""
    from ..linalg.comm import SERIAL, world

    mpi_was_started = world.cache_info().currsize > 0
    comm = world() if mpi_was_started else SERIAL
    alone = not comm.all_arrive(_SECONDS_FOR_OTHER_RANKS)
    if alone or comm.is_root:
        text = message if code == _UNFORESEEN else " ".join(message.splitlines())
        print(text, file=sys.stderr, flush=True)
    if alone:
        comm.mpi.Abort(code)
        os._exit(code)
    sys.exit(code)
