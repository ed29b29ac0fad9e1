"""The elements in mesh.h5. A mixed topology is one flat list of each element's heading and then its nodes."""

import numpy as np

from ..mesh.formats.xdmf import TOPOLOGIES
from ..mesh.mesh import Block

_KIND_OF_CODE = {topology.code: kind for kind, topology in TOPOLOGIES.items()}


def heading(kind: str) -> list[int]:
    """Its code. A line also states how many nodes it has."""
    topology = TOPOLOGIES[kind]
    return [topology.code, topology.nodes] if kind == "line" else [topology.code]


def blocks_of(kind: str, topology: np.ndarray, tags: np.ndarray) -> list[Block]:
    """One for each kind. Elements of one kind come in long runs, each of which is found at once."""
    if kind != "mixed":
        return [Block(kind, topology, {"tag": tags})]

    runs: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    while len(topology):
        kind = _KIND_OF_CODE[topology[0]]
        width = len(heading(kind)) + TOPOLOGIES[kind].nodes
        count = int(np.append(topology[::width] != topology[0], True).argmax())
        nodes = topology[: count * width].reshape(count, width)[:, len(heading(kind)) :]
        runs.setdefault(kind, []).append((nodes, tags[:count]))
        topology, tags = topology[count * width :], tags[count:]

    joined = {kind: [np.concatenate(each) for each in zip(*parts)] for kind, parts in runs.items()}
    return [Block(kind, nodes, {"tag": tags}) for kind, (nodes, tags) in joined.items()]
