"""The composite-DG layout. The potential of space l at node n is unknown n L + l, and has the label l.

Space 0 is extracellular. A subdomain lies within one space, and also has rows for its neighbours' *traces* on its
faces. Each side of a face holds half of the face's mass term.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case
from gpu_bddc.domain.domain import Domain
from gpu_bddc.domain.materials import Materials
from gpu_bddc.domain.sites import Sites
from gpu_bddc.errors import InputError
from gpu_bddc.linalg import Executor
from gpu_bddc.linalg.indexing import number_values, sum_by_index
from gpu_bddc.linalg.space import Space
from gpu_bddc.mesh.mesh import Block, Mesh
from gpu_bddc.physics.grounding import Grounding

from .anatomy import Anatomy
from .discs import with_discs
from .faces import EXTRACELLULAR, find_faces, is_gap
from .geometry import is_extracellular
from .junctions import Junctions
from .rows import Rows


class Layout:
    """The unknowns, and the `rows` from which their matrices are assembled. Collective.

    space
    clefts                   their elements, on the mesh's nodes
    grounding                of the extracellular unknowns
    is_free                  (unknowns,): neither grounded nor held at a voltage
    nullspace                (pieces, unknowns): 1 on each connected piece that floats
    outside_volume           (unknowns,): the lumped volume of extracellular space
    """

    def __init__(self, case: Case, executor: Executor, domain: Domain, materials: Materials) -> None:
        self.discretisation = case.time.discretisation
        self.executor = executor
        self._case = case
        self._materials = materials
        self._mesh = mesh = domain.mesh
        self._comm = comm = domain.comm

        self.cell_tags = _label_elements(case, domain)
        self.label_count = len(self.cell_tags) + 1
        self.junctions = Junctions(case, materials, self.cell_tags)
        rows = self.rows
        self.space = Space(executor, comm, rows.ids)
        self._node_of_unknown = np.zeros(self.space.size, np.int32)
        self._node_of_unknown[rows.unknowns] = rows.points.node_of_row

        lumped = rows.volume.lumped(lambda block: block.data["label"] == EXTRACELLULAR)[0]
        self.outside_volume = self.on_whole_unknowns(lumped)

        piece_of_unknown = self._pieces_with_extracellular_space()
        self._outside = np.flatnonzero(self.label_of_unknown == EXTRACELLULAR)
        of_outside = piece_of_unknown[self._outside], self.outside_volume[self._outside]
        self.grounding = Grounding(case, domain, self._outside_nodes(mesh), *of_outside)
        self.is_free = ~self.on_unknowns(~self.grounding.is_free)
        self.nullspace = (self.grounding.floating_pieces[:, None] == piece_of_unknown).astype(float)
        self.junctions.require_present(rows.faces, comm)

    @cached_property
    def rows(self) -> Rows:
        """They take as much memory as the solver does. So a run deletes them, and they are made anew if needed."""
        mesh, comm = self._mesh, self._comm
        faces = find_faces(mesh, comm)
        self.anatomy = Anatomy(self._case.mesh, comm, mesh.points, faces, self.label_count)
        faces, self.clefts = with_discs(self._case, comm, mesh, faces, self.anatomy, self.junctions.myocytes)
        return Rows(self.executor, mesh, self.clefts, faces, self.label_count)

    def elements(self) -> list[Block]:
        """With the unknowns as their nodes. The clefts are the last."""
        blocks = []
        for block in (*self._mesh.blocks, *self.clefts):
            blocks.append(Block(block.kind, np.empty(block.nodes.shape, np.int32), block.data))
            for old, new in zip(block.chunks(), blocks[-1].chunks()):
                ids, places = number_values(
                    self._mesh.ids.take(old.nodes) * self.label_count + old.data["label"][:, None]
                )
                new.nodes[:] = self.index_of(ids).take(places)
        return blocks

    @property
    def label_of_unknown(self) -> np.ndarray:
        return self.space.ids % self.label_count

    def index_of(self, ids: np.ndarray) -> np.ndarray:
        """The entries in `space` of the unknowns with these ids."""
        return np.searchsorted(self.space.ids, ids)

    def points_of(self, unknowns: np.ndarray) -> np.ndarray:
        return self._mesh.points.take(self._node_of_unknown.take(unknowns), axis=0)

    def on_unknowns(self, of_outside: np.ndarray) -> np.ndarray:
        """From the grounding's nodes, with zeros in the cells."""
        values = np.zeros(self.space.size, of_outside.dtype)
        values[self._outside] = of_outside
        return values

    def on_whole_unknowns(self, of_rows: np.ndarray) -> np.ndarray:
        """The sums (unknowns,) over the rows of all ranks. Collective."""
        return self.space.reduce(sum_by_index(self.rows.unknowns, of_rows, self.space.size))

    def _outside_nodes(self, mesh: Mesh) -> Sites:
        corners = []
        if self._case.has_electrodes:  # which alone select among them
            node_of_row = (np.cumsum(self.label_of_unknown == EXTRACELLULAR, dtype=np.int32) - 1)[self.rows.unknowns]
            for block, numbers in zip(self.rows.elements, mesh.split(np.arange(mesh.element_count, dtype=np.int32))):
                is_outside = block.data["label"] == EXTRACELLULAR
                corners.append((numbers[is_outside], node_of_row[block.nodes[is_outside]]))
        space = self.space.part(self._outside)
        return Sites(space, self.points_of(self._outside), space.ids // self.label_count, corners)

    def pieces(self, group_of_row: np.ndarray) -> np.ndarray:
        """A name (unknowns,) for each connected piece, if every row is joined to all of its group (rows,)."""
        unknowns = self.rows.unknowns
        one_of_group = np.zeros(group_of_row.max(initial=0) + 1, np.int32)
        one_of_group[group_of_row] = unknowns
        entries = np.ones(len(unknowns), bool), (unknowns, one_of_group[group_of_row])
        return self.space.pieces(sp.csr_array(entries, (self.space.size, self.space.size)))

    def _pieces_with_extracellular_space(self) -> np.ndarray:
        """Refuses any other."""
        comm = self.space.comm
        piece_of_unknown = self.pieces(self.rows.subdomains)
        pieces = comm.union(piece_of_unknown[self.label_of_unknown == EXTRACELLULAR])

        with comm.together():
            loose_cells = self.label_of_unknown[~np.isin(piece_of_unknown, pieces)]
            if len(loose_cells):
                tag = self.cell_tags[loose_cells[0] - 1]
                raise InputError(
                    f"the cell with tag {tag} shares no nodes with its surroundings: the mesh must be conforming"
                )
        return piece_of_unknown

    def sigma(self, block: Block) -> np.ndarray:
        intra = self._materials.on(block, "sigma_i")[:, 0]
        extra = self._materials.on(block, "sigma_e")[:, 0]
        return np.where(block.data["label"] == EXTRACELLULAR, extra, intra)

    def capacitance(self, face: Block) -> np.ndarray:
        """That of the cell, for each facet. Each half of a junction has its own cell's, but a disc has membranes."""
        of_cell = np.where(face.data["label"] != EXTRACELLULAR, face.data["material"], face.data["other material"])
        return self._materials.values("capacitance")[of_cell] * ~(is_gap(face) & face.data["disc"])

    def diffusivity(self) -> float:
        """In cm^2/ms, of the cells if nothing but their cytoplasm held up a current. Collective."""
        volume = self.rows.volume
        conductance = volume.lumped(lambda block: self.sigma(block) * (block.data["label"] != EXTRACELLULAR)).sum()
        faces = self.rows.assembler(self.rows.faces)
        capacitance = faces.lumped(lambda face: self.capacitance(face) * ~is_gap(face) / 2).sum()
        return self.space.comm.sum(float(conductance)) / self.space.comm.sum(float(capacitance))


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
