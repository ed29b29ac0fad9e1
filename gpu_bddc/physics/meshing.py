"""From a case to its Domain: generate or read the mesh, refine it, cut it up and deal it out to the ranks."""

import logging
from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from ..case.schema import Case
from ..errors import InputError
from ..fem.rule_based_fibres import add_ventricular_fibres
from ..linalg import Communicator, Executor
from ..memory import require_memory
from ..mesh import grids
from ..mesh.formats import carp, read_mesh
from ..mesh.mesh import Mesh
from ..mesh.partition import box_subdomains, build_in_parts, deal_out, metis_subdomains
from ..mesh.prepare import conducting_part, find_directions, find_tags
from ..mesh.refine import refine
from .domain import Domain, tag_numbers

log = logging.getLogger("gpu_bddc")

_ROOT_BYTES_PER_ELEMENT = 450  # while a mesh file is refined and partitioned


def bytes_per_node(case: Case) -> float:
    """A rough figure for a whole run."""
    by_scheme = {"split": 3500, "imex": 8000, "newton": 10_000, "monolithic": 20_000}
    return {"monodomain": 1200, "emi": 8000}.get(case.model, by_scheme[case.time.scheme])


def require_room(case: Case, comm: Communicator, nodes: float) -> None:
    with comm.together():
        require_memory(nodes * bytes_per_node(case) * comm.node_size / comm.size, f"a mesh of {nodes:.3g} nodes")


def tissue_grid(case: Case) -> grids.Grid:
    table = case.mesh
    elements = [n << table.refine for n in table.elements or []]
    if table.shape == "slab":
        return grids.slab(table.size or [], elements, case.fibres.angles or (0, 0), table.simplices)
    shape = table.phi, table.theta, table.inner, table.outer
    return grids.ellipsoid(elements, *shape, case.fibres.angles or (75, -45), table.simplices)


def generated_domain(case: Case, comm: Communicator, grid: grids.Grid, boxes: Sequence[int]) -> Domain:
    """`boxes` are the subdomains unless the case chooses them."""
    wanted = case.solver.subdomains
    if isinstance(wanted, list):
        boxes = wanted[: len(grid.voxels)] if prod(wanted[len(grid.voxels) :]) == 1 else wanted
    elif isinstance(wanted, int):
        boxes = _boxes_for_count(grid.voxels, wanted)
    mesh = build_in_parts(grid, boxes, comm)
    with comm.together():
        if case.fibres.file or case.fibres.array or case.fibres.endo:
            raise InputError("a generated mesh takes its fibres from `fibres.angles` or `fibres.direction`")
        if case.mesh.shape == "ellipsoid":
            mesh.check_shapes("the ellipsoid")
        _set_direction(case, mesh)
        sets = _node_sets(case, Mesh(np.zeros((0, 3)), []), prod(grid.nodes))
    return Domain(comm, mesh, sets)


def file_domain(
    case: Case,
    executor: Executor,
    comm: Communicator,
    nodes_per_subdomain: Callable[[int], float],
    groups: Callable[[Mesh], np.ndarray] | None = None,
) -> Domain:
    """The root reads and cuts the mesh, for a size that depends on its dimension. No subdomain joins two `groups`."""
    mesh, sets = None, None
    with comm.together():
        if comm.is_root:
            mesh, sets = _read(case, executor)
            _partition(case, comm, mesh, nodes_per_subdomain(mesh.dimension), groups)
    require_room(case, comm, comm.broadcast(mesh and len(mesh.points)))
    return Domain(comm, deal_out(mesh, comm), comm.broadcast(sets))


