"""The ventricular coordinates, with the conventions of Cobiveco (Schuler et al. 2021), and the fibres. Collective.

A harmonic function phi is far from linear in the distance. But along a tube of its field lines, the cross-section
goes with 1 / |grad phi|. So a solution of div(|grad phi| grad u) = 0, with the same boundary values, has a constant
slope along the tube: u = d1 / (d1 + d2) for the distances to its two ends, from one more symmetric solve.
"""

import numpy as np
from scipy.spatial import KDTree

from ..errors import InputError
from ..fem.harmonic import DirichletProblem, Laplacian, gradients_of
from ..linalg import Communicator, Executor
from ..linalg.space import Space
from ..mesh.fibres import unit_vectors
from ..mesh.mesh import Mesh
from ..mesh.spreading import bounds_of
from .anatomy import FREE_WALL, Anatomy, Axes
from .clouds import thinned
from .fibres import Angles, fibres_and_sheets
from .surfaces import Surfaces

_DECIMALS = 9  # the solver's error lies below them, so that a selection has the same elements on any ranks
_LEAST_WEIGHT = 0.01  # of the mean |grad phi|
_SAMPLES_ALONG = 50  # of the left ventricle
_TIP = 0.03  # of the left cavity's length: so much of its end is averaged for the apex
_JUNCTION_HEIGHTS = (0.25, 0.85)  # between which the junctions of the ventricles are fitted
_OFF_THE_PLANE = 1e-6  # so that round-off gives no side to the nodes on a plane of symmetry
_HALF_SEPTUM = np.radians([15, 120])  # the least and the most angle from its middle to a junction


def find_anatomy(
    executor: Executor, wall: Mesh, surfaces: Surfaces, left: Angles, right: Angles, comm: Communicator
) -> Anatomy:
    """Gives the wall's elements their `fibre`, `sheet` and `depth` too. The surfaces include the base."""
    laplacian = Laplacian(executor, wall, comm)
    space = laplacian.space
    lv, base = surfaces["lv"], surfaces["base"]
    rv = surfaces.get("rv", np.zeros_like(lv)) & ~lv
    on_surface = lv | rv | surfaces["epi"]
    to_base, apex, length, at_apex = _long_axis(space, wall, surfaces)

    matrix = laplacian.matrix()
    across = DirichletProblem(matrix, on_surface)
    harmonic = np.column_stack([across.solve(lv), across.solve(rv)])
    del across
    height = DirichletProblem(matrix, at_apex | base).solve(base)
    del matrix
    gradients, volumes, slopes = gradients_of(space, wall, np.column_stack([harmonic, height, harmonic.sum(axis=1)]))
    of_lv, of_rv, _, of_epi = np.linalg.norm(gradients, axis=2).T
    gradients = gradients[:, :3].copy()

    def linearised(weights: np.ndarray, is_held: np.ndarray, values: np.ndarray) -> np.ndarray:
        least = _LEAST_WEIGHT * comm.sum(weights.sum()) / comm.sum(len(weights))
        return DirichletProblem(laplacian.matrix(weights.clip(min=least)), is_held).solve(values).round(_DECIMALS)

    # The side is 1 on the left endocardium and -1 on the right, so 0 in the middle of the septum, as on the epicardium.
    side = linearised(slopes[:, [0, 1, 3]].sum(axis=1), on_surface, lv - 1.0 * rv)
    apicobasal = linearised(slopes[:, 2], at_apex | base, base).clip(0, 1)
    is_right = np.where(side == 0, of_rv > of_lv, side < 0) & ("rv" in surfaces)

    # Of the three gradients, that of the surface which does not bound the wall there is the smallest.
    weights = volumes * space.owned
    in_septum = (of_epi < of_lv) & (of_epi < of_rv)
    axes = _axes(comm, wall.points, weights * in_septum, apex, length, to_base)
    at_junctions = weights * np.minimum(np.minimum(of_lv, of_rv), of_epi) ** 2
    rotational = _rotational(comm, wall.points, axes, apicobasal, at_junctions, is_right & ~in_septum)

    fibre, sheet = fibres_and_sheets(harmonic, gradients, left, right)
    at_nodes = {
        "fibre": fibre,
        "sheet": sheet,
        "ventricle": is_right,
        "transmural": (1 - np.abs(side)).clip(0, 1),
        "apicobasal": apicobasal,
        "rotational": rotational,
        **surfaces,
    }
    for block in wall.blocks:
        block.data["depth"] = at_nodes["transmural"][block.nodes.T].mean(axis=0)
        block.data |= {name: np.empty((len(block), 3)) for name in ("fibre", "sheet")}
        for chunk in block.chunks():
            means, directions = (each.take(chunk.nodes.T, axis=0).mean(axis=0) for each in (harmonic, gradients))
            chunk.data["fibre"][:], chunk.data["sheet"][:] = fibres_and_sheets(means, directions, left, right)
    return Anatomy({name: values.astype(float) for name, values in at_nodes.items()}, axes, "rv" in surfaces)


