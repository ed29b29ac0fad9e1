"""The composite-DG layout. The potential of space l at node n is unknown n L + l, and has the label l.

Space 0 is extracellular. A subdomain lies within one space, and also has rows for its neighbours' traces on its faces.
Each side of a face holds half of the face's mass term.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gpu_bddc.case.schema import Case
from gpu_bddc.errors import InputError
from gpu_bddc.fem.assembly import Assembler, add_keeping_zeros
from gpu_bddc.linalg import Executor
from gpu_bddc.linalg.indexing import distinct, entry_rows, renumber, scramble
from gpu_bddc.linalg.space import Space
from gpu_bddc.mesh.mesh import Block
from gpu_bddc.physics.domain import Domain
from gpu_bddc.physics.materials import Materials
from gpu_bddc.substructure import SubdomainMatrix

from .faces import find_faces
from .geometry import is_extracellular

Density = Callable[[Block], np.ndarray]


class Layout:
    """Row k stands for unknown ids[k], which is entry place[k] of `space`. `faces` name the rows of their own side."""

    def __init__(self, case: Case, executor: Executor, domain: Domain, materials: Materials) -> None:
        self._case, self._executor, self._materials, mesh, comm = case, executor, materials, domain.mesh, domain.comm
        tags, outside = mesh.column("tag"), is_extracellular(mesh, case.mesh)
        every, self.cell_tags = (
            np.unique(np.concatenate(comm.allgather(np.unique(t)))) for t in (tags, tags[~outside])
        )
        if len(self.cell_tags) in (0, len(every)):
            missing = "cell" if not len(self.cell_tags) else "extracellular space"
            tagged = (
                f"its tags are {every[:20].tolist()}, and mesh.extracellular_tags is {case.mesh.extracellular_tags}"
            )
            raise InputError(f"the mesh has no {missing}: {tagged}")
        self.label_count = len(self.cell_tags) + 1
        mesh.set_column("label", np.where(outside, 0, 1 + np.searchsorted(self.cell_tags, tags)).astype(np.int32))
        self._number_rows(domain, find_faces(mesh, comm))
        ids, self.first_rows, self.place = np.unique(self.ids, return_index=True, return_inverse=True)
        self.space = Space(executor, comm, ids)
        self._volume = Assembler(executor, self.points, self.elements)
        self._find_pieces()
        self._check_junctions()

    def _number_rows(self, domain: Domain, faces: list[Block]) -> None:
        """A row is a subdomain, a node and a label. A face's copy rows are never those of the subdomain's own label."""
        mesh, count = domain.mesh, self.label_count

        def names(block: Block, label: str) -> np.ndarray:
            return (
                block.data["subdomain"].astype(np.int64)[:, None] * len(mesh.points) + block.nodes
            ) * count + block.data[label][:, None]

        found = [*(names(chunk, "label") for chunk in mesh.chunks()), *(names(face, "other label") for face in faces)]
        rows = distinct(np.concatenate([np.zeros(0, np.int64), *map(distinct, found)]))
        del found
        self.elements, self.faces = (
            [replace(b, nodes=np.searchsorted(rows, names(b, "label")).astype(np.int32)) for b in blocks]
            for blocks in (mesh.blocks, faces)
        )
        self.across = [np.searchsorted(rows, names(face, "other label")) for face in faces]
        node, self.labels = rows // count % max(len(mesh.points), 1), rows % count
        self.points, self.ids = mesh.points[node], mesh.ids[node] * count + self.labels

    def _find_pieces(self) -> None:
        space, size = self.space, self.space.size
        pattern = add_keeping_zeros(self._volume.mass(lambda _: 1.0), self.jump_mass(lambda face: np.ones(len(face))))
        piece = space.pieces(renumber(pattern, self.place, self.place, (size, size)))
        outside = space.ids % self.label_count == 0
        pieces = np.unique(np.concatenate(space.comm.allgather(np.unique(piece[outside]))))
        with space.comm.together():
            if len(lost := space.ids[~np.isin(piece, pieces)]):
                tag = self.cell_tags[lost[0] % self.label_count - 1]
                raise InputError(
                    f"the cell with tag {tag} shares no nodes with its surroundings: the mesh must be conforming"
                )
        self.nullspace = (pieces[:, None] == piece) * 1.0
        lumped = self._volume.mass(lambda block: block.data["label"] == 0, "lumped").diagonal()
        self.outside_volume = space.reduce(np.bincount(self.place, lumped, size).astype(float))

    def jump_mass(self, density: Density) -> sp.csr_array:
        """The integrals of density [u] [v] / 2 over this rank's sides of the faces, on the rows."""
        size = len(self.ids)
        names = [face.nodes.astype(np.int64) * size + across for face, across in zip(self.faces, self.across)]
        pairs = distinct(np.concatenate([name.ravel() for name in names]))
        sides = [replace(face, nodes=np.searchsorted(pairs, n).astype(np.int32)) for face, n in zip(self.faces, names)]
        mass = Assembler(self._executor, self.points[pairs // size], sides).mass(
            lambda face: density(face) / 2, self._case.time.mass
        )
        i, j = entry_rows(mass), mass.indices
        own, other = np.divmod(pairs, size)
        rows, columns = (
            np.concatenate([own[i], own[i], other[i], other[i]]),
            np.concatenate([own[j], other[j], own[j], other[j]]),
        )
        return sp.csr_array(
            (np.concatenate([mass.data, -mass.data, -mass.data, mass.data]), (rows, columns)), (size, size)
        )

    def is_gap(self, face: Block) -> np.ndarray:
        return (face.data["label"] > 0) & (face.data["other label"] > 0)

    def capacitance(self, face: Block) -> np.ndarray:
        """That of the cell. The two halves of a gap junction each have their own cell's."""
        cell = np.where(face.data["label"] > 0, face.data["material"], face.data["other material"])
        return self._materials.values("capacitance")[cell]

    def gap_conductance(self, face: Block) -> np.ndarray:
        table, conductance = self._case.mesh, self.is_gap(face) / self._materials.on(face, "gap_resistance")
        names = self._junction_names(face)
        conductance[scramble(scramble(names) + np.uint64(table.seed)) / 2.0**64 < table.lost_junctions] = 0
        for junction in self._case.junction:
            conductance[names == self._junction_name(junction.cells)] = 1 / junction.resistance
        return conductance

    def _junction_names(self, face: Block) -> np.ndarray:
        low, high = np.sort([face.data["label"], face.data["other label"]], axis=0).astype(np.int64)
        return low * self.label_count + high

    def _junction_name(self, tags: tuple[int, int]) -> int:
        low, high = np.sort(1 + np.searchsorted(self.cell_tags, tags))
        return int(low * self.label_count + high) if np.isin(tags, self.cell_tags).all() else -1

    def _check_junctions(self) -> None:
        present = np.concatenate([self._junction_names(face) for face in self.faces])
        for junction in self._case.junction:
            if not self.space.comm.max(self._junction_name(junction.cells) in present):
                raise InputError(f"there is no junction between the cells with tags {list(junction.cells)}")

    def _sigma(self, block: Block) -> np.ndarray:
        return np.where(
            block.data["label"] > 0,
            self._materials.on(block, "sigma_i")[:, 0],
            self._materials.on(block, "sigma_e")[:, 0],
        )

    def matrix(self, step: float) -> SubdomainMatrix:
        """K = step A + M, where a gap junction weighs C_m + step / R."""
        stiffness = self._volume.matrix(lambda block: (step * self._sigma(block), 0.0))
        mass = self.jump_mass(lambda face: self.capacitance(face) + step * self.gap_conductance(face))
        rho = np.zeros(len(self.ids))
        for block in self.elements:
            rho[block.nodes] = self._sigma(block)[:, None]
        for face, across in zip(self.faces, self.across):
            rho[across] = rho[face.nodes]
        blocks, nullspace = add_keeping_zeros(stiffness, mass), self.nullspace[:, self.place]
        return SubdomainMatrix(self._executor, self.space.comm, blocks, self.ids, self.labels, nullspace, rho)
