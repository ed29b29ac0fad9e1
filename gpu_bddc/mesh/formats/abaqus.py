"""Abaqus's input files, with parts and their instances. Each element set becomes a named tag, counted from 1."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...linalg.indexing import offsets
from ..mesh import Block, Group, Mesh
from ..shapes import SHAPES
from ..tags import tags_from_pairs
from .abaqus_cards import Card, read_cards
from .tables import look_up

# A pattern of types that gives the number of nodes, and the linear kind for each such number
_FAMILIES: dict[str, dict[str, tuple[int, ...]]] = {
    r"[A-Z]*C3D(\d+)|SC([68])R": {"tetra": (4, 10), "pyramid": (5,), "wedge": (6, 15), "hexahedron": (8, 20, 27)},
    r"(?:[A-Z]*C(?:PS|PE|PEG|AX|2D)|[A-Z]*M3D|R3D|D?S|STRI)(\d)": {"triangle": (3, 6), "quad": (4, 8, 9)},
    r"(?:T[23]D|R2D|DC1D)(\d)": {"line": (2, 3)},
}
_BEAM_NODES = {"B21": 2, "B23": 2, "B31": 2, "B33": 2, "B22": 3, "B32": 3}
_POINT_TYPES = ("MASS", "ROTARYI", "HEATCAP")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")


@dataclass
class _Part:
    """Nodes and elements with numbers of their own. A set is a list of arrays of such numbers."""

    nodes: list[np.ndarray] = field(default_factory=lambda: [np.zeros((0, 4))])  # (n, 4): a number and a point
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)  # a kind, and rows of a number and nodes
    sets: dict[str, list[np.ndarray]] = field(default_factory=dict)  # by their names in upper case

    def copy(self) -> "_Part":
        return _Part(list(self.nodes), list(self.elements), {name: list(each) for name, each in self.sets.items()})

    def element_numbers(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, np.int64), *(table[:, 0] for _, table in self.elements)])


def read(path: Path) -> Mesh:
    top = _Part()
    current = top
    parts: dict[str, _Part] = {}
    instances: dict[str, _Part] = {}
    placements: dict[str, Card] = {}
    names: dict[str, str] = {}  # of the sets, as they are written
    for card in read_cards(path):
        if card.keyword == "PART":
            current = parts[card.option("NAME").upper()] = _Part()
        elif card.keyword == "INSTANCE":
            current = instances[card.option("NAME").upper()] = _named(card, "PART", parts).copy()
            placements[card.option("NAME").upper()] = card
        elif card.keyword in ("END PART", "END INSTANCE"):
            current = top
        elif card.keyword in _GENERATORS or (card.keyword == "SYSTEM" and card.lines):
            raise card.error("is not supported: write the nodes and elements out")
        elif card.keyword == "NODE":
            current.nodes.append(_nodes(card))
        elif card.keyword in ("ELEMENT", "ELSET"):
            owner = _named(card, "INSTANCE", instances) if "INSTANCE" in card.options else current
            members = _add_elements(card, owner) if card.keyword == "ELEMENT" else _members(card, owner)
            if name := card.options.get("ELSET"):
                names.setdefault(name.upper(), name)
                owner.sets.setdefault(name.upper(), []).append(members)

    for name, instance in instances.items():
        instance.nodes = [_placed(placements[name], np.concatenate(instance.nodes))]
    return _assembled(path, [*(instances or parts).values(), top], list(names.values()))


def _named(card: Card, option: str, known: dict[str, _Part]) -> _Part:
    if card.option(option).upper() not in known:
        raise card.error(f"names the unknown {option.lower()} {card.option(option)!r:.40}")
    return known[card.option(option).upper()]


def _nodes(card: Card) -> np.ndarray:
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise card.error("is supported only with rectangular coordinates")
    return card.rows(4)


def _kind_and_size(card: Card) -> tuple[str, int]:
    name = card.option("TYPE").upper()
    if name in _POINT_TYPES:
        return "vertex", 1
    if name[:3] in _BEAM_NODES:
        name = f"T3D{_BEAM_NODES[name[:3]]}"
    for pattern, sizes_of_kind in _FAMILIES.items():
        found = re.match(pattern, name)
        size = int(found[found.lastindex or 0]) if found else 0
        for kind, sizes in sizes_of_kind.items():
            if size in sizes:
                return kind if size == SHAPES[kind].size else f"{kind}{size}", size
    raise card.error(f"has the unknown type {name:.30}")


def _add_elements(card: Card, part: _Part) -> np.ndarray:
    """Gives their numbers. An element may go on over several lines."""
    kind, size = _kind_and_size(card)
    words = card.integers()
    if len(words) % (1 + size):
        raise card.error(f"needs a number and {size} nodes for each element")
    table = words.reshape(-1, 1 + size)
    part.elements.append((kind, table[:, [0, 1, 3, 2]] if kind == "line3" else table))  # its middle node comes second
    return table[:, 0]


def _members(card: Card, part: _Part) -> np.ndarray:
    """Numbers, names of earlier sets, or with GENERATE rows of the first, the last and the increment."""
    card.option("ELSET")
    members = [np.zeros(0, np.int64)]
    if "GENERATE" in card.options:
        known = part.element_numbers()
        for first, last, increment in card.rows(3):
            members.append(known[(known >= first) & (known <= last) & ((known - first) % (increment or 1) == 0)])
        return np.concatenate(members)

    words = [word.strip().strip('"').upper() for line in card.lines for word in line.split(",")]
    members.append(np.array([int(word) for word in words if word.isdecimal()], np.int64))
    for name in {word for word in words if word and not word.isdecimal()}:
        if name not in part.sets:
            raise card.error(f"names the unknown set {name!r:.40}")
        members += part.sets[name]
    return np.unique(np.concatenate(members))


def _placed(card: Card, nodes: np.ndarray) -> np.ndarray:
    """An instance's first line is a shift. Its second is two points of an axis, and degrees to turn around it."""
    from scipy.spatial.transform import Rotation  # slow to load

    shift, turn, *_ = *card.rows(7), np.zeros(7), np.zeros(7)
    points = nodes[:, 1:] + shift[:3]
    if turn[6]:
        axis = turn[3:6] - turn[:3]
        rotation = Rotation.from_rotvec(turn[6] * axis / np.linalg.norm(axis), degrees=True)
        points = turn[:3] + rotation.apply(points - turn[:3])
    return np.column_stack([nodes[:, 0], points])


