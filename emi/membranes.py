"""The sites of the cells' membranes, and the parts of a cell that they lie on."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gpu_bddc.case.cells import Discs
from gpu_bddc.domain.sites import Sites
from gpu_bddc.errors import InputError
from gpu_bddc.linalg.indexing import places_among
from gpu_bddc.mesh.mesh import Block

from .discs import sodium_factors
from .faces import EXTRACELLULAR, is_gap
from .layout import Layout


class Membranes:
    """The `sites` that this rank sees from either side, and in terms of them the `blocks` of its cells. Collective."""

    def __init__(self, layout: Layout, discs: Discs | None) -> None:
        self._layout = layout
        self._discs = discs
        is_site = np.zeros(layout.space.size, bool)
        for face, traces in zip(layout.rows.faces, layout.rows.traces):
            is_site[layout.rows.unknowns[face.nodes[face.data["other label"] == EXTRACELLULAR]]] = True
            is_site[layout.rows.unknowns[traces[face.data["label"] == EXTRACELLULAR]]] = True
        self._unknowns = np.flatnonzero(is_site)

        site_of_unknown = places_among(self._unknowns, layout.space.size)
        self.blocks: list[Block] = []
        for face in layout.rows.faces:
            own = face[face.data["other label"] == EXTRACELLULAR]
            data = {name: own.data[name] for name in ("element", "tag")}
            self.blocks.append(replace(own, nodes=site_of_unknown[layout.rows.unknowns[own.nodes]], data=data))

        space = layout.space.part(self._unknowns)
        corners = [(block.data["element"], block.nodes) for block in self.blocks]
        points = layout.points_of(self._unknowns)
        self.sites = Sites(space, points, space.ids // layout.label_count, corners, self._on_part)

    @property
    def _labels(self) -> np.ndarray:
        return self.sites.space.ids % self._layout.label_count

    @cached_property
    def areas(self) -> np.ndarray:
        """(2, sites): each one's lumped area of disc, and of other membrane."""
        layout = self._layout

        def on_membrane(face: Block) -> np.ndarray:
            return (face.data["label"] != EXTRACELLULAR) & ~is_gap(face)

        of_rows = layout.rows.assembler(layout.rows.faces).lumped(
            lambda face: on_membrane(face) & face.data["disc"], lambda face: on_membrane(face) & ~face.data["disc"]
        )
        return np.array([layout.on_whole_unknowns(each)[self._unknowns] for each in of_rows])

    def _on_part(self, part: str) -> np.ndarray:
        if part == "discs":
            if not self._discs:
                raise InputError("cell_part 'discs' needs the table [discs], which gives them membranes")
            return self.areas[0] > 0
        at_the_ends = self._layout.anatomy.at_the_ends(self.sites.points, self._labels)
        if self._discs:
            at_the_ends |= self.areas[0] > 0
        return at_the_ends if part == "ends" else ~at_the_ends

    def sodium_factors(self) -> np.ndarray | None:
        """(sites,), if the discs have a share of the channels."""
        if not self._discs or self._discs.sodium_share is None:
            return None
        space, count = self.sites.space, self._layout.label_count
        own = np.array([np.bincount(self._labels, each * space.owned, count) for each in self.areas], float)
        return sodium_factors(self._discs.sodium_share, self.areas, space.comm.sum_array(own), self._labels)
