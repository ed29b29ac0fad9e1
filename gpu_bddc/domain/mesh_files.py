"""The Domain of a mesh that is no grid. Each rank reads, refines and cuts a part. All is collective."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np
import scipy.sparse as sp

from ..case.schema import Case, MeshTable
from ..errors import InputError
from ..linalg import Communicator, Executor
from ..linalg.comm import SERIAL
from ..linalg.slices import Slices
from ..memory import require_memory
from ..mesh.biventricle import VOLUME, biventricle
from ..mesh.formats import carp, read_mesh
from ..mesh.formats.mesh_slices import checked, dealt
from ..mesh.formats.vtk_fibres import is_vtk
from ..mesh.mesh import Mesh
from ..mesh.partition import box_subdomains, deal_out, inherited_subdomains, metis_subdomains
from ..mesh.prepare import conducting_part, find_directions
from ..mesh.real_tags import number_real_tags
from ..mesh.refine import refine
from ..mesh.seams import NONE_MERGED, count_coincident, merge_coincident
from ..mesh.spreading import PLACE, count_used_nodes, spread
from .domain import Domain, NodeSets
from .element_values import attach_factors, keep_numbers_if_listed, retag, with_only_tags
from .fibres_by_position import attach_fibres_by_position
from .generated_meshes import require_room
from .mesh_arrays import Arrays, attach_arrays, read_arrays, refine_arrays
from .node_sets import find_node_sets, refined_node_sets
from .walls import add_rule_based_fibres, drop_directions, with_base

log = logging.getLogger("gpu_bddc")

_BYTES_PER_ELEMENT = 450  # while a mesh file is refined and partitioned
_FEWEST_TO_SPREAD = 200  # elements for each rank. With fewer, their children are spread again, for balance.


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
    """`bytes_per_node` takes the dimension, and `cutting_for` this rank's part of the mesh."""
    mesh, node_sets, merged_nodes, arrays = _read(case, comm)
    node_sets = with_base(case, mesh, node_sets, comm)
    levels, node_sets, prolongations = _refinements(case, mesh, node_sets, arrays, comm)
    mesh = levels[-1]
    nodes = count_used_nodes(mesh, comm)
    require_room(executor, comm, nodes, comm.sum(mesh.element_count), bytes_per_node(mesh.dimension))

    anatomy = add_rule_based_fibres(case, executor, mesh, node_sets, comm)
    mesh.set_column("subdomain", _partition(case, comm, levels, cutting_for(mesh)))
    del levels
    mesh = deal_out(mesh, comm, patch_nodes)
    mesh.prolongations = lambda: prolongations
    return Domain(comm, mesh, node_sets, merged_nodes, anatomy.on(mesh) if anatomy else None, arrays.of_nodes)


def _read(case: Case, comm: Communicator) -> tuple[Mesh, NodeSets, np.ndarray, Arrays]:
    """Some of what conducts, of the node sets, and of the merged nodes; and the arrays that the case names."""
    table = case.mesh
    fibres = case.fibres
    mesh_slice = _slice_of_source(table, comm)
    mesh_slice.points *= table.source_unit
    source = str(table.file or "the mesh")
    arrays = read_arrays(case.mesh_arrays, mesh_slice, source, comm)
    number_real_tags(mesh_slice, [table.tag_array, table.surface_array], source, comm)

    file_of_points = fibres.file if fibres.file and is_vtk(fibres.file) else None
    if file_of_points:
        for block in mesh_slice.blocks:
            drop_directions(block)
    elif fibres.file:
        carp.attach_fibre_file(mesh_slice, fibres.file, comm)
    else:
        find_directions(mesh_slice, "fibre", fibres.array, comm)
        find_directions(mesh_slice, "sheet", fibres.sheet_array, comm)
    nodes = Slices(comm, comm.sum(len(mesh_slice.points)))
    node_sets = find_node_sets(case, mesh_slice, nodes.size, comm)

    merged_nodes = NONE_MERGED
    if table.merge_nodes:
        new_node = merge_coincident(mesh_slice, comm)
        node_sets = {key: nodes.take(new_node, numbers) for key, numbers in node_sets.items()}
        merged_nodes = np.column_stack([nodes.numbers, new_node])[new_node != nodes.numbers]
        log.info("%d nodes are merged with others", comm.sum(len(merged_nodes)))

    mesh = conducting_part(mesh_slice, table.tag_array, source, table.thickness is not None, comm)
    listed_elements = comm.sum(mesh_slice.element_count)
    retag(table, mesh, listed_elements, comm)
    mesh = with_only_tags(table, mesh, comm)
    attach_arrays(arrays, mesh, source, comm)
    attach_factors(case, mesh, mesh.column("number"), listed_elements, comm)
    keep_numbers_if_listed(case, mesh, listed_elements)
    if count := count_coincident(mesh, comm):
        log.warning("%d nodes lie on others, and no current passes between them; mesh.merge_nodes joins them", count)
    if file_of_points:
        attach_fibres_by_position(case, file_of_points, mesh, comm)
    if fibres.direction:
        mesh.set_fibre(fibres.direction)
    if fibres.angles and not (fibres.endo or case.heart_surfaces):
        log.warning("fibres.angles is not used: with a mesh file it needs surfaces, such as fibres.lv, rv and epi")
    return mesh, node_sets, merged_nodes, arrays