def _assembled(path: Path, parts: list[_Part], set_names: list[str]) -> Mesh:
    groups = [Group(name, number) for number, name in enumerate(set_names, 1)]
    number_of = {group.name.upper(): group.number for group in groups}
    tables = [np.concatenate(part.nodes) for part in parts]
    blocks = []
    for part, nodes, first_node in zip(parts, tables, offsets(np.array([len(table) for table in tables]))):
        tags = _tags(path, part, number_of) if groups else {}
        start = 0
        for kind, table in part.elements:
            data = {name: values[start : start + len(table)] for name, values in tags.items()}
            blocks.append(Block(kind, first_node + look_up(nodes[:, 0], table[:, 1:], f"{path}: node"), data))
            start += len(table)
    return Mesh(np.concatenate(tables)[:, 1:], blocks, groups=groups)


def _tags(path: Path, part: _Part, number_of: dict[str, int]) -> dict[str, np.ndarray]:
    """The smallest set comes first, so that one of all elements is no element's first tag if it has another."""
    members = {name: np.concatenate(arrays) for name, arrays in part.sets.items()}
    names = sorted(members, key=lambda name: len(members[name]))
    numbers = part.element_numbers()
    listed = np.concatenate([np.zeros(0, np.int64), *(members[name] for name in names)])
    tags = np.repeat([number_of[name] for name in names], [len(members[name]) for name in names]).astype(np.int32)
    return tags_from_pairs(len(numbers), look_up(numbers, listed, f"{path}: element"), tags, "tag")
