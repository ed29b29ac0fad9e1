"""What to tell of a step that has failed, with only those remedies that bear on its cause."""

from ..errors import NumericalError
from ..physics.model import Model

_ELLIPTIC = ("split", "multirate")  # the schemes whose main system is that of u_e


def explained(error: NumericalError, model: Model, fault: str | None, time: float, stimulated: bool) -> NumericalError:
    """A cell that has blown up, which is the `fault`, shows first as a failed solve."""
    remedies = _for_a_cell(model, stimulated) if fault else _for_a_solve(model)
    return NumericalError(f"in the step from {time:g} ms, {fault or error}; try {' or '.join(remedies)}")


def _for_a_cell(model: Model, stimulated: bool) -> list[str]:
    """Under multirate a shorter step alone would leave the long steps as they are."""
    step = "a shorter time.step" + " with a smaller time.accuracy" * model.case.time.is_multirate
    return ["a weaker stimulus", step] if stimulated else [step]


def _for_a_solve(model: Model) -> list[str]:
    case = model.case
    table = case.solver
    log = model.solvers.log
    shorter_step = "a shorter time.step"
    if not log.solves or log.last.converged:  # then it was Newton's iteration, or the parabolic solve of `split`
        return [shorter_step, f"a higher solver.max_{'newton_' * case.time.is_nonlinear}iterations"]

    # The step is no part of an elliptic system, and EMI's gets no easier with a shorter one.
    gains_by_step = case.model == "monodomain" or (case.model == "bidomain" and case.time.scheme not in _ELLIPTIC)
    has_engine = not model.solvers.diagonal_only and (table.blocks == "bddc" or "block" not in table.method)
    lacks_deluxe = has_engine and table.scaling != "deluxe" and table.primal != "adaptive"
    lacks_gmres = table.krylov != "gmres" and case.time.is_symmetric and not model.solvers.diagonal_only
    own = "solver.krylov = 'gmres'" if log.last.broke_down and lacks_gmres else "a higher solver.max_iterations"
    bears_on_it = {own: True, shorter_step: gains_by_step, "solver.scaling = 'deluxe'": lacks_deluxe}
    return [remedy for remedy, bears in bears_on_it.items() if bears]
