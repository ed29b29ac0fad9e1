"""Tags that a file gives as real numbers, as TetGen's attributes may be."""

import logging
from math import prod
from urllib.parse import unquote

import numpy as np

from ..linalg.comm import Communicator
from .mesh import Block, Group, Mesh
from .tags import USUAL_ARRAYS, is_whole

log = logging.getLogger("gpu_bddc")

_MOST_VALUES = 1000  # that are not whole. An array with more is a field, such as a conductivity.
_MOST_SHOWN = 5


def number_real_tags(mesh_slice: Mesh, named: list[str | None], source: str, comm: Communicator) -> None:
    """Whole tags stay. Each other value gets a number above them all, and its digits as a name. Collective.

    `named` are the arrays that the case asks for.
    """
    arrays = [(block, name) for block in mesh_slice.blocks for name in _real_arrays(block, named, comm)]
    if not arrays:
        return
    of_arrays = [block.data[name][~is_whole(block.data[name])] for block, name in arrays]
    values = comm.union(np.unique(np.concatenate(of_arrays))[: _MOST_VALUES + 1])
    if len(values) > _MOST_VALUES:
        _, name = arrays[0]
        log.warning("%s: %r has over %d values that are not whole, so it gives no tags", source, name, _MOST_VALUES)
        return

    first = 1 + comm.max(max(_largest_whole(block, named) for block in mesh_slice.blocks))
    for block, name in arrays:
        given = block.data[name]
        block.data[name] = np.where(is_whole(given), given, first + np.searchsorted(values, given))
    groups = [Group(str(value), number) for number, value in enumerate(values, first)]
    mesh_slice.groups = [*mesh_slice.groups, *groups]

    shown = ", ".join(f'"{group.name}" is {group.number}' for group in groups[:_MOST_SHOWN])
    more = ", and so on" if len(groups) > _MOST_SHOWN else ""
    log.warning("%s: tags that are not whole numbers become names with new numbers: %s%s", source, shown, more)


def _candidates(block: Block, named: list[str | None]) -> tuple[list[str], list[str]]:
    """Its arrays of scalars that the case asks for, and those with a usual name in their order of precedence."""
    scalars = [name for name, values in block.data.items() if prod(values.shape[1:]) == 1]
    asked = [name for name in scalars if any(name in (each, unquote(each)) for each in named if each)]
    return asked, [name for usual in USUAL_ARRAYS for name in scalars if name.lower() == usual]


def _real_arrays(block: Block, named: list[str | None], comm: Communicator) -> list[str]:
    """Those that would give its tags, if they were whole."""
    asked, usual = _candidates(block, named)
    real = [name for name in dict.fromkeys(asked + usual) if comm.any(not is_whole(block.data[name]).all())]
    if asked:
        return [name for name in asked if name in real]
    return usual[:1] if set(usual) <= set(real) else []


def _largest_whole(block: Block, named: list[str | None]) -> int:
    asked, usual = _candidates(block, named)
    arrays = [block.data[name] for name in asked + usual]
    return max((int(values[is_whole(values)].max(initial=0)) for values in arrays), default=0)
