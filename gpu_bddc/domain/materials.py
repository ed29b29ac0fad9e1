"""The tissue with its regions laid over it, in order. Each combination of regions that occurs is one material."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..case.schema import Case, Material, Region, Tissue
from ..errors import InputError
from ..mesh.mesh import Block
from .domain import Domain
from .selection import select_elements, sites_within
from .sites import Sites

OF_THE_CELL_MODEL = ("voltage_variable", "stimulus_variable", "parameters", "scale", "initial", "cell_state", "prepace")

Stack = tuple[int, ...]


class Materials:
    """Gives every element a `material`, its index in `kinds`. Later regions have higher indices. Collective.

    A *stack* is the numbers of the regions that hold an element, the last one first. Regions `below` come before the
    case's own, and keep their cells unless a region chooses by tags. Those with a `cell_part` hold only sites.
    """

    def __init__(self, case: Case, domain: Domain, below: dict[str, Region] | None = None) -> None:
        self._tissue = case.tissue
        self._domain = domain
        self._below = below or {}
        self._regions = self._below | case.named_regions
        if case.tissue.bath_tags:
            self._regions = {"tissue.bath_tags": Region(tags=case.tissue.bath_tags, bath=True), **self._regions}

        centres = domain.mesh.centres() if self._regions else np.zeros((0, 3))
        masks = (
            (number, select_elements(domain, region, centres))
            for number, region in enumerate(self._regions.values())
            if not region.cell_part
        )
        self._stacks, self.of_elements = self._laid([()], np.zeros(domain.mesh.element_count, np.int32), masks)
        self.kinds = self._kinds(self._stacks)
        self._stacks_of_sites = self._stacks
        domain.mesh.set_column("material", self.of_elements)

    def kinds_in(self, case: Case, of_sites: bool = False) -> list[Tissue]:
        """The `kinds`, or those of `at_sites`, in a case whose regions have other values in the same places."""
        other = copy.copy(self)
        other._tissue, other._regions = case.tissue, self._regions | case.named_regions
        return other._kinds(self._stacks_of_sites if of_sites else self._stacks)

    def at_sites(self, sites: Sites) -> tuple[list[Tissue], np.ndarray]:
        """Kinds, and each site's (sites,): the last of its elements', with the regions of parts of cells."""
        material = sites.largest(self.of_elements)
        of_parts = [(number, region) for number, region in enumerate(self._regions.values()) if region.cell_part]
        if not of_parts:
            return self.kinds, material
        masks = ((number, sites_within(self._domain, region, sites)) for number, region in of_parts)
        self._stacks_of_sites, material = self._laid(self._stacks, material, masks)
        return self._kinds(self._stacks_of_sites), material

    def _kinds(self, stacks: list[Stack]) -> list[Tissue]:
        named = list(self._regions.items())
        layers = (dict(named[number] for number in reversed(stack)) for stack in stacks)
        return [overlaid(self._tissue, self._keeping_cells_below(each)) for each in layers]

    def _keeping_cells_below(self, layers: dict[str, Region]) -> list[Region]:
        if layers.keys().isdisjoint(self._below):
            return list(layers.values())
        no_cell = {key: Region.model_fields[key].default for key in ("ionic_model", "inherit_cell", *OF_THE_CELL_MODEL)}
        return [region if region.tags else region.model_copy(update=no_cell) for region in layers.values()]

    def _laid(
        self, stacks: list[Stack], stack_of_item: np.ndarray, masks: Iterable[tuple[int, np.ndarray]]
    ) -> tuple[list[Stack], np.ndarray]:
        """Add regions, each with its number and its mask (items,). Gives the stacks of all ranks, and each item's."""
        stacks = list(stacks)
        laid = []
        for number, inside in masks:
            covered, which_covered = np.unique(stack_of_item[inside], return_inverse=True)
            stack_of_item[inside] = len(stacks) + which_covered
            stacks += [tuple(sorted((number, *stacks[below]), reverse=True)) for below in covered]
            laid.append(number)

        on_this_rank = {stacks[number] for number in np.flatnonzero(np.bincount(stack_of_item))}
        on_any_rank = sorted(self._domain.comm.combine(on_this_rank, set.union))
        self._require_used(set(laid).difference(*on_any_rank))
        place = {stack: number for number, stack in enumerate(on_any_rank)}
        return on_any_rank, np.array([place.get(stack, 0) for stack in stacks], np.int32)[stack_of_item]

    def _require_used(self, unused: set[int]) -> None:
        for number, (name, region) in enumerate(self._regions.items()):
            if number in unused and not region.may_be_empty:
                holds = "the centre of no element" if region.nodes is None else "all the nodes of no element"
                raise InputError(f"{name} holds {'no site' if region.cell_part else holds}; {self._domain.bounds}")

    def values(self, key: str) -> np.ndarray:
        """One row for each material."""
        return np.array([getattr(kind, key) for kind in self.kinds])

    def on(self, block: Block, key: str) -> np.ndarray:
        """One row for each element."""
        return self.values(key)[block.data["material"]]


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
