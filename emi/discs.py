"""Intercalated discs: a junction with a membrane on each side, and a cleft between the two.

The cleft is too thin to mesh. It is a sheet of extracellular space on the junction's facets, which conducts
sigma_e times its width. Its nodes at the rim are those of the space around the cells, which joins the two.
"""

import numpy as np

from gpu_bddc.case.schema import Case
from gpu_bddc.errors import InputError
from gpu_bddc.linalg import Communicator
from gpu_bddc.linalg.indexing import number_rows
from gpu_bddc.linalg.slices import reduce_by_key
from gpu_bddc.mesh.mesh import Block, Mesh

from .anatomy import Anatomy
from .faces import EXTRACELLULAR, is_gap


def with_discs(
    case: Case, comm: Communicator, mesh: Mesh, faces: list[Block], anatomy: Anatomy, myocytes: int
) -> tuple[list[Block], list[Block]]:
    """All faces, with a column `disc`; and the clefts' elements. Cells up to the label `myocytes` may have discs."""
    if not case.discs:
        return [_changed(face, disc=np.broadcast_to(False, len(face))) for face in faces], []

    only_ends = (case.discs.junctions or ("ends" if case.mesh.shape else "all")) == "ends"
    faces = [_changed(face, disc=_is_disc(face, mesh.points, anatomy, myocytes, only_ends)) for face in faces]
    discs = [face[face.data["disc"]] for face in faces]
    if not comm.any(any(map(len, discs))):
        which = "that faces along the cells: see discs.junctions and mesh.long_axis" if only_ends else "between cells"
        raise InputError(f"[discs] needs a junction, and the mesh has none {which}")

    # A cleft lies on the rank of the lower cell's side, and is cut as that cell is.
    lower = [disc[disc.data["label"] < disc.data["other label"]] for disc in discs]
    pairs = (np.concatenate([each.data[name] for each in lower]) for name in ("subdomain", "other label"))
    first = mesh.column("subdomain").max(initial=0) + 1
    subdomains = np.split(first + number_rows(*pairs)[0], np.cumsum([len(each) for each in lower])[:-1])

    outside_tag = comm.union(mesh.column("tag")[mesh.column("label") == EXTRACELLULAR])[0]
    at_nodes = _outside_materials(mesh, comm)
    clefts, of_clefts = [], []
    for disc, subdomain, material in zip(lower, subdomains, _materials_at_rims(lower, at_nodes, comm)):
        outside = {"label": np.zeros(len(disc), np.int32), "subdomain": subdomain}
        section = np.full(len(disc), case.discs.cleft_width)
        tag = np.full(len(disc), outside_tag, np.int32)
        clefts.append(_changed(disc, **outside, section=section, tag=tag, material=material))
        towards_lower = {"other label": disc.data["label"], "other material": disc.data["material"]}
        of_clefts += [_changed(disc, **outside), _changed(disc, **outside, **towards_lower)]

    of_cells = [_changed(disc, **{"other label": np.full(len(disc), EXTRACELLULAR, np.int32)}) for disc in discs]
    return [*faces, *of_cells, *of_clefts], clefts


def _outside_materials(mesh: Mesh, comm: Communicator) -> np.ndarray:
    """(nodes,): the last material of the extracellular space around each, or -1."""
    materials = np.full(len(mesh.points), -1, np.int32)
    for chunk in mesh.chunks():
        outside = chunk[chunk.data["label"] == EXTRACELLULAR]
        np.maximum.at(materials, outside.nodes, outside.data["material"][:, None])
    return reduce_by_key(comm, mesh.ids, materials, np.maximum)


def _materials_at_rims(discs: list[Block], at_nodes: np.ndarray, comm: Communicator) -> list[np.ndarray]:
    """For each facet. A cleft holds the fluid that it opens into, or with no rim that of its cell's material."""
    found = np.concatenate([at_nodes[disc.nodes].max(axis=1) for disc in discs])
    pairs = np.concatenate([disc.data["label"].astype(np.int64) << 32 | disc.data["other label"] for disc in discs])
    parts = np.split(reduce_by_key(comm, pairs, found, np.maximum), np.cumsum([len(disc) for disc in discs])[:-1])
    return [np.where(part < 0, disc.data["material"], part) for disc, part in zip(discs, parts)]


def _changed(block: Block, **columns: np.ndarray) -> Block:
    return Block(block.kind, block.nodes, block.data | columns)


def _is_disc(face: Block, points: np.ndarray, anatomy: Anatomy, myocytes: int, only_ends: bool) -> np.ndarray:
    lower, higher = np.sort([face.data["label"], face.data["other label"]], axis=0)
    is_disc = is_gap(face) & (higher <= myocytes)
    if only_ends:
        is_disc[is_disc] = anatomy.faces_along(points[face.nodes[is_disc]], lower[is_disc])
    return is_disc


def sodium_factors(share: float, areas: np.ndarray, of_cells: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(sites,): on the sodium conductance, so that each cell keeps its channels, and has this share on its discs.

    `areas` (2, sites) are those of the discs and of the other membrane, and `of_cells` (2, labels) their sums.
    A cell that lacks one of the two keeps its channels where they are.
    """
    has_both = (of_cells > 0).all(axis=0)
    shares = np.array([[share], [1 - share]])
    densities = np.divide(shares * of_cells.sum(axis=0), of_cells, out=np.ones_like(of_cells), where=has_both)
    return (areas * densities[:, labels]).sum(axis=0) / areas.sum(axis=0)