def _long_axis(space: Space, wall: Mesh, surfaces: Surfaces) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
    """From the left cavity's far end to the middle of its opening.

    Gives its direction, the apex on the epicardium, its length from there, and the wall's nodes on it (nodes,).
    """
    comm, points = space.comm, wall.points
    spacing = np.ptp(bounds_of(points[surfaces["lv"]], comm), axis=0).max() / _SAMPLES_ALONG
    cavity, base, epi = (thinned(comm, points[surfaces[key]], spacing) for key in ("lv", "base", "epi"))

    from_base = KDTree(base).query(cavity)[0]
    opening = cavity[from_base <= from_base.min() + spacing].mean(axis=0)
    end = cavity[from_base.argmax()]
    for _ in range(2):  # an oblique opening is furthest from a point beside the apex
        depths = (cavity - opening) @ unit_vectors(end - opening)
        end = cavity[depths >= (1 - _TIP) * depths.max()].mean(axis=0)
    to_base = unit_vectors(opening - end)

    def off_axis(points: np.ndarray) -> np.ndarray:
        """Infinite towards the base."""
        is_apical = (points - (end + opening) / 2) @ to_base < 0
        return np.where(is_apical, np.linalg.norm(np.cross(points - end, to_base), axis=1), np.inf)

    apex = end + to_base * ((epi[off_axis(epi).argmin()] - end) @ to_base)
    distances = off_axis(points)
    reach = max(-comm.max(-distances[surfaces[key]].min(initial=np.inf)) for key in ("lv", "epi"))
    at_apex = distances <= max(1.001 * reach, spacing)
    if not np.isfinite(reach) or comm.any((at_apex & surfaces["base"]).any()):
        raise InputError("the heart's apex is not found: it must be closed, and far from fibres.base")
    return to_base, apex, float((opening - apex) @ to_base), at_apex


def _axes(
    comm: Communicator, points: np.ndarray, of_septum: np.ndarray, apex: np.ndarray, length: float, to_base: np.ndarray
) -> Axes:
    """`of_septum` are weights (nodes,). A lone ventricle takes the mesh's first axis that is across its own."""
    towards = comm.sum_array(of_septum @ (points - apex))
    if not towards.any():
        towards = np.eye(3)[0 if abs(to_base[0]) < 0.7 else 1]
    to_front = unit_vectors(np.cross(to_base, towards))
    return Axes(apex, length, np.cross(to_front, to_base), to_front, to_base)


def _rotational(
    comm: Communicator,
    points: np.ndarray,
    axes: Axes,
    heights: np.ndarray,
    at_junctions: np.ndarray,
    in_right_wall: np.ndarray,
) -> np.ndarray:
    """Around the left ventricle it is linear in the angle, between the junctions at that height. In the right free
    wall it follows the distances to those. `at_junctions` are weights (nodes,) that vanish elsewhere.
    """
    local = (points - axes.apex) @ axes.frame.T
    angles = np.arctan2(local[:, 1], local[:, 0])
    is_fitted = (heights > _JUNCTION_HEIGHTS[0]) & (heights < _JUNCTION_HEIGHTS[1])
    basis = np.vander(heights.clip(_JUNCTION_HEIGHTS[0], 1), 2)

    def junction(sign: int) -> tuple[np.ndarray, np.ndarray]:
        """For each node, its angle from the septum's middle and the distance to it. It is straight in the height."""
        weighted = basis.T * (at_junctions * is_fitted * (sign * np.sin(angles) > _OFF_THE_PLANE))
        sums = comm.sum_array(weighted @ np.column_stack([basis, sign * angles, local]))
        if not sums.any():
            return np.full(len(points), np.pi * (1 - FREE_WALL)), np.ones(len(points))
        fitted = basis @ np.linalg.lstsq(sums[:, :2], sums[:, 2:])[0]
        return fitted[:, 0].clip(*_HALF_SEPTUM), np.linalg.norm(local - fitted[:, 1:], axis=1)

    (to_back, from_back), (to_front, from_front) = junction(-1), junction(1)
    turned = (-to_back - angles) % (2 * np.pi)
    septum = to_back + to_front
    free = 2 * np.pi - septum
    on_left = np.where(turned < free, FREE_WALL * turned / free, 1 - (1 - FREE_WALL) * (2 * np.pi - turned) / septum)
    return np.where(in_right_wall, FREE_WALL * from_back / (from_back + from_front), on_left).round(_DECIMALS) % 1
