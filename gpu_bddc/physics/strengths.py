"""How strong a stimulus is at each of its nodes."""

from typing import NamedTuple

import numpy as np

from ..case.stimulus import Stimulus
from ..domain.domain import Domain
from ..domain.selection import select_sites
from ..domain.site_values import SiteValues
from ..errors import InputError
from ..ionic.single_cell import Pulse
from ..linalg.indexing import round_up_divide
from ..linalg.slices import Slices
from ..mesh.formats import carp
from .model import Body, site_values

STEADY = 10  # ms; a shorter pulse holds no two action potentials
_MOSTSTEADY = 4  # currents to try


class Strength(NamedTuple):
    """Both (n,). The values are in mV if they are held, and else in the unit of the key `current`."""

    indices: np.ndarray  # in the membrane's sites, or in the grounding's nodes
    values: np.ndarray


def strength_of(model: Body, number: int, stimulus: Stimulus | None = None) -> Strength:
    """Of the case's stimulus with that number, or of one in its place. Collective."""
    stimulus = stimulus or model.case.stimulus[number]
    name = f"stimulus.{number}"
    grounding = model.injection.grounding if stimulus.kind == "extracellular" and model.injection else None
    sites = grounding.nodes if grounding else model.sites
    indices = np.flatnonzero(select_sites(model.domain, stimulus, sites, name))
    values_of = SiteValues(sites, model.domain, are_nodes=True) if grounding else site_values(model)
    profile = _vertex_values(model.domain, stimulus, sites.nodes[indices])
    if stimulus.profile is not None:
        values_of.prepare([stimulus.profile])
        with model.comm.together():
            of_all = values_of.read(stimulus.profile, f"{name}.profile")
        profile *= np.broadcast_to(of_all, values_of.count)[values_of.places[indices]]

    if stimulus.voltage is not None:
        return Strength(indices, stimulus.voltage * profile)
    if stimulus.clamp is not None:
        return Strength(indices, stimulus.clamp * profile)
    if stimulus.membrane_current is not None:
        return Strength(indices, stimulus.membrane_current * model.surface_to_volume[indices] * profile)
    if stimulus.total_current is None:
        return Strength(indices, float(stimulus.current or 0) * profile)

    volumes = (grounding.volume if grounding else model.site_volumes()) * sites.space.owned
    covered = model.comm.sum(float(volumes[indices] @ profile))
    if not covered > 0:
        raise InputError(f"{name} cannot spread its total_current, since the mean of its profile is not above 0")
    return Strength(indices, stimulus.total_current / covered * profile)


def steady_currents(model: Body) -> list[Pulse]:
    """The long transmembrane stimuli, each where it is strongest, as for a single cell from time 0. Collective."""
    found = set()
    for number, stimulus in enumerate(model.case.stimulus):
        duration = min(stimulus.duration, model.case.time.end)
        if stimulus.kind == "transmembrane" and stimulus.is_current and duration > STEADY:
            indices, values = strength_of(model, number)
            currents = values / model.capacitance[indices]
            up, down = model.comm.max_array(np.array([currents.max(initial=0), -currents.min(initial=0)]))
            found.add((float(f"{up if up >= down else -down:.6g}"), duration))  # without the partition's round-off
    every = max(round_up_divide(len(found), _MOSTSTEADY), 1)
    return [Pulse(0, duration, amplitude) for amplitude, duration in sorted(found)[::-every] if amplitude]


def _vertex_values(domain: Domain, stimulus: Stimulus, nodes: np.ndarray) -> np.ndarray:
    """The factors (n,) at these nodes of the mesh."""
    if not (stimulus.vertex_values and stimulus.vertices):
        return np.ones(len(nodes))
    slices = Slices(domain.comm, domain.node_count)
    listed, values = carp.read_vertex_values(stimulus.vertices, domain.node_count, domain.comm)
    return slices.take(slices.arrange(listed, values), nodes).astype(float)
