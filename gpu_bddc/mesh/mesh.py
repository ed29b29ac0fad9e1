"""A mesh, or one rank's part of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..linalg.indexing import scramble
from .shapes import SHAPES, linear_kind, signed_measures

_CHUNK = 8192  # elements: their matrices then take 4 MB at most
_FLAT = 1e-10  # of the measure that an element's extent suggests: less is round-off


def in_three_dimensions(vectors: np.ndarray) -> np.ndarray:
    """From (n, up to 3) to (n, 3), with zeros."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def chunks_of(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]


def names_of_rows(numbers: np.ndarray) -> np.ndarray:
    """A 64-bit name for each row of the whole mesh's node numbers (n, k), whatever their order."""
    return sum((scramble(column) for column in numbers.T[1:]), scramble(numbers[:, 0]))


class Group(NamedTuple):
    """A tag's name. In Gmsh, elements of another `dimension` may have the same number, and are not in the group."""

    name: str
    number: int
    dimension: int | None = None


@dataclass
class Block:
    """Elements of one kind. `data` has a row for each: `tag`, `subdomain`, `fibre`, `sheet`, `depth` and so on."""

    kind: str
    nodes: np.ndarray  # (elements, nodes of one): rows of the mesh's points
    data: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, which: np.ndarray | slice) -> "Block":
        def rows(values: np.ndarray) -> np.ndarray:
            """`take` is several times faster than indexing with an array."""
            if isinstance(which, slice):
                return values[which]
            return values.compress(which, axis=0) if which.dtype == bool else values.take(which, axis=0)

        return Block(self.kind, rows(self.nodes), {name: rows(values) for name, values in self.data.items()})

    @property
    def dimension(self) -> int:
        kind = linear_kind(self.kind)
        return SHAPES[kind].dimension if kind else 0

    def chunks(self) -> Iterator["Block"]:
        return (self[chunk] for chunk in chunks_of(len(self)))

    def cut_into(self, kind: str, nodes: np.ndarray) -> "Block":
        """The children with these nodes (elements, children of one, nodes of one). They inherit their parent's data."""
        _, children, size = nodes.shape
        data = {name: np.repeat(values, children, axis=0) for name, values in self.data.items()}
        return Block(kind, nodes.reshape(-1, size), data)


def renumbered(blocks: list[Block], kept: np.ndarray) -> list[Block]:
    """The same elements in terms of the kept nodes alone, by a mask (nodes,) that covers theirs."""
    number = np.cumsum(kept, dtype=np.int32) - 1
    return [replace(block, nodes=number[block.nodes]) for block in blocks]


@dataclass
class Mesh:
    """`ids` are the nodes' numbers in the whole mesh, ascending. `corners` marks the corners of box subdomains.

    `prolongations` gives, on the root, the interpolations between nested grids, from the finest down.
    """

    points: np.ndarray  # (nodes, 3)
    blocks: list[Block]
    ids: np.ndarray = None  # type: ignore[assignment]
    point_data: dict[str, np.ndarray] = field(default_factory=dict)
    groups: list[Group] = field(default_factory=list)
    corners: np.ndarray | None = None
    prolongations: Callable[[], list[sp.csr_array]] = list

    def __post_init__(self) -> None:
        if self.ids is None:
            self.ids = np.arange(len(self.points))

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks), default=0)

    @property
    def element_count(self) -> int:
        return sum(map(len, self.blocks))

    def chunks(self) -> Iterator[Block]:
        return (chunk for block in self.blocks for chunk in block.chunks())

    def column(self, name: str) -> np.ndarray:
        """One of the blocks' arrays, for all elements in turn."""
        return np.concatenate([block.data[name] for block in self.blocks])

    def set_column(self, name: str, values: np.ndarray) -> None:
        for block, part in zip(self.blocks, self.split(values)):
            block.data[name] = part

    def set_fibre(self, direction: Sequence[float]) -> None:
        """One for all elements. The sheets, which belonged to the old fibres, go."""
        for block in self.blocks:
            block.data["fibre"] = np.tile(direction, (len(block), 1))
            block.data.pop("sheet", None)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Values (elements, ...) as one view for each block."""
        return np.split(values, np.cumsum([len(block) for block in self.blocks])[:-1])

    def centres(self) -> np.ndarray:
        return np.concatenate([np.zeros((0, 3)), *(self._corners(chunk.nodes).mean(axis=0) for chunk in self.chunks())])

    def _corners(self, nodes: np.ndarray) -> np.ndarray:
        """The points (k, n, 3) of nodes (n, k). NumPy sums over a first axis far faster than over a short last one."""
        return self.points.take(nodes.T, axis=0)

    def used_nodes(self) -> np.ndarray:
        """A mask (nodes,)."""
        used = np.zeros(len(self.points), bool)
        for block in self.blocks:
            used[block.nodes] = True
        return used

    def part(self, chosen: np.ndarray) -> "Mesh":
        """The chosen elements, by a mask (elements,), and their nodes."""
        part = Mesh(self.points, [block[mask] for block, mask in zip(self.blocks, self.split(chosen))], self.ids)
        keep = part.used_nodes()
        blocks = renumbered(part.blocks, keep)
        corners = None if self.corners is None else self.corners[keep]
        return Mesh(self.points[keep], blocks, self.ids[keep], groups=self.groups, corners=corners)

    def names_of(self, nodes: np.ndarray) -> np.ndarray:
        """As `names_of_rows`, for this part's own numbers (n, k)."""
        of_nodes = scramble(self.ids)
        return sum((of_nodes.take(column) for column in nodes.T[1:]), of_nodes.take(nodes[:, 0]))

    def measure(self) -> float:
        """The total size of the elements of highest dimension."""
        total = 0.0
        for chunk in self.chunks():
            if (kind := linear_kind(chunk.kind)) and chunk.dimension == self.dimension:
                corners = self.points[chunk.nodes[:, : SHAPES[kind].size]]
                total += np.abs(signed_measures(kind, corners).sum(axis=1)).sum()
        return float(total)

    def edge_lengths(self, block: Block) -> np.ndarray:
        """The mean length of the edges around each element's first face."""
        ring = self._corners(block.nodes[:, : 3 if block.kind == "wedge" else 4])
        edges = ring - np.roll(ring, 1, axis=0)
        return np.sqrt(np.einsum("kex,kex->ke", edges, edges)).mean(axis=0)

    def check_shapes(self, source: str) -> None:
        """Refuse flat and tangled elements. Either orientation is fine."""
        for chunk in self.chunks():
            corners = self._corners(chunk.nodes)
            measures = signed_measures(chunk.kind, corners.swapaxes(0, 1))
            least = _FLAT * reduce(np.maximum, np.ptp(corners, axis=0).T) ** chunk.dimension
            of_one_sign = (measures.min(axis=1) > least) | (measures.max(axis=1) < -least)
            bad = np.flatnonzero(~of_one_sign)
            if len(bad):
                number = f" {chunk.data['number'][bad[0]]}" if "number" in chunk.data else ""
                nodes = self.ids[chunk.nodes[bad[0]]].tolist()
                raise InputError(f"{source}: element{number} ({chunk.kind}, nodes {nodes}) is flat or tangled")
