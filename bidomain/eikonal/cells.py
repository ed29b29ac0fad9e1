"""What an eikonal model takes from a tissue's cells: foot times, and action potentials of cells on their own."""

import logging
from functools import cached_property
from math import inf

import numpy as np

from gpu_bddc.ionic.lone_cells import PlainSteps, Trace, beat
from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.ionic.population import Population
from gpu_bddc.ionic.single_cell import Pulse
from gpu_bddc.linalg import CpuExecutor
from gpu_bddc.linalg.indexing import scramble
from gpu_bddc.mesh.spreading import bounds_of

log = logging.getLogger("gpu_bddc")

STEP = 0.01  # ms
_SAMPLED = 256  # cells, about, for each material whose parameters vary
_FEWEST_LEVELS = 4  # of a parameter
_PULSE = Pulse(30, 1, 52)  # once v has found its rest
_FIRED = 1.5  # times the rise that the pulse alone would give
_UNLIKE = 0.04  # of an action potential's height, which half the sodium current changes by more
_UPSTROKE = 10  # ms
_TAIL = 1.3  # of the APD90


class LoneCells:
    """`material` is (sites,), out of `count`. All is collective."""

    def __init__(self, membrane: Membrane, material: np.ndarray, count: int) -> None:
        self._membrane = membrane
        self._comm = membrane.space.comm
        self._material = material
        self._count = count

    def _of_typical_cells(self, name: str, default: float) -> np.ndarray:
        values = np.full(self._count, default)
        with self._comm.together():
            for number, cell in self._membrane.typical_cells.items():
                values[number] = cell.at_rest["v"] if name == "rest" else cell.wave.foot_time if cell.wave else inf
        return self._comm.broadcast(values)

    @cached_property
    def foot_times(self) -> np.ndarray:
        """(materials,), of the median cell of each. Infinite if that carries no front."""
        self._warn_of_unlike_cells()
        return self._of_typical_cells("foot time", inf)

    @cached_property
    def rests(self) -> np.ndarray:
        """(sites,), likewise."""
        return self._of_typical_cells("rest", 0.0)[self._material]

    def _warn_of_unlike_cells(self) -> None:
        typical = self._comm.broadcast(
            {number: repr(cell.identity) for number, cell in self._membrane.typical_cells.items()}
        )
        heights = self._beats[1]
        for identity in sorted(set(typical.values())):
            theirs = heights[np.isin(self._material, [number for number, each in typical.items() if each == identity])]
            least, most = bounds_of(theirs, self._comm)
            if most - least > _UNLIKE * abs(most):
                log.warning(
                    "the speeds are those of a region's median cell, but the upstrokes within one differ by %.0f%%: "
                    "give the slower tissue a [[region]] of its own",
                    100 * (most - least) / most,
                )
                return

    @cached_property
    def _samples(self) -> list[tuple[Population, dict[str, np.ndarray], np.ndarray, np.ndarray]]:
        """For each population: the mean cells of its classes, their values and sizes, and each cell's class."""
        membrane, comm = self._membrane, self._comm
        executor = membrane.space.executor
        samples = []
        for population, sites in zip(membrane.populations, membrane.sites):
            varying = [name for name, value in population.code.parameters.items() if np.ndim(value)]
            rows = {name: population.at_start(name) for name in [*population.model.initial, *varying]}
            keys = self._material[sites].astype(np.uint64)
            levels = max(round(_SAMPLED ** (1 / max(len(varying), 1))), _FEWEST_LEVELS)
            for values in map(rows.__getitem__, varying):
                low, high = bounds_of(values, comm)
                level = np.rint((values - low) * ((levels - 1) / ((high - low) or 1.0)))
                keys = scramble(keys) + level.astype(np.uint64)
            classes = comm.union(keys)
            of_cell, owned = np.searchsorted(classes, keys), membrane.space.owned[sites]
            sums = [np.bincount(of_cell, owned * each, len(classes)) for each in (1.0, *rows.values())]
            sizes, *sums = comm.sum_array(np.array(sums, float))
            means = {name: each / sizes for name, each in zip(rows, sums)}
            cpu = executor if isinstance(executor, CpuExecutor) else CpuExecutor()
            samples.append((population.sample(cpu, len(classes), means), means, sizes, of_cell))
        return samples

    @property
    def _pulse(self) -> Pulse:
        return Pulse(_PULSE.start, _PULSE.duration, _PULSE.amplitude * self._membrane.millivolt)

    @cached_property
    def _beats(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The APD90s and the heights (sites,), and the APD90s of each sample."""
        apd, heights, of_samples = *np.full((2, len(self._material)), np.nan), []
        for (cells, means, _, of_cell), sites in zip(self._samples, self._membrane.sites):
            of_samples.append(np.zeros(0))
            if cells.size:
                found = beat(PlainSteps(cells, means, STEP), self._pulse, _FIRED * self._pulse.amplitude)
                apd[sites], heights[sites], of_samples[-1] = found.apd[of_cell], found.height[of_cell], found.apd
        return apd, heights, of_samples

    @property
    def apd(self) -> np.ndarray:
        """(sites,): the APD90 of a first beat, or NaN if the cell does not fire and recover."""
        return self._beats[0]

    def action_potential(self) -> np.ndarray | None:
        """Times and v (n, 2), of the cell with the median APD90 in the largest population that fires."""
        counts = [sizes * np.isfinite(apd) for (_, _, sizes, _), apd in zip(self._samples, self._beats[2])]
        number = int(np.argmax([each.sum() for each in counts]))
        if not counts[number].sum():
            return None
        (cells, means, *_), apd = self._samples[number], self._beats[2][number]
        order = np.argsort(apd)
        median = order[np.searchsorted(counts[number][order].cumsum(), counts[number].sum() / 2)]
        values = {name: each[[median]] for name, each in means.items()}
        trace = Trace(PlainSteps(cells.sample(cells.executor, 1, values), values, STEP), self._pulse)
        trace.extend_to(round(_PULSE.start / STEP))
        while trace.time < _PULSE.start + _UPSTROKE + _TAIL * apd[median]:
            trace.extend(0.05 if trace.time < _PULSE.start + _UPSTROKE else 0.5)

        # What is left of the tail fades out, since a step back to the rest would show in the leads.
        times, v = trace.times[1:] - _PULSE.start, np.ravel(trace.samples[1:])
        return np.column_stack([times, v - (v[-1] - v[0]) * np.interp(times, [apd[median], times[-1]], [0, 1])])
