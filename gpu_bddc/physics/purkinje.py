"""The Purkinje system of a run: cables with cells of their own, which exchange charge with the muscle.

It has few cells and needs short steps, so every rank runs all of it on the host. At each *exchange* the cables go
ahead to the next one, while the muscle's v counts as constant. The charge that has left each end by then is the
muscle's stimulus for that time. Under `multirate` the exchanges fall where every tile begins a step. All is collective.
"""

import logging
from itertools import pairwise
from math import ceil

import numpy as np

from ..case.heart import Purkinje
from ..errors import InputError, NumericalError
from ..heart.growth import grow_trees
from ..heart.trees import SIDES, Network, read_tree
from ..ionic.cables import PULSE_AMPLITUDE, PULSE_DURATION, PULSE_REACH, Cables, diffusivity_for, node_lengths
from ..ionic.model import CellModel, factor_on
from ..ionic.population import Population
from ..linalg import CpuExecutor
from ..mesh.fibres import unit_vectors
from .drugs import with_drugs
from .junctions import Junctions
from .model import Body, Model

log = logging.getLogger("gpu_bddc")

_LONGEST_TICK = 0.02  # ms, of the cables
_SEGMENT_TIME = 0.16  # ms in which the front crosses a segment, which is about its foot
_PLAIN_INTERVAL = 0.16  # ms between the exchanges, outside `multirate`
_CAPACITY = 1400.0  # uF/cm^3
_SECTION = 0.014  # cm^2 m/s for each uF of a junction's muscle. What an end can give goes with section times speed.
_CM_PER_MS = 0.1  # in a m/s
_USUAL_REST = -85.0  # mV
_HIGHEST_REST = -50.0  # mV. Muscle with a higher one has a v that is not the real one.
_FURTHEST = 20.0  # extents of the mesh, by which a tree may stick out of its box


