import numpy as np
import pytest

from gpu_bddc.fem.assembly import Assembler
from gpu_bddc.fem.discretisation import DISCRETISATIONS
from gpu_bddc.fem.rule_based_fibres import add_ventricular_fibres
from gpu_bddc.mesh.grids import ellipsoid, slab
from gpu_bddc.mesh.mesh import Block

CUBE = slab([1, 1, 1], [1, 1, 1], (0, 0)).whole()
ELEMENTS = {
    "line": ([0, 1], 1, 1),
    "triangle": ([0, 1, 3], 2, 1 / 2),
    "quad": ([0, 1, 3, 2], 2, 1),
    "tetra": ([0, 1, 2, 4], 3, 1 / 6),
    "pyramid": ([0, 1, 3, 2, 4], 3, 1 / 3),
    "wedge": ([0, 1, 2, 4, 5, 6], 3, 1 / 2),
    "hexahedron": ([0, 1, 3, 2, 4, 5, 7, 6], 3, 1),
}


@pytest.mark.parametrize("kind", ELEMENTS)
def test_elements_integrate_linear_fields_exactly_in_any_orientation(executor, kind):
    (nodes, dimension, measure), random = ELEMENTS[kind], np.random.default_rng(1)
    turn, tensor = np.linalg.qr(random.normal(size=(3, 3)))[0], np.diag([1.0, 2.0, 3.0])
    assembler = Assembler(executor, CUBE.points @ turn.T, [Block(kind, np.array([nodes]))])
    slope = np.array([1.0, -2.0, 0.5]) * (np.arange(3) < dimension)
    u = CUBE.points @ slope
    assert u @ assembler.matrix(lambda _: (turn @ tensor @ turn.T, 0.0)) @ u == pytest.approx(
        measure * slope @ tensor @ slope
    )
    for mass in ("consistent", "lumped", "blended"):
        assert DISCRETISATIONS[mass].mass(assembler, lambda _: 2.0).sum() == pytest.approx(2 * measure)


def test_the_mass_matrices_of_a_line(cpu):
    assembler = Assembler(cpu, 12 * CUBE.points[:2], [Block("line", np.array([[0, 1]]))])
    rows = [
        DISCRETISATIONS[kind].mass(assembler, lambda _: 1.0).toarray()[0]
        for kind in ("consistent", "blended", "lumped")
    ]
    np.testing.assert_allclose(rows, [[4, 2], [5, 1], [6, 0]])


def test_rule_based_fibres_on_an_ellipsoid_follow_its_own_formula(cpu):
    mesh = ellipsoid([24, 16, 6], (0, 360), (-85, 0), (2, 2, 4), (2.4, 2.4, 4.4), (60, -60)).whole()
    (block,), (r, theta) = mesh.blocks, np.divmod(mesh.ids // 24, 17)
    fibre, depth = block.data.pop("fibre"), block.data.pop("depth")
    add_ventricular_fibres(cpu, mesh, r == 0, r == 6, theta == 16, (60, -60))
    away_from_apex = mesh.centres()[:, 2] > -3.5
    assert np.abs(block.data["depth"] - depth).max() < 0.1
    assert np.abs((block.data["fibre"] * fibre).sum(axis=1))[away_from_apex].min() > 0.98
