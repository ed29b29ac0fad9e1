"""Coarse strips of tissue, and the speed of a plane front through them."""

from functools import cache

import numpy as np
from scipy.spatial import Delaunay

from bench.thickened.meshes import boxes, cut_boxes, with_unit_edges
from gpu_bddc import Mesh, Simulation

ACROSS = 0.176  # mS/cm

# Without its outward current this is Nagumo's equation, whose front has the exact speed (1 - 2 a) sqrt(D / (2 tau_in)).
NAGUMO = {"ionic_model": "modified-mitchell-schaeffer", "tau_in": 0.1, "tau_out": 1e9, "tau_close": 1e9}
NAGUMO_FOOT = 2 * 0.1 / (1 - 2 * 0.13) ** 2  # ms
TEN_TUSSCHER = {"ionic_model": "ten-tusscher-2006-epi"}
TEN_TUSSCHER_FOOT = 1.3342 / 1400 / 0.0612**2  # from the converged 0.612 m/s in Niederer's tissue


def jittered(counts):
    """Delaunay's simplices on a grid whose nodes have moved at random, within its walls."""
    points, kind, _ = cut_boxes([np.arange(n + 1.0) for n in counts])
    is_free = (points > 0) & (points < counts)
    points = points + is_free * np.random.default_rng(0).uniform(-0.3, 0.3, points.shape)
    nodes = Delaunay(points).simplices
    return with_unit_edges(
        points, kind, nodes[np.abs(np.linalg.det(points[nodes[:, 1:]] - points[nodes[:, :1]])) > 1e-6]
    )


@cache
def arrays(name):
    grids = {"lines": (48,), "quads": (48, 4), "hexahedra": (48, 4, 1)}
    if name in grids:
        return boxes([np.arange(n + 1.0) for n in grids[name]])
    return jittered({"triangles": (56, 8), "tetrahedra": (48, 7, 7)}[name])


def unit(degrees):
    return np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])


class Strip:
    """A front at this angle to the fibres. Its ray is along x, so that the walls do not disturb it."""

    def __init__(self, name, edge=0.04, angle=0, ratio=9, cell=NAGUMO, front="thickened", **tables):
        points, kind, nodes = arrays(name) if isinstance(name, str) else name
        ray = unit(0) + (ratio - 1) * np.cos(np.radians(angle)) * unit(angle)
        turn = np.degrees(np.arctan2(ray[1], ray[0]))
        fibre, normal = unit(angle - turn), unit(-turn)
        self.diffusivity = ACROSS / 1400 * (1 + (ratio - 1) * (fibre @ normal) ** 2)
        self.distances = edge * points @ normal[: points.shape[1]]
        places = (self.distances - self.distances.min()) / np.ptp(self.distances)
        self.is_timed = (places > 0.4) & (places < 0.8)
        self.mesh = Mesh(edge * points, {kind: nodes}, "cm", fibres=fibre)

        sigma = [2 * ratio * ACROSS, 2 * ACROSS]
        self.tables = {
            "model": "monodomain",
            "stimulus": {"nodes": np.flatnonzero(places < 0.12).tolist(), "current": 7e4, "duration": 2},
            **tables,
            "tissue": {"sigma_i": sigma, "sigma_e": sigma, "front": front, **cell},
            "time": {"scheme": "multirate", "step": 0.04, "end": 400, **tables.get("time", {})},
            "output": {"activation_threshold": -30, **tables.get("output", {})},
        }

    def simulation(self, executor="cpu", **options):
        return Simulation(self.tables, self.mesh, executor=executor, threads=1, **options)

    def error(self, foot=NAGUMO_FOOT, simulation=None):
        """Of the speed, against sqrt(D / foot)."""
        simulation = simulation or self.simulation()
        while np.isnan(times := simulation.maps["activation"][self.is_timed]).any() and simulation.time < 400:
            simulation.advance(10.24)
        if np.isnan(times).any():
            return -1.0
        return np.sqrt(foot / self.diffusivity) / np.polyfit(self.distances[self.is_timed], times, 1)[0] - 1
