"""Which coarse space the solver gets. A generated mesh is cut to suit it."""

from gpu_bddc.case.schema import Case

# As fractions of an element's conductance. About here the two spaces solve equally fast, on generated and real cells.
_STRONGEST_MEMBRANE = 0.15
_STRONGEST_GAP = 0.25

_LEAST_DOUBLED_FRACTION = 0.1  # likewise


def takes_small_space(case: Case, spacing: float, doubled_fraction: float = 1.0) -> bool:
    """The small one needs faces that conduct far less than an element of this size (cm) does.

    It gains only if a good fraction of the nodes lie on faces, and so have two unknowns.
    """
    if case.solver.coarse_space != "auto":
        return case.solver.coarse_space == "small"

    def given(key: str) -> list:
        return [value for kind in (case.tissue, *case.region) if (value := getattr(kind, key)) is not None]

    # In mS/cm^2
    element = min(min(sigma) for sigma in given("sigma_i") + given("sigma_e")) / spacing
    membrane = max(given("capacitance")) / case.time.step
    resistances = [each.resistance for each in (*case.junction, case.discs) if each and each.resistance]
    gap = 1 / min(given("gap_resistance") + resistances)
    is_weak = membrane <= _STRONGEST_MEMBRANE * element and gap <= _STRONGEST_GAP * element
    return is_weak and doubled_fraction >= _LEAST_DOUBLED_FRACTION and case.solver.suits_small_space
