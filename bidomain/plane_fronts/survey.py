"""Plane fronts along the fibre, the sheet and its normal, at a typical place of a tissue."""

from dataclasses import replace
from functools import cached_property
from math import sqrt
from typing import TYPE_CHECKING

import numpy as np

from gpu_bddc.ionic.plane_wave import PlaneWave
from gpu_bddc.physics.model import PlaneFront
from gpu_bddc.physics.resolution import equivalent_cables
from gpu_bddc.remembered import remembered

from ..thickening.metric import INSULATING
from .places import Elements, Place, with_axes
from .strands import Strand, axis_order, cable, cut
from .travel import Numerics, speed

if TYPE_CHECKING:
    from ..tissue import Tissue

_MOST_MATERIALS = 4  # of the commonest, among which one is sought whose cells carry a front
_FINE = 0.1  # of the bearable coarseness. A front then loses under 2%, on any kind of mesh.
_FINEST = 0.03  # of it: a cable needs no shorter elements, which would change the speed by under 0.5%
_FEET = 45  # in a cable, at least
_SHORTEST_STEP = 0.01  # of the foot time, likewise
_THIN = 5  # elements: across so few, no front travels
_ALIKE = 0.8  # of the larger h^2 / D across the fibres: the other direction then does as well


class Survey:
    """Of the commonest material whose cells rest and carry a front, within the `chosen` (elements,). All is collective.

    Its `wave` is None if there is no such material, and it can then do nothing.
    """

    def __init__(self, tissue: "Tissue", chosen: np.ndarray | None = None) -> None:
        self._tissue = tissue
        mesh = tissue.domain.mesh
        conduction = tissue.conduction
        comm = tissue.comm
        conducts = np.concatenate([conduction.sigma("intra", block)[:, 0] > 0 for block in mesh.blocks])
        chosen = mesh.column("tissue") & conducts & (True if chosen is None else chosen)
        material = mesh.column("material")
        counts = comm.sum_array(np.bincount(material[chosen], minlength=comm.max(int(material.max(initial=0))) + 1))

        self.wave: PlaneWave | None = None
        cells = tissue.membrane.typical_cells
        for number in np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_MATERIALS)]:
            with comm.together():
                wave = cells[number].wave if comm.is_root and cells[number].rests else None
            if wave := comm.broadcast(wave):
                self.wave, self._material = wave, int(number)
                self._elements = Elements(mesh, comm, conduction, chosen & (material == number))
                self._places = self._elements.places()
                break
        self._cuts: dict[int, tuple[Place, Strand] | None] = {}

    @property
    def directions(self) -> int:
        return self._elements.dimension if self.wave else 0

    @property
    def has_sheets(self) -> bool:
        return self._places[0].has_sheet

    def _diffusivity(self, place: Place) -> np.ndarray:
        return self._tissue.conduction.combined("monodomain", place.intra, place.extra) / place.capacity

    @cached_property
    def _patch(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Along the axes: an element's size, and that of a cable with the same error; and whether it has just that."""
        place = self._places[0]
        patch = self._elements.patch(place)
        corners = (patch.points[block.nodes] @ place.axes.T for block in patch.blocks)
        sizes = np.concatenate([np.ptp(each, axis=1) for each in corners]).mean(axis=0)
        spacings, is_grid = equivalent_cables(patch.points, with_axes(patch, place.axes).blocks, place.intra)

        # A file's simplices may be cut so that their nodes have masses of several sizes.
        has_boxes = all(block.kind in ("line", "quad", "hexahedron") for block in patch.blocks)
        return sizes, spacings, is_grid and (has_boxes or self._tissue.case.mesh.is_grid)

    def across(self) -> int:
        """The direction across the fibres in which the elements are coarsest, of those in which a front can travel."""
        if self.directions < 3:
            return self.directions - 1
        place = self._places[0]
        sizes, *_ = self._patch
        along_axes = self._elements.centres @ place.axes.T
        high, minus_low = self._tissue.comm.max_array(np.array([along_axes, -along_axes]).max(axis=1, initial=-np.inf))
        room = ((high + minus_low) / sizes + 1)[1:]

        crossings = (sizes**2 / self._diffusivity(place).clip(min=np.finfo(float).tiny))[1:]
        crossings *= room >= min(_THIN, room.max())
        return 1 + int(np.argmax(room * (crossings >= _ALIKE * crossings.max())))

    def _strand(self, direction: int, diffusivity: float) -> tuple[Place, Strand]:
        assert self.wave
        sizes, spacings, is_cable = self._patch
        foot = sqrt(diffusivity * self.wave.foot_time)
        is_fine = sizes[direction] ** 2 < _FINE * self.wave.bearable * foot**2
        is_exact = is_cable and not self._tissue.thickening  # whose F depends on all directions
        if not (is_exact or is_fine or self.directions == 1 or self._tissue.case.time.is_nonlinear):
            if direction not in self._cuts:
                self._cuts[direction] = cut(self._elements, self._places, sizes, direction)
            if found := self._cuts[direction]:
                return found

        spacing = max(spacings[direction], sqrt(_FINEST * self.wave.bearable) * foot)
        thickened = max(foot, spacing / sqrt(self.wave.bearable)) if self._tissue.thickening else foot
        return self._places[0], cable(spacing, _FEET * thickened, is_rough=not (is_cable or is_fine))

    def measure(self, direction: int, sigma: tuple[np.ndarray, np.ndarray] | None = None) -> PlaneFront | None:
        assert self.wave

        def with_sigma(place: Place) -> Place:
            return replace(place, intra=sigma[0], extra=sigma[1]) if sigma else place

        diffusivity = self._diffusivity(with_sigma(self._places[0]))[direction]
        if self._patch[0][direction] ** 2 >= INSULATING * diffusivity:
            return None
        place, strand = self._strand(direction, diffusivity)
        place = with_sigma(place)
        order = axis_order(direction, self.directions)
        tensors = self._diffusivity(place)[order], place.intra[order] / place.capacity

        comm = self._tissue.comm
        with comm.together():
            found = self._speed(strand, *tensors, is_settled=not sigma) if comm.is_root else None
        resolved = sqrt(tensors[0][0] / self.wave.foot_time)
        return PlaneFront(comm.broadcast(found), resolved, strand.origin, strand.is_rough)

    def _speed(self, strand: Strand, diffusivity: np.ndarray, intra: np.ndarray, is_settled: bool) -> float:
        assert self.wave
        tissue = self._tissue
        case = tissue.case
        cell = tissue.membrane.typical_cells[self._material]
        table = case.time.model_copy(update={"step": max(case.time.step, _SHORTEST_STEP * self.wave.foot_time)})
        has_lagging_ue = (case.model, case.time.scheme) == ("bidomain", "split")
        values = cell.at_rest if is_settled else cell.values
        numerics = Numerics(table, cell, values, tissue.membrane.accuracy, bool(tissue.thickening), has_lagging_ue)

        mesh = strand.mesh
        arrays = [mesh.points, *(each.nodes for each in mesh.blocks), diffusivity, intra]
        return remembered([numerics.identity, arrays], lambda: speed(strand, numerics, diffusivity, intra))
