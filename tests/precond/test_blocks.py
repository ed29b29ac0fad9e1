import pytest

from gpu_bddc import InputError, solve
from tests.helpers import case, tissue


@pytest.mark.parametrize(("blocks", "most"), [("bddc", 30), ("amg", 30), ("schwarz", 30), ("jacobi", 200)])
def test_the_factorized_form_beats_the_diagonal_one(blocks, most):
    diagonal, factorized = (
        solve(
            case(tissue((16, 16, 8)), time_scheme="imex", solver_method=f"block-{form}", solver_blocks=blocks),
            executor="cpu",
        )
        for form in ("diagonal", "factorized")
    )
    assert factorized["iterations"] < diagonal["iterations"] <= most
    assert max(factorized["residual"], diagonal["residual"]) < 1e-6


def test_schwarz_without_nested_grids_is_refused():
    with pytest.raises(InputError, match="nested grids"):
        solve(case(tissue((15, 15)), solver_method="block-diagonal", solver_blocks="schwarz"), executor="cpu")


@pytest.mark.parametrize(("elements", "refine"), [((12, 8), 0), ((5, 3), 1), ((1, 1), 1)])
def test_schwarz_takes_a_small_grid_that_can_be_halved(elements, refine):
    tables = case(tissue(elements), mesh_refine=refine, solver_method="block-diagonal", solver_blocks="schwarz")
    assert solve(tables, executor="cpu")["residual"] < 1e-6
