"""The tissue with its regions laid over it, in order. Each combination of regions that occurs is one material."""

from typing import Any

import numpy as np

from ..case.schema import Case, Material, Region, Tissue
from ..errors import InputError
from ..mesh.mesh import Block
from .domain import Domain
from .selection import select_elements

_OF_THE_CELL_MODEL = ("voltage_variable", "stimulus_variable", "parameters", "scale", "initial", "prepace")


class Materials:
    """Gives every element a `material`, a place in `kinds`. Later regions have higher places. Collective."""

    def __init__(self, case: Case, domain: Domain) -> None:
        mesh, comm, centres = domain.mesh, domain.comm, domain.mesh.centres()
        regions = {f"region.{number}": region for number, region in enumerate(case.region)}
        if case.tissue.bath_tags:
            regions = {"tissue.bath_tags": Region(tags=case.tissue.bath_tags, bath=True), **regions}
        stacks: list[tuple[int, ...]] = [()]  # of regions, the last one first
        stack = np.zeros(len(centres), np.int32)
        for number, region in enumerate(regions.values()):
            inside = select_elements(domain, region, centres)
            below, which = np.unique(stack[inside], return_inverse=True)
            stack[inside] = len(stacks) + which
            stacks += [(number, *stacks[k]) for k in below]
        touched = set().union(*comm.allgather({s[0] for s in stacks if s}))
        for name in (name for number, name in enumerate(regions) if number not in touched):
            raise InputError(f"{name} holds the centre of no element; {domain.bounds}")
        found = sorted(set().union(*comm.allgather({stacks[k] for k in np.unique(stack)})))
        place, layers = {s: k for k, s in enumerate(found)}, list(regions.values())
        self.kinds = [_overlaid(case.tissue, [layers[k] for k in reversed(s)]) for s in found]
        self.of_elements = np.array([place.get(s, 0) for s in stacks], np.int32)[stack]
        mesh.set_column("material", self.of_elements)

    def values(self, key: str) -> np.ndarray:
        """One row for each material."""
        return np.array([getattr(kind, key) for kind in self.kinds])

    def on(self, block: Block, key: str) -> np.ndarray:
        return self.values(key)[block.data["material"]]


def _overlaid(tissue: Tissue, regions: list[Region]) -> Tissue:
    keys: dict[str, Any] = dict(tissue)
    for region in regions:
        if region.ionic_model not in (None, keys["ionic_model"]):  # another model has other names
            keys |= {key: Material.model_fields[key].default for key in _OF_THE_CELL_MODEL}
        for key in Material.model_fields:
            if (value := getattr(region, key)) is not None:
                keys[key] = keys[key] | value if isinstance(value, dict) else value
    return Tissue.model_construct(**keys)
