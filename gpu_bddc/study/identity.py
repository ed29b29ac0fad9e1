"""What must not change between a checkpoint and its resumption. Stored checkpoints hold these very numbers."""

import hashlib
import json
from collections.abc import Callable
from math import isclose
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from ..case.schema import Case
from ..domain.domain import Domain
from ..ionic.files import imported_files
from ..linalg.indexing import scramble
from ..text import read_bytes

_PHYSICS = {
    *("model", "tissue", "region", "junction", "discs", "fibroblasts"),
    *("ground", "fibres", "purkinje", "torso", "eikonal", "drug"),
}
_STUDY = _PHYSICS | {"mesh", "stimulus", "start"}
_KEYS_THAT_STAY = (
    *(f"output.{key}" for key in ("repolarisation", "beats", "crossings", "ecg", "source", "ue", "fields")),
    *(f"mesh.{key}" for key in ("extracellular_tags", "cross_section", "thickness", "mixed_width", "long_axis")),
)
_KEYS_FOR_PART = (
    *(("mesh size", f"mesh.{key}") for key in ("unit", "size", "cell_size", "inner", "outer")),
    ("ventricular mesh", "mesh.refine"),
    ("activation_threshold", "output.activation_threshold"),
)
_ROUND_OFF = 1e-9  # in a sum that depends on the partition
_RESOLUTION = 1000  # vectors count to three decimals
_ODD_OFFSET = 0.314159  # keeps round numbers away from the edges at which the rounding jumps


def identity(case: Case, domain: Domain, threshold: float) -> dict[str, Any]:
    """By the name that a refusal gives it. The stimuli, the end, the scheme and the solver may change. Collective."""
    points = [*case.output.probes.items(), *case.output.electrodes.items()]
    if case.fibres.endo or case.heart_surfaces:  # such fibres come from a solver, whose last digits depend on the ranks
        mesh = {"ventricular mesh": _mesh_hash(domain, "tag")}
        layout = {"layout of regions": _mesh_hash(domain, "material")}
    else:
        mesh = {"mesh": _mesh_hash(domain, "tag", "fibre")}
        layout = {"layout of regions or sheets": _mesh_hash(domain, "material", "sheet")}
    return {
        **mesh,
        "mesh size": domain.mean_edge,
        "model": _physics_hash(case),
        **layout,
        "time step": case.time.step,
        "set of probes or electrodes": [[name, *point] for name, point in points],
        "activation_threshold": threshold,
    }


def without_tags(found: dict[str, Any], stored: dict[str, Any], domain: Domain) -> dict[str, Any]:
    """Format 1 may have seen no tags where some are not whole numbers. The regions' layout is a part of its own."""
    if "mesh" in stored and "mesh" in found and stored["mesh"] != found["mesh"]:
        return found | {"mesh": _mesh_hash(domain, "", "fibre")}
    return found


def first_difference(found: dict[str, Any], case: Case, stored: dict[str, Any], stored_case: Case) -> str | None:
    """Between two identities, with their cases. The earliest checkpoints have fewer parts, for which keys stand in."""
    for part, value in found.items():
        if part in stored and not _same(stored[part], value):
            tables = _tables_that_differ(case, stored_case, _PHYSICS) if part == "model" else []
            return f"{part} (see {', '.join(tables)})" if tables else part

    keys = [*_KEYS_THAT_STAY, *(key for part, key in _KEYS_FOR_PART if part in found and part not in stored)]
    ours, theirs = (
        {file.field for file in each.output.igb_files.values()} - {"v", "ue"} for each in (case, stored_case)
    )
    changed = (key for key in keys if attrgetter(key)(case) != attrgetter(key)(stored_case))
    return next(changed, None if ours == theirs else "set of fields in output.igb_files")


def _tables_that_differ(case: Case, other: Case, names: set[str]) -> list[str]:
    ours, theirs = (_with_files_as(each.model_dump(include=names), lambda path: path.name) for each in (case, other))
    return sorted(name for name in names if ours[name] != theirs[name])


def _same(stored: Any, value: Any) -> bool:
    return isclose(stored, value, rel_tol=_ROUND_OFF) if isinstance(value, float) else stored == value


def same_study(case: Case, other: Case) -> bool:
    """Whether they simulate the same thing, as far as their keys tell."""
    return not _tables_that_differ(case, other, _STUDY)


def _mesh_hash(domain: Domain, number: str, vector: str = "") -> int:
    """A sum over the elements, of their nodes and these two arrays, so that it is the same for any partition."""
    mesh = domain.mesh
    of_nodes = _mixed(mesh.ids.astype(np.uint64), mesh.points / domain.mean_edge)
    total = 0
    for chunk in mesh.chunks():
        of_elements = of_nodes[chunk.nodes].sum(axis=1)
        if number:
            of_elements += chunk.data[number].astype(np.uint64)
        vectors = chunk.data.get(vector, np.zeros((len(chunk), 3)))
        total += int(_mixed(of_elements, vectors).sum())
    return domain.comm.sum(total) % 2**64


def _mixed(hashes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A hash of each of the hashes (n,) with its vector (n, 3)."""
    for component in np.floor(_RESOLUTION * vectors + _ODD_OFFSET).astype(np.int64).T:
        hashes = scramble(scramble(hashes) + component.astype(np.uint64))
    return hashes


def _physics_hash(case: Case) -> str:
    """Defaults are left out, so that a key which a later release adds changes nothing."""
    physics = case.model_dump(include=_PHYSICS, exclude_defaults=True)
    for key in ("start", "count", "period"):  # the His bundle's pulses are stimuli
        physics.get("purkinje", {}).pop(key, None)
    physics["junctions"] = case.mesh.lost_junctions, case.mesh.seed
    models = [
        Path(table.ionic_model or "") for table in (case.tissue, *case.region, case.fibroblasts, case.purkinje) if table
    ]
    if imported := [path for model in models if model.is_absolute() for path in imported_files(model)]:
        physics["imported"] = imported
    by_content = _with_files_as(physics, lambda path: hashlib.sha256(read_bytes(path)).hexdigest())
    return hashlib.sha256(json.dumps(by_content, sort_keys=True).encode()).hexdigest()


def _with_files_as(value: Any, stand_in: Callable[[Path], str]) -> Any:
    """No file counts by its folder, so that a study can move."""
    if isinstance(value, dict):
        return {key: _with_files_as(item, stand_in) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_files_as(item, stand_in) for item in value]
    is_file = isinstance(value, str | Path) and Path(value).is_absolute()
    return stand_in(Path(value)) if is_file else value
