"""A cut through the cells, for the pictures. It goes across the shortest side of their box, near the middle."""

import numpy as np
from scipy.spatial import KDTree

from gpu_bddc.domain.domain import Domain
from gpu_bddc.domain.sites import Sites
from gpu_bddc.mesh.sections import section_of
from gpu_bddc.mesh.spreading import bounds_of
from gpu_bddc.physics.model import Cut, OutputGrid

from .faces import EXTRACELLULAR
from .layout import Layout

_OFF_THE_NODES = 1e-4  # of a mean edge
_BETTER_FIT = 0.7


def cut_through(layout: Layout, domain: Domain, volume: OutputGrid, sites: Sites) -> Cut:
    """Collective."""
    labels_of_sites = sites.space.ids % layout.label_count
    frame, names, middle = _frame(sites)
    level = _middle_cell(layout, middle, sites, labels_of_sites) @ frame[2] + _OFF_THE_NODES * domain.mean_edge
    blocks = [block for block in volume.blocks if block.dimension == domain.dimension]
    turned = volume.points @ frame.T
    sections = [section_of(block, turned, 2, level) for block in blocks]
    labels, tags = (
        np.concatenate([block.data[name][each.elements] for block, each in zip(blocks, sections)])
        for name in ("label", "tag")
    )
    _, ends, fractions = map(np.concatenate, zip(*sections))
    first, second = np.moveaxis(volume.points[ends], 2, 0)
    corners = first + fractions[..., None] * (second - first)

    nearest = _nearest_sites(sites, labels_of_sites, corners, labels, 2 * domain.extent)
    on_plane = (corners @ frame[:2].T).astype(np.float32)
    return Cut(names, on_plane, tags, labels != EXTRACELLULAR, volume.numbers[ends], fractions, nearest)


def _frame(sites: Sites) -> tuple[np.ndarray, str, np.ndarray]:
    """Rows (3, 3) along the sides of a box around the cells, the longest first; two names; and the box's middle (3,).

    Those are the mesh's axes, unless the cells fit far better into a box along their own principal axes.
    """
    comm = sites.space.comm
    points = sites.points[sites.space.owned]
    centred = points - comm.sum_array(points.sum(axis=0)) / sites.space.global_size

    def box(axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = bounds_of(points @ axes.T, comm)
        return (high - low).round(12), (high + low) / 2 @ axes

    principal = np.linalg.eigh(comm.sum_array(centred.T @ centred))[1].T[::-1]
    principal *= np.sign(principal[range(3), np.abs(principal).argmax(axis=1)])[:, None]
    (sides, middle), (own_sides, own_middle) = box(np.eye(3)), box(principal)
    order = np.argsort(-sides, kind="stable")
    if own_sides[:2].prod() < _BETTER_FIT * sides[order[:2]].prod():
        return principal, "ξη", own_middle
    return np.eye(3)[order], "".join("xyz"[axis] for axis in order[:2]), middle


def _middle_cell(layout: Layout, middle: np.ndarray, sites: Sites, labels: np.ndarray) -> np.ndarray:
    """Its centre (3,). Where there are fibroblasts it is one of those, so that they show."""
    weights = sites.space.owned * np.vstack([sites.points.T, np.ones(len(labels))])
    sums = sites.space.comm.sum_array(
        np.array([np.bincount(labels, each, layout.label_count) for each in weights], float)
    )
    sums = sums[:, 1 + layout.junctions.myocytes % (layout.label_count - 1) :]
    centres = (sums[:3, sums[3] > 0] / sums[3, sums[3] > 0]).T
    distances = np.linalg.norm(centres - middle, axis=1)
    return centres[distances.astype(np.float32).argmin()]


def _nearest_sites(
    sites: Sites, labels_of_sites: np.ndarray, corners: np.ndarray, labels: np.ndarray, apart: float
) -> np.ndarray:
    """For corners (n, 3, 3) in cells with these labels (n,): the number of the same cell's nearest site, or -1."""
    numbers = sites.space.positions
    candidates = np.flatnonzero(np.isin(labels_of_sites, labels))
    tree = KDTree(np.column_stack([sites.points[candidates], apart * labels_of_sites[candidates]]))
    wanted = np.column_stack([corners.reshape(-1, 3), apart * labels.repeat(3)])
    found = tree.query(wanted, distance_upper_bound=0.9 * apart)[1]
    return np.append(numbers[candidates], -1)[found].reshape(-1, 3)
