"""The matrices of a layout. Sparse matrices here are (rows, rows), unless they say otherwise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from gpu_bddc.fem.assembly import Assembler
from gpu_bddc.fem.discretisation import LUMPED
from gpu_bddc.linalg.indexing import add_keeping_zeros, entry_rows, number_values
from gpu_bddc.mesh.mesh import Block
from gpu_bddc.substructure import SubdomainMatrix
from gpu_bddc.substructure.matrix import Parts

from .faces import is_gap, mirrored
from .jumps import Jumps
from .layout import Layout

Density = Callable[[Block], np.ndarray]
"""A value for each facet of a face."""


class Matrices:
    """Of K = step A + M, where a membrane weighs `weight` C_m, and a gap junction step / R more.

    Unknowns that are not free (unknowns,) keep only their diagonal. By default those are the layout's.
    """

    def __init__(self, layout: Layout, step: float, weight: float = 1.0, is_free: np.ndarray | None = None) -> None:
        self._layout = layout
        self._step = step
        self._weight = weight
        self._is_free = layout.is_free if is_free is None else is_free
        self._nullspace = layout.nullspace if is_free is None else layout.nullspace[:0]

    def blocks(self) -> sp.csr_array:
        """K, with all its entries."""
        layout = self._layout
        halves = _jump_mass(layout, layout.rows.faces, layout.rows.traces, partial(self._density, self._weight))
        return add_keeping_zeros(self._stiffness(), halves)

    def for_the_engine(self, in_parts: bool, other_weights: Sequence[float] = ()) -> SubdomainMatrix:
        """`in_parts` asks for the small coarse space, which then also serves the `other_weights`."""
        layout = self._layout

        def blocks() -> sp.csr_array:
            return self._decoupled(self.blocks())

        matrix = SubdomainMatrix.on_space(
            layout.space, blocks, layout.rows.unknowns, layout.label_of_unknown, self._nullspace
        )
        if in_parts:
            others = [self._coupling(weight) for weight in other_weights]
            coupling = self._coupling(self._weight)
            matrix.parts = Parts(self._decoupled(self._stiffness()), coupling, others, layout.rows.subdomains)
        else:
            matrix.coefficients = self._rho()
        return matrix

    def _stiffness(self) -> sp.csr_array:
        return self._layout.rows.volume.matrix(lambda block: (self._step * self._layout.sigma(block), 0.0))

    def _density(self, weight: float, face: Block) -> np.ndarray:
        return weight * self._layout.capacitance(face) + self._step * self._layout.junctions.conductance(face)

    def _coupling(self, weight: float) -> sp.csr_array:
        """Both halves of a face lie on its extracellular side, or on the lower cell's. Fewer coarse unknowns are then
        shared.
        """
        layout = self._layout
        is_lower = [face.data["label"] < face.data["other label"] for face in layout.rows.faces]
        faces = [face[kept] for face, kept in zip(layout.rows.faces, is_lower)]
        traces = [rows[kept] for rows, kept in zip(layout.rows.traces, is_lower)]
        coupling = _jump_mass(
            layout, faces, traces, lambda face: self._density(weight, face) + self._density(weight, mirrored(face))
        )
        coupling.eliminate_zeros()
        return self._decoupled(coupling.copy())

    def _decoupled(self, blocks: sp.csr_array) -> sp.csr_array:
        """In place. The zeros stay stored, and so keep the subdomains whole."""
        if not self._is_free.all():
            is_given = ~self._is_free[self._layout.rows.unknowns]
            rows = entry_rows(blocks)
            blocks.data[(is_given[rows] | is_given[blocks.indices]) & (rows != blocks.indices)] = 0
        return blocks

    def _rho(self) -> np.ndarray:
        """For each row, trace or not, the conductivity of its subdomain."""
        layout = self._layout
        rho = np.zeros(len(layout.rows.points))
        for block in layout.rows.elements:
            rho[block.nodes] = (layout.sigma(block) * block.data.get("section", 1.0))[:, None]
        for face, traces in zip(layout.rows.faces, layout.rows.traces):
            rho[traces] = rho[face.nodes]
        return rho


def _on_keys(faces: list[Block], keys: list[np.ndarray]) -> tuple[np.ndarray, list[Block]]:
    """The distinct ones among the keys of the facets' corners, and the faces with their places among those as nodes."""
    pairs, places = number_values(np.concatenate([each.ravel() for each in keys]))
    parts = np.split(places, np.cumsum([each.size for each in keys])[:-1])
    return pairs, [replace(face, nodes=part.reshape(face.nodes.shape)) for face, part in zip(faces, parts)]


def _jump_mass(layout: Layout, faces: list[Block], traces: list[np.ndarray], density: Density) -> sp.csr_array:
    """The integrals of density [u] [v] / 2 over these sides of faces."""
    size = len(layout.rows.points)

    # A jump is a pair of a row and the trace across from it. On the jumps, this is a plain mass matrix.
    jumps, faces = _on_keys(faces, [face.nodes.astype(np.int64) * size + rows for face, rows in zip(faces, traces)])
    own_row, trace_row = np.array(np.divmod(jumps, max(size, 1)), np.int32)
    assembler = Assembler(layout.executor, layout.rows.points.take(own_row), faces)
    mass = layout.discretisation.mass(assembler, lambda face: density(face) / 2)

    # [u]_i [v]_j = (u_own - u_trace)_i (v_own - v_trace)_j
    i = entry_rows(mass)
    j = mass.indices
    rows = np.concatenate([own_row[i], own_row[i], trace_row[i], trace_row[i]])
    columns = np.concatenate([own_row[j], trace_row[j], own_row[j], trace_row[j]])
    values = np.concatenate([mass.data, -mass.data, -mass.data, mass.data])
    return sp.csr_array((values, (rows, columns)), (size, size))


def jumps_of(layout: Layout, lumped: bool = False) -> Jumps:
    """On the unknowns. The sites come in the order of their intracellular unknowns."""
    size = max(layout.space.size, 1)
    keys = []
    for face, traces in zip(layout.rows.faces, layout.rows.traces):
        own, other = layout.rows.unknowns[face.nodes], layout.rows.unknowns[traces]
        keys.append((is_gap(face)[:, None] * size + np.maximum(own, other)) * size + np.minimum(own, other))
    pairs, faces = _on_keys(layout.rows.faces, keys)
    del keys
    inner, outer = (each.astype(np.int32) for each in (pairs // size % size, pairs % size))

    assembler = Assembler(layout.executor, layout.points_of(inner), faces)
    discretisation = LUMPED if lumped else layout.discretisation
    mass = discretisation.mass(assembler, lambda face: layout.capacitance(face) / 2)
    conductance = discretisation.mass(assembler, lambda face: layout.junctions.conductance(face) / 2).copy()
    conductance.eliminate_zeros()
    return Jumps(int(np.searchsorted(pairs, size**2)), inner, outer, mass, conductance)
