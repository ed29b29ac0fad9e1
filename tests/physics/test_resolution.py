import numpy as np
import pytest

from gpu_bddc import InputError
from gpu_bddc.mesh.grids import slab
from gpu_bddc.physics.resolution import cable_spacings
from tests.helpers import case, on_file, tissue

SIGMA = np.array([9.0, 4.0, 1.0])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def on_slab(size, elements, **keys):
    return tissue() | {"mesh": {"shape": "slab", "size": size, "elements": elements, **keys}, "fibres": {}}


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize(
    ("edges", "expected"), [([3], [3, 3, 3]), ([3, 2], [3, 2, 2]), ([3, 2, 5], [3, 5, 2])], ids=["1", "2", "3"]
)
def test_a_grid_has_its_own_spacings(edges, expected, simplices):
    tables = on_slab([0.08 * edge for edge in edges], [4] * len(edges), simplices=simplices, refine=1)
    assert cable_spacings(case(tables), None, SIGMA) == (pytest.approx(0.01 * np.array(expected)), True)


def test_fibres_along_the_diagonals_of_squares_have_the_spacings_of_the_stencil_and_are_no_grid():
    """With one conductivity, the nine points weigh alike: four lie at h / sqrt(2) along d, and two at sqrt(2) h."""
    tables = on_slab([0.4, 0.4], [4, 4]) | {"fibres": {"angles": [45, 45]}}
    square = (4 * 0.5**2 + 2 * 2**2) / (4 * 0.5 + 2 * 2)
    assert cable_spacings(case(tables), None, np.ones(3)) == (
        pytest.approx([0.1 * np.sqrt(square)] * 3, rel=1e-4),
        False,
    )


def test_so_has_a_grid_of_tetrahedra_that_is_turned_and_read_from_a_file(tmp_path):
    mesh = slab([0.12, 0.08, 0.2], [4, 4, 4], (0, 0), True).whole()
    nodes = mesh.blocks[0].nodes
    directions = {name: [np.tile(TURN[axis], (len(nodes), 1))] for axis, name in enumerate(("fibre", "sheet"))}
    tables = on_file(tissue(), tmp_path / "m.vtu", mesh.points @ TURN, {"tetra": nodes}, **directions)
    assert cable_spacings(case(tables), None, SIGMA)[0] == pytest.approx([0.03, 0.02, 0.05])


def test_a_bath_does_not_count_and_a_region_has_its_own(tmp_path):
    points = np.outer(np.cumsum([0, 1, 1, 1, 1, 2, 2, 50]), [0, 0.01, 0])
    lines = np.column_stack([np.arange(7), np.arange(1, 8)])
    tables = on_file(tissue(), tmp_path / "m.vtu", points, {"line": lines}, [np.array([1, 1, 1, 1, 2, 2, 3])])
    study = case(tables, region=[{"tags": [2], "sigma_i": 1}, {"tags": [3], "bath": True}])
    assert cable_spacings(study, None, SIGMA)[0] == pytest.approx([0.01 * np.sqrt((4 * 1 + 4 * 4) / 8)] * 3, rel=1e-4)
    assert cable_spacings(study, 0, SIGMA)[0] == pytest.approx([0.02] * 3)
    with pytest.raises(InputError, match="--spacing"):
        cable_spacings(study, 1, SIGMA)
