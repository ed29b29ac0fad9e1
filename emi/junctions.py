"""The conductances of the gap junctions."""

from math import prod

import numpy as np

from gpu_bddc.case.schema import Case
from gpu_bddc.domain.materials import Materials
from gpu_bddc.errors import InputError
from gpu_bddc.linalg import Communicator
from gpu_bddc.linalg.indexing import scramble
from gpu_bddc.mesh.mesh import Block

from .faces import is_gap


class Junctions:
    """The cell with the tag cell_tags[k] has the label k + 1. A junction's *key* is one number for its two labels."""

    def __init__(self, case: Case, materials: Materials, cell_tags: np.ndarray) -> None:
        self._case = case
        self._materials = materials
        self._cell_tags = cell_tags
        self._label_count = len(cell_tags) + 1
        self.myocytes = prod(case.mesh.cells or []) if case.fibroblasts else len(cell_tags)  # the others follow them

    def conductance(self, face: Block) -> np.ndarray:
        """(facets,), and 0 on membranes."""
        conductance = is_gap(face) / self._materials.on(face, "gap_resistance")
        keys = self._keys_of_face(face)
        if self._case.discs and self._case.discs.resistance:
            conductance[is_gap(face) & face.data["disc"]] = 1 / self._case.discs.resistance
        if fibroblasts := self._case.fibroblasts:
            low, high = np.divmod(keys, self._label_count)
            is_its_own = self._cell_tags[high - 1] == self.myocytes + low
            is_coupled = is_gap(face) & (is_its_own | fibroblasts.bridging)
            conductance = np.where(high > self.myocytes, is_coupled / fibroblasts.gap_resistance, conductance)

        lots = scramble(scramble(keys) + np.uint64(self._case.mesh.seed)) / 2.0**64
        conductance[lots < self._case.mesh.lost_junctions] = 0
        for junction in self._case.junction:
            conductance[keys == self._key_of_tags(junction.cells)] = 1 / junction.resistance
        return conductance

    def require_present(self, faces: list[Block], comm: Communicator) -> None:
        """Refuse a [[junction]] between cells that do not touch. Collective."""
        if not self._case.junction:
            return
        present = np.concatenate([self._keys_of_face(face) for face in faces])
        for junction in self._case.junction:
            if not comm.any(self._key_of_tags(junction.cells) in present):
                raise InputError(f"there is no junction between the cells with tags {list(junction.cells)}")

    def _keys_of_face(self, face: Block) -> np.ndarray:
        low, high = np.sort([face.data["label"], face.data["other label"]], axis=0).astype(np.int64)
        return low * self._label_count + high

    def _key_of_tags(self, tags: tuple[int, int]) -> int:
        """-1 unless both are cells."""
        if not np.isin(tags, self._cell_tags).all():
            return -1
        low, high = np.sort(1 + np.searchsorted(self._cell_tags, tags))
        return int(low * self._label_count + high)
