"""`tune` for a mesh that no cable stands for: with the measurement that gives a run its `expected_speed_error`."""

import logging

import numpy as np

from ..case.schema import Case, Tissue
from ..domain.selection import select_elements
from ..errors import NumericalError
from ..linalg import CpuExecutor
from ..linalg.comm import SERIAL
from ..physics.model import HasFronts, Survey
from ..physics.scheme import build_problem
from .tuned_tissue import CM_PER_MS, quiet

log = logging.getLogger("gpu_bddc")

_TOLERANCE = 3e-3  # of the speed
_ACCEPTABLE = 1e-2
_MOST_ROUNDS = 12
_LARGEST_MOVE = 2.0  # of a conductivity, in one round
_POWERS = (0.35, 1.5)  # speed ~ sigma^power, which is 1/2 on a fine mesh


def on_the_mesh(case: Case, region: int | None, tissue: Tissue, first: np.ndarray, wanted: np.ndarray) -> list[tuple]:
    """`first` and the result have a row for each direction: sigma_i, sigma_e, the spacing, and the speed in m/s.

    On an irregular mesh each conductivity bears on all speeds, so all are changed in each round.
    """
    sigma = first[:, :2].T
    survey = _survey(case, region, sigma)
    if not survey.directions:
        log.warning("these cells do not rest, so only a cable was tried, which comes near to this mesh: check a run")
        return list(map(tuple, first))

    # The direction that is measured for each. Without sheets, or with one speed for both, the last two are one.
    if survey.directions == 3 and not survey.has_sheets:
        wanted = np.array([wanted[0], *[wanted[1:].mean()] * 2])
    is_isotropic_across = survey.directions < 3 or wanted[1] == wanted[2]
    measured = [0, survey.across(), survey.across()] if is_isotropic_across else [0, 1, 2]
    if is_isotropic_across:
        sigma[:, 1:] = sigma[:, [max(measured[1], 1)]]
    factors = np.array([[tissue.sigma_i_factor], [tissue.sigma_e_factor]], float)

    moves, speeds = np.ones(3), np.zeros(3)
    for _ in range(_MOST_ROUNDS):
        sigma = sigma * moves
        found = {direction: survey.measure(direction, tuple(sigma * factors)) for direction in set(measured)}
        before, speeds = speeds, np.array([each.speed if (each := found[k]) else 0 for k in measured]) / CM_PER_MS
        log.info(
            "on the mesh, sigma_i %s mS/cm gives %s m/s", *(np.round(each, 4).tolist() for each in (sigma[0], speeds))
        )
        with np.errstate(all="ignore"):  # where a front stops, or nothing has moved
            misses = np.where(np.arange(3) < survey.directions, wanted / speeds, 1)
            misses[survey.directions :] = misses[survey.directions - 1]
            powers = np.nan_to_num(np.log(speeds / before) / np.log(moves), nan=0.6, posinf=0.6, neginf=0.6)
        if np.abs(misses - 1).max() <= _TOLERANCE:
            break
        moves = (misses ** (1 / powers.clip(*_POWERS))).clip(1 / _LARGEST_MOVE, _LARGEST_MOVE)

    if not np.abs(misses - 1).max() <= _ACCEPTABLE:
        reached = ", ".join(f"{speed:.3g}" for speed in speeds)
        raise NumericalError(
            f"no conductivities gave these speeds on this mesh; the last gave {reached} m/s: refine it"
        )
    if any(each.is_rough for each in found.values() if each):
        log.warning("the mesh has no room for a plane front, and a cable only comes near to it: check a run")
    return list(zip(*sigma, first[:, 2], speeds))


def _survey(case: Case, region: int | None, sigma: np.ndarray) -> Survey:
    """With about the right conductivities (2, 3), which decide whether a front is thickened."""
    keys = {"sigma_i": sigma[0].tolist(), "sigma_e": sigma[1].tolist()}
    bare = case.bare(refined=True)
    if region is None:
        bare.tissue = bare.tissue.model_copy(update=keys)
    else:
        bare.region[region] = bare.region[region].model_copy(update=keys)
    with quiet():
        model = build_problem(bare, CpuExecutor(), SERIAL).model
    assert isinstance(model, HasFronts)
    domain = model.domain
    return model.survey(None if region is None else select_elements(domain, bare.region[region], domain.mesh.centres()))
