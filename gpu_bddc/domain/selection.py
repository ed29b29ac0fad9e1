"""Which elements and which nodes a region, a stimulus or a ground takes."""

from typing import Any

import numpy as np

from ..case.selections import NodeSelection, Selection
from ..errors import InputError
from ..linalg.indexing import scramble
from ..mesh.tags import tagged
from .domain import Domain
from .mesh_arrays import column_of
from .sites import Sites

_SLACK = 1e-9  # of the mesh's extent: a point on a selection's boundary is inside, whatever the round-off


def select_elements(domain: Domain, selection: Selection, centres: np.ndarray) -> np.ndarray:
    """A mask (elements,), from their centres (elements, 3). A list of nodes takes the elements that have no other."""
    chosen = _by_position(domain, selection, centres) & _by_element_data(domain, selection)
    if within := selection.array_range:
        chosen &= within.holds(domain.mesh.column(column_of(within.array)))
    if selection.nodes is not None:
        is_listed = np.isin(domain.mesh.ids, domain.node_sets[selection.nodes])
        chosen &= np.concatenate([is_listed[block.nodes].all(axis=1) for block in domain.mesh.blocks])
    return chosen


def select_sites(domain: Domain, selection: NodeSelection, sites: Sites, what: str) -> np.ndarray:
    """A mask (sites,). Refuses a selection that takes nothing. Collective."""
    if selection.cell_part and not sites.on_part:
        raise InputError(f"{what} acts on the extracellular space, and `cell_part` chooses among membranes")
    chosen = sites_within(domain, selection, sites)
    if selection.surfaces:
        chosen &= np.isin(sites.nodes, np.concatenate([domain.node_sets[tag] for tag in selection.surfaces]))
    if selection.vertices:
        chosen &= np.isin(sites.nodes, domain.node_sets[selection.vertices])

    if not domain.comm.any(chosen.any()):
        raise InputError(f"{what} touches no node on which it can act; {domain.bounds}")
    return chosen


def sites_within(domain: Domain, selection: Selection, sites: Sites) -> np.ndarray:
    """A mask (sites,), by the keys that regions have too. Collective."""
    chosen = _by_position(domain, selection, sites.points)
    if domain.anatomy and (selection.transmural or selection.of_anatomy):  # a heart's nodes have their own coordinates
        wanted = selection.of_anatomy | ({"transmural": selection.transmural} if selection.transmural else {})
        fields = domain.require_anatomy("`aha`", both_ventricles="aha" in wanted).fields()
        places = np.searchsorted(domain.mesh.ids, sites.nodes)
        for key, each in wanted.items():
            chosen &= _has_coordinate(key, fields[key][places], each)
        selection = selection.model_copy(update=dict.fromkeys(wanted))
    if selection.tags is not None or selection.transmural or selection.of_anatomy or selection.elements is not None:
        chosen &= sites.largest(_by_element_data(domain, selection))
    if selection.nodes is not None:
        chosen &= np.isin(sites.nodes, domain.node_sets[selection.nodes])
    if within := selection.array_range:
        chosen &= within.holds(domain.array_at(within.array, sites))
    if selection.cell_part and sites.on_part:
        chosen &= sites.on_part(selection.cell_part)
    return chosen


def _by_position(domain: Domain, selection: Selection, points: np.ndarray) -> np.ndarray:
    inside = np.ones(len(points), bool)
    slack = _SLACK * domain.extent
    if box := selection.box:
        inside &= (points >= np.subtract(box.min, slack)).all(axis=1)
        inside &= (points <= np.add(box.max, slack)).all(axis=1)
    if sphere := selection.sphere:
        squares = sum((coordinate - centre) ** 2 for coordinate, centre in zip(points.T, sphere.center))
        inside &= np.sqrt(squares) <= sphere.radius + slack
    if cylinder := selection.cylinder:
        first, second = np.array(cylinder.ends)
        length = np.linalg.norm(second - first)
        axis = (second - first) / length
        along = (points - first) @ axis
        inside &= (along >= -slack) & (along <= length + slack)
        inside &= np.linalg.norm(points - first - np.outer(along, axis), axis=1) <= cylinder.radius + slack
    if patches := selection.random:
        # A cube's lot is a hash of its indices, so that every rank draws the same.
        cubes = np.floor((points - domain.low + slack) / patches.size).astype(np.uint64)
        lots = np.full(len(points), patches.seed, np.uint64)
        for index in cubes.T:
            lots = scramble(lots + index)
        inside &= lots / 2.0**64 < patches.share
    return inside


def _by_element_data(domain: Domain, selection: Selection) -> np.ndarray:
    mesh = domain.mesh
    chosen = np.ones(mesh.element_count, bool)
    if selection.tags is not None:
        chosen &= tagged(mesh, selection.tags)
    if selection.elements is not None:
        chosen &= np.isin(mesh.column("number"), selection.elements)
    if selection.transmural:
        if not all("depth" in block.data for block in mesh.blocks):
            raise InputError("`transmural` needs a slab, an ellipsoid or rule-based fibres")
        shallowest, deepest = selection.transmural
        depth = mesh.column("depth")
        chosen &= (depth >= shallowest) & (depth <= deepest)
    for key, wanted in selection.of_anatomy.items():
        anatomy = domain.require_anatomy(f"`{key}`", both_ventricles=key == "aha")
        values = np.concatenate([np.zeros(0), *(anatomy.of_elements(key, chunk) for chunk in mesh.chunks())])
        chosen &= _has_coordinate(key, values, wanted)
    return chosen


def _has_coordinate(key: str, values: np.ndarray, wanted: Any) -> np.ndarray:
    if key == "ventricle":
        return values == (wanted == "right")
    if key == "aha":
        return np.isin(values, wanted)
    above, below = values >= wanted[0], values <= wanted[1]
    return above | below if key == "rotational" and wanted[0] > wanted[1] else above & below
