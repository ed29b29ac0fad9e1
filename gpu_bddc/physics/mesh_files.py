"""The Domain of a case whose mesh is a file. The root reads, refines and cuts it, and deals it out to the ranks."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np

from ..case.schema import Case
from ..fem.rule_based_fibres import add_ventricular_fibres
from ..linalg import Communicator, Executor
from ..memory import require_memory
from ..mesh.formats import carp, read_mesh
from ..mesh.mesh import Mesh
from ..mesh.partition import box_subdomains, deal_out, inherited_subdomains, metis_subdomains
from ..mesh.prepare import conducting_part, find_directions
from ..mesh.refine import refine
from ..mesh.seams import NO_TWINS, count_coincident, merge_coincident
from ..mesh.tags import tagged
from .domain import Domain, NodeSets
from .generated_meshes import require_room
from .node_sets import find_node_sets, refined_node_sets

log = logging.getLogger("gpu_bddc")

_ROOT_BYTES_PER_ELEMENT = 450  # while a mesh file is refined and partitioned
_RULE_BASED_ANGLES = (60, -60)  # of the fibres at the endocardium and the epicardium


@dataclass(frozen=True)
class Cutting:
    """What a model wants of its subdomains."""

    parts: np.ndarray  # (groups,): how many, unless the case says
    groups: np.ndarray | None = None  # (elements,): none joins two. With None, all are in group 0.
    sigma: np.ndarray | None = None  # (3,): they are round in its metric


def file_domain(
    case: Case,
    executor: Executor,
    comm: Communicator,
    bytes_per_node: Callable[[int], float],
    cutting_for: Callable[[Mesh], Cutting],
    patch_nodes: float | None = None,
) -> Domain:
    """`bytes_per_node` takes the dimension. Only the root calls `cutting_for`, with the whole mesh."""
    mesh = None
    node_sets = None
    twins = None
    with comm.together():
        if comm.is_root:
            levels, node_sets, twins = _read(case, executor)
            mesh = levels[-1]
            mesh.set_column("subdomain", _partition(case, comm, levels, cutting_for(mesh)))
            del levels
    nodes, elements, dimension = comm.broadcast(
        (len(mesh.points), mesh.element_count, mesh.dimension) if mesh else None
    )
    require_room(comm, nodes, elements, bytes_per_node(dimension))
    return Domain(comm, deal_out(mesh, comm, patch_nodes), *comm.broadcast((node_sets, twins)))


def _read(case: Case, executor: Executor) -> tuple[list[Mesh], NodeSets, np.ndarray]:
    """The file's mesh and each of its refinements; and the last one's node sets and twins."""
    table = case.mesh
    fibres = case.fibres
    assert table.file and table.unit

    whole = read_mesh(table.file)
    whole.points *= table.unit
    if fibres.file:
        carp.attach_fibre_file(whole, fibres.file)
    else:
        find_directions(whole, "fibre", fibres.array)
        find_directions(whole, "sheet", fibres.sheet_array)
    node_sets = find_node_sets(case, whole, len(whole.points))

    twins = NO_TWINS
    if table.merge_nodes:
        new_node = merge_coincident(whole)
        node_sets = {key: new_node[nodes] for key, nodes in node_sets.items()}
        merged = np.flatnonzero(new_node != whole.ids)
        twins = np.column_stack([merged, new_node[merged]])
        log.info("%d nodes are merged with others", len(twins))

    mesh = conducting_part(whole, table.tag_array, str(table.file), with_sheets=table.thickness is not None)
    if count := count_coincident(mesh):
        log.warning("%d nodes lie on others, and no current passes between them; mesh.merge_nodes joins them", count)
    if fibres.direction:
        mesh.set_fibre(fibres.direction)
    if fibres.angles and not fibres.endo:
        log.warning("fibres.angles is not used: with a mesh file it needs fibres.endo, epi and base")

    elements = mesh.element_count * 2 ** (mesh.dimension * table.refine)
    work = f"cutting a mesh of {elements:.3g} elements"
    require_memory(elements * _ROOT_BYTES_PER_ELEMENT, work, "lower mesh.refine")
    levels = [mesh]
    for _ in range(table.refine):
        levels.append(refine(levels[-1]))
        node_sets = refined_node_sets(node_sets, *levels[-2:])

    if fibres.endo and fibres.epi and fibres.base:
        surfaces = [np.concatenate([node_sets[tag] for tag in tags]) for tags in (fibres.endo, fibres.epi, fibres.base)]
        _add_rule_based_fibres(case, executor, levels[-1], surfaces)
    return levels, node_sets, twins


def _add_rule_based_fibres(case: Case, executor: Executor, mesh: Mesh, surfaces: list[np.ndarray]) -> None:
    """From the nodes of the endocardium, the epicardium and the base. A bath gets no fibres and no depth."""
    in_wall = ~tagged(mesh, case.tissue.bath_tags)
    wall = mesh.part(in_wall)
    endo, epi, base = (np.isin(wall.ids, nodes) for nodes in surfaces)
    add_ventricular_fibres(executor, wall, endo, epi, base, case.fibres.angles or _RULE_BASED_ANGLES)

    for name, in_bath in (("fibre", 0.0), ("sheet", 0.0), ("depth", np.nan)):
        of_wall = wall.column(name)
        values = np.full((len(in_wall), *of_wall.shape[1:]), in_bath)
        values[in_wall] = of_wall
        mesh.set_column(name, values)


def _partition(case: Case, comm: Communicator, levels: list[Mesh], cutting: Cutting) -> np.ndarray:
    """The subdomain of each element of the last level."""
    mesh = levels[-1]
    group = np.zeros(mesh.element_count, np.int64) if cutting.groups is None else cutting.groups
    wanted = case.solver.subdomains
    if isinstance(wanted, list):
        group_and_box = group * prod(wanted) + box_subdomains(mesh, wanted)
        return metis_subdomains(mesh, group_and_box, lambda *_: 1)

    # Each cell is whole, and group 0, the space around them, is cut into as many parts.
    if wanted == "cells" and (cells := int(group.max())):
        return metis_subdomains(mesh, group, lambda number, _: 1 if number else cells)

    if isinstance(wanted, int):
        return metis_subdomains(mesh, group, lambda _, elements: round(wanted * elements / len(group)), cutting.sigma)
    parts = np.rint(cutting.parts * max(1, comm.size / cutting.parts.sum())).astype(int)
    return inherited_subdomains(levels, group, parts, cutting.sigma)
