"""The built-in cell models, and Myokit's reading of a .mmt or CellML file."""

import difflib
import re
import tempfile
import warnings
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import myokit
import myokit.formats

from ..errors import InputError, one_line
from ..text import read_text, without_xml_declaration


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
    "passive": BuiltIn("passive"),
    "ten-tusscher-2006-epi": BuiltIn("ten-tusscher-2006"),
    "ten-tusscher-2006-endo": BuiltIn("ten-tusscher-2006", {"transient.G_to": 0.073, "transient.endocardial": 1}),
    "ten-tusscher-2006-mid": BuiltIn("ten-tusscher-2006", {"slow.G_Ks": 0.098}),
}


def read_model(path: Path) -> Any:
    """A valid myokit.Model. It is shared between callers, so they must not change it."""
    if not path.is_file():
        nearest = difflib.get_close_matches(path.name, BUILT_IN, n=1, cutoff=0.0)[0]
        raise InputError(
            f"the cell model {str(path)!r} is neither a file nor built in; the nearest built-in is {nearest!r}"
        )
    return _parse(read_text(path), path)


@cache
def _parse(text: str, path: Path) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            model = _parse_cellml(text) if text.lstrip().startswith("<") else _parse_mmt(text)
            model.validate()
            return model
    except Exception as error:  # Myokit reports most faults as its own errors, but not all
        raise InputError(f"{path} is not a valid cell model: {one_line(error, 300)}") from error


def _parse_cellml(text: str) -> Any:
    """The importer takes only files."""
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder) / "model.cellml"
        clean.write_text(without_xml_declaration(text), "utf-8")
        return myokit.formats.importer("cellml").model(str(clean))


def _parse_mmt(text: str) -> Any:
    """A protocol or a script is not even parsed."""
    model_section = re.split(r"(?m)^\[\[(?:protocol|script)\]\]", text)[0]
    return myokit.parse_model(model_section)
