"""The one material that `tune`'s cable stands for, with warnings of all that a cable cannot stand for."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..case.schema import Case, Tissue
from ..domain.element_values import FACTORS
from ..domain.loading import plain_domain
from ..domain.materials import Materials, overlaid
from ..domain.selection import select_elements
from ..errors import InputError
from ..linalg import CpuExecutor
from ..linalg.comm import SERIAL
from ..mesh.mesh import Mesh

log = logging.getLogger("gpu_bddc")

_NO_BEARING_ON_SPEED = ("bath", "sigma_bath", "gap_resistance")
CM_PER_MS = 0.1  # in 1 m/s
_UNIFORM = 0.01  # the spread of a factor, which changes the speed by half as much


@contextmanager
def quiet() -> Iterator[None]:
    """For set-ups whose warnings would be repeated, or are about conductivities that nobody has chosen."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def tuned_tissue(case: Case, region: int | None, speeds: Sequence[float], needs_mesh: bool) -> Tissue:
    """That of a region or of `[tissue]`, with one number for each factor on the conductivities. `speeds` is (3,)."""
    if region is not None and not 0 <= region < len(case.region):
        raise InputError(f"there is no region {region}: the case has {len(case.region)}, which count from 0")
    if case.start:
        log.warning("the cable's cells start from their initial values, and not from start.state")

    tissue = overlaid(case.tissue, [] if region is None else [case.region[region]])
    factors = {key: 1.0 if (given := getattr(tissue, key)) is None else given for key in FACTORS}
    try:
        mesh, kinds, chosen = _chosen_elements(case, region)
    except (InputError, OSError) as error:
        if needs_mesh or not all(isinstance(factor, float) for factor in factors.values()):
            raise
        log.warning("the mesh is not looked at, and so neither are other regions, baths and sheets: %s", error)
        return tissue.model_copy(update=factors)

    tissue, chosen = _typical_material(tissue, kinds, mesh.column("material"), chosen, region)
    for key in FACTORS:
        if getattr(tissue, key) is not None:
            factors[key] = _typical_factor(key, mesh.column(key)[chosen])
    if speeds[1] != speeds[2] and _has_solids_without_sheets(mesh, chosen):
        log.warning("without sheets there is one speed across the fibres: give two speeds, or give the mesh sheets")
    return tissue.model_copy(update=factors)


def _chosen_elements(case: Case, region: int | None) -> tuple[Mesh, list[Tissue], np.ndarray]:
    """The unrefined mesh, its materials, and a mask (elements,) of its tissue within the region."""
    bare = case.bare()
    with quiet():
        domain = plain_domain(bare, CpuExecutor(), SERIAL)
    mesh = domain.mesh
    materials = Materials(bare, domain)

    has_fibre = [block.data.get("fibre", np.ones((len(block), 1))).any(axis=1) for block in mesh.blocks]
    chosen = ~materials.values("bath")[materials.of_elements] & np.concatenate(has_fibre)
    if case.model == "bidomain" and not chosen.all():
        log.warning("a front is faster beside the bath than in the cable, which has none")
    if region is not None:
        chosen &= select_elements(domain, bare.region[region], mesh.centres())
    if not chosen.any():
        raise InputError("there are no such elements of tissue to take the spacing from: give it with --spacing")
    return mesh, materials.kinds, chosen


def _typical_material(
    own: Tissue, kinds: list[Tissue], material: np.ndarray, chosen: np.ndarray, region: int | None
) -> tuple[Tissue, np.ndarray]:
    """`own`, or the most common if other regions cover all of it; and a mask (elements,) of the chosen that have it."""

    def elements_like(tissue: Tissue) -> np.ndarray:
        keys = [key for key in Tissue.model_fields if key not in _NO_BEARING_ON_SPEED]
        is_alike = [all(getattr(kind, key) == getattr(tissue, key) for key in keys) for kind in kinds]
        return chosen & np.array(is_alike)[material]

    name = "the tissue" if region is None else f"region {region}"
    tissue = own if elements_like(own).any() else kinds[np.bincount(material[chosen]).argmax()]
    if (tissue.sigma_i, tissue.sigma_e) != (own.sigma_i, own.sigma_e):
        log.warning("other regions cover all of %s, so the conductivities belong in the one that sets them", name)

    alike = elements_like(tissue)
    if others := chosen.sum() - alike.sum():
        message = "regions give %.3g%% of the elements of %s other keys, and maybe other speeds: see --region"
        log.warning(message, 100 * others / chosen.sum(), name)
    return tissue, alike


def _typical_factor(key: str, factors: np.ndarray) -> float:
    """The median of those (elements,) that conduct."""
    if not factors.any():
        return 0.0
    median = float(np.median(factors[factors > 0]))
    if np.ptp(factors) > _UNIFORM * median:
        message = "tissue.%s ranges from %.4g to %.4g, and the speeds hold only where it has its median of %.4g"
        log.warning(message, key, factors.min(), factors.max(), median)
    return median


def _has_solids_without_sheets(mesh: Mesh, chosen: np.ndarray) -> bool:
    return any(
        block.dimension == 3 and not block.data.get("sheet", np.zeros((len(block), 1)))[mask].any(axis=1).all()
        for block, mask in zip(mesh.blocks, mesh.split(chosen))
    )
