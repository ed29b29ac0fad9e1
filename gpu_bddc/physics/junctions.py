"""Purkinje-muscle junctions. Each joins an end of the tree to every site within a radius, through a resistance.

Site i takes the current G_ij (v_j - v_i) from the end j, where G_ij is its membrane's area over the resistance, and
the end loses just that. All is collective.
"""

import logging

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..case.heart import Purkinje
from ..domain.domain import Domain
from ..errors import InputError
from ..heart.clouds import point_text
from .model import Model

log = logging.getLogger("gpu_bddc")

_FEWEST_EDGES = 1.5  # in the radius
_MOST_RELAXATION = 1.0  # of a site towards its ends, in one exchange. The muscle's side is explicit.
_NOTABLE = 1.1
_MOST_LOOSE = 0.5  # of the ends


class Junctions:
    """`sites` (n,) are those of this rank that any reaches. Conductances are in mS, and capacities in uF.

    conductances   (ends,)   of each, on all ranks together
    mean_capacity            of the muscle that one reaches
    nodes          (ends,)   the mesh's node that is nearest to each, or -1 if it reaches none
    """

    def __init__(self, model: Model, table: Purkinje, ends: np.ndarray, interval: float) -> None:
        """For the points (ends, 3), whose currents are renewed every `interval` ms."""
        self._comm = comm = model.comm
        sites = model.sites
        radius = reach_of(table, model.domain)
        if radius > table.junction_radius:
            log.info("on this coarse mesh the Purkinje junctions have a radius of %.2g cm", radius)

        reached = KDTree(sites.points, balanced_tree=False).query_ball_point(ends, radius, return_sorted=True)
        end_of_entry = np.repeat(np.arange(len(ends)), list(map(len, reached)))
        self.sites, columns = np.unique(np.concatenate(list(reached)).astype(np.int64), return_inverse=True)
        distances = np.linalg.norm(sites.points[self.sites[columns]] - ends[end_of_entry], axis=1)

        volumes = model.site_volumes()[self.sites]
        self.capacities = volumes * model.capacitance[self.sites]
        of_sites = volumes * model.surface_to_volume[self.sites] / table.junction_resistance
        excess = (
            np.bincount(columns, minlength=len(self.sites)) * of_sites / self.capacities * interval / _MOST_RELAXATION
        )
        if comm.any((excess > _NOTABLE).any()):
            log.warning(
                "where Purkinje junctions overlap or are strong, they are weakened up to %.2g times to stay stable: "
                "lower time.max_step, or raise purkinje.junction_resistance",
                comm.max(excess.max(initial=0)),
            )
        entries = (of_sites / excess.clip(min=1))[columns]
        self._matrix = sp.csr_array((entries, (end_of_entry, columns)), (len(ends), len(self.sites)))
        self._owned = sites.space.owned[self.sites]
        self.conductances = comm.sum_array(self._matrix @ self._owned.astype(float))
        capacity = comm.sum(float((self.capacities * self._owned)[columns].sum()))
        self.mean_capacity = capacity / max(np.count_nonzero(self.conductances), 1)
        self._of_sites = self._matrix.sum(axis=0)

        keys = np.full(len(ends), -1)
        nearness = np.rint((1 - distances / radius) * 2**16).astype(np.int64)
        np.maximum.at(keys, end_of_entry, nearness << 40 | sites.nodes[self.sites[columns]])
        keys = comm.max_array(keys)
        self.nodes = np.where(keys < 0, -1, keys % 2**40)
        check_loose_ends(ends, self.nodes < 0, radius, model.domain.bounds)

    def means(self, v: np.ndarray) -> np.ndarray:
        """(ends,): of the muscle's v (n,), weighted by the conductances."""
        sums = self._comm.sum_array(self._matrix @ (v * self._owned))
        return np.divide(sums, self.conductances, out=np.zeros_like(sums), where=self.conductances > 0)

    def rates(self, v_of_ends: np.ndarray, v: np.ndarray) -> np.ndarray:
        """(n,): the currents into the sites over their capacities, in mV/ms."""
        return (self._matrix.T @ v_of_ends - self._of_sites * v) / self.capacities


def reach_of(table: Purkinje, domain: Domain) -> float:
    """An end that is further from the muscle is loose."""
    return max(table.junction_radius, _FEWEST_EDGES * domain.mean_edge)


def check_loose_ends(ends: np.ndarray, is_loose: np.ndarray, radius: float, bounds: str) -> None:
    if not is_loose.any():
        return
    message = (
        f"{is_loose.sum()} of the {len(ends)} ends of the Purkinje trees have no muscle within {radius:.2g} cm, "
        f"such as that at {point_text(ends[is_loose][0])}"
    )
    if is_loose.mean() > _MOST_LOOSE:
        raise InputError(f"{message}: check purkinje.unit, and that the trees are this heart's; {bounds}")
    log.warning("%s", message)
