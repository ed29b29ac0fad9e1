"""The tissue with its regions laid over it, in order. Each combination of regions that occurs is one material."""

from typing import Any

import numpy as np

from ..case.schema import Case, Material, Region, Tissue
from ..errors import InputError
from ..mesh.mesh import Block
from .domain import Domain
from .selection import select_elements

OF_THE_CELL_MODEL = ("voltage_variable", "stimulus_variable", "parameters", "scale", "initial", "cell_state", "prepace")


class Materials:
    """Gives every element a `material`, its index in `kinds`. Later regions have higher indices. Collective.

    A *stack* is the numbers of the regions that hold an element, the last one first.
    """

    def __init__(self, case: Case, domain: Domain) -> None:
        regions = case.named_regions
        if case.tissue.bath_tags:
            regions = {"tissue.bath_tags": Region(tags=case.tissue.bath_tags, bath=True), **regions}
        layers = list(regions.values())
        stacks, stack_of_element = _find_stacks(domain, layers)

        used_regions = domain.comm.combine({stack[0] for stack in stacks if stack}, set.union)
        for number, (name, region) in enumerate(regions.items()):
            if number not in used_regions and not region.may_be_empty:
                holds = "the centre" if region.nodes is None else "all the nodes"
                raise InputError(f"{name} holds {holds} of no element; {domain.bounds}")

        on_this_rank = {stacks[number] for number in np.unique(stack_of_element)}
        on_any_rank = sorted(domain.comm.combine(on_this_rank, set.union))
        self.kinds = [overlaid(case.tissue, [layers[number] for number in reversed(stack)]) for stack in on_any_rank]

        material_of = {stack: number for number, stack in enumerate(on_any_rank)}
        material_of_stack = np.array([material_of.get(stack, 0) for stack in stacks], np.int32)
        self.of_elements = material_of_stack[stack_of_element]
        domain.mesh.set_column("material", self.of_elements)

    def values(self, key: str) -> np.ndarray:
        """One row for each material."""
        return np.array([getattr(kind, key) for kind in self.kinds])

    def on(self, block: Block, key: str) -> np.ndarray:
        """One row for each element."""
        return self.values(key)[block.data["material"]]


def _find_stacks(domain: Domain, regions: list[Region]) -> tuple[list[tuple[int, ...]], np.ndarray]:
    """The stacks that arise as the regions are laid down, and each element's final one (elements,)."""
    centres = domain.mesh.centres()
    stacks: list[tuple[int, ...]] = [()]
    stack_of_element = np.zeros(len(centres), np.int32)
    for number, region in enumerate(regions):
        inside = select_elements(domain, region, centres)
        covered, which_covered = np.unique(stack_of_element[inside], return_inverse=True)
        stack_of_element[inside] = len(stacks) + which_covered
        stacks += [(number, *stacks[below]) for below in covered]
    return stacks, stack_of_element


def _with_last_word(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    """The keys of `above` come last, so that they win over another spelling of the same name."""
    return {key: value for key, value in below.items() if key not in above} | above


def overlaid(tissue: Tissue, regions: list[Region]) -> Tissue:
    keys: dict[str, Any] = dict(tissue)
    for region in regions:
        has_other_names = region.ionic_model not in (None, keys["ionic_model"])
        if has_other_names or not region.inherit_cell:
            keys |= {key: Material.model_fields[key].default for key in OF_THE_CELL_MODEL}
        for key in Material.model_fields:
            if (value := getattr(region, key)) is not None:
                keys[key] = _with_last_word(keys[key], value) if isinstance(value, dict) else value
    return Tissue.model_construct(**keys)
