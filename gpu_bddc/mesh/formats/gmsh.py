"""Gmsh's formats 2.2, 4.0 and 4.1. An element has the tags of all its physical groups, or 0 if it is in none."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from ..mesh import Block, Group, Mesh
from ..shapes import SHAPES, linear_kind
from ..tags import tags_from_pairs, without_repeats
from .gmsh_sections import Sections
from .tables import look_up

_TAGS = "gmsh:physical"
_WIDEST_DATA = 9  # a tensor

Entities = dict[tuple[int, int], np.ndarray | None]
"""The physical tags of each (dimension, number). None marks the boundary between two partitions."""


class _Run(NamedTuple):
    """Elements of one kind that follow one another."""

    kind: str
    numbers: np.ndarray  # (n,), as the file has them
    nodes: np.ndarray  # (n, size)
    tags: np.ndarray  # (n, groups)


def read(path: Path) -> Mesh:
    file = Sections(path)
    groups: list[Group] = []
    entities: Entities = {}
    nodes = [(np.zeros(0, np.int64), np.zeros((0, 3)))]
    runs: list[_Run] = []
    views: dict[str, list[tuple[str, np.ndarray, np.ndarray]]] = {"nodedata": [], "elementdata": []}
    for section in file:
        if section == "physicalnames":
            groups += [_group(file) for _ in range(int(file.line()))]
        elif section in ("entities", "partitionedentities") and file.version >= 4:
            _add_entities(file, entities, partitioned=section != "entities")
        elif section == "nodes":
            nodes += _nodes(file)
        elif section == "elements":
            runs += _elements(file, entities) if file.version >= 4 else _old_elements(file)
        elif section in views:
            views[section].append(_view(file))

    del file
    node_numbers, points = map(np.concatenate, zip(*nodes))
    mesh = Mesh(points, _blocks(runs), groups=groups)
    del runs, nodes
    mesh.point_data = _arrays(views["nodedata"], node_numbers)
    for block in mesh.blocks:
        block.nodes = look_up(node_numbers, block.nodes, f"{path}: node")
        block.data |= _arrays(views["elementdata"], block.data.pop("number in file"))

    # Format 2 lists an element once for each of its groups.
    mesh.blocks = [without_repeats(block, _TAGS) for block in mesh.blocks]
    if mesh.blocks:
        mesh.set_column("number", np.argsort(np.argsort(mesh.column("number"))))
    return mesh


def _group(file: Sections) -> Group:
    dimension, number, name = file.line().split(None, 2)
    if dimension not in "0123":
        raise file.error(f"has a group of dimension {dimension:.30}")
    return Group(name.strip('"'), int(number), int(dimension))


def _add_entities(file: Sections, entities: Entities, partitioned: bool) -> None:
    def counted_list() -> np.ndarray:
        (count,) = file.scalars("s")
        return file.take(count, "i")

    if partitioned:
        _, ghosts = file.scalars("ss")
        file.take(2 * ghosts, "i")
    for dimension, count in enumerate(file.scalars("ssss")):
        for _ in range(count):
            (number,) = file.scalars("i")
            parent = (dimension, number)
            if partitioned:
                parent_dimension, parent_number = file.scalars("ii")
                parent = (parent_dimension, parent_number)
                counted_list()  # its partitions
            file.take(3 if dimension == 0 and file.version > 4 else 6, "r")
            tags = np.abs(counted_list())  # the sign is an orientation
            if dimension:
                counted_list()  # its boundary
            entities[dimension, number] = tags if parent[0] == dimension else None


def _block_headings(file: Sections) -> range:
    count, *_ = file.scalars("ssss" if file.version > 4 else "ss")
    return range(count)


def _block_heading(file: Sections) -> list[int]:
    """Its entity's dimension and number, an int of its own, and its size."""
    first, second, *rest = file.scalars("iiis")
    return [first, second, *rest] if file.version > 4 else [second, first, *rest]


def _nodes(file: Sections) -> list[tuple[np.ndarray, np.ndarray]]:
    """Runs of numbers (n,) and points (n, 3)."""
    runs = []
    if file.version < 4:
        numbers, points = file.records(int(file.line()), ("i", 1), ("r", 3))
        runs.append((numbers[:, 0], points))
    else:
        for _ in _block_headings(file):
            dimension, _, is_parametric, count = _block_heading(file)
            reals = ("r", 3 + abs(dimension) * bool(is_parametric))
            if file.version > 4:
                numbers, points = file.take(count, "s"), *file.records(count, reals)
            else:
                numbers, points = file.records(count, ("i", 1), reals)
            runs.append((numbers.ravel(), points[:, :3]))
    file.require_end()
    return runs


