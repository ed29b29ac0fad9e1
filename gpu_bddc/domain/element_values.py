"""What a case says of single elements: factors on their conductivities, and new tags. Everything is collective."""

from math import prod

import numpy as np

from ..case.schema import Case, MeshTable
from ..case.table import FromArray
from ..errors import InputError
from ..linalg import Communicator
from ..linalg.slices import among
from ..mesh.formats import carp
from ..mesh.grids import Grid
from ..mesh.mesh import Mesh
from ..mesh.tags import FURTHER_TAGS, tagged
from .mesh_arrays import column_of
from .nodal_values import nodal_values

FACTORS = ("sigma_i_factor", "sigma_e_factor")
"""The keys of `tissue`, and the names of the elements' arrays, which exist only if those are given."""


def attach_factors(case: Case, mesh: Mesh, numbers: np.ndarray, count: int, comm: Communicator) -> None:
    """Each element takes the factor with its number (elements,), out of `count`."""
    for key in FACTORS:
        if (given := getattr(case.tissue, key)) is None:
            continue
        with comm.together():
            if isinstance(given, FromArray):
                factors, names = given.of(mesh.column(column_of(given.array))), numbers
            else:
                factors, names = np.broadcast_to(nodal_values(given, key, count, "elements"), count), np.arange(count)
            must_conduct = key == "sigma_e_factor" and case.has_extracellular_space
            is_usable = factors > 0 if must_conduct else factors >= 0
            if not is_usable.all():
                least = "above 0" if must_conduct else "at least 0"
                bad = is_usable.argmin()
                raise InputError(f"tissue.{key} must be {least}, and is {factors[bad]:g} for element {names[bad]}")
        mesh.set_column(key, factors if isinstance(given, FromArray) else factors[numbers])


def keep_numbers_if_listed(case: Case, mesh: Mesh, count: int) -> None:
    """The elements' `number`, out of `count`, stays only for selections that list some."""
    listed = [max(each.elements, default=0) for each in case.selections if each.elements is not None]
    if max(listed, default=0) >= count:
        raise InputError(f"a selection lists element {max(listed)}, but there are {count}, which count from 0")
    for block in mesh.blocks if not listed else ():
        del block.data["number"]


def attach_values_of_voxels(case: Case, mesh: Mesh, grid: Grid, comm: Communicator) -> None:
    """Voxels count as before any refinement, with x fastest. An element's first node is its voxel's lowest corner."""
    if all(getattr(case.tissue, key) is None for key in FACTORS) and all(
        each.elements is None for each in case.selections
    ):
        return
    (block,) = mesh.blocks
    corners = np.unravel_index(mesh.ids[block.nodes[:, 0]], grid.nodes, order="F")
    counts = [count >> case.mesh.refine for count in grid.voxels]
    block.data["number"] = np.ravel_multi_index([index >> case.mesh.refine for index in corners], counts, order="F")
    attach_factors(case, mesh, block.data["number"], prod(counts), comm)
    keep_numbers_if_listed(case, mesh, prod(counts))


def retag(table: MeshTable, mesh: Mesh, count: int, comm: Communicator) -> None:
    """The elements have their `number` among the file's `count`."""
    for entry in table.retag:
        listed = carp.read_numbers(entry.elements, "elements", count, comm)
        is_listed = among(comm, mesh.column("number"), listed)
        for block, chosen in zip(mesh.blocks, mesh.split(is_listed)):
            for name in block.data.keys() & {"tag", FURTHER_TAGS}:
                block.data[name][chosen] = entry.tag


def with_only_tags(table: MeshTable, mesh: Mesh, comm: Communicator) -> Mesh:
    """The nodes of the other elements stay, and keep their numbers."""
    if table.only_tags is None:
        return mesh
    blocks = [block[mask] for block, mask in zip(mesh.blocks, mesh.split(tagged(mesh, table.only_tags)))]
    kept = [block for block in blocks if comm.any(len(block))]
    if not kept:
        known = comm.union(mesh.column("tag"))[:30].tolist()
        raise InputError(f"no element has one of the tags {table.only_tags} (mesh.only_tags); the mesh's are {known}")
    mesh.blocks = kept
    return mesh
