"""The tags of elements. Each has a `tag`. A block in which any has more also has FURTHER_TAGS (elements, k)."""

from collections.abc import Sequence
from math import prod
from typing import Any
from urllib.parse import unquote

import numpy as np

from ..errors import InputError
from ..linalg.comm import SERIAL, Communicator
from ..linalg.indexing import Groups, first_of_each, number_by_appearance
from ..memory import require_memory
from .mesh import Block, Group, Mesh, names_of_rows

FURTHER_TAGS = "further tags"
"""A row that needs fewer than k entries repeats the element's first tag."""

USUAL_ARRAYS = (
    "tag",
    "tags",
    "gmsh:physical",
    "cell_tags",
    "facet_tags",
    "elemtag",
    "region",
    "subdomains",
    "part-id",
)
_WITH_FURTHER_TAGS = ("tag", "gmsh:physical")  # the arrays of the readers that give any
_NOUNS = ("point", "line", "surface", "volume")


def is_whole(values: np.ndarray) -> np.ndarray:
    """Which of them can be tags as they are."""
    return (np.abs(values) < 2**31) & (values == np.floor(values))


def find_tags(block: Block, array: str | None, comm: Communicator = SERIAL) -> dict[str, np.ndarray]:
    """From the named array, or one with a usual name, or the only array of whole numbers. Else all tags are 0."""
    arrays = {name: values for name, values in block.data.items() if name not in ("number", FURTHER_TAGS)}
    scalars = {name: values.reshape(len(block)) for name, values in arrays.items() if prod(values.shape[1:]) == 1}
    whole = [name for name, values in scalars.items() if is_whole(values).all()]
    whole = comm.combine(whole, lambda ours, theirs: [name for name in ours if name in theirs])
    if array is not None:
        chosen = [name for name in (array, unquote(array)) if name in whole]
        if not chosen:
            raise InputError(
                f"the {block.kind} elements have no array of whole numbers named {array!r}; they have {whole}"
            )
    else:
        usual = [name for wanted in USUAL_ARRAYS for name in whole if name.lower() == wanted]
        chosen = usual or (whole if len(whole) == 1 else [])

    if not chosen:
        return {"tag": np.zeros(len(block), np.int32)}
    tags = {"tag": scalars[chosen[0]].astype(np.int32)}
    if chosen[0] in _WITH_FURTHER_TAGS and FURTHER_TAGS in block.data:
        tags[FURTHER_TAGS] = block.data[FURTHER_TAGS].astype(np.int32)
    return tags


def tags_from_pairs(count: int, elements: np.ndarray, tags: np.ndarray, name: str) -> dict[str, np.ndarray]:
    """The arrays for `count` elements, of which elements[k] has tags[k]. One that has no tag gets 0."""
    if len(elements) == count and np.array_equal(elements, np.arange(count)):
        return {name: tags}
    distinct = np.sort(first_of_each(elements, tags))
    of_element = Groups(elements[distinct], count)
    require_memory(16.0 * count * of_element.sizes.max(initial=0), "a table of all elements' tags", "use fewer groups")
    table = of_element.padded(np.arange(count), tags[distinct], fill=0)
    if table.shape[1] == 1:
        return {name: table[:, 0]}
    is_padding = np.arange(1, table.shape[1]) >= of_element.sizes[:, None]
    return {name: table[:, 0], FURTHER_TAGS: np.where(is_padding, table[:, :1], table[:, 1:])}


def _table(block: Block, name: str) -> np.ndarray:
    """(elements, 1 + k)."""
    return np.column_stack([block.data[key] for key in (name, FURTHER_TAGS) if key in block.data])


def _pairs(block: Block, name: str, numbers: np.ndarray) -> np.ndarray:
    """(2, pairs) of an element's entry in `numbers` (elements,), and one of its tags."""
    table = _table(block, name)
    return np.stack([np.repeat(numbers, table.shape[1]), table.ravel()])


def joined_tags(blocks: Sequence[Block]) -> dict[str, np.ndarray]:
    """The arrays for the elements of all these blocks in turn."""
    whole = Mesh(np.zeros((0, 3)), list(blocks))
    if not any(FURTHER_TAGS in block.data for block in blocks):
        return {"tag": whole.column("tag")}
    numbers = whole.split(np.arange(whole.element_count, dtype=np.int32))
    elements, tags = np.hstack([_pairs(block, "tag", of_block) for block, of_block in zip(blocks, numbers)])
    return tags_from_pairs(whole.element_count, elements, tags, "tag")


def pad_further_tags(block: Block, comm: Communicator) -> None:
    """So that all ranks have as many. Collective."""
    table = _table(block, "tag")
    width = comm.max(table.shape[1])
    if width > table.shape[1]:
        block.data[FURTHER_TAGS] = np.hstack([table[:, 1:], np.repeat(table[:, :1], width - table.shape[1], axis=1)])


def without_repeats(block: Block, name: str) -> Block:
    """Elements with the same nodes become the first of them, which has the tags of all. `name` is the tags' array."""
    names = names_of_rows(block.nodes)
    if np.diff(np.sort(names)).all():
        return block
    merged_number, firsts = number_by_appearance(names)
    merged = block[firsts]
    if name in block.data:
        elements, tags = _pairs(block, name, merged_number)
        merged.data.pop(FURTHER_TAGS, None)
        merged.data |= tags_from_pairs(len(merged), elements, tags.astype(np.int32), name)
    return merged


def tagged(mesh: Mesh, tags: Sequence[int | str], role: str = "a part that conducts") -> np.ndarray:
    """Which elements (elements,) have any of these tags, by number or by name. All of the mesh has that `role`."""
    groups = [group for tag in tags for group in _groups_of(mesh, tag, role)]
    masks: list[Any] = [np.zeros(0, bool)]
    for block in mesh.blocks:
        numbers = [group.number for group in groups if group.dimension in (None, block.dimension)]
        masks.append(np.isin(_table(block, "tag"), numbers).any(axis=1))
    return np.concatenate(masks)


def _groups_of(mesh: Mesh, tag: int | str, role: str) -> list[Group]:
    if isinstance(tag, int):
        return [Group("", tag)]
    exact = [group for group in mesh.groups if group.name == tag]
    named = exact or [group for group in mesh.groups if group.name.lower() == tag.lower()]
    if not named:
        names = [group.name for group in mesh.groups]
        raise InputError(f"the mesh has no tag named {tag!r}; its names are {names[:30]}")

    dimensions = {None, *(block.dimension for block in mesh.blocks)}
    if not any(group.dimension in dimensions for group in named):
        raise InputError(
            f"{tag!r} is a {_NOUNS[named[0].dimension or 0]} and not {role}; "
            "`tags` takes what conducts, and `surfaces` its boundaries"
        )
    return named
