"""Importing Myokit writes settings into the home folder. That fails if it is read-only, or another rank is first."""

import importlib
import os
import sys
import tempfile
import warnings


def import_myokit() -> None:
    """If need be with a home that lasts for the import. The settings concern Myokit's own simulators, and not us."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Unable to write settings")
        try:
            importlib.import_module("myokit")
        except Exception:  # it raises plain ones too
            _import_with_temporary_home()


def _import_with_temporary_home() -> None:
    for name in [name for name in sys.modules if name.partition(".")[0] == "myokit"]:
        del sys.modules[name]

    home = os.environ.get("HOME")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["HOME"] = folder
        try:
            importlib.import_module("myokit")
        finally:
            if home is None:
                del os.environ["HOME"]
            else:
                os.environ["HOME"] = home