def _slice_of_source(table: MeshTable, comm: Communicator) -> Mesh:
    if table.checksum and comm.broadcast(table.reader is not None):
        return dealt(table.reader() if table.reader and comm.is_root else None, comm)
    if table.shape:
        with comm.together():
            voxels = VOLUME / table.edge**3
            require_memory(voxels * _BYTES_PER_ELEMENT, f"a heart of {voxels:.3g} elements", "raise mesh.edge")
            whole = checked(biventricle(table.edge), "the heart", SERIAL) if comm.is_root else None
        return dealt(whole, comm)
    if table.file is None:
        raise InputError("the case has no mesh: give mesh.shape or mesh.file, or in Python the argument `mesh`")
    return read_mesh(table.file, comm)


def _refinements(
    case: Case, mesh: Mesh, node_sets: NodeSets, arrays: Arrays, comm: Communicator
) -> tuple[list[Mesh], NodeSets, list[sp.csr_array]]:
    """The levels that descend from a part that is compact in space; the last one's node sets; and the prolongations."""
    elements = comm.sum(mesh.element_count) * 2 ** (mesh.dimension * case.mesh.refine)
    with comm.together():
        needed = elements * _BYTES_PER_ELEMENT * comm.node_size / comm.size
        require_memory(needed, f"cutting a mesh of {elements:.3g} elements", "lower mesh.refine", comm.node_size)

    wanted = case.solver.subdomains
    pieces = min(wanted, elements) if isinstance(wanted, int) else comm.size  # so that a rank has whole subdomains
    levels = [spread(mesh, pieces, comm)]
    prolongations: list[sp.csr_array] = []
    for _ in range(case.mesh.refine):
        coarse = levels[-1]
        fine, interpolation = refine(coarse, comm)
        node_sets = refined_node_sets(node_sets, coarse, fine, interpolation, comm)
        refine_arrays(arrays, coarse, fine, interpolation, comm)
        if case.solver.blocks == "schwarz":
            prolongations.insert(0, _on_root(interpolation, fine.ids, coarse.ids, comm))
        is_uneven = comm.size > 1 and comm.sum(coarse.element_count) < _FEWEST_TO_SPREAD * comm.size
        levels = [spread(fine, pieces, comm)] if is_uneven else [*levels, fine]

    for block in levels[-1].blocks:
        block.data.pop(PLACE, None)
    return levels, node_sets, prolongations


def _on_root(part: sp.csr_array, rows: np.ndarray, columns: np.ndarray, comm: Communicator) -> sp.csr_array:
    """The whole matrix, from each rank's rows, with their numbers and those of its columns. Elsewhere it is empty."""
    width = comm.max(int(columns.max(initial=-1))) + 1
    parts = comm.gather((rows, sp.csr_array((part.data, columns[part.indices], part.indptr), (len(rows), width))))
    if not parts:
        return sp.csr_array((0, width))
    _, firsts = np.unique(np.concatenate([numbers for numbers, _ in parts]), return_index=True)
    return sp.vstack([matrix for _, matrix in parts], "csr")[firsts]


def _partition(case: Case, comm: Communicator, levels: list[Mesh], cutting: Cutting) -> np.ndarray:
    """The subdomain of each element of the last level."""
    mesh = levels[-1]
    group = np.zeros(mesh.element_count, np.int64) if cutting.groups is None else cutting.groups
    wanted = case.solver.subdomains
    if isinstance(wanted, list):
        group_and_box = group * prod(wanted) + box_subdomains(mesh, wanted, comm)
        return metis_subdomains(mesh, group_and_box, lambda *_: 1, comm=comm)

    # Each cell is whole, and group 0, the space around them, is cut into as many parts.
    if wanted == "cells" and (cells := comm.max(int(group.max(initial=0)))):
        return metis_subdomains(mesh, group, lambda number, _: 1 if number else cells, comm=comm)

    if isinstance(wanted, int):
        total = comm.sum(len(group))
        return metis_subdomains(mesh, group, lambda _, elements: round(wanted * elements / total), cutting.sigma, comm)
    parts = np.rint(cutting.parts * max(1, comm.size / cutting.parts.sum())).astype(int)
    return inherited_subdomains(levels, group, parts, cutting.sigma, comm)
