import numpy as np
import pytest
from scipy.optimize import brentq

from gpu_bddc.mesh.grids import slab
from tests.helpers import orders, tissue

PATHMANATHAN_GRAY = """[[model]]
c.V = 0
c.u1 = 1
c.u2 = 1
[c]
t = 0 bind time
w = u1 - V
dot(V) = w * u2^2 * V / 2 - beta * V / 6
dot(u1) = w^2 * u2^2 + w * u2^2 * V / 2
dot(u2) = -w * u2^3
beta = -8.6
"""


@pytest.mark.parametrize(("model", "scheme"), [("monodomain", "split"), ("bidomain", "imex")])
def test_second_order_to_the_solutions_of_pathmanathan_and_gray(simulate, tmp_path, model, scheme):
    (tmp_path / "pg.mmt").write_text(PATHMANATHAN_GRAY)
    k, sigma, errors = 0.5**0.5, np.array([1.1, 0.3, 1.2]) / np.pi**2, []  # along x, z and y
    inner, outer, beta = (
        (2 * sigma, 2 * sigma, -8.6) if model == "monodomain" else (sigma, sigma * (1 - k) / k, -8.6 * (1 - k))
    )
    for n in (10, 20):
        x, y, z = slab([1] * 3, [n] * 3, (0, 0)).whole().points.T
        f, g = np.cos(np.pi * x) * np.cos(2 * np.pi * y) * np.cos(3 * np.pi * z), 1 + x * y**2 * z**3
        material = {
            "ionic_model": str(tmp_path / "pg.mmt"),
            "beta": beta,
            "initial": {"v": f, "u1": g + f, "u2": g**-0.5},
        }
        material |= {"sigma_i": inner, "sigma_e": outer, "surface_to_volume": 3, "capacitance": 2}
        time = {"step": 10 / n**2, "end": 1, "scheme": scheme}
        results = simulate(
            tissue([n] * 3, 1 / n, model, 1) | {"tissue": material, "time": time, "stimulus": [], "fibres": {}}
        )
        exact = {"v": 2**0.5 * f} | ({"ue": -k * 2**0.5 * f} if model == "bidomain" else {})
        errors.append([np.sqrt(np.mean((results.field(name, -1) - values) ** 2)) for name, values in exact.items()])
    assert orders(errors).min() > 1.85 and errors[-1][0] < 0.05


@pytest.mark.parametrize("scheme", ["split", "imex", "newton"])
def test_second_order_with_a_bath(simulate, scheme):
    """Passive tissue on y < 1 under a bath up to y = 2: v = cos(kx) cos(my) decays, and u_e gains a harmonic part."""
    k, inner, outer, bath, share = np.pi, 1.0, 2.0, 5.0, 1 / 3

    def harmonic(m):  # no intracellular current leaves the tissue
        return (1 - share) * m * np.sin(m) / (k * np.sinh(k))

    def at_surface(m):
        return harmonic(m) * np.cosh(k) - share * np.cos(m)

    m = brentq(lambda m: outer * m * np.sin(m) + bath * k * np.tanh(k) * at_surface(m), 0.1, 1.5)
    decay, errors = np.exp(-0.25 * (0.5 + (1 - share) * inner * (k**2 + m**2) / 4)), []
    for n in (8, 16, 32):
        x, y, _ = slab([1, 2], [n, 2 * n], (0, 0)).whole().points.T
        v = np.cos(k * x) * np.cos(m * y)
        ue = np.where(
            y <= 1,
            harmonic(m) * np.cosh(k * y) - share * np.cos(m * y),
            at_surface(m) * np.cosh(k * (2 - y)) / np.cosh(k),
        )
        material = {"ionic_model": "passive", "g": 0.5, "v_rest": 0, "initial": {"v": v}, "surface_to_volume": 4}
        tables = tissue([n, 2 * n], 1 / n, end=0.25) | {
            "stimulus": [],
            "region": [{"box": {"min": [0, 1], "max": [1, 2]}, "bath": True}],
        }
        tables["tissue"] = material | {"sigma_i": inner, "sigma_e": outer, "sigma_bath": bath}
        results = simulate(tables, time_step=2 / n**2, time_scheme=scheme, solver_rtol=1e-9)
        assert np.array_equal(np.isnan(results.field("v", -1)), y > 1)
        errors.append(
            [
                np.nanmax(np.abs(results.field(f, -1) - decay * exact))
                for f, exact in (("v", v), ("ue", np.cos(k * x) * ue))
            ]
        )
    assert orders(errors)[-1].min() > 1.8


def test_the_lead_integral_gives_the_potential_of_a_dipole_layer(simulate):
    """sigma_i times the jump of v times the solid angle, over 4 pi sigma. An electrode on a node stays finite."""
    x = slab([0.2, 0.2, 0.2], [20, 10, 10], (0, 0)).whole().points[:, 0]
    material = {
        "ionic_model": "passive",
        "sigma_i": 2,
        "sigma_e": 2,
        "sigma_bath": 5,
        "initial": {"v": 100.0 * (x < 0.105)},
    }
    electrodes = {"ahead": [0.405, 0.1, 0.1], "behind": [-0.195, 0.1, 0.1], "node": [0.1, 0.1, 0.1]}
    tables = tissue([20, 10, 10], model="monodomain", end=0) | {"tissue": material}
    ecg = simulate(
        tables, mesh_size=[0.2] * 3, output_electrodes=electrodes, output_leads={"I": ["ahead", "behind"]}
    ).ecg
    exact = 2 * 100 * 4 * np.arcsin(0.1**2 / (0.1**2 + 0.3**2)) / (4 * np.pi * 5)
    assert [ecg[f"{name}_mV"][0] for name in ("ahead", "behind", "I")] == pytest.approx(
        [exact, -exact, 2 * exact], rel=0.005
    )
    assert np.isfinite(ecg["node_mV"]).all()


@pytest.mark.parametrize(("angle", "speed"), [(0, 0.607), (90, 0.222)])
@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_plane_fronts_in_niederers_tissue(simulate, angle, speed, scheme):
    material = {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": [1.7, 0.19, 0.19], "sigma_e": [6.2, 2.4, 2.4]}
    tables = tissue([1000], 0.001, "monodomain", 0.9 / speed * 10) | {
        "tissue": material,
        "fibres": {"angles": [angle, angle]},
    }
    tables["stimulus"] = [{"box": {"min": [0], "max": [0.1]}, "current": 5e4, "duration": 2}]
    maps = simulate(tables, time_step=0.01, time_scheme=scheme, output_activation_threshold=0).maps
    assert 10 * 0.4 / (maps["activation"][800] - maps["activation"][400]) == pytest.approx(speed, rel=0.02)
    assert maps["velocity"][400] == pytest.approx(speed, rel=0.03)
