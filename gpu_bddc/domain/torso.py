"""The lead fields of a torso whose mesh need not match the heart's. All is collective.

By reciprocity, an electrode reads -(integral of grad Z . sigma_i grad v) over the heart. Z is the potential of a unit
current that enters there and is drawn off evenly, so the reading is against the torso's mean potential.
"""

import logging
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..case.heart import Organ
from ..case.output import STANDARD_12
from ..case.schema import Case
from ..errors import InputError
from ..fem.assembly import Assembler
from ..fem.harmonic import DirichletProblem, Laplacian
from ..heart.chest import BLOOD, LUNGS, Chest
from ..heart.clouds import point_text
from ..linalg import Communicator, Executor
from ..linalg.comm import SERIAL
from ..linalg.slices import Slices
from ..mesh.formats import read_mesh
from ..mesh.formats.mesh_slices import checked, dealt
from ..mesh.locating import interpolation, tetrahedra_of
from ..mesh.mesh import Mesh
from ..mesh.prepare import conducting_part
from ..mesh.spreading import bounding_box, bounds_of, spread
from ..mesh.tags import tagged
from .domain import Domain

log = logging.getLogger("gpu_bddc")

_MOST_MISS_OF_HEART = 0.2  # cm
_TALLEST = 210  # cm
_NOTABLE_MISS = 2.0  # cm, of an electrode
_MOST_MISS = 0.3  # of the torso's extent
_SAMPLED_SITES = 500  # of each rank, which show cheaply whether the heart is in the torso at all


def chest_of(case: Case, domain: Domain) -> Chest | None:
    """If the case needs it for its electrodes or as its torso."""
    if case.output.missing_electrodes:
        what = f"placing the electrodes {', '.join(case.output.missing_electrodes)} for output.leads {STANDARD_12!r}"
    elif case.torso and not case.torso.file:
        what = "[torso] without a `file`"
    else:
        return None
    return Chest(domain.require_anatomy(what, both_ventricles=True), domain.mesh, domain.comm)


def with_electrodes(case: Case, chest: Chest | None) -> Case:
    """The standard ones that it lacks."""
    if not (chest and case.output.missing_electrodes):
        return case
    output = case.output.model_copy(update={"electrodes": chest.electrodes() | case.output.electrodes})
    return case.model_copy(update={"output": output})


