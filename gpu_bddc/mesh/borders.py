"""Subdomains that the borders between ranks have cut through, and that become one again."""

import numpy as np

from ..linalg.comm import Communicator
from ..linalg.indexing import first_of_each, number_rows
from ..linalg.pieces import least_names
from ..linalg.route import Route
from .facets import equal_pairs, facet_names, is_single
from .mesh import Mesh


class _Facets:
    """Those with the `names` (n,), which a second rank may have too. Collective."""

    def __init__(self, comm: Communicator, names: np.ndarray) -> None:
        self._route = Route.by_hash(comm, names)
        arrived = self._route.send(names)
        i, j = equal_pairs(arrived)
        self._partner = np.arange(len(arrived))
        self._partner[i] = j
        self._partner[j] = i

    def across(self, values: np.ndarray) -> np.ndarray:
        """For values (n,) on this side, those on the other. A facet without one gets its own."""
        return self._route.reply(self._route.send(values)[self._partner])


def joined_across_ranks(
    mesh: Mesh, piece: np.ndarray, group: np.ndarray, is_whole: np.ndarray, is_crumb: np.ndarray, comm: Communicator
) -> np.ndarray:
    """For each element, a name for its subdomain that holds on all ranks. Collective.

    `piece` (elements,) numbers this rank's subdomains, and the other arrays are (pieces,). Only pieces of one group are
    joined: one that `is_whole` with all that it touches, and a crumb with the one that it touches most.
    """
    names = comm.offset(len(group)) + np.arange(len(group))
    facet, element, _ = facet_names(mesh)
    is_outer = is_single(facet)
    facet = facet[is_outer]
    inside = piece[element[is_outer]]

    facets = _Facets(comm, facet)
    outside = facets.across(names[inside])
    touches = (outside != names[inside]) & (facets.across(group[inside]) == group[inside])
    joins = touches & is_whole[inside]
    of_crumbs = touches & is_crumb[inside]
    joins[of_crumbs] |= _is_commonest(inside[of_crumbs], outside[of_crumbs])
    joins |= facets.across(joins)

    seams = _Facets(comm, facet[joins])
    beside = inside[joins]

    def least_nearby(of_pieces: np.ndarray) -> np.ndarray:
        least = of_pieces.copy()
        np.minimum.at(least, beside, seams.across(of_pieces[beside]))
        return least

    return least_names(comm, names, least_nearby)[piece]


def _is_commonest(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which of the pairs (n,) have the value that is most often found with their key."""
    pair, firsts = number_rows(keys, values)
    by_count = np.argsort(-np.bincount(pair), kind="stable")
    return np.isin(pair, by_count[first_of_each(keys[firsts[by_count]])])
