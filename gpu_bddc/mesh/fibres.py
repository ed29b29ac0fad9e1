"""Fibre fields and the conductivity tensors that follow from them."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..linalg.comm import SERIAL, Communicator
from ..linalg.slices import Slices, in_slices, positions
from .mesh import Block, Mesh, in_three_dimensions
from .shapes import SHAPES, linear_kind

_LEAST_SHEET = 1e-6  # of a unit sheet vector, across the fibre: with less it says nothing


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Along the last axis. Zero vectors stay zero."""
    length = np.sqrt(np.einsum("...x,...x->...", vectors, vectors))[..., None]
    return vectors / np.where(length > 0, length, 1.0)


def radians_between(degrees: Sequence[float], fraction: np.ndarray) -> np.ndarray:
    """The angle that turns linearly from degrees[0] to degrees[1] as the fraction goes from 0 to 1."""
    return np.radians(degrees[0] + (degrees[1] - degrees[0]) * fraction)


def attach_directions(
    mesh: Mesh, name: str, vectors: np.ndarray, source: str, on_nodes: bool = False, comm: Communicator = SERIAL
) -> None:
    """Store vectors (n, 2 or 3): one for each element of the file, of its highest dimension, or for each node.

    The mesh is a rank's slice of a file, and each rank has the next run of the vectors. Collective.
    """
    vectors = in_slices(comm, in_three_dimensions(vectors))
    rows = Slices(comm, comm.sum(len(vectors)))
    highest = Mesh(mesh.points, [block for block in mesh.blocks if block.dimension == mesh.dimension], mesh.ids)
    elements = comm.sum(mesh.element_count)
    nodes = comm.sum(len(mesh.points))

    if not on_nodes and rows.size == elements:
        mesh.set_column(name, rows.take(vectors, mesh.column("number")))
    elif not on_nodes and rows.size == comm.sum(highest.element_count):
        highest.set_column(name, rows.take(vectors, _order_in_file(highest, comm)))
    elif rows.size == nodes:
        for block in mesh.blocks:
            if kind := linear_kind(block.kind):
                block.data[name] = aligned_sum(rows.take(vectors, block.nodes[:, : SHAPES[kind].size]))
    else:
        counts = f"{elements} elements and {nodes} nodes"
        raise InputError(f"{source} has {rows.size} rows of fibres, but the mesh has {counts}")


def _order_in_file(mesh: Mesh, comm: Communicator) -> np.ndarray:
    """Each element's place (elements,) among these. Those with one number keep their order."""
    count = mesh.element_count
    return positions(comm, mesh.column("number") * comm.sum(count) + comm.offset(count) + np.arange(count))


@np.errstate(over="ignore", invalid="ignore")  # what is no number is refused later, if it is used
def aligned_sum(at_corners: np.ndarray) -> np.ndarray:
    """From (elements, corners, 3) to (elements, 3). f and -f are one fibre, so all turn towards the longest first."""
    longest = at_corners[np.arange(len(at_corners)), np.linalg.norm(at_corners, axis=2).argmax(axis=1)]
    signs = np.where(np.einsum("eax,ex->ea", at_corners, longest) < 0, -1, 1)
    return np.einsum("ea,eax->ex", signs, at_corners)


def fibres_and_sheets(points: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (elements, 3) at right angles. With no sheet, a surface's lies in it, and a solid's is 0."""
    fibre = unit_vectors(block.data["fibre"])
    sheet = block.data.get("sheet", np.zeros((len(block), 3)))
    if block.dimension == 2 and "sheet" not in block.data:
        a, b, c = points[block.nodes[:, :3]].swapaxes(0, 1)
        sheet = np.cross(np.cross(b - a, c - a), fibre)

    # Only the sheet's part across the fibre counts.
    sheet = unit_vectors(sheet)
    sheet = sheet - fibre * np.einsum("ex,ex->e", sheet, fibre)[:, None]
    has_sheet = np.einsum("ex,ex->e", sheet, sheet) > _LEAST_SHEET**2
    return fibre, unit_vectors(sheet) * has_sheet[:, None]


def conductivity_tensors(points: np.ndarray, block: Block, sigma: np.ndarray) -> np.ndarray:
    """Tensors (elements, 3, 3) from conductivities (elements, 3) along the fibre, the sheet and its normal.

    A solid without sheets takes the mean of the last two.
    """
    fibre, sheet = fibres_and_sheets(points, block)
    has_sheet = np.einsum("ex,ex->e", sheet, sheet) > 0

    # D = sigma_n I + (sigma_f - sigma_n) f f^T + (sigma_s - sigma_n) s s^T
    normal_sigma = np.where(has_sheet, sigma[:, 2], (sigma[:, 1] + sigma[:, 2]) / 2)
    tensors = np.eye(3)[:, :, None] * normal_sigma  # the elements come last, so that NumPy's inner loops are long
    for direction, along in ((fibre.T.copy(), sigma[:, 0]), (sheet.T.copy(), sigma[:, 1])):
        tensors += ((along - normal_sigma) * direction)[:, None] * direction
    return tensors.transpose(2, 0, 1)
