"""A few of the random cases of bench/soak.py."""

import pytest

from bench.random_cases import draw
from bench.soak import examine, in_child


@pytest.mark.parametrize("seed", [6, 14, 27, 40, 45, 60, 64, 67, 143])
def test_a_random_case_goes_through_a_beat_and_meets_its_tolerance(seed, tmp_path):
    tables, _ = draw(seed, tmp_path)
    figures, faults = examine(tables, tmp_path / "out")
    assert not faults, figures


@pytest.mark.mpi
@pytest.mark.parametrize(("seed", "ranks"), [(39, 2), (24, 3)])
def test_a_random_case_does_so_on_several_ranks(seed, ranks):
    passed, line = in_child(seed)
    assert passed and f"{ranks} ranks" in line, line
