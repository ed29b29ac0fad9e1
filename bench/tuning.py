"""How well a mesh meets the speeds that `tune` has found on a cable: python -m bench.tuning"""

import logging
import tempfile
from pathlib import Path

import meshio
import numpy as np
from scipy.spatial import Delaunay, KDTree

from gpu_bddc import load_case, run
from gpu_bddc.mesh.grids import slab
from gpu_bddc.study.tuning import tune

SPEEDS = (0.6, 0.3)  # m/s, along the fibres and across
SPACING = 0.03  # cm
TRAVEL = 2.0  # cm for each m/s, of which the later part is measured
MEASURED = (0.35, 0.85)
STIMULATED = 0.12  # cm
RELAXATIONS = 30
BASE = {
    "model": "monodomain",
    "tissue": {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": [1.7, 0.19], "sigma_e": [6.2, 2.4]},
    "time": {"step": 0.02, "end": 30, "scheme": "multirate"},
    "output": {"every": 0},
}


def grid(size, simplices=True):
    mesh = slab(size, [round(length / SPACING) for length in size], (0, 0), simplices).whole()
    return mesh.points, mesh.blocks[0].kind, mesh.blocks[0].nodes


def irregular(size):
    """A grid's boundary and as many random nodes within, evened out by Lloyd's method, as a mesher would."""
    random = np.random.default_rng(0)
    points, kind, _ = grid(size)
    points = points[:, : len(size)]
    is_free = ~(np.isclose(points, 0) | np.isclose(points, size))
    points = np.where(is_free, random.uniform(0, size, points.shape), points)

    samples = random.uniform(0, size, (60 * len(points), len(size)))
    for _ in range(RELAXATIONS):
        nearest = KDTree(points).query(samples)[1]
        counts = np.bincount(nearest, minlength=len(points))[:, None]
        sums = np.column_stack([np.bincount(nearest, column, len(points)) for column in samples.T])
        points = np.where(is_free & (counts > 0), sums / counts.clip(min=1), points)

    nodes = Delaunay(points).simplices
    volumes = np.abs(np.linalg.det(points[nodes[:, 1:]] - points[nodes[:, :1]]))
    return np.pad(points, ((0, 0), (0, 3 - len(size)))), kind, nodes[volumes > 1e-6 * SPACING ** len(size)]


MESHES = {  # with the angle of the front's path from x, in degrees
    "grid of hexahedra": (lambda: grid([1.8, 0.3, 0.3], simplices=False), 0),
    "grid of triangles": (lambda: grid([1.8, 0.3]), 0),
    "grid of tetrahedra": (lambda: grid([1.8, 0.3, 0.3]), 0),
    "grid of squares, at 45 degrees": (lambda: grid([4.2, 4.2], simplices=False), 45),
    "grid of triangles, at 20 degrees": (lambda: grid([4.2, 4.2]), 20),
    "irregular triangles": (lambda: irregular([1.8, 0.6]), 0),
    "irregular tetrahedra": (lambda: irregular([1.8, 0.24, 0.24]), 0),
}


def errors(points, angle, mass, folder):
    """Relative, of the two speeds on the folder's mesh. The front keeps its path, and the fibres turn."""
    path = np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0])
    sideways = np.cross([0, 0, 1], path)
    from_centre = points - points.max(axis=0) / 2
    found = []
    for fibre, speed in zip((path, sideways), SPEEDS):
        tables = BASE | {"mesh": {"file": str(folder / "mesh.vtu"), "unit": "cm"}, "fibres": {"direction": list(fibre)}}
        tuned = tune(load_case(tables, {"time.mass": mass}), SPEEDS)

        travelled = from_centre @ path + TRAVEL * speed / 2
        profile = ((travelled < 0) & (travelled > -STIMULATED)).astype(float)
        stimulus = {"profile": profile, "membrane_current": 60, "duration": 2}
        keys = {"time.mass": mass, "tissue.sigma_i": tuned["sigma_i"], "tissue.sigma_e": tuned["sigma_e"]}
        case = load_case(tables | {"stimulus": stimulus}, keys)
        activation = run(case, folder / "out", overwrite=True, executor="cpu", threads=1).maps["activation"]

        fraction = travelled / (TRAVEL * speed)
        counted = (fraction > MEASURED[0]) & (fraction < MEASURED[1]) & (np.abs(from_centre @ sideways) < 0.31)
        found.append(10 / np.polyfit(travelled[counted], activation[counted], 1)[0] / speed - 1)
    return found


def main():
    logging.getLogger("gpu_bddc").setLevel(logging.ERROR)
    print("| Mesh | Lumped mass: along, across | Consistent mass |\n|---|---|---|")
    for name, (build, angle) in MESHES.items():
        points, kind, nodes = build()
        with tempfile.TemporaryDirectory() as folder:
            meshio.write(Path(folder, "mesh.vtu"), meshio.Mesh(points, [(kind, nodes)]))
            pairs = [errors(points, angle, mass, Path(folder)) for mass in ("lumped", "consistent")]
        print(f"| {name} | " + " | ".join("{:+.1%}, {:+.1%}".format(*pair) for pair in pairs) + " |", flush=True)


if __name__ == "__main__":
    main()
