"""Fibres by rule, and a heart's coordinates, on the wall of a mesh: its solid tissue. Everything is collective."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..case.schema import Case
from ..case.selections import Selection
from ..fem.rule_based_fibres import add_ventricular_fibres
from ..heart.anatomy import Anatomy
from ..heart.coordinates import find_anatomy
from ..heart.surfaces import Surfaces, check_surfaces
from ..linalg import Communicator, Executor
from ..linalg.slices import Slices, among
from ..mesh.mesh import Block, Mesh
from ..mesh.tags import tagged
from .domain import NodeSets

log = logging.getLogger("gpu_bddc")

_ANGLES = (60, -60)  # of the fibres at the endocardium and the epicardium
_UNTAGGED_BASE = Path("untagged base")  # its key among the node sets, whose own paths are absolute


def with_base(case: Case, mesh: Mesh, node_sets: NodeSets, comm: Communicator) -> NodeSets:
    """Checks a heart's surfaces, before any refinement, and adds the base if no tag marks it."""
    if not case.heart_surfaces:
        return node_sets
    wall, _ = _wall(case, mesh)
    base = check_surfaces(wall, _surfaces(case.heart_surfaces, wall, node_sets, comm), comm)
    if "base" not in case.heart_surfaces:
        log.info("fibres.base is not given, so the base is the rim between the other surfaces")
    return node_sets | {_UNTAGGED_BASE: base}


def add_rule_based_fibres(
    case: Case, executor: Executor, mesh: Mesh, node_sets: NodeSets, comm: Communicator
) -> "AnatomyInSlices | None":
    """If the case names the surfaces. A bath gets no fibres and no depth.

    Lines and sheets are no part of the wall, and have no depth. Lines run along themselves, and sheets keep any fibres.
    """
    fibres = case.fibres
    if not (fibres.endo or case.heart_surfaces):
        return None
    wall, in_wall = _wall(case, mesh)
    angles = fibres.angles or _ANGLES
    anatomy = None
    if case.heart_surfaces:
        surfaces = _surfaces({"base": [_UNTAGGED_BASE]} | case.heart_surfaces, wall, node_sets, comm)
        found = find_anatomy(executor, wall, surfaces, angles, fibres.rv_angles or angles, comm)
        anatomy = AnatomyInSlices(found, wall.ids, comm.max(int(mesh.ids.max(initial=-1))) + 1, comm)
    else:
        tags = {key: getattr(fibres, key) for key in ("endo", "epi", "base")}
        endo, epi, base = _surfaces(tags, wall, node_sets, comm).values()
        add_ventricular_fibres(executor, wall, endo, epi, base, angles, comm)

    for name, in_bath in (("fibre", 0.0), ("sheet", 0.0), ("depth", np.nan)):
        of_wall = wall.column(name)
        values = np.full((len(in_wall), *of_wall.shape[1:]), in_bath)
        values[in_wall] = of_wall
        _solids(mesh).set_column(name, values)

    for block in (block for block in mesh.blocks if block.dimension < mesh.dimension):
        block.data["depth"] = np.full(len(block), np.nan)
        if block.dimension == 1 or not comm.any(np.any(block.data.get("fibre", 0))):
            drop_directions(block)
    return anatomy


def drop_directions(block: Block) -> None:
    for role in ("fibre", "sheet"):
        block.data.pop(role, None)


class AnatomyInSlices:
    """Keeps the values of the nodes while the elements move between the ranks."""

    def __init__(self, anatomy: Anatomy, ids: np.ndarray, node_count: int, comm: Communicator) -> None:
        self._slices = Slices(comm, node_count)
        rows = {name: self._slices.arrange(ids, values, np.nan) for name, values in anatomy.at_nodes.items()}
        self._anatomy = replace(anatomy, at_nodes=rows)

    def on(self, mesh: Mesh) -> Anatomy:
        rows = {name: self._slices.take(values, mesh.ids) for name, values in self._anatomy.at_nodes.items()}
        return replace(self._anatomy, at_nodes=rows)


def _solids(mesh: Mesh) -> Mesh:
    return Mesh(mesh.points, [block for block in mesh.blocks if block.dimension == mesh.dimension], mesh.ids)


def _wall(case: Case, mesh: Mesh) -> tuple[Mesh, np.ndarray]:
    """And which of the solids it has."""
    baths = list(case.tissue.bath_tags)
    for region in case.region if case.heart_surfaces else ():
        if region.bath and all(getattr(region, key) is None for key in Selection.model_fields if key != "tags"):
            baths += region.tags or []
    in_tissue = mesh.split(~tagged(mesh, baths))
    in_wall = np.concatenate([mask for block, mask in zip(mesh.blocks, in_tissue) if block.dimension == mesh.dimension])
    return _solids(mesh).part(in_wall), in_wall


def _surfaces(tags: dict[str, list], wall: Mesh, node_sets: NodeSets, comm: Communicator) -> Surfaces:
    return {key: among(comm, wall.ids, np.concatenate([node_sets[tag] for tag in each])) for key, each in tags.items()}