class Torso:
    """The constructor reads or generates it, and checks that it holds the heart's `sites` (n, 3) and the electrodes."""

    def __init__(self, case: Case, chest: Chest | None, sites: np.ndarray, comm: Communicator) -> None:
        assert case.torso is not None
        self._comm = comm
        self._name = str(case.torso.file or "the generated torso")
        self._mesh, organs = self._load(case, chest)
        self._sigma = np.full(self._mesh.element_count, case.torso.sigma)
        for organ in organs:
            chosen = tagged(self._mesh, organ.tags)
            if case.torso.file and organ.tags and not comm.any(chosen.any()):
                known = comm.union(self._mesh.column("tag"))[:30].tolist()
                raise InputError(f"{self._name} has no element with the tags {organ.tags}; its tags are {known}")
            self._sigma[chosen] = organ.sigma

        self._box = bounding_box(self._mesh, comm)
        self._extent = np.ptp(self._box, axis=0).max()
        if self._extent > _TALLEST:
            log.warning("%s is %.3g cm across: is torso.unit right?", self._name, self._extent)
        tetrahedra = tetrahedra_of(self._mesh)
        self._sites = sites
        self._around_heart = self._part_around(sites, tetrahedra)
        self._to_sites(sites[:: len(sites) // _SAMPLED_SITES + 1])
        self._loads = self._electrode_loads(case.output.electrodes, tetrahedra)

    def _load(self, case: Case, chest: Chest | None) -> tuple[Mesh, list[Organ]]:
        table, comm = case.torso, self._comm
        assert table is not None
        if table.file:
            mesh_slice = read_mesh(table.file, comm)
            mesh_slice.points *= table.unit or case.mesh.source_unit
            lungs, blood = table.lungs, table.blood
        else:
            assert chest is not None
            mesh_slice = dealt(checked(chest.mesh(), self._name, SERIAL) if comm.is_root else None, comm)
            lungs, blood = [LUNGS], [BLOOD]
        if mesh_slice.dimension != 3:
            raise InputError(f"{self._name} has no solid elements: a torso's surfaces must be filled")

        mesh_slice.blocks = [block for block in mesh_slice.blocks if block.dimension == 3]
        mesh = spread(conducting_part(mesh_slice, table.tag_array, self._name, comm=comm), comm.size, comm)
        organs = [Organ(tags=lungs, sigma=table.sigma_lungs), Organ(tags=blood, sigma=table.sigma_blood), *table.organs]
        return mesh.part(np.ones(mesh.element_count, bool)), organs

    def _part_around(self, sites: np.ndarray, tetrahedra: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All ranks' tetrahedra that reach into the heart's box: their nodes' ids and points, and they themselves."""
        comm, mesh = self._comm, self._mesh
        low, high = bounds_of(sites, comm)
        is_beyond = np.hstack([mesh.points < low, mesh.points > high])
        near = tetrahedra[~is_beyond[tetrahedra.T].all(axis=0).any(axis=1)]
        used = np.unique(near)
        parts = zip(*comm.allgather((mesh.ids[used], mesh.points[used], mesh.ids[near])))
        ids, points, corners = map(np.concatenate, parts)
        ids, firsts = np.unique(ids, return_index=True)
        return ids, points[firsts], np.searchsorted(ids, corners)

    def _to_sites(self, sites: np.ndarray) -> sp.csr_array:
        matrix, misses = interpolation(*self._around_heart[1:], sites)
        outside = sites[misses > _MOST_MISS_OF_HEART]
        if (point := self._comm.first(outside[0] if len(outside) else None)) is not None:
            raise InputError(
                f"the heart at {point_text(point)} is not inside {self._name}, which spans "
                f"{' to '.join(map(point_text, self._box))}: check torso.unit, and that the heart's place is filled"
            )
        return matrix

    def _electrode_loads(self, electrodes: dict[str, list[float]], tetrahedra: np.ndarray) -> sp.csr_array:
        """(electrodes, nodes): a unit current at the place in the torso that is nearest to each, on one rank."""
        comm = self._comm
        loads, misses = interpolation(self._mesh.points, tetrahedra, np.reshape(list(electrodes.values()), (-1, 3)))
        least = -comm.max_array(-misses)
        is_ours = comm.max_array(np.where(misses == least, comm.rank, -1)) == comm.rank
        for name, miss in zip(electrodes, least):
            if miss > _MOST_MISS * self._extent:
                raise InputError(f"the electrode {name!r} misses {self._name} by {miss:.3g} cm: is its unit right?")
        if far := [f"{name} by {miss:.2g} cm" for name, miss in zip(electrodes, least) if miss > _NOTABLE_MISS]:
            log.warning("electrodes are moved onto %s: %s", self._name, ", ".join(far[:12]))
        return sp.csr_array(loads.multiply(is_ours[:, None]))

    def lead_fields(self, executor: Executor) -> Iterator[np.ndarray]:
        """Z (sites,) for each electrode, in kohm."""
        comm, mesh = self._comm, self._mesh
        laplacian = Laplacian(executor, mesh, comm)
        space = laplacian.space
        whole = Assembler(executor, mesh.points, mesh.blocks)
        if len(comm.union(space.pieces(whole.pattern))) > 1:
            raise InputError(f"{self._name} has pieces that share no nodes, so no current passes between them")
        volumes = space.reduce(whole.lumped(lambda _: 1.0)[0])
        sink = volumes / comm.sum(volumes[space.owned].sum())

        # The currents add up to zero, so holding one node only fixes the constant.
        problem = DirichletProblem(laplacian.matrix(self._sigma), space.positions == 0)
        to_sites = self._to_sites(self._sites)
        slices = Slices(comm, comm.max(int(mesh.ids.max(initial=0))) + 1)
        log.info("lead fields on %s, with %d nodes", self._name, space.global_size)
        for number in range(self._loads.shape[0]):
            load = space.reduce(self._loads[[number]].toarray()[0]) - sink
            potential = problem.solve(np.zeros(space.size), load)
            yield to_sites @ slices.take(slices.arrange(mesh.ids, potential), self._around_heart[0])