def _kind_and_size(file: Sections, code: int) -> tuple[str, int]:
    kind = gmsh_to_meshio_type.get(code, "")
    if kind == "vertex":
        return kind, 1
    if not (linear := linear_kind(kind)):
        raise file.error(f"has elements of the unknown type {code}")
    return kind, int(kind.removeprefix(linear) or SHAPES[linear].size)


def _elements(file: Sections, entities: Entities) -> list[_Run]:
    runs = []
    for _ in _block_headings(file):
        dimension, entity, code, count = _block_heading(file)
        kind, size = _kind_and_size(file, code)
        (table,) = file.records(count, ("s" if file.version > 4 else "i", 1 + size))
        tags = entities.get((dimension, entity), np.zeros(0, np.int64))
        if tags is not None:
            runs.append(_Run(kind, table[:, 0], table[:, 1:], np.tile(tags, (count, 1))))
    file.require_end()
    return runs


def _old_elements(file: Sections) -> list[_Run]:
    """A record is a number, its type and how many tags it has, the tags and the nodes. The first tag is the group.

    In binary, the type, a count and how many tags stand once before that count of records.
    """
    claimed = int(file.line())
    words = file.rest()
    runs = []
    while len(words) >= 3:
        if file.is_binary:
            code, count, tag_count = words[:3].tolist()
        else:
            _, code, tag_count = words[:3].tolist()
            count = 1
        kind, size = _kind_and_size(file, code)
        width = count * (1 + tag_count + size)
        stride = width + (3 if file.is_binary else 2)
        if count < 1 or tag_count < 0 or stride > len(words):
            break

        alike = _alike_rows(words, stride, heading=slice(0 if file.is_binary else 1, 3))
        words = words[alike.size :]
        records = alike[:, 3:] if file.is_binary else np.delete(alike, [1, 2], axis=1)
        table = records.reshape(-1, 1 + tag_count + size)
        runs.append(_Run(kind, table[:, 0], table[:, -size:], np.abs(table[:, 1 : 1 + min(tag_count, 1)])))

    held = sum(len(run.numbers) for run in runs)
    if len(words) or held != claimed:
        raise file.error(f"claims {claimed} elements, and holds {held}{' and a broken one' * bool(len(words))}")
    return runs


def _alike_rows(words: np.ndarray, stride: int, heading: slice) -> np.ndarray:
    """The first rows (n, stride) of the words that have one heading. It looks twice as far each time."""
    rows = words[: len(words) // stride * stride].reshape(-1, stride)
    count = 1
    while count < len(rows):
        differs = (rows[count : 2 * count, heading] != rows[0, heading]).any(axis=1)
        if differs.any():
            return rows[: count + differs.argmax()]
        count *= 2
    return rows


def _blocks(runs: list[_Run]) -> list[Block]:
    """One for each kind."""
    listed = 0
    of_kind: dict[str, list[tuple[_Run, np.ndarray]]] = {}
    for run in runs:
        of_kind.setdefault(run.kind, []).append((run, listed + np.arange(len(run.numbers))))
        listed += len(run.numbers)
    has_groups = any(run.tags.size for run in runs)

    blocks = []
    for kind, parts in of_kind.items():
        places = np.concatenate([its_places for _, its_places in parts])
        data = {"number": places, "number in file": np.concatenate([run.numbers for run, _ in parts])}
        if has_groups:
            tagged_places = np.concatenate([np.repeat(its_places, run.tags.shape[1]) for run, its_places in parts])
            tags = np.concatenate([run.tags.ravel() for run, _ in parts])
            data |= tags_from_pairs(len(places), np.searchsorted(places, tagged_places), tags, _TAGS)
        blocks.append(Block(kind, np.concatenate([run.nodes for run, _ in parts]), data))
    return blocks


def _view(file: Sections) -> tuple[str, np.ndarray, np.ndarray]:
    """A name, and values (n, width) for some numbers (n,) of nodes or elements."""
    names, _, integers = ([file.line() for _ in range(int(file.line()))] for _ in range(3))
    _, width, count = map(int, integers[:3])
    numbers, values = file.records(count, ("i", 1), ("r", width))
    return names[0].strip('"') if names else "data", numbers[:, 0], values


def _arrays(views: list[tuple[str, np.ndarray, np.ndarray]], numbers: np.ndarray) -> dict[str, np.ndarray]:
    """Those with a value for any of these numbers (n,), and NaN for the others. Each partition has its own view."""
    arrays: dict[str, np.ndarray] = {}
    for name, given, values in views:
        _, places, rows = np.intersect1d(numbers, given, return_indices=True)
        if len(places) and values.shape[1] <= _WIDEST_DATA:
            arrays.setdefault(name, np.full((len(numbers), values.shape[1]), np.nan))[places] = values[rows]
    return {name: values[:, 0] if values.shape[1] == 1 else values for name, values in arrays.items()}
