import numpy as np
import pytest
from scipy.spatial import ConvexHull

from gpu_bddc import InputError
from tests.helpers import case, on_file, orders, plane, tissue

LEFT = plane(0)


def shell(path, level):
    """Prisms between spheres of the radii 1 and 2, from an octahedron that is refined so often."""
    directions = np.vstack([np.eye(3), -np.eye(3)])
    for _ in range(level):
        corners = directions[ConvexHull(directions).simplices]
        middles = (corners + np.roll(corners, 1, axis=1)).reshape(-1, 3)
        middles /= np.linalg.norm(middles, axis=1, keepdims=True)
        directions = np.unique(np.vstack([directions, middles]).round(12) + 0.0, axis=0)
    triangles = ConvexHull(directions).simplices
    radii = np.linspace(1, 2, 2**level + 1)
    layers = [np.hstack([triangles, triangles + len(directions)]) + k * len(directions) for k in range(2**level)]
    points = np.concatenate([radius * directions for radius in radii])
    tables = on_file({"model": "laplace"}, path / f"shell{level}.vtu", points, {"wedge": np.vstack(layers)})
    outer = np.arange(len(points))[-len(directions) :]
    (path / "outer.vtx").write_text("\n".join(map(str, [len(outer), "extra", *outer])))
    inner = {"sphere": {"center": [0, 0, 0], "radius": 1}, "voltage": "1 V"}
    return tables | {"stimulus": inner, "ground": {"vertices": str(path / "outer.vtx")}}


def test_a_laplace_solve_between_two_spheres_converges_to_the_exact_solution(simulate, tmp_path):
    errors = []
    for level in (1, 2, 3):
        results = simulate(shell(tmp_path, level))
        exact = 1000 * (2 / np.linalg.norm(results.points("ue"), axis=1) - 1)
        errors.append(np.sqrt(np.mean((results.field("ue", 0) - exact) ** 2)))
    assert orders(errors).min() > 1.6 and errors[-1] < 2
    assert "bddc" in results.summary["solver"] and (results.folder / "potential.png").exists()


@pytest.mark.parametrize("source", ["profile", "vertex_values"])
def test_values_for_each_node_give_a_harmonic_function_back(simulate, tmp_path, source):
    x, y = (0.1 * each.ravel() for each in np.meshgrid(np.arange(21), np.arange(16)))
    harmonic = x * y - 2 * x
    border = np.flatnonzero((x % 2 == 0) | (y % 1.5 == 0))
    after = {node: f" {harmonic[node]}" if source == "vertex_values" else "" for node in border[::-1]}
    (tmp_path / "b.vtx").write_text(f"{len(border)}\n" + "".join(f"{node}{text}\n" for node, text in after.items()))
    held = {"vertices": str(tmp_path / "b.vtx"), "voltage": 3, source: harmonic if source == "profile" else True}
    tables = {"model": "laplace", "mesh": {"shape": "slab", "size": [2, 1.5], "elements": [20, 15]}, "stimulus": held}
    np.testing.assert_allclose(simulate(tables).field("ue", 0), 3 * harmonic, atol=1e-6)


def test_a_total_current_through_two_conductors_obeys_ohms_law(simulate):
    tables = {
        "model": "laplace",
        "mesh": {"shape": "slab", "size": [2, 0.5, 0.4], "elements": [8, 3, 2]},
        "region": {"box": {"min": [1, 0, 0], "max": [2, 1, 1]}, "bath": True, "sigma_bath": 4},
        "stimulus": plane(2) | {"total_current": "0.01 mA"},
        "ground": LEFT,
    }
    results = simulate(tables)
    x = results.points("ue")[:, 0]
    np.testing.assert_allclose(results.field("ue", 0), 10 / 0.2 * np.interp(x, [0, 1, 2], [0, 1, 1.25]), atol=1e-6)


@pytest.mark.parametrize("scheme", ["split", "imex", "multirate"])
def test_a_passive_fibre_between_held_voltages_polarises_as_the_cable_equation_says(simulate, scheme):
    tables = {
        "model": "bidomain",
        "mesh": {"shape": "slab", "size": [0.4], "elements": [160]},
        "tissue": {"ionic_model": "passive", "g": 1, "sigma_i": 2, "sigma_e": 6, "surface_to_volume": 1000},
        "stimulus": plane(0.4) | {"voltage": 100, "duration": 10},
        "ground": LEFT,
        "time": {"step": 0.02, "end": 11, "scheme": scheme},
        "output": {"every": 1},
    }
    results = simulate(tables)

    # With the total current J: v + 80 = -J space / sigma_e sinh(s) / cosh(half), where s counts from the middle.
    space = np.sqrt(2 * 6 / (2 + 6) / 1000)
    half = 0.2 / space
    current = 100 * (2 + 6) / (0.4 + 2 * space * np.tanh(half) * 2 / 6)
    exact = -80 - current * space / 6 * np.sinh((results.points()[:, 0] - 0.2) / space) / np.cosh(half)
    np.testing.assert_allclose(results.field("v", 10), exact, atol=0.05)
    assert results.field("ue")[[0, 1, 10, 11]][:, [0, -1]].tolist() == [[0, 0], [0, 100], [0, 100], [0, 0]]


