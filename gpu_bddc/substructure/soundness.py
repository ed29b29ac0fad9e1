"""The refusal of a user's matrix whose primal constraints leave a subdomain, or the coarse problem, singular.

Round-off hides such a singularity from the direct solvers, whose pivots come out tiny but not zero. It shows in the
largest eigenvalue of M^-1 A, which a few steps of the power method find.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ..errors import InputError, NumericalError
from ..linalg import Cg, Gmres, stop
from ..linalg.backend import Array
from ..linalg.indexing import scramble
from ..linalg.linop import Factory, LinOp
from .matrix import SubdomainMatrix
from .primal import Adaptive, Averages, PrimalSpace

_POWER_STEPS = 3
_SINGULAR = 1e13  # a pivot of round-off gives 1e14 or more, and a contrast that can still be solved gives less
_SUSPECT = 1e6  # above it lie a high contrast and a missing null vector alike, and a trial solve tells them apart
_TRIAL = (stop.RelativeResidual(1e-3), stop.Iterations(1000))  # without a null vector, CG gains hardly one digit
_OPTIONS = ("narrow=False", "primal=Adaptive()", "Gmres")
_KEYS_OF_A_CASE = ("solver.narrow = false", "solver.primal = 'adaptive'", "solver.krylov = 'gmres'")


@contextmanager
def refusing_singular(matrix: SubdomainMatrix, primal: PrimalSpace) -> Iterator[None]:
    """Around the set-up, in which a direct solver may meet a pivot that is exactly zero. Collective."""
    refusal = _refusal(matrix, primal) if matrix.is_from_user else None
    try:
        yield
    except NumericalError as error:
        if refusal:
            raise refusal from error
        raise


def require_sound(
    matrix: SubdomainMatrix, primal: PrimalSpace, engine: LinOp, precondition: Callable[[Array, Array], None]
) -> None:
    """`precondition` is BDDC's M^-1, from the local and coarse problems of the `engine`. Collective."""
    if not matrix.is_from_user:
        return
    x = matrix.executor.array(scramble(matrix.space.ids) / 2.0**63 - 1)
    load = matrix.space.zeros()
    matrix.apply(x, load)

    with np.errstate(all="ignore"):
        largest = _largest_eigenvalue(matrix, precondition, x)
        if not largest <= _SINGULAR or (largest > _SUSPECT and not _converges(matrix, engine, load)):
            raise _refusal(matrix, primal)


def _largest_eigenvalue(matrix: SubdomainMatrix, precondition: Callable[[Array, Array], None], x: Array) -> float:
    """Of M^-1 A, in magnitude. It overwrites x."""
    space = matrix.space
    image = space.zeros()
    quotients = [0.0]
    for _ in range(_POWER_STEPS):
        # lambda = (A x . M^-1 A x) / (A x . x)
        matrix.apply(x, image)
        energy = space.dot(image, x)
        if energy == 0:
            break
        precondition(image, x)
        quotients.append(abs(space.dot(image, x) / energy))
        x /= space.norm(x) or 1.0
    return float(np.max(quotients))


def _converges(matrix: SubdomainMatrix, engine: LinOp, load: Array) -> bool:
    krylov = Cg if matrix.symmetric else Gmres
    solver = krylov(matrix, Factory(lambda _: engine, matrix.executor), _TRIAL, guess="zero")
    solver.has_warned = True  # the refusal says more
    try:
        solver.apply(load, matrix.space.zeros())
    except NumericalError:
        return False
    return True


def remedies_for(matrix: SubdomainMatrix, primal: PrimalSpace, narrow: bool) -> list[str]:
    """For a preconditioner that turns out indefinite: what is not so already, as options or as a case's keys."""
    wide, adaptive, gmres = _OPTIONS if matrix.is_from_user else _KEYS_OF_A_CASE
    return [wide] * narrow + [adaptive] * (not isinstance(primal, Adaptive)) + [gmres]


def _refusal(matrix: SubdomainMatrix, primal: PrimalSpace) -> InputError:
    """With what is not so already. Collective."""
    labels = len(matrix.space.comm.union(matrix.labels))
    remedies = ["give each field of a system, such as each component of a displacement, its own `labels`"] * (
        labels < 2
    )
    if isinstance(primal, Averages) and primal.kinds != "vef":
        remedies.append(f"take Averages('vef') in place of {primal.kinds!r}")
    if not isinstance(primal, Adaptive):
        remedies.append("take Adaptive(), which a beam or a plate needs")
    remedies.append("see that `nullspace` has every null vector of the whole matrix, such as a free body's rigid modes")
    return InputError(
        "a subdomain's problem or the coarse one is singular: the primal constraints leave a null space, such as "
        f"rotations (labels: {labels}, null vectors: {len(matrix.nullspace)}). To remove it, {'; or '.join(remedies)}"
    )