class PurkinjeSystem:
    """`tick` is the model's, up to which the cables have run. Until then `rates` are the junctions' sites' stimulus."""

    def __init__(self, model: Model, table: Purkinje) -> None:
        self._model = model
        time = model.case.time
        self._interval = time.most_ticks if time.scheme == "multirate" else max(int(_PLAIN_INTERVAL / time.step), 1)
        self._subticks = ceil(time.step / _LONGEST_TICK - 1e-9)
        speed = table.speed * _CM_PER_MS
        self.network = network = network_of(model, table)
        self.junctions = Junctions(model, table, network.points[network.ends], self._interval * time.step)
        self._sites = model.executor.indices(self.junctions.sites)
        self._v_of_sites = model.executor.zeros(len(self.junctions.sites))

        size, lengths = len(network.points), network.lengths
        cross_section = table.cross_section or _SECTION * self.junctions.mean_capacity / table.speed
        self.capacities = _CAPACITY * cross_section * node_lengths(network.segments, lengths, size)
        leaks = np.zeros(size)
        leaks[network.ends] = self.junctions.conductances / self.capacities[network.ends]
        with model.comm.together():
            cells, values = _cells(model, table, size)
            tick_length = time.step / self._subticks
            diffusivity = diffusivity_for(cells, values, speed, lengths @ lengths / lengths.sum(), tick_length)
            if diffusivity is None:
                raise InputError(f"purkinje.ionic_model {cells.model.name!r} carries no front of {table.speed:g} m/s")
        self.cables = Cables(cells, network.segments, lengths, diffusivity, leaks, tick_length)

        is_paced = (network.side == 0) & (
            np.linalg.norm(network.points - network.points[0], axis=1) <= PULSE_REACH * speed
        )
        self._pulse = PULSE_AMPLITUDE * is_paced
        self._pulse_starts = np.sort(np.rint(table.pulses / tick_length))
        self._muscle_rest = model.membrane.rest if model.membrane.rest > _HIGHEST_REST else None
        if self._muscle_rest is not None:
            log.info("for the Purkinje junctions the muscle's rest counts as %g mV", _USUAL_REST)
        message = "the Purkinje system has %d junctions, and %d cells of %s on %.0f cm, at %g m/s"
        log.info(message, len(network.ends), size, cells.model.name, lengths.sum(), table.speed)
        self.reset()

    def reset(self) -> None:
        self.cables.cells.reset()
        self.cables.activation.fill(np.nan)
        self.cables.is_calm = False
        self.tick = 0
        self.rates = np.zeros(len(self.junctions.sites))

    def exchange(self, tick: int) -> None:
        """From the muscle's v at this tick."""
        model, ends = self._model, self.network.ends
        model.executor.kernels.gather(model.membrane.v, self._sites, self._v_of_sites)
        v = model.executor.to_host(self._v_of_sites)
        millivolt = 1.0
        if self._muscle_rest is not None:
            millivolt = model.membrane.millivolt
            v = _USUAL_REST + (v - self._muscle_rest) / millivolt

        targets = np.zeros(len(self.network.points))
        targets[ends] = self.junctions.means(v)
        self.tick = (tick // self._interval + 1) * self._interval
        mean = self._advance(tick * self._subticks, self.tick * self._subticks, targets)
        if model.comm.any(not np.isfinite(mean).all()) and np.isfinite(targets).all():
            raise NumericalError(f"v of the Purkinje cells ({self.cables.cells.model.name}) is not finite")
        self.rates = millivolt * self.junctions.rates(mean[ends], v)

    def _advance(self, first: int, last: int, targets: np.ndarray) -> np.ndarray:
        """Over these ticks of the cables. Gives their mean v (nodes,)."""
        duration = round(PULSE_DURATION / self.cables.tick_length)
        starts = self._pulse_starts[slice(*np.searchsorted(self._pulse_starts, [first - duration + 1, last]))]
        edges = np.unique(np.concatenate([[first, last], starts, starts + duration]).clip(first, last)).astype(int)
        mean = np.zeros(len(targets))
        for begin, end in pairwise(edges.tolist()):
            is_on = ((starts <= begin) & (begin < starts + duration)).any()
            part = self.cables.advance(begin, end, targets, self._pulse if is_on else None)
            mean += part * (end - begin) / (last - first)
        return mean

    def is_quiet_since(self, time: float) -> bool:
        return self.cables.is_calm and not (self.cables.activation > time).any()

    def arrays(self, time: float) -> dict[str, np.ndarray]:
        """For the results up to this time."""
        activation = self.cables.activation
        return self.network.arrays(np.where(activation <= time, activation, np.nan), self.junctions.nodes)


def network_of(model: Body, table: Purkinje) -> Network:
    longest = table.speed * _CM_PER_MS * _SEGMENT_TIME
    domain = model.domain
    if table.files:
        with model.comm.together():
            unit = table.unit or model.case.mesh.source_unit
            trees = {side: read_tree(path, unit) for side, path in table.files.items()}
        for side, tree in trees.items():
            if np.abs(tree.points.clip(domain.low, domain.high) - tree.points).max() > _FURTHEST * domain.extent:
                raise InputError(f"{table.files[side]} lies far outside the mesh: check purkinje.unit; {domain.bounds}")
    else:
        anatomy = domain.require_anatomy("[purkinje] without a `left_file` or a `right_file`")
        trees = grow_trees(anatomy, domain.mesh.points, table.spacing, table.seed, model.comm)

    # The fork is as far from both roots, so that they are excited together.
    roots = np.array([tree.points[0] for tree in trees.values()])
    upward = domain.anatomy.axes.to_base.round(6) if domain.anatomy else np.array([0.0, 0.0, 1.0])
    across = unit_vectors(roots[-1] - roots[0])
    fork = roots.mean(axis=0) + 2 * longest * unit_vectors(upward - across * (across @ upward))

    blocked: list[str] = list(trees) if table.block == "both" else [side for side in SIDES if side == table.block]
    if missing := set(blocked) - set(trees):
        raise InputError(f"purkinje.block is {missing.pop()!r}, but there is no such tree")
    return Network.joined(trees, fork, upward).subdivided(longest).blocked(blocked)


def _cells(model: Model, table: Purkinje, size: int) -> tuple[Population, dict[str, float]]:
    """And the values from which they start."""
    cell = CellModel(table.ionic_model)

    def resolved(values: dict[str, float]) -> dict[str, float]:
        return {cell.resolve(key, cell.parameters, "parameter"): value for key, value in values.items()}

    parameters = resolved(table.parameters) | {factor_on(name): each for name, each in resolved(table.scale).items()}
    parameters = with_drugs(cell, parameters, model.case.drug)
    executor = model.executor if model.executor.kernels.on_host else CpuExecutor()
    values = {name: float(value) for name, value in cell.initial_values(parameters).items()}
    if not values["v"] < _HIGHEST_REST:
        raise InputError(f"purkinje.ionic_model {cell.name!r} must start at rest, with v in mV, not at {values['v']:g}")
    return Population(executor, cell, size, parameters), values
