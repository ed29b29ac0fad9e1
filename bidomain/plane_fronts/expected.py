"""The error that a run must expect in the speed of its fronts, and the warning if that is large."""

import logging

from gpu_bddc.case.schema import Case
from gpu_bddc.physics.model import PlaneFront, Survey

log = logging.getLogger("gpu_bddc")

_TOLERATED = 0.05


def expected_speed_error(survey: Survey, case: Case, is_thickened: bool) -> dict[str, float | None] | None:
    """`along` and `across` the fibres: the fraction by which a plane front is too fast, and -1 if it stops.

    None if no cell carries a front, or for a direction that does not conduct. Collective.
    """
    if not survey.directions:
        return None
    found = {"along": survey.measure(0), "across": survey.measure(survey.across())}
    errors = {name: round(each.speed / each.resolved - 1, 4) if each else None for name, each in found.items()}
    shown = {name: each for name, each in found.items() if each and (name == "along" or survey.directions > 1)}

    where = {name: f" {name} the fibres" * (survey.directions > 1) for name in shown}
    clauses = ", and ".join(f"{_verdict(each)}{where[name]} (on {each.origin})" for name, each in shown.items())
    if max((abs(errors[name] or 0) for name in shown), default=0) > _TOLERATED:
        log.warning("a plane front %s: %s", clauses, _remedies(case, is_thickened))
    elif shown:
        log.info("a plane front %s", clauses)
    return errors


def _verdict(found: PlaneFront) -> str:
    error = found.speed / found.resolved - 1
    return f"is {abs(error):.1%} too {'fast' if error > 0 else 'slow'}" if found.speed else "stops"


def _remedies(case: Case, is_thickened: bool) -> str:
    if is_thickened:
        return "take a finer or a more even mesh, or a shorter time.step"
    plain = "refine the mesh, shorten time.step, or fit the conductivities with `gpu-bddc tune`"
    if case.tissue.front == "thickened":
        return plain
    scheme = " with time.scheme 'multirate'" * (case.time.scheme not in ("split", "multirate"))
    return f'set tissue.front = "thickened"{scheme}, {plain}'
