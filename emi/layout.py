"""The composite-DG layout. The potential of space l at node n is unknown n L + l, and has the label l.

Space 0 is extracellular. A subdomain lies within one space, and also has rows for its neighbours' *traces* on its
faces. Each side of a face holds half of the face's mass term.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case
from gpu_bddc.domain.domain import Domain
from gpu_bddc.domain.materials import Materials
from gpu_bddc.domain.sites import Sites
from gpu_bddc.errors import InputError
from gpu_bddc.fem.assembly import Assembler
from gpu_bddc.fem.discretisation import LUMPED
from gpu_bddc.linalg import Executor
from gpu_bddc.linalg.indexing import add_keeping_zeros, distinct, entry_rows, sum_by_index
from gpu_bddc.linalg.space import Space
from gpu_bddc.mesh.mesh import Block, Mesh
from gpu_bddc.physics.grounding import Grounding
from gpu_bddc.substructure import SubdomainMatrix
from gpu_bddc.substructure.matrix import Parts

from .faces import EXTRACELLULAR, find_faces, is_gap, mirrored
from .geometry import is_extracellular
from .jumps import Jumps
from .junctions import Junctions

Density = Callable[[Block], np.ndarray]
"""A value for each facet of a face."""


class Layout:
    """A *row* is a subdomain's copy of an unknown. Sparse matrices here are (rows, rows). Collective.

    points, unknown_of_row   for each row: where it lies, and its entry in `space`
    first_rows               (unknowns,): one row of each
    elements, faces          blocks whose nodes are the rows of their own side
    trace_rows               for each face, the rows of the other side, in the shape of its nodes
    grounding                of the extracellular unknowns
    is_free                  (unknowns,): neither grounded nor held at a voltage
    nullspace                (pieces, unknowns): 1 on each connected piece that floats
    outside_volume           (unknowns,): the lumped volume of extracellular space
    """

    def __init__(self, case: Case, executor: Executor, domain: Domain, materials: Materials) -> None:
        self._discretisation = case.time.discretisation
        self._executor = executor
        self._materials = materials
        mesh = domain.mesh

        self._cell_tags = _label_elements(case, domain)
        self.label_count = len(self._cell_tags) + 1
        row_keys, self.elements, self.faces, self.trace_rows = _number_rows(
            mesh, find_faces(mesh, domain.comm), self.label_count
        )

        node_of_row = row_keys // self.label_count % max(len(mesh.points), 1)
        self.points = mesh.points[node_of_row]
        self._labels = row_keys % self.label_count
        self._ids = mesh.ids[node_of_row] * self.label_count + self._labels
        ids, self.first_rows, unknown_of_row = np.unique(self._ids, return_index=True, return_inverse=True)
        self.unknown_of_row = unknown_of_row.astype(np.int32)
        self.space = Space(executor, domain.comm, ids)

        self._volume = Assembler(executor, self.points, self.elements)
        lumped = self._volume.lumped(lambda block: block.data["label"] == EXTRACELLULAR)[0]
        self.outside_volume = self.space.reduce(sum_by_index(self.unknown_of_row, lumped, self.space.size))

        piece_of_unknown = self._connected_pieces()
        self._outside = np.flatnonzero(self.label_of_unknown == EXTRACELLULAR)
        of_outside = piece_of_unknown[self._outside], self.outside_volume[self._outside]
        self.grounding = Grounding(case, domain, self._outside_nodes(mesh), *of_outside)
        self.is_free = ~self.on_unknowns(~self.grounding.is_free)
        self.nullspace = (self.grounding.floating_pieces[:, None] == piece_of_unknown).astype(float)

        self._junctions = Junctions(case, materials, self._cell_tags)
        self._junctions.require_present(self.faces, domain.comm)

    @property
    def label_of_unknown(self) -> np.ndarray:
        return self.space.ids % self.label_count

    def index_of(self, ids: np.ndarray) -> np.ndarray:
        """The entries in `space` of the unknowns with these ids."""
        return np.searchsorted(self.space.ids, ids)

    def on_unknowns(self, of_outside: np.ndarray) -> np.ndarray:
        """From the grounding's nodes, with zeros in the cells."""
        values = np.zeros(self.space.size, of_outside.dtype)
        values[self._outside] = of_outside
        return values

    def _outside_nodes(self, mesh: Mesh) -> Sites:
        node_of_row = (np.cumsum(self.label_of_unknown == EXTRACELLULAR, dtype=np.int32) - 1)[self.unknown_of_row]
        corners = []
        for block, numbers in zip(self.elements, mesh.split(np.arange(mesh.element_count, dtype=np.int32))):
            is_outside = block.data["label"] == EXTRACELLULAR
            corners.append((numbers[is_outside], node_of_row[block.nodes[is_outside]]))
        space = self.space.part(self._outside)
        return Sites(space, self.points[self.first_rows[self._outside]], space.ids // self.label_count, corners)

    def _connected_pieces(self) -> np.ndarray:
        """The name (unknowns,) of each one's. Each must hold some extracellular space."""
        comm = self.space.comm
        pattern = self._volume.pattern
        rows = np.concatenate([entry_rows(pattern), *(face.nodes.ravel() for face in self.faces)])
        columns = np.concatenate([pattern.indices, *(traces.ravel() for traces in self.trace_rows)])
        joined = self.unknown_of_row[rows], self.unknown_of_row[columns]
        graph = sp.csr_array((np.ones(len(rows), bool), joined), (self.space.size, self.space.size))
        piece_of_unknown = self.space.pieces(graph)
        pieces = comm.union(piece_of_unknown[self.label_of_unknown == EXTRACELLULAR])

        with comm.together():
            loose_cells = self.label_of_unknown[~np.isin(piece_of_unknown, pieces)]
            if len(loose_cells):
                tag = self._cell_tags[loose_cells[0] - 1]
                raise InputError(
                    f"the cell with tag {tag} shares no nodes with its surroundings: the mesh must be conforming"
                )
        return piece_of_unknown

    def jump_mass(self, density: Density, lumped: bool = False) -> sp.csr_array:
        """The integrals of density [u] [v] / 2 over this rank's sides of the faces."""
        size = len(self._ids)

        # A jump is a pair of a row and the trace across from it. On the jumps, this is a plain mass matrix.
        keys = [face.nodes.astype(np.int64) * size + traces for face, traces in zip(self.faces, self.trace_rows)]
        jumps = distinct(np.concatenate([of_face.ravel() for of_face in keys]))
        own_row, trace_row = np.array(np.divmod(jumps, size), np.int32)
        faces = [
            replace(face, nodes=np.searchsorted(jumps, of_face).astype(np.int32))
            for face, of_face in zip(self.faces, keys)
        ]
        assembler = Assembler(self._executor, self.points[own_row], faces)
        mass = (LUMPED if lumped else self._discretisation).mass(assembler, lambda face: density(face) / 2)

        # [u]_i [v]_j = (u_own - u_trace)_i (v_own - v_trace)_j
        i = entry_rows(mass)
        j = mass.indices
        rows = np.concatenate([own_row[i], own_row[i], trace_row[i], trace_row[i]])
        columns = np.concatenate([own_row[j], trace_row[j], own_row[j], trace_row[j]])
        values = np.concatenate([mass.data, -mass.data, -mass.data, mass.data])
        return sp.csr_array((values, (rows, columns)), (size, size))

    def jumps(self, lumped: bool = False) -> Jumps:
        """On the unknowns. The sites come in the order of their intracellular unknowns."""
        size = self.space.size
        keys = []
        for face, traces in zip(self.faces, self.trace_rows):
            own, other = self.unknown_of_row[face.nodes].astype(np.int64), self.unknown_of_row[traces]
            inner, outer = np.maximum(own, other), np.minimum(own, other)
            keys.append((is_gap(face)[:, None] * size + inner) * size + outer)
        pairs = distinct(np.concatenate([each.ravel() for each in keys]))
        faces = [replace(face, nodes=np.searchsorted(pairs, each).astype(np.int32)) for face, each in zip(self.faces, keys)]
        inner, outer = (each.astype(np.int32) for each in (pairs // max(size, 1) % max(size, 1), pairs % max(size, 1)))

        assembler = Assembler(self._executor, self.points_of(inner), faces)
        discretisation = LUMPED if lumped else self._discretisation
        mass = discretisation.mass(assembler, lambda face: self.capacitance(face) / 2)
        conductance = discretisation.mass(assembler, lambda face: self._junctions.conductance(face) / 2)
        conductance.eliminate_zeros()
        return Jumps(int(np.searchsorted(pairs, size**2)), inner, outer, mass, conductance)

    def points_of(self, unknowns: np.ndarray) -> np.ndarray:
        return self.points[self.first_rows[unknowns]]

    @property
    def diffusivity(self) -> float:
        """In cm^2/ms, of the cells if nothing but their cytoplasm held up a current. Collective."""
        inside = self._volume.lumped(lambda block: self._sigma(block) * (block.data["label"] != EXTRACELLULAR))
        on_faces = Assembler(self._executor, self.points, self.faces).lumped(lambda face: self.capacitance(face) / 2)
        conductance, capacitance = self.space.comm.sum_array(np.array([inside.sum(), on_faces.sum()]))
        return float(conductance / capacitance)

    def capacitance(self, face: Block) -> np.ndarray:
        """That of the cell, for each facet. The two halves of a gap junction each have their own cell's."""
        of_cell = np.where(face.data["label"] != EXTRACELLULAR, face.data["material"], face.data["other material"])
        return self._materials.values("capacitance")[of_cell]

    def _density(self, step: float, face: Block) -> np.ndarray:
        return self.capacitance(face) + step * self._junctions.conductance(face)

    def blocks(self, step: float) -> tuple[sp.csr_array, sp.csr_array]:
        """K = step A + M, where a gap junction weighs C_m + step / R; and step A."""
        stiffness = self._volume.matrix(lambda block: (step * self._sigma(block), 0.0))
        return add_keeping_zeros(stiffness, self.jump_mass(partial(self._density, step))), stiffness

    def matrix(self, step: float, in_parts: bool = False, other_weights: Sequence[float] = ()) -> SubdomainMatrix:
        """K, with only the diagonal for unknowns that are not free.

        `in_parts` asks for the small coarse space, which then also serves C_m times each of the `other_weights`.
        """
        whole, stiffness = self.blocks(step)
        matrix = SubdomainMatrix(
            self._executor,
            self.space.comm,
            self._decoupled(whole),
            ids=self._ids,
            labels=self._labels,
            nullspace=self.nullspace[:, self.unknown_of_row],
            coefficients=self._rho(),
        )
        if in_parts:
            others = [partial(self._coupling, step, weight) for weight in other_weights]
            matrix.parts = Parts(self._decoupled(stiffness), self._coupling(step, 1.0), others)
        return matrix

    def _coupling(self, step: float, weight: float) -> sp.csr_array:
        def both_halves_on_one_side(face: Block) -> np.ndarray:
            """Then fewer coarse unknowns are shared. It is the extracellular side, or that of the lower cell."""
            both = self._density(step / weight, face) + self._density(step / weight, mirrored(face))
            return weight * both * (face.data["label"] < face.data["other label"])

        coupling = self.jump_mass(both_halves_on_one_side)
        coupling.eliminate_zeros()
        return self._decoupled(coupling)

    def _decoupled(self, blocks: sp.csr_array) -> sp.csr_array:
        """In place. The zeros stay stored, and so keep the subdomains whole."""
        if not self.is_free.all():
            is_given = ~self.is_free[self.unknown_of_row]
            rows = entry_rows(blocks)
            blocks.data[(is_given[rows] | is_given[blocks.indices]) & (rows != blocks.indices)] = 0
        return blocks

    def _sigma(self, block: Block) -> np.ndarray:
        intra = self._materials.on(block, "sigma_i")[:, 0]
        extra = self._materials.on(block, "sigma_e")[:, 0]
        return np.where(block.data["label"] == EXTRACELLULAR, extra, intra)

    def _rho(self) -> np.ndarray:
        """For each row, trace or not, the conductivity of its subdomain."""
        rho = np.zeros(len(self._ids))
        for block in self.elements:
            rho[block.nodes] = self._sigma(block)[:, None]
        for face, traces in zip(self.faces, self.trace_rows):
            rho[traces] = rho[face.nodes]
        return rho


def _label_elements(case: Case, domain: Domain) -> np.ndarray:
    """Give every element its `label`. Returns the cells' tags, in the order of their labels. Collective."""
    tags = domain.mesh.column("tag")
    is_outside = is_extracellular(domain.mesh, case.mesh)
    all_tags = domain.comm.union(tags)
    cell_tags = domain.comm.union(tags[~is_outside])
    if len(cell_tags) in (0, len(all_tags)):
        missing = "extracellular space" if len(cell_tags) else "cell"
        raise InputError(
            f"the mesh has no {missing}: its tags are {all_tags[:20].tolist()}, "
            f"and mesh.extracellular_tags is {case.mesh.extracellular_tags}"
        )
    labels = np.where(is_outside, EXTRACELLULAR, 1 + np.searchsorted(cell_tags, tags))
    domain.mesh.set_column("label", labels.astype(np.int32))
    return cell_tags


def _number_rows(
    mesh: Mesh, faces: list[Block], label_count: int
) -> tuple[np.ndarray, list[Block], list[Block], list[np.ndarray]]:
    """Each row's key, which is (subdomain N + node) L + label; then the `elements`, `faces` and `trace_rows`."""

    def keys(block: Block, label: str) -> np.ndarray:
        subdomain_and_node = block.data["subdomain"].astype(np.int64)[:, None] * len(mesh.points) + block.nodes
        return subdomain_and_node * label_count + block.data[label][:, None]

    own_keys = [distinct(keys(chunk, "label")) for chunk in mesh.chunks()]
    trace_keys = [distinct(keys(face, "other label")) for face in faces]
    row_keys = distinct(np.concatenate([np.zeros(0, np.int64), *own_keys, *trace_keys]))

    def on_rows(block: Block) -> Block:
        return replace(block, nodes=np.searchsorted(row_keys, keys(block, "label")).astype(np.int32))

    trace_rows = [np.searchsorted(row_keys, keys(face, "other label")).astype(np.int32) for face in faces]
    return row_keys, [on_rows(block) for block in mesh.blocks], [on_rows(face) for face in faces], trace_rows
