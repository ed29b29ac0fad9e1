"""From openCARP's arguments to a case. docs/opencarp.md says what each key becomes."""

import logging
import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomlkit

from ..schema import Case
from ..toml_file import validated, with_overrides
from .outputs import output_of_laplace, output_start_and_stop
from .regions import mesh_and_tissue
from .settings import Settings, with_unit
from .stimuli import stimuli_and_grounds
from .syntax import read_arguments

log = logging.getLogger("gpu_bddc")

_LAPLACE = 2


@dataclass(frozen=True)
class Translation:
    """The paths in the `tables` are relative to the working directory. `folder` is the simID."""

    case: Case
    tables: dict[str, Any]
    files: list[Path]
    folder: Path | None

    def toml(self, out: Path | None = None) -> str:
        document = tomlkit.document()
        sources = ", ".join(map(str, self.files))
        folder = out or self.folder
        command = "gpu-bddc run FILE" + (f" --out {shlex.quote(str(folder))}" if folder else "")
        for line in (f"From {sources}. Save it in the folder that its paths start from, and run", command):
            document.add(tomlkit.comment(line if line.isprintable() else repr(line)))
        for name, content in self.tables.items():
            is_list_of_tables = isinstance(content, list) and content and all(isinstance(t, dict) for t in content)
            if is_list_of_tables:
                document[name] = tomlkit.aot()
                document[name].extend(map(_table, content))  # type: ignore[union-attr]
            else:
                document[name] = _table(content) if isinstance(content, dict) else content
        return re.sub(r"\n+\[", "\n\n[", tomlkit.dumps(document))  # a blank line above each table


def _table(keys: dict[str, Any]) -> Any:
    """Tables within it stand on one line each."""
    table = tomlkit.table()
    for key, value in keys.items():
        if key in ("crossings", "igb_files"):
            table[key] = _table(value)
        else:
            table[key] = _inline(value)
    return table


def _inline(value: Any) -> Any:
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    if not isinstance(value, dict):
        return value
    table = tomlkit.inline_table()
    table.update({key: _inline(item) for key, item in value.items()})
    return table


def translate(arguments: Sequence[str], overrides: Iterable[str] = ()) -> Translation:
    """The overrides are our own, as `table.key=value`. Logs what is ignored."""
    assignments, files = read_arguments(arguments)
    settings = Settings(assignments)
    name = " with ".join(map(str, files)) or "the command line"
    tables = with_overrides({key: value for key, value in _tables(settings).items() if value}, overrides)
    folder = settings.text("simID")
    ignored = settings.ignored()
    case = validated(tables, f"{name}, as a case", Path())

    if "meshname" not in settings:
        settings.notes.append("no meshname is given: add -meshname NAME")
    if ignored:
        log.info("ignored, since they change no result here: %s", ", ".join(ignored))
    for note in settings.notes:
        log.warning("%s", note)
    return Translation(case, tables, files, Path(folder) if folder else None)


def _tables(settings: Settings) -> dict[str, Any]:
    if settings.choice("experiment", (0, _LAPLACE)) == _LAPLACE:
        settings.leave_out("imp_region", "lats", "gvec")
        return {
            "model": "laplace",
            **mesh_and_tissue(settings, has_cells=False, has_extracellular_space=True),
            **stimuli_and_grounds(settings, "laplace", has_extracellular_space=True),
            **output_of_laplace(settings),
        }

    bidomain = settings.choice("bidomain", (0, 1, 2))
    model = "bidomain" if bidomain == 1 else "monodomain"
    tables = mesh_and_tissue(settings, has_cells=True, has_extracellular_space=bidomain > 0)
    if bidomain == 0 and not settings.is_on("bidm_eqv_mono"):
        tables["tissue"]["monodomain_sigma"] = "intracellular"
    time = {
        "scheme": "multirate",
        "mass": "lumped" if settings.is_on("mass_lumping") else "consistent",
        "step": with_unit(settings.number("dt", above=0), "us"),
        "end": with_unit(settings.number("tend", least=0), "ms"),
    }
    return {
        "model": model,
        **tables,
        **stimuli_and_grounds(settings, model, has_extracellular_space=bidomain > 0),
        "time": time,
        **output_start_and_stop(settings, bidomain, tables["tissue"]),
    }
