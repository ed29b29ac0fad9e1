"""The metric M^-1 of each element, where M = v_f^2 f f^T + v_s^2 s s^T + v_n^2 n n^T."""

import logging
from collections.abc import Callable

import numpy as np

from gpu_bddc.case.schema import Tissue
from gpu_bddc.linalg.eikonal import PAIRS
from gpu_bddc.mesh.fibres import conductivity_tensors, fibres_and_sheets
from gpu_bddc.mesh.mesh import Block
from gpu_bddc.mesh.shapes import SHAPES

from ..muscle import Muscle

log = logging.getLogger("gpu_bddc")

CM_PER_MS = 0.1  # in a m/s
_SLOWEST = 1e-4  # of the square of an element's fastest speed. A direction that does not conduct has no metric.
_ROWS, _COLUMNS = np.transpose(PAIRS)


class Speeds:
    """`foot_times` gives each material's tau (materials,), with which a resolved front has the speed sqrt(D / tau)."""

    def __init__(self, muscle: Muscle, foot_times: Callable[[], np.ndarray]) -> None:
        self._muscle = muscle
        self._foot_times = foot_times
        self._second_across = muscle.case.fibres.without_sheets == "second"
        self._chunks = list(muscle.assembler.chunks())
        self._frames = [
            np.array(fibres_and_sheets(muscle.sites.points, chunk), np.float32).transpose(0, 2, 1).copy()
            for chunk in self._chunks
        ]

    def scars(self, kinds: list[Tissue]) -> np.ndarray:
        """A mask (materials,) of those in which no front travels. Collective."""
        foot_times = self._foot_times_for(kinds)
        return np.array(
            [
                kind.bath or not any(kind.sigma_i) or (not any(kind.velocity) if kind.velocity else tau == np.inf)
                for kind, tau in zip(kinds, foot_times)
            ]
        )

    def _foot_times_for(self, kinds: list[Tissue]) -> np.ndarray:
        are_needed = any(not (kind.velocity or kind.bath) and any(kind.sigma_i) for kind in kinds)
        return self._foot_times() if are_needed else np.full(len(kinds), np.inf)

    def metrics(self, kinds: list[Tissue]) -> np.ndarray:
        """(elements, PAIRS) of float32, with NaN in a scar. Collective."""
        conduction = self._muscle.conduction
        is_scar = self.scars(kinds)
        foot_times = self._foot_times_for(kinds)
        is_derived = np.array([kind.velocity is None for kind in kinds]) & ~is_scar
        given = (CM_PER_MS * np.array([kind.velocity or [0, 0, 0] for kind in kinds]).T) ** 2 * ~is_scar

        metrics = np.empty((sum(map(len, self._chunks)), len(PAIRS)), np.float32)
        first = 0
        for chunk, frame in zip(self._chunks, self._frames):
            material = chunk.data["material"]
            squares = given.take(material, axis=1)
            if "sigma_i_factor" in chunk.data:
                squares *= chunk.data["sigma_i_factor"] > 0
            if is_derived.any():
                diffusivities = conduction.sigma("monodomain", chunk, with_scars=False).T / conduction.capacity(chunk)
                squares = np.where(is_derived[material], diffusivities / foot_times[material], squares)
            metrics[first : first + len(chunk)] = self._metrics_of(chunk, frame, squares).T
            first += len(chunk)
        return metrics

    def _metrics_of(self, chunk: Block, frame: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """(PAIRS, elements), from the fibres and sheets (2, 3, elements) and the speeds' squares (3, elements)."""
        fibre, sheet = frame
        has_sheet = sheet.any(axis=0) if "sheet" in chunk.data or not self._second_across else False
        across = squares[1] if self._second_across else (squares[1] + squares[2]) / 2
        squares[1:] = np.where(has_sheet, squares[1:], across)
        fastest = squares.max(axis=0)
        squares = np.where(fastest > 0, np.maximum(squares, _SLOWEST * fastest), np.nan)
        if chunk.dimension < 3:
            return _within_elements(self._muscle.sites.points, chunk, squares.T)

        of_fibre, of_sheet, of_normal = (1 / squares).astype(np.float32)
        metrics = ((of_fibre - of_normal) * fibre)[_ROWS] * fibre[_COLUMNS]
        metrics += ((of_sheet - of_normal) * sheet)[_ROWS] * sheet[_COLUMNS]
        metrics[:3] += of_normal
        return metrics


def _within_elements(points: np.ndarray, chunk: Block, squares: np.ndarray) -> np.ndarray:
    """On a line or a surface with the tangents T, it is T^T (T M T^T)^-1 T, as diffusion there has it."""
    tangents = SHAPES[chunk.kind].gradients.mean(axis=0).T @ points[chunk.nodes]
    tensors = tangents @ conductivity_tensors(points, chunk, np.nan_to_num(squares, nan=1.0)) @ tangents.swapaxes(1, 2)
    metrics = tangents.swapaxes(1, 2) @ np.linalg.solve(tensors, tangents)
    return np.where(np.isnan(squares[:, 0]), np.nan, metrics[:, _ROWS, _COLUMNS].T)


def times_along(metrics: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """(n,), from metrics (n, PAIRS) and rays (n, 3). Infinite in a scar."""
    squares = (metrics * rays[:, _ROWS] * rays[:, _COLUMNS]) @ np.where(_ROWS == _COLUMNS, 1.0, 2.0)
    return np.where(np.isnan(squares), np.inf, np.sqrt(np.abs(squares)))