def test_a_membrane_current_does_not_depend_on_the_surface_to_volume_ratio(simulate):
    tables = tissue(model="monodomain", end=1) | {"stimulus": {"membrane_current": "0.004 mA/cm^2", "duration": 1}}
    tables["tissue"] |= {"ionic_model": "passive", "g": 0, "capacitance": 2}
    region = {"box": {"min": [0, 0], "max": [0.05, 1]}, "surface_to_volume": 3000}
    np.testing.assert_allclose(simulate(tables, region=region, solver_rtol=1e-10).field("v", -1), -78, atol=1e-6)


def in_bath(model):
    tables = tissue((16, 12), model=model, end=3) | {"fibres": {"angles": [30, 30]}}
    tables["region"] = {"box": {"min": [0, 0.06], "max": [1, 1]}, "bath": True}
    tables["output"] = {"every": 0.5, "electrodes": {"a": [0.02, 0.12], "b": [0.16, 0.1]}, "leads": {"I": ["a", "b"]}}
    return tables


@pytest.mark.parametrize("ground", [[], plane(0.1)])
@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_lead_fields_match_the_elliptic_solve(simulate, scheme, ground):
    tables = in_bath("monodomain") | {"ground": ground}
    by_leads = simulate(tables, time_scheme=scheme, output_ecg="lead-fields", output_ue=True)
    ue = by_leads.field("ue")
    at_frames = np.searchsorted(by_leads.ecg["time_ms"], by_leads.times - 1e-9)
    for name, node in (("a", 12 * 17 + 2), ("b", 10 * 17 + 16)):
        np.testing.assert_allclose(by_leads.ecg[f"{name}_mV"][at_frames], ue[:, node], atol=1e-4 * np.ptp(ue[:, node]))

    if scheme == "split":
        by_solves = simulate(tables, output_ecg="solve")
        assert np.array_equal(by_solves.ecg["time_ms"], by_solves.times)
        np.testing.assert_allclose(by_solves.ecg["I_mV"], by_leads.ecg["I_mV"][at_frames], atol=1e-3)


def test_a_monodomain_runs_ue_is_that_of_bidomain_for_the_same_v(simulate):
    v = 50 * np.sin(np.arange(17 * 13) / 30)
    keys = {"tissue_initial": {"v": v}, "time_step": 1e-7, "time_end": 1e-7, "output_every": 1e-7, "solver_rtol": 1e-10}
    expected = simulate(in_bath("bidomain"), **keys).field("ue", 1)
    found = simulate(in_bath("monodomain"), output_ue=True, **keys).field("ue", 1)
    assert np.ptp(expected) > 10
    np.testing.assert_allclose(found, expected, atol=1e-3)


LAPLACE = {"model": "laplace", "mesh": tissue()["mesh"], "stimulus": LEFT | {"voltage": 1}}


@pytest.mark.parametrize(
    ("tables", "keys", "message"),
    [
        (tissue(), {"stimulus_voltage": 1}, "exactly one"),
        (tissue(), {"stimulus": {"voltage": 1, "duration": 1, "kind": "transmembrane"}}, "extracellular"),
        (tissue(), {"stimulus": {"voltage": 1, "duration": 1}, "time_scheme": "newton"}, "newton"),
        (tissue(model="monodomain"), {"stimulus": {"voltage": 1, "duration": 1}}, "monodomain"),
        (tissue(model="monodomain"), {"ground": LEFT}, "output.ue"),
        (tissue(), {"output_ecg": "lead-fields"}, "bidomain"),
        (LAPLACE, {"time_end": 5}, "time.end"),
        (LAPLACE, {"stimulus_start": 5}, "stimulus.0.start"),
        (LAPLACE, {"stimulus": []}, "needs a"),
    ],
)
def test_electrodes_that_cannot_work_are_refused(tables, keys, message):
    with pytest.raises(InputError, match=message):
        case(tables, **keys)
