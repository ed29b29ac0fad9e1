"""Meshes and cases for the tests of hearts."""

from functools import partial

import meshio
import numpy as np

import gpu_bddc
from gpu_bddc.mesh.grids import slab
from gpu_bddc.mesh.shapes import SHAPES
from tests.helpers import SHARED

live, run, checked = (
    partial(each, executor="cpu", threads=1) for each in (gpu_bddc.Simulation, gpu_bddc.run, gpu_bddc.check)
)

HEARTS = SHARED / "data/hearts"
MUSCLE = {
    "model": "monodomain",
    "tissue": {
        "ionic_model": "ten-tusscher-2006-epi",
        "sigma_i": [3.4, 0.6],
        "sigma_e": [1.2, 0.8],
        "front": "thickened",
    },
    "time": {"scheme": "multirate", "step": 0.16, "end": 40},
    "output": {"every": 0, "activation_threshold": -20},
}
GENERATED = {"mesh": {"shape": "biventricle", "edge": 0.3}}
BIVENTRICLE = {
    "mesh": {"file": str(HEARTS / "biventricle/heart.vtu"), "unit": "mm"},
    "fibres": {"base": 1, "epi": 2, "lv": 3, "rv": 4},
}
RODERO = {
    "mesh": {"file": str(HEARTS / "rodero/heart.vtu"), "unit": "mm"},
    "fibres": {"lv": 393379, "rv": [393370, 393377], "epi": [393378, 393369]},
}
PASSIVE = {
    "model": "monodomain",
    "tissue": {"ionic_model": "passive", "sigma_i": 2, "sigma_e": 2},
    "time": {"step": 0.1, "end": 0.1},
    "output": {"every": 0},
}


def ball(count, simplices=False):
    """A cube of count^3 voxels that is blown up to the unit ball: its points, and its Block."""
    cube = slab([2, 2, 2], [count] * 3, (0, 0), simplices).whole()
    points = cube.points - 1
    lengths = np.linalg.norm(points, axis=1, keepdims=True).clip(min=1e-12)
    return points * np.abs(points).max(axis=1, keepdims=True) / lengths, cube.blocks[0]


def half_shell(path, count=24, outer=4.0):
    """From half the outer radius to all of it, below z = 0. Its surfaces are 1 base, 2 outside and 3 inside."""
    points, block = ball(count)
    radii = np.linalg.norm(points, axis=1)
    solids = block.nodes[((radii > 0.499) & (points[:, 2] < 1e-9))[block.nodes].all(axis=1)]
    faces = solids[:, SHAPES["hexahedron"].facets].reshape(-1, 4)
    of_surfaces = [faces[on[faces].all(axis=1)] for on in (points[:, 2] > -1e-9, radii > 0.999, radii < 0.501)]
    tags = [np.full(len(solids), 10), np.repeat([1, 2, 3], list(map(len, of_surfaces)))]
    cells = [("hexahedron", solids), ("quad", np.vstack(of_surfaces))]
    meshio.write(path, meshio.Mesh(outer * points, cells, cell_data={"tag": tags}))
    return {"mesh": {"file": str(path), "unit": "cm"}, "fibres": {"lv": 3, "epi": 2, "base": 1}}


def tree_file(path, points, lines=None):
    lines = np.column_stack([np.arange(len(points) - 1), np.arange(1, len(points))]) if lines is None else lines
    meshio.write(path, meshio.Mesh(np.array(points, float), [("line", np.array(lines))]))
    return str(path)


def block_with_a_strand(folder, edge=0.08):
    """12 x 12 x 6 mm of muscle, and one junction in the middle of its top."""
    count = round(0.6 / edge)
    return MUSCLE | {
        "mesh": {"shape": "slab", "size": [1.2, 1.2, 0.6], "elements": [2 * count, 2 * count, count]},
        "purkinje": {"left_file": tree_file(folder / "strand.vtu", [[0.6, 0.6, 2], [0.6, 0.6, 0.6]])},
    }
