"""Fibres and transmural depth for a left ventricle, from Laplace problems solved with the engine.

The depth is harmonic, 0 on the endocardium and 1 on the epicardium. A second harmonic function rises from the apex to
the base. Their gradients give the wall's frame, in which the helix angle turns linearly with depth.
"""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError
from ..linalg import Cg, Executor, stop
from ..linalg.comm import SERIAL
from ..mesh.grids import unit_vectors
from ..mesh.mesh import Mesh
from ..mesh.partition import metis_subdomains
from ..mesh.shapes import SHAPES
from ..substructure import Bddc, SubdomainMatrix
from .assembly import Assembler, break_apart


def add_ventricular_fibres(
    executor: Executor, mesh: Mesh, endo: np.ndarray, epi: np.ndarray, base: np.ndarray, angles: Sequence[float]
) -> None:
    """`endo`, `epi` and `base` mark nodes. Elements outside the wall must not be in the mesh."""
    if mesh.dimension != 3 or (endo & epi).any():
        raise InputError("rule-based fibres need a solid wall whose endocardium and epicardium share no node")
    count = sum(map(len, mesh.blocks))
    mesh.set_column("subdomain", metis_subdomains(mesh, np.zeros(count, int), lambda _, size: size // 800))
    blocks, _, node = break_apart(mesh)
    stiffness = Assembler(executor, mesh.points[node], blocks).matrix(lambda _: (1.0, 0.0))
    laplacian = SubdomainMatrix(executor, SERIAL, stiffness, node)

    def harmonic(zero: np.ndarray, one: np.ndarray) -> np.ndarray:
        values, used = one.astype(float), laplacian.space.ids
        free = ~(zero | one)[used]
        criteria: list[stop.Criterion] = [stop.RelativeResidual(1e-9), stop.Iterations(500)]
        solver = Cg(laplacian.restricted(free), Bddc.factory(executor), criteria)
        solution = solver.space.zeros()
        solver.apply(executor.array(-(laplacian.assembled() @ values[used])[free]), solution)
        values[used[free]] = executor.to_host(solution)
        return values

    rim = mesh.points[base]
    normal = np.linalg.svd(rim - rim.mean(axis=0), full_matrices=False)[2][-1]
    distance = np.where(epi, np.abs((mesh.points - rim.mean(axis=0)) @ normal), -1)
    depth, height = harmonic(endo, epi), harmonic(distance == distance.max(), base)
    for block in mesh.blocks:
        slopes = SHAPES[block.kind].gradients.mean(axis=0)
        inverse = np.linalg.pinv(np.einsum("eax,ad->edx", mesh.points[block.nodes], slopes))
        outward, upward = (np.einsum("exd,ed->ex", inverse, f[block.nodes] @ slopes) for f in (depth, height))
        # An element with all its nodes on one surface has no gradient of its own: it takes that of its nodes.
        outward, upward = (_smoothed_where_zero(mesh, block.nodes, g) for g in (outward, upward))
        around = unit_vectors(np.cross(upward, outward))
        block.data["depth"] = middle = depth[block.nodes].mean(axis=1).clip(0, 1)
        angle = np.radians(angles[0] + (angles[1] - angles[0]) * middle)[:, None]
        block.data["fibre"] = np.cos(angle) * around + np.sin(angle) * np.cross(outward, around)
        block.data["sheet"] = outward


def _smoothed_where_zero(mesh: Mesh, nodes: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    size = np.linalg.norm(gradient, axis=1, keepdims=True)
    at_nodes = np.zeros_like(mesh.points)
    np.add.at(at_nodes, nodes, gradient[:, None, :])
    return unit_vectors(np.where(size > 1e-9 * size.mean(), gradient, at_nodes[nodes].sum(axis=1)))
