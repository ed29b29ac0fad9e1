"""A cut through the cells, for the pictures. It goes across the mesh's shortest side, near the middle."""

import numpy as np
from scipy.spatial import KDTree

from gpu_bddc.domain.domain import Domain
from gpu_bddc.domain.sites import Sites
from gpu_bddc.mesh.sections import section_of
from gpu_bddc.physics.model import Cut, OutputGrid

from .faces import EXTRACELLULAR
from .layout import Layout

_OFF_THE_NODES = 1e-4  # of a mean edge


def cut_through(layout: Layout, domain: Domain, volume: OutputGrid, sites: Sites) -> Cut:
    """Collective."""
    sides = domain.high - domain.low
    *in_plane, axis = np.argsort(-sides.round(12), kind="stable")
    labels_of_sites = sites.space.ids % layout.label_count
    level = _middle_cell(layout, domain, sites, labels_of_sites)[axis] + _OFF_THE_NODES * domain.mean_edge
    blocks = [block for block in volume.blocks if block.dimension == domain.dimension]
    sections = [section_of(block, volume.points, axis, level) for block in blocks]
    labels, tags = (
        np.concatenate([block.data[name][each.elements] for block, each in zip(blocks, sections)])
        for name in ("label", "tag")
    )
    _, ends, fractions = map(np.concatenate, zip(*sections))
    first, second = np.moveaxis(volume.points[ends], 2, 0)
    corners = first + fractions[..., None] * (second - first)

    nearest = _nearest_sites(sites, labels_of_sites, corners, labels, 2 * domain.extent)
    on_plane = corners[..., in_plane].astype(np.float32)
    names = "".join("xyz"[each] for each in in_plane)
    return Cut(names, on_plane, tags, labels != EXTRACELLULAR, volume.numbers[ends], fractions, nearest)


def _middle_cell(layout: Layout, domain: Domain, sites: Sites, labels: np.ndarray) -> np.ndarray:
    """Its centre (3,). Where there are fibroblasts it is one of those, so that they show."""
    weights = sites.space.owned * np.vstack([sites.points.T, np.ones(len(labels))])
    sums = domain.comm.sum_array(np.array([np.bincount(labels, each, layout.label_count) for each in weights], float))
    sums = sums[:, 1 + layout.junctions.myocytes % (layout.label_count - 1) :]
    centres = (sums[:3, sums[3] > 0] / sums[3, sums[3] > 0]).T
    distances = np.linalg.norm(centres - (domain.low + domain.high) / 2, axis=1)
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
