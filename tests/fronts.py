"""Meshes and cases for the tests of eikonal fronts. Lengths are in cm, so a speed of 1 m/s takes 10 ms for each."""

from functools import partial

import numpy as np
from scipy.spatial import Delaunay

import gpu_bddc

eikonal = partial(gpu_bddc.Eikonal, executor="cpu", threads=1)
OBLIQUE = np.array([1.0, 2.0, 3.0]) / np.sqrt(14)
LEFT_END = {"box": {"min": [0, 0, 0], "max": [0, 99, 99]}}


def slab(size, elements, velocity, **tables):
    mesh = {"shape": "slab", "size": list(size), "elements": list(elements)}
    return {"model": "eikonal", "mesh": mesh, "tissue": {"velocity": velocity}, **tables}


def irregular(count, dimension=3, seed=0):
    """Delaunay's simplices of a shaken grid in the unit cube, with their slivers."""
    grid = np.indices([count + 1] * dimension).reshape(dimension, -1).T
    points = (grid + np.random.default_rng(seed).uniform(-0.35, 0.35, grid.shape) * (grid % count > 0)) / count
    simplices = Delaunay(points).simplices
    return points, simplices[np.abs(np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]])) > 1e-12]


def from_a_point(rays, along, across, fibre=OBLIQUE):
    """The exact times."""
    lengthwise = (rays @ fibre) ** 2
    return 10 * np.sqrt(lengthwise / along**2 + ((rays**2).sum(axis=1) - lengthwise).clip(min=0) / across**2)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
