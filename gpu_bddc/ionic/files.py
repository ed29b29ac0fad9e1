"""The built-in cell models, and Myokit's reading of a .mmt or CellML file."""

import difflib
import re
import warnings
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import myokit

from ..errors import InputError, one_line
from ..text import read_text
from .marks import GUESSES

# Myokit's other warnings are of units that it does not know, which matter only in a conversion.
_MADE_UP = {
    "No value set for": "It is taken as 0",
    "has no initial value": "It starts at 0",
    "is not connected": "It is taken as 0",
    "conversion factor": "It is taken as 1",
}


@dataclass(frozen=True)
class BuiltIn:
    """A file in models/, and the constants (by whole name) in which this variant differs from it."""

    stem: str
    presets: dict[str, float] = field(default_factory=dict)

    @property
    def path(self) -> Path:
        return Path(__file__).parent / "models" / f"{self.stem}.mmt"


BUILT_IN = {
    "rogers-mcculloch": BuiltIn("rogers-mcculloch"),
    "aliev-panfilov": BuiltIn("aliev-panfilov"),
    "luo-rudy-1991": BuiltIn("luo-rudy-1991"),
    "mitchell-schaeffer": BuiltIn("mitchell-schaeffer"),
    "modified-mitchell-schaeffer": BuiltIn("modified-mitchell-schaeffer"),
    "courtemanche-1998": BuiltIn("courtemanche-1998"),
    "maccannell-2007": BuiltIn("maccannell-2007"),
    "stewart-2009": BuiltIn("stewart-2009"),
    "passive": BuiltIn("passive"),
    "ten-tusscher-2006-epi": BuiltIn("ten-tusscher-2006"),
    "ten-tusscher-2006-endo": BuiltIn("ten-tusscher-2006", {"transient.G_to": 0.073, "transient.endocardial": 1}),
    "ten-tusscher-2006-mid": BuiltIn("ten-tusscher-2006", {"slow.G_Ks": 0.098}),
    **{
        f"{stem}-{name}": BuiltIn(stem, {"cell.cell_type": number})
        for stem in ("ohara-rudy-2011", "tor-ord-2020")
        for number, name in enumerate(("endo", "epi", "mid"))
    },
}


def read_model(path: Path) -> Any:
    """A valid myokit.Model. It is shared between callers, so they must not change it."""
    if not path.is_file():
        nearest = difflib.get_close_matches(path.name, BUILT_IN, n=1, cutoff=0.0)[0]
        raise InputError(
            f"the cell model {str(path)!r} is neither a file nor built in; the nearest built-in is {nearest!r}"
        )
    return _parse(tuple(_texts(path).items()))


def imported_files(path: Path) -> list[Path]:
    """The other files that a model is read from, in an order that depends only on their contents."""
    return list(_texts(path))[1:]


def _texts(path: Path) -> dict[Path, str]:
    text = read_text(path)
    if not _is_xml(text):
        return {path: text}
    from .cellml_imports import with_imports  # slow to load

    return with_imports(path, text)


def _is_xml(text: str) -> bool:
    return text.lstrip().startswith("<")


@cache
def _parse(texts: tuple[tuple[Path, str], ...]) -> Any:
    path, text = texts[0]
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = _parse_cellml(dict(texts)) if _is_xml(text) else _parse_mmt(text)
            model.validate()
    except InputError:
        raise
    except Exception as error:  # Myokit reports most faults as its own errors, but not all
        raise InputError(f"{path} is not a valid cell model: {one_line(error, 300)}") from error
    messages = sorted({str(each.message) for each in caught})
    guesses = [f"{message} {guess}" for message in messages for sign, guess in _MADE_UP.items() if sign in message]
    model.meta[GUESSES] = "\n".join(guesses)
    return model


def _parse_cellml(texts: dict[Path, str]) -> Any:
    from .cellml import parse_cellml  # slow to load

    return parse_cellml(texts)


def _parse_mmt(text: str) -> Any:
    """A protocol or a script is not even parsed."""
    model_section = re.split(r"(?m)^\[\[(?:protocol|script)\]\]", text)[0]
    return myokit.parse_model(model_section)