def _read(case: Case, executor: Executor) -> tuple[Mesh, dict[object, np.ndarray]]:
    table, fibres = case.mesh, case.fibres
    assert table.file and table.unit
    whole = read_mesh(table.file)
    whole.points *= table.unit
    if fibres.file:
        carp.attach_fibre_file(whole, fibres.file)
    else:
        find_directions(whole, "fibre", fibres.array)
        find_directions(whole, "sheet", fibres.sheet_array)
    sets, mesh = _node_sets(case, whole, len(whole.points)), conducting_part(whole, table.tag_array, str(table.file))
    _set_direction(case, mesh)
    if fibres.angles and not fibres.endo:
        log.warning("fibres.angles is not used: with a mesh file it needs fibres.endo, epi and base")
    elements = sum(map(len, mesh.blocks)) << mesh.dimension * table.refine
    require_memory(
        elements * _ROOT_BYTES_PER_ELEMENT, f"cutting a mesh of {elements:.3g} elements", "lower mesh.refine"
    )
    for _ in range(table.refine):
        coarse, mesh = mesh, refine(mesh)
        inherited = mesh.prolongations()[0]
        sets = {key: np.flatnonzero(inherited @ np.isin(coarse.ids, nodes) > 1 - 1e-9) for key, nodes in sets.items()}
    if fibres.endo and fibres.epi and fibres.base:
        wall = ~np.isin(mesh.column("tag"), tag_numbers(mesh, case.tissue.bath_tags))
        part = mesh.part(wall)
        surfaces = [
            np.isin(part.ids, np.concatenate([sets[t] for t in tags]))
            for tags in (fibres.endo, fibres.epi, fibres.base)
        ]
        add_ventricular_fibres(executor, part, surfaces[0], surfaces[1], surfaces[2], fibres.angles or (60, -60))
        for name in ("fibre", "sheet", "depth"):
            values = np.full((len(wall), *part.column(name).shape[1:]), np.nan if name == "depth" else 0.0)
            values[wall] = part.column(name)
            mesh.set_column(name, values)
    return mesh, sets


def _set_direction(case: Case, mesh: Mesh) -> None:
    for block in mesh.blocks if case.fibres.direction else []:
        block.data["fibre"] = np.tile(case.fibres.direction or (), (len(block), 1))
        block.data.pop("sheet", None)


def _node_sets(case: Case, whole: Mesh, node_count: int) -> dict[object, np.ndarray]:
    selections, sets = [*case.stimulus, *case.ground], {}
    facets = [
        (block, find_tags(block, case.mesh.surface_array))
        for block in whole.blocks
        if block.dimension == whole.dimension - 1
    ]
    for tags in (*(s.surfaces for s in selections), case.fibres.endo, case.fibres.epi, case.fibres.base):
        for tag, number in zip(tags or [], tag_numbers(whole, tags or [])):
            found = [block.nodes[own == number].ravel() for block, own in facets]
            if not sum(map(len, found)):
                known = sorted({int(t) for _, own in facets for t in np.unique(own)})
                raise InputError(f"the mesh has no surface with the tag {tag!r}; its surface tags are {known[:30]}")
            sets[tag] = np.unique(np.concatenate(found))
    files = {s.vertices: carp.read_vertices(s.vertices) for s in selections if s.vertices}
    for path, nodes in files.items():
        if len(outside := nodes[(nodes < 0) | (nodes >= node_count)]):
            raise InputError(f"{path} names node {outside[0]}, but the mesh has {node_count} nodes")
    return {**sets, **files}  # type: ignore[dict-item]


def _partition(
    case: Case, comm: Communicator, mesh: Mesh, size: float, groups: Callable[[Mesh], np.ndarray] | None
) -> None:
    wanted, elements = case.solver.subdomains, sum(map(len, mesh.blocks))
    group = groups(mesh) if groups else np.zeros(elements, np.int64)
    if isinstance(wanted, list):
        group, parts = group * prod(wanted) + box_subdomains(mesh, wanted), 0.0
    elif isinstance(wanted, int):
        parts = wanted
    else:
        parts = max(mesh.used_nodes().sum() / size, comm.size)
    cells = int(group.max()) if wanted == "cells" else 0  # each with a share of group 0, the space around them

    def parts_for(number: int, count: int) -> int:
        return (1 if number else cells) if cells else round(parts * count / elements)

    mesh.set_column("subdomain", metis_subdomains(mesh, group, parts_for))


def _boxes_for_count(voxels: Sequence[int], count: int) -> list[int]:
    """Give each prime factor, the largest first, to the direction in which the boxes are longest."""
    boxes, factors, rest, prime = [1] * len(voxels), [], count, 2
    while rest > 1:
        prime = rest if prime * prime > rest else prime
        if rest % prime:
            prime += 1
        else:
            factors.append(prime)
            rest //= prime
    for factor in reversed(factors):
        boxes[int(np.argmax(np.divide(voxels, boxes)))] *= factor
    return boxes
