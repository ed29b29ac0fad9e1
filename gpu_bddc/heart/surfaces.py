"""A heart's surfaces: whether they are what their keys say, and where its base is if no tag marks it. Collective."""

import logging
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from ..errors import InputError
from ..linalg import Communicator
from ..linalg.slices import without_doubles
from ..mesh.facets import outer_triangles
from ..mesh.mesh import Mesh
from ..mesh.spreading import bounding_box
from .clouds import point_text, thinned

log = logging.getLogger("gpu_bddc")

Surfaces = dict[str, np.ndarray]
"""Masks (nodes,) by their keys: `lv`, `epi`, and maybe `rv` and `base`."""

_EXTENTS = (0.2, 40.0)  # cm: from a mouse's heart to a horse's
_SMALL = 2.0  # cm. A human heart whose cm are taken for mm is smaller.
_SAMPLES_ACROSS = 60
_DIRECTIONS = 200
_SMALLEST_RIM = 0.05  # of the largest. A smaller one is a flaw in the tags.
_WIDEST_BASE = 2.3  # wall thicknesses from its edge. Between valves it may be 1.7, and a septum is 3.


def check_surfaces(wall: Mesh, surfaces: Surfaces, comm: Communicator) -> np.ndarray:
    """Refuses what is missing or swapped. Gives the numbers of the nodes of an untagged base, or none."""
    if wall.dimension != 3:
        raise InputError("fibres.lv and fibres.epi need a mesh of solid elements")
    low, high = bounding_box(wall, comm)
    extent = float((high - low).max())
    _check_unit(extent)

    clouds = {key: thinned(comm, wall.points[mask], extent / _SAMPLES_ACROSS) for key, mask in surfaces.items()}
    for key, cloud in clouds.items():
        if not len(cloud):
            raise InputError(f"fibres.{key} touches no solid element of the tissue")
    _check_borders(wall, surfaces, comm)
    _check_outermost(clouds)

    thickness = _thickness(clouds["lv"], clouds["epi"])
    untagged = _untagged_base(wall, surfaces, thickness, comm)
    if "rv" in clouds:
        _check_sides(clouds)
    if "base" in surfaces:
        return untagged[:0]
    if not comm.any(len(untagged)):
        raise InputError("fibres.base is missing, and the wall has no opening whose rim could stand for it")
    return untagged


def _check_unit(extent: float) -> None:
    if not _EXTENTS[0] <= extent <= _EXTENTS[1]:
        raise InputError(f"the heart is {extent:.3g} cm across, and a human one is about 11: check mesh.unit")
    if extent < _SMALL:
        log.warning("the heart is %.3g cm across, as a rodent's is. If it is a human one, check mesh.unit", extent)


def _check_borders(wall: Mesh, surfaces: Surfaces, comm: Communicator) -> None:
    def shared(first: str, second: str) -> int:
        return comm.sum(len(without_doubles(comm, wall.ids[surfaces[first] & surfaces[second]])))

    for first, second in combinations([key for key in surfaces if key != "base"], 2):
        if 2 * shared(first, second) > min(shared(first, first), shared(second, second)):
            raise InputError(f"fibres.{first} and fibres.{second} have most of their nodes in common: check their tags")
    for key in ("lv", "rv"):
        if {key, "base"} <= surfaces.keys() and shared(key, "epi") > 2 * shared("base", "epi") < shared(key, "base"):
            raise InputError(
                f"fibres.{key} borders on the epicardium, and fibres.base hardly does: are these two swapped?"
            )


def _check_outermost(clouds: dict[str, np.ndarray]) -> None:
    """From most directions, a plane that approaches the heart first touches the epicardium."""
    directions = np.random.default_rng(0).normal(size=(3, _DIRECTIONS))
    reaches = np.array([(cloud @ directions).max(axis=0) for cloud in clouds.values()])
    touches = dict(zip(clouds, (reaches >= reaches.max(axis=0)).sum(axis=1)))
    outermost = max(touches, key=touches.__getitem__)
    if touches[outermost] > touches["epi"]:
        raise InputError(f"fibres.{outermost} lies further out than fibres.epi: are they swapped, or is a tag missing?")


def _thickness(endocardium: np.ndarray, epicardium: np.ndarray) -> float:
    return float(np.median(KDTree(epicardium).query(endocardium)[0]))


def _check_sides(clouds: dict[str, np.ndarray]) -> None:
    """The left cavity is round and has a thick wall. The right one is a crescent, whose centre is near the septum."""

    def roundness(cloud: np.ndarray) -> float:
        distances = np.linalg.norm(cloud - cloud.mean(axis=0), axis=1)
        return float(distances.min() / distances.mean())

    is_thinner = _thickness(clouds["lv"], clouds["epi"]) < _thickness(clouds["rv"], clouds["epi"])
    is_flatter = roundness(clouds["lv"]) < roundness(clouds["rv"])
    if is_thinner and is_flatter:
        raise InputError("fibres.lv and fibres.rv are swapped: `lv` has the thinner wall and the flatter cavity")
    if is_thinner or is_flatter:
        log.warning("fibres.lv has the %s: are lv and rv swapped?", "thinner wall" if is_thinner else "flatter cavity")


def _untagged_base(wall: Mesh, surfaces: Surfaces, thickness: float, comm: Communicator) -> np.ndarray:
    """The nodes of the bare strips between the surfaces, or with none those where they meet. Refuses a wide patch."""
    flags = np.column_stack(list(surfaces.values()))
    triangles = outer_triangles(wall, comm)
    bare = triangles[~flags[triangles].all(axis=1).any(axis=1)].ravel()
    corners = np.vstack(comm.allgather(np.column_stack([wall.ids[bare], wall.points[bare], flags[bare]])))
    meeting = wall.ids[flags.sum(axis=1) > 1]
    if not len(corners):
        return meeting

    ids, firsts, nodes = np.unique(corners[:, 0].astype(np.int64), return_index=True, return_inverse=True)
    points, on_surface = corners[firsts, 1:4], corners[firsts, 4:] > 0
    starts, ends = np.unique([nodes, np.roll(nodes.reshape(-1, 3), 1, axis=1).ravel()], axis=1)
    graph = sp.csr_array((np.linalg.norm(points[starts] - points[ends], axis=1), (starts, ends)), (len(ids),) * 2)
    _, patch = connected_components(graph, directed=False)

    # A patch that touches no surface is a void in the wall, unless it is as large as a cavity.
    from_edge = np.linalg.norm(points - points[np.unique(patch, return_index=True)[1][patch]], axis=1) / 2
    if on_surface.any():
        along = dijkstra(graph, directed=False, indices=np.flatnonzero(on_surface.any(axis=1)), min_only=True)
        from_edge = np.where(np.isfinite(along), along, from_edge)
    if from_edge.max() > _WIDEST_BASE * thickness:
        keys = ", ".join(f"fibres.{key}" for key in surfaces)
        missing = "fibres.rv, or a tag of those, is" if "rv" not in surfaces else "a tag of those is"
        raise InputError(
            f"the heart's surface around {point_text(points[from_edge.argmax()])} is in none of {keys}, "
            f"and is too wide for the base: {missing} missing, or a bath is not in tissue.bath_tags"
        )
    touched = np.array([np.bincount(patch, column) > 0 for column in on_surface.T]).sum(axis=0)
    sizes = np.bincount(patch) * (touched > 1)
    return ids[sizes[patch] > _SMALLEST_RIM * sizes.max()] if sizes.any() else meeting
