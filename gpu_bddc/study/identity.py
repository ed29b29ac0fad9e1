"""What must not change between a checkpoint and its resumption. Stored checkpoints hold these very numbers."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from ..case.schema import Case
from ..linalg.indexing import scramble
from ..physics.domain import Domain
from ..text import read_bytes

_PHYSICS = {"model", "tissue", "region", "junction", "ground", "fibres"}
_RESOLUTION = 1000  # vectors count to three decimals
_ODD_OFFSET = 0.314159  # keeps round numbers away from the edges at which the rounding jumps


def identity(case: Case, domain: Domain) -> dict[str, Any]:
    """By the name that a refusal gives it. The stimuli, the end, the scheme and the solver may change. Collective."""
    points = [*case.output.probes.items(), *case.output.electrodes.items()]
    return {
        "mesh": _mesh_hash(domain),
        "model": _physics_hash(case),
        "time step": case.time.step,
        "set of probes or electrodes": [[name, *point] for name, point in points],
    }


def _mesh_hash(domain: Domain) -> int:
    """A sum over the elements, of their nodes, tags and fibres, so that it is the same for any partition."""
    mesh = domain.mesh
    of_nodes = _mixed(mesh.ids.astype(np.uint64), mesh.points / domain.mean_edge)
    total = 0
    for chunk in mesh.chunks():
        of_elements = of_nodes[chunk.nodes].sum(axis=1) + chunk.data["tag"].astype(np.uint64)
        fibres = chunk.data.get("fibre", np.zeros((len(chunk), 3)))
        total += int(_mixed(of_elements, fibres).sum())
    return domain.comm.sum(total) % 2**64


def _mixed(hashes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A hash of each of the hashes (n,) with its vector (n, 3)."""
    for component in np.floor(_RESOLUTION * vectors + _ODD_OFFSET).astype(np.int64).T:
        hashes = scramble(scramble(hashes) + component.astype(np.uint64))
    return hashes


def _physics_hash(case: Case) -> str:
    """Defaults are left out, so that a key which a later release adds changes nothing."""
    physics = case.model_dump(include=_PHYSICS, exclude_defaults=True)
    physics["junctions"] = case.mesh.lost_junctions, case.mesh.seed
    return hashlib.sha256(json.dumps(_by_content(physics), sort_keys=True).encode()).hexdigest()


def _by_content(value: Any) -> Any:
    """Files count by their bytes, so that a study can move."""
    if isinstance(value, dict):
        return {key: _by_content(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_by_content(item) for item in value]
    is_file = isinstance(value, str | Path) and Path(value).is_absolute()
    return hashlib.sha256(read_bytes(Path(value))).hexdigest() if is_file else value
