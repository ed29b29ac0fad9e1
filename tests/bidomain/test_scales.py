"""u_e at any scale of the conductivities and of the load."""

import numpy as np
import pytest

from gpu_bddc import Simulation, solve
from tests.helpers import case, plane, tissue


def layers(sigma, **tables):
    """Equal layers along x, in a sheet of 1 by 0.5 cm."""
    edges = np.linspace(0, 1, len(sigma) + 1)
    boxes = [{"min": [low, 0], "max": [high, 1]} for low, high in zip(edges, edges[1:])]
    return {
        "model": "laplace",
        "mesh": {"shape": "slab", "size": [1, 0.5], "elements": [40, 10]},
        "region": [{"box": box, "sigma_e": each} for box, each in zip(boxes, sigma)],
        **tables,
    }


def resistance_to_the_end(sigma, x):
    of_layers = 1 / (0.5 * len(sigma) * np.array(sigma))
    return np.interp(x, np.linspace(0, 1, len(sigma) + 1), np.append(of_layers[::-1].cumsum()[::-1], 0))


@pytest.mark.parametrize(
    ("sigma", "voltage"),
    [
        ([1, 1e-9, 1e-9, 1], 1),
        ([1, 1e-20, 1e-20, 1], 1),
        ([1, 1e-11, 1, 2e-11, 1], 1),
        ([1e-25, 2e-25], 1e-200),
        ([1e25, 2e25], 1e6),
    ],
)
def test_layers_divide_a_voltage_as_resistors_do(sigma, voltage):
    tables = layers(sigma, stimulus=plane(0) | {"voltage": voltage}, ground=plane(1))
    simulation = Simulation(tables, executor="cpu")
    resistance = resistance_to_the_end(sigma, simulation.points[:, 0])
    np.testing.assert_allclose(simulation.get("ue") / voltage, resistance / resistance.max(), atol=1e-6)


@pytest.mark.parametrize("sigma", [[1, 2], [1, 1e-9, 1e-9, 1]])
def test_a_tiny_current_without_a_ground_obeys_ohms_law(executor, sigma):
    stimuli = [plane(0) | {"total_current": 1e-20}, plane(1) | {"total_current": -1e-20}]
    simulation = Simulation(layers(sigma, stimulus=stimuli), executor=executor)
    ue = simulation.get("ue")
    expected = 1e-20 * resistance_to_the_end(sigma, simulation.points[:, 0])
    np.testing.assert_allclose(ue - ue[-1], expected, atol=1e-6 * expected.max())


def test_a_contrast_beyond_double_precision_is_warned_of(caplog):
    Simulation(layers([1, 1e-20, 1e-20, 1], stimulus=plane(0) | {"voltage": 1}, ground=plane(1)), executor="cpu")
    assert "at a contrast of 2e+20" in caplog.text


def test_a_single_solve_takes_the_same_iterations_at_any_scale():
    small, usual = (solve(layers([s, s], stimulus=plane(0) | {"voltage": 1}), executor="cpu") for s in (1e-25, 1))
    assert small["iterations"] == usual["iterations"] and small["residual"] < 1e-8


@pytest.mark.parametrize("keys", [{}, {"time_scheme": "multirate"}, {"model": "monodomain", "output_ue": True}])
def test_ue_falls_in_proportion_as_sigma_e_rises(keys):
    """Far above sigma_i, it no longer bears on v."""
    found = []
    for sigma_e in (1e5, 1e14):
        simulation = Simulation(case(tissue(), tissue_sigma_e=sigma_e, **keys), executor="cpu")
        simulation.advance()
        found.append(sigma_e * simulation.get("ue"))
    np.testing.assert_allclose(*found, atol=0.02 * np.ptp(found[0]))


def test_a_passive_bidomain_is_linear_in_a_tiny_shock():
    found = []
    for voltage in (1, 1e-12):
        tables = tissue(end=0.2) | {"stimulus": plane(0) | {"voltage": voltage, "duration": 1}, "ground": plane(0.12)}
        simulation = Simulation(
            case(tables, tissue_ionic_model="passive", tissue_g=0, tissue_initial={"v": 0}), executor="cpu"
        )
        simulation.advance()
        found.append(simulation.get("ue") / voltage)
    np.testing.assert_allclose(*found, atol=1e-4)
