"""The mesh as a front sees it. With the diffusivity D = R R, lengths are measured as R^-1 x, whose unit is sqrt(ms)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from gpu_bddc.fem.assembly import Assembler
from gpu_bddc.linalg.indexing import number_values
from gpu_bddc.linalg.space import Space
from gpu_bddc.mesh.fibres import conductivity_tensors
from gpu_bddc.mesh.mesh import Block
from gpu_bddc.mesh.shapes import SHAPES

from ..conduction import stiffness_of

_SMOOTHINGS = 4  # each reaches one element further
INSULATING = 2500.0  # ms for diffusion across an element, which is a hundred times that of a coarse mesh
_LEAST_DIFFUSIVITY = 1e-16  # cm^2/ms

# The corners' scatter about their mean, for edges of length 1
_SCATTER = {"line": 0.5, "triangle": 0.5, "tetra": 0.5, "quad": 0.7, "hexahedron": 1.4, "wedge": 1.0, "pyramid": 0.8}


@dataclass(frozen=True)
class Medium:
    """Elements on the sites of `space`, with their conductivities (elements, 3) and their chi C_m (elements,)."""

    space: Space
    assembler: Assembler
    sigma: Callable[[Block], np.ndarray]
    capacity: Callable[[Block], np.ndarray]

    def stiffness(self) -> sp.csr_array:
        return stiffness_of(self.sigma, self.assembler)


class Metric:
    """Collective.

    mass        (sites,)        lumped
    root        (sites, 3, 3)   R
    inverse     (sites, 3, 3)   R^-1. Both leave out the directions that insulate.
    tangent     (sites, 3, 3)   the projector onto the directions in which the mesh extends
    conducts    (sites,)
    crossing    (sites,)        h^2 / D in ms, in the direction in which it is largest. It is smoothed.
    shape       (sites, 3, 3)   the quadratic form of a unit normal that gives its h^2 / D over the largest
    stretch     (sites,)        the elements' longest side over their shortest, without the metric
    """

    def __init__(self, medium: Medium) -> None:
        self.medium = medium
        sums = np.zeros((medium.space.size, 2 + 3 * 9))
        self._smoother = sp.csr_array((medium.space.size,) * 2)
        smoothers = []
        for chunk in medium.assembler.chunks():
            nodes, corners = number_values(chunk.nodes)
            size = chunk.nodes.shape[1]
            starts = size * np.arange(len(chunk) + 1)
            means = sp.csr_array((np.full(corners.size, 1 / size), corners.ravel(), starts), (len(chunk), len(nodes)))
            columns = self._of_elements(chunk)
            sums[nodes] += means.T @ columns
            local = sp.coo_array(means.T @ (means * columns[:, 1:2]))
            smoothers.append((local.data.astype(np.float32), nodes[local.row], nodes[local.col]))
        if smoothers:
            data, rows, others = map(np.concatenate, zip(*smoothers))
            self._smoother = sp.csr_array((data, (rows, others)), self._smoother.shape)

        sums = medium.space.reduce(sums)
        self.mass = sums[:, 0].copy()
        self._weight = sums[:, 1].clip(min=np.finfo(float).tiny)
        sigma, tangent, sizes = sums[:, 2:].reshape(-1, 3, 3, 3).swapaxes(0, 1)
        self.tangent = (tangent / self._weight[:, None, None]).astype(np.float32)
        sizes = sizes / self._weight[:, None, None]

        values, vectors = np.linalg.eigh(sigma / self.mass[:, None, None])
        scales = np.sqrt(values.clip(min=_LEAST_DIFFUSIVITY))
        is_open = ((sizes @ vectors) * vectors).sum(axis=1) < INSULATING * values
        self.root, self.inverse = (
            ((vectors * (is_open * scales**power)[:, None]) @ vectors.swapaxes(1, 2)).astype(np.float32)
            for power in (1, -1)
        )
        crossings = self.inverse @ sizes @ self.inverse
        self.conducts = np.einsum("sxy,syx->s", self.root @ self.tangent, self.inverse) > 0.5
        crossings = self.smoothed(crossings.reshape(-1, 9)).reshape(-1, 3, 3)
        self.crossing = np.linalg.eigvalsh(crossings)[:, -1]
        self.shape = (crossings / self.crossing.clip(min=np.finfo(float).tiny)[:, None, None]).astype(np.float32)
        self._sizes = sizes.astype(np.float32)

    def _of_elements(self, chunk: Block) -> np.ndarray:
        """(elements, 29): the mass; the weight; sigma times the volume; the tangent and the sizes times the weight."""
        points = self.medium.assembler.points
        _, tangent, volume = geometry(points, chunk)
        sigma = conductivity_tensors(points, chunk, self.medium.sigma(chunk))
        if chunk.dimension < 3:  # no current leaves a line or a sheet, and any conductivity will do across it
            sigma = tangent @ sigma @ tangent
            sigma += (np.eye(3) - tangent) * (np.trace(sigma, axis1=1, axis2=2) / chunk.dimension)[:, None, None]

        offsets = points[chunk.nodes]
        offsets -= offsets.mean(axis=1, keepdims=True)
        sizes = offsets.swapaxes(1, 2) @ offsets / _SCATTER[chunk.kind]
        weight = self._weights(chunk, volume)[:, None]
        tensors = sigma.reshape(-1, 9) * volume[:, None], tangent.reshape(-1, 9) * weight, sizes.reshape(-1, 9) * weight
        return np.column_stack([volume * self.medium.capacity(chunk), weight, *tensors])

    def _weights(self, chunk: Block, volume: np.ndarray) -> np.ndarray:
        """An element counts as far as it conducts."""
        return volume * self.medium.sigma(chunk).sum(axis=1)

    def smoothed(self, values: np.ndarray, counted: np.ndarray | None = None) -> np.ndarray:
        """(sites, k): means over a few elements, of the sites that conduct and are `counted`. 0 at the others."""
        space = self.medium.space
        counted = (self.conducts if counted is None else self.conducts & counted)[:, None]
        totals = space.reduce(self._smoother @ counted.astype(float))
        scales = np.divide(1, totals, out=np.zeros_like(totals), where=counted & (totals > 0))
        values = np.where(counted, values, 0.0)
        for _ in range(_SMOOTHINGS):
            values = space.reduce(self._smoother @ values)
            values *= scales
        return values

    @cached_property
    def stretch(self) -> np.ndarray:
        squares = np.linalg.eigvalsh(self.smoothed(self._sizes.reshape(-1, 9).astype(float)).reshape(-1, 3, 3))
        dimension = np.trace(self.tangent, axis1=1, axis2=2).round().clip(1, 3).astype(int)
        shortest = squares[np.arange(len(squares)), 3 - dimension]
        return np.sqrt(np.divide(squares[:, -1], shortest, out=np.ones(len(squares)), where=shortest > 0))

    def gradient(self) -> list[sp.csr_array]:
        """This rank's part (sites, sites) of each component: the weighted mean over the elements around a site."""
        assembler = self.medium.assembler

        def local(chunk: Block) -> list[np.ndarray]:
            gradients, _, volume = geometry(assembler.points, chunk)
            shares = self._weights(chunk, volume)[:, None] / chunk.nodes.shape[1] / self._weight[chunk.nodes]
            return [shares[:, :, None] * gradients[:, None, :, axis] for axis in range(3)]

        return assembler.matrices(lambda chunk: map(self.medium.space.executor.array, local(chunk)), 3)

    def walls(self, gradient: list[sp.csr_array]) -> np.ndarray:
        """(sites, 3): the outward normal times the area of wall around a site, over its volume."""
        areas = np.column_stack([self._weight @ each for each in gradient])
        return self.medium.space.reduce(areas) / self._weight[:, None]


def geometry(points: np.ndarray, chunk: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At the centre: the shape functions' gradients (elements, k, 3), the tangent (elements, 3, 3), and the volume."""
    shape = SHAPES[chunk.kind]
    on_reference = shape.gradients.mean(axis=0)
    sides = on_reference.T @ points[chunk.nodes]

    # Unit normals complete the sides of a line or a sheet to a basis, whose dual basis the cross products give.
    basis = list(sides.swapaxes(0, 1))
    if chunk.dimension == 1:
        basis.append(np.cross(basis[0], np.eye(3)[np.abs(basis[0]).argmin(axis=1)]))
    if chunk.dimension < 3:
        basis.append(np.cross(*basis))
    basis[chunk.dimension :] = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in basis[chunk.dimension :]]
    duals = np.stack([np.cross(basis[k - 2], basis[k - 1]) for k in range(chunk.dimension)], axis=1)
    determinant = np.einsum("ex,ex->e", basis[0], duals[:, 0])
    duals /= determinant[:, None, None]

    volume = np.abs(determinant) * shape.weights.sum() * chunk.data.get("section", 1.0)
    return on_reference @ duals, sides.swapaxes(1, 2) @ duals, volume
