"""Fibres from a VTK file of points, which may come in any order. Everything is collective."""

import logging
from pathlib import Path

import numpy as np

from ..case.schema import Case
from ..errors import InputError
from ..linalg import Communicator
from ..mesh.fibres import aligned_sum
from ..mesh.formats.vtk_fibres import Samples, read_samples
from ..mesh.mesh import Mesh
from ..mesh.tags import tagged

log = logging.getLogger("gpu_bddc")

# In units of an element's edges:
_SAME_PLACE = 0.05  # above the rounding of a text file's coordinates, and well below the way from a node to a centre
_REACH = 2.0  # an element with no point nearer to its centre lies outside the file's points

_SENT_AT_ONCE = 1_000_000  # points, so that only the root holds them all


def attach_fibres_by_position(case: Case, path: Path, mesh: Mesh, comm: Communicator) -> None:
    """The mesh is this rank's part of what conducts, in cm. The file has the unit of the mesh's file.

    A bath needs no points. Lines beside other elements run along themselves, and sheets beside solids get fibres if
    the points cover them.
    """
    with comm.together():
        samples = read_samples(path, case.fibres.array, case.fibres.sheet_array) if comm.is_root else None
    if samples is not None:
        samples = samples._replace(positions=samples.positions * case.mesh.unit)

    masks = mesh.split(~tagged(mesh, case.tissue.bath_tags))
    for block, is_tissue in zip(mesh.blocks, masks):
        if block.dimension < min(mesh.dimension, 2):
            continue
        tissue = Mesh(mesh.points, [block], mesh.ids).part(is_tissue)
        directions, edges_away = _directions_of_elements(samples, tissue, comm)

        missed = comm.sum(np.count_nonzero(edges_away > _REACH))
        if missed and block.dimension < mesh.dimension:
            continue
        if missed:
            raise InputError(
                f"{path} has no point near {missed} of the {comm.sum(tissue.element_count)} {block.kind} elements; "
                "it must have the mesh's unit and cover all but tissue.bath_tags"
            )
        if (furthest := comm.max(edges_away.max(initial=0))) > _SAME_PLACE:
            log.warning(
                "%s: its points are neither the nodes nor the centres of the %s elements, "
                "so each takes the nearest, up to %.2g edges away",
                path,
                block.kind,
                furthest,
            )

        for role, vectors in zip(("fibre", "sheet"), directions.swapaxes(0, 1)):
            block.data[role] = np.zeros((len(block), 3))
            block.data[role][is_tissue] = vectors


def _directions_of_elements(samples: Samples | None, mesh: Mesh, comm: Communicator) -> tuple[np.ndarray, np.ndarray]:
    """From the nodes if all have a point, else from the centres: (elements, 1 or 2, 3), and how many edges away."""
    (block,) = mesh.blocks
    edges = np.concatenate([np.zeros(0), *map(mesh.edge_lengths, mesh.chunks())])
    distance, directions = _nearest(samples, mesh.points, _SAME_PLACE * edges.max(initial=0), comm)
    edges_away = distance[block.nodes].max(axis=1) / edges
    if not comm.any((edges_away > _SAME_PLACE).any()):
        return np.stack([aligned_sum(vectors[block.nodes]) for vectors in directions.swapaxes(0, 1)], 1), edges_away

    distance, directions = _nearest(samples, mesh.centres(), _REACH * edges.max(initial=0), comm)
    return directions, distance / edges


def _nearest(
    samples: Samples | None, places: np.ndarray, reach: float, comm: Communicator
) -> tuple[np.ndarray, np.ndarray]:
    """For places (n, 3), the distance (n,) to the root's nearest sample, and its directions. Beyond reach it is inf."""
    from scipy.spatial import KDTree  # slow to load

    count, *shape = comm.broadcast(samples and samples.directions.shape)
    distance = np.full(len(places), np.inf)
    directions = np.zeros((len(places), *shape))
    for start in range(0, count, _SENT_AT_ONCE):
        rows = slice(start, start + _SENT_AT_ONCE)
        positions, vectors = comm.broadcast(samples and (samples.positions[rows], samples.directions[rows]))
        found, row = KDTree(positions).query(places, distance_upper_bound=reach)
        is_nearer = found < distance
        distance[is_nearer] = found[is_nearer]
        directions[is_nearer] = vectors[row[is_nearer]]
    return distance, directions
