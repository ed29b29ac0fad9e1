"""Activation times against exact ones."""

import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_bddc import Mesh
from tests.fronts import LEFT_END, OBLIQUE, eikonal, from_a_point, irregular, rms, slab
from tests.hearts import run
from tests.helpers import case, launch, on_file, run_all

THREE_TO_ONE = {"model": "eikonal", "tissue": {"velocity": [0.6, 0.2]}}


def test_a_point_source_oblique_to_irregular_tetrahedra():
    """Beyond ten edges the plain scheme errs by some percent, and converges. The factored one is all but exact."""
    plain = []
    for count in (12, 24):
        points, tetrahedra = irregular(count)
        heart = eikonal(THREE_TO_ONE, Mesh(points, {"tetra": tetrahedra}, "cm", fibres=OBLIQUE))
        node = int(np.linalg.norm(points - 0.25, axis=1).argmin())
        for source in ({"nodes": node}, {"points": [0.21, 0.33, 0.27]}):
            rays = points - source.get("points", points[node])
            is_far = np.linalg.norm(rays, axis=1) > 10 / 12
            exact = from_a_point(rays, 0.6, 0.2)[is_far]
            assert rms(heart.solve(**source).activation[is_far] / exact - 1) < 0.002
        errors = heart.solve({"eikonal.factored": False}, **source).activation[is_far] / exact - 1
        assert errors.min() > -1e-6
        plain.append(rms(errors))
    assert 0.015 < plain[1] < 0.7 * plain[0]


def test_both_schemes_converge_where_the_speed_varies():
    """With v = v_0 + g y the rays are arcs, and t = acosh(1 + g^2 r^2 / (2 v_0 v)) / g."""
    errors = []
    for count in (16, 32, 64):
        points, triangles = irregular(count, 2)
        rows = (points[triangles, 1].mean(axis=1) * 4 * count).astype(int)
        regions = [{"tags": int(row), "velocity": 0.3 + 0.6 * (row + 0.5) / (4 * count)} for row in np.unique(rows)]
        heart = eikonal(
            THREE_TO_ONE | {"region": regions}, Mesh(points, {"triangle": triangles}, "cm", rows, [1, 0, 0])
        )
        squares = ((points - [0.3, 0.2]) ** 2).sum(axis=1)
        exact = 10 * np.arccosh(1 + 0.36 * squares / (2 * 0.42 * (0.3 + 0.6 * points[:, 1]))) / 0.6
        both = [heart.solve({"eikonal.factored": each}, points=[0.3, 0.2]).activation for each in (False, True)]
        errors.append([rms(times - exact) for times in both])
    errors = np.array(errors)
    assert (errors[2] < [0.5, 0.25] * errors[0]).all() and (errors[:, 1] < 0.4 * errors[:, 0]).all()


def cube_of(kind):
    tables = slab([1, 0.8, 0.6], [5, 4, 3], 1)
    surface = eikonal(tables).model.surface
    points, corners = surface.points, surface.blocks[0].nodes
    if kind == "wedge":
        return points, np.vstack([corners[:, [0, 1, 2, 4, 5, 6]], corners[:, [0, 2, 3, 4, 6, 7]]])
    if kind == "pyramid":
        return points, np.vstack([corners[:, each] for each in ([0, 1, 2, 3, 6], [0, 4, 5, 1, 6], [0, 3, 7, 4, 6])])
    return points, corners


@pytest.mark.parametrize("executor", ["reference", "cpu", pytest.param("cuda", marks=pytest.mark.cuda_host)])
@pytest.mark.parametrize("kind", ["hexahedron", "wedge", "pyramid"])
def test_solids_with_three_speeds(kind, executor):
    points, cells = cube_of(kind)
    sheet = np.array([2.0, -1.0, 0.0]) / np.sqrt(5)
    axes = np.array([OBLIQUE, sheet, np.cross(OBLIQUE, sheet)])
    mesh = Mesh(points, {kind: cells}, "cm", fibres=OBLIQUE, sheets=sheet)
    heart = eikonal({"model": "eikonal", "tissue": {"velocity": [0.6, 0.4, 0.3]}}, mesh, executor=executor)
    exact = 3 + 10 * np.linalg.norm((points - points[37]) @ axes.T / [0.6, 0.4, 0.3], axis=1)
    assert heart.solve(nodes=37, times=3).activation == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize("elements", [[9], [9, 3], [9, 3, 2]])
def test_a_plane_front_crosses_regions_and_stops_at_a_scar(elements, simplices):
    def beyond(x):
        return {"box": {"min": [x, 0, 0], "max": [9, 9, 9]}}

    regions = [beyond(0.3) | {"velocity": 0.1}, beyond(0.7) | {"velocity": 0}, beyond(0.8) | {"velocity": 1}]
    tables = slab(0.1 * np.array(elements), elements, [0.5, 0.2], region=regions, stimulus=LEFT_END | {"start": 2})
    heart = eikonal(case(tables, mesh_simplices=simplices, fibres_direction=[1, 0, 0]))
    x, maps = heart.points[:, 0], heart.solve().maps
    exact = np.where(x < 0.75, np.interp(x, [0, 0.3, 0.7], [2, 8, 48]), np.nan)
    assert maps["activation"] == pytest.approx(exact, abs=1e-4, nan_ok=True)
    assert maps["velocity"][np.isclose(x, 0.5)] == pytest.approx(0.1, rel=1e-4)


def test_a_line_has_the_speed_that_diffusion_would_give_it():
    """That of a plane front with its direction as the normal."""
    heart = eikonal(slab([1], [10], [0.6, 0.2], stimulus=LEFT_END, fibres={"direction": [1, 1, 0]}))
    assert heart.solve().activation[-1] == pytest.approx(10 / np.sqrt((0.36 + 0.04) / 2))


def test_a_front_goes_round_a_scar():
    wall = {"box": {"min": [0.99, 0, 0], "max": [1.03, 1.2, 0]}, "sigma_i": 0}
    heart = eikonal(slab([2, 2], [100, 100], 1, region=wall))
    behind = np.linalg.norm(heart.points - [1.6, 0.4, 0], axis=1).argmin()
    exact = 10 * (np.hypot(0.5, 0.8) + 0.02 + np.hypot(0.58, 0.8))
    assert heart.solve(points=[0.5, 0.4]).activation[behind] == pytest.approx(exact, rel=0.015)


def test_a_front_goes_round_a_cylinder():
    errors = []
    for count in (30, 60):
        angle, z = np.indices((count, count + 1)).reshape(2, -1) * [[2 * np.pi / count], [4 / count]]
        here = np.arange(len(z)).reshape(count, -1)
        beside = np.roll(here, -1, axis=0)
        quads = np.stack([here[:, :-1], beside[:, :-1], beside[:, 1:], here[:, 1:]], axis=-1).reshape(-1, 4)
        mesh = Mesh(np.column_stack([np.cos(angle), np.sin(angle), z]), {"quad": quads}, "cm", fibres=[0, 0, 1])
        times = eikonal({"model": "eikonal", "tissue": {"velocity": 0.5}}, mesh).solve(nodes=0).activation
        errors.append(np.abs(times - 20 * np.hypot(np.minimum(angle, 2 * np.pi - angle), z)).max())
    assert errors[1] < min(1, 0.6 * errors[0])


@pytest.mark.parametrize("slow", [0.1, 0.01])
def test_a_source_in_a_slow_patch_does_not_leak_out(slow):
    patch = {"box": {"min": [1, 1, 0], "max": [3, 3, 1]}, "velocity": slow}
    heart = eikonal(case(slab([4, 4, 1], [20, 20, 5], 0.6, region=patch), mesh_simplices=True))
    outside = np.linalg.norm(heart.points - [0, 2, 0.4], axis=1).argmin()
    assert heart.solve(points=[2, 2, 0.4]).activation[outside] == pytest.approx(10 / slow + 10 / 0.6, rel=0.003)


@pytest.mark.parametrize("factored", [False, True])
def test_times_move_smoothly_with_a_point_where_the_fibres_turn(factored):
    """It crosses several faces. A step of 0.002 cm takes the slowest front 0.1 ms."""
    heart = eikonal(case(slab([2, 2, 1], [8, 8, 4], [0.6, 0.2], fibres={"angles": [60, -60]}), mesh_simplices=True))
    path = [0.7, 0.65, 0.4] + np.arange(0, 0.3, 0.002)[:, None] * [0.6, 0.64, 0.48]
    times = [heart.solve({"eikonal.factored": factored}, points=each).activation for each in path]
    assert np.abs(np.diff(times, axis=0)).max() < 0.5


def test_a_point_in_a_scar_stands_for_the_nearest_place_that_conducts(caplog):
    heart = eikonal(slab([4], [40], 1, region={"box": {"min": [0], "max": [2]}, "velocity": 0}))
    assert heart.solve(points=[0.3]).activation[[20, 40]] == pytest.approx([0, 20])
    assert np.isnan(heart.solve(nodes=3).activation).all() and "are in a scar" in caplog.text


def test_hexahedra_prefer_no_diagonal():
    times = eikonal(slab([1] * 3, [6] * 3, 1)).solve({"eikonal.factored": False}, nodes=171).activation
    times = times.reshape(7, 7, 7)
    assert all(times == pytest.approx(each, abs=1e-4) for each in (times[::-1], times[:, ::-1], times.T))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_no_front_is_faster_than_the_fastest_tissue_however_rough_that_is(seed, sources):
    random = np.random.default_rng(seed)
    points, tetrahedra = irregular(5, seed=seed)
    speeds = np.exp(random.normal(size=(4, 1))) * [1, 1 / 3]
    regions = [{"tags": tag, "velocity": each} for tag, each in enumerate(speeds)]
    tags, fibres = random.integers(4, size=len(tetrahedra)), random.normal(size=(len(tetrahedra), 3))
    heart = eikonal(THREE_TO_ONE | {"region": regions}, Mesh(points, {"tetra": tetrahedra}, "cm", tags, fibres))
    places, starts = random.random((sources, 3)), 5 * random.random(sources)
    factored, plain = (
        heart.solve({"eikonal.factored": each}, points=places, times=starts).activation for each in (True, False)
    )
    distances = np.linalg.norm(points[:, None] - places, axis=2)
    soonest = (starts + 10 * distances / speeds.max()).min(axis=1)
    assert (plain >= soonest - 1e-4).all() and (factored <= plain + 1e-4).all()
    assert (factored - starts.min() >= 0.7 * (soonest - starts.min())).all()


AT_POINTS = """
import sys, numpy as np, gpu_bddc
from gpu_bddc.linalg import world
tables = {"model": "eikonal", "tissue": {"velocity": [0.6, 0.2]}, "fibres": {"angles": [60, -60]}}
tables["mesh"] = {"shape": "slab", "size": [1, 1, 1], "elements": [6, 6, 6], "simplices": True}
tables["region"] = {"sphere": {"center": [0.5, 0.5, 0.5], "radius": 0.2}, "velocity": 0}
heart = gpu_bddc.Eikonal(tables, executor="cpu", threads=1)
times = [heart.solve(points=each).activation for each in np.random.default_rng(0).uniform(0.3, 0.7, (20, 3))]
if world().is_root:
    np.save(sys.argv[1], times)
"""


@pytest.mark.mpi
def test_ranks_agree_on_points_near_their_borders(tmp_path):
    for ranks in (1, 3):
        done = launch(sys.executable, "-m", "mpi4py", "-c", AT_POINTS, tmp_path / f"{ranks}.npy", ranks=ranks)
        assert done.returncode == 0, done.stderr
    assert np.load(tmp_path / "3.npy") == pytest.approx(np.load(tmp_path / "1.npy"), abs=1e-3, nan_ok=True)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(tmp_path, ranks):
    points, tetrahedra = irregular(22)
    scar = {"sphere": {"center": [0.5, 0.5, 0.5], "radius": 0.25}, "velocity": 0}
    stimuli = [{"nodes": [700]}, {"sphere": {"center": [0.9, 0.9, 0.1], "radius": 0.1}, "start": [8, 400]}]
    tables = on_file(THREE_TO_ONE, tmp_path / "cube.vtu", points, {"tetra": tetrahedra})
    output = {"electrodes": {"a": [2, 0, 0]}, "probes": {"p": [0.1, 0.9, 0.9]}, "beats": True}
    cases = {
        "cube": case(tables, fibres_direction=OBLIQUE.tolist(), region=scar, stimulus=stimuli, output=output),
        "heart": case(
            THREE_TO_ONE,
            mesh={"shape": "biventricle", "edge": 0.25},
            purkinje={"block": "left"},
            output_leads="standard-12",
            tissue_ap_duration={"along": "transmural", "values": [300, 260]},
        ),
        "tiny": case(slab([1], [2], 1, stimulus={"nodes": [1]}, output=output | {"probes": {}})),
    }
    for name, together in run_all(cases, ranks, tmp_path).items():
        alone = run(cases[name], tmp_path / f"{name} alone")
        assert np.isfinite(alone.maps["activation"]).mean() > 0.9 and len(alone.beats) == len(together.beats)
        for key in ("activation", "repolarisation"):
            assert together.maps[key] == pytest.approx(alone.maps[key], abs=1e-3, nan_ok=True)
        for table in ("ecg", "probes", "purkinje"):
            for key, values in getattr(alone, table).items():
                assert getattr(together, table)[key] == pytest.approx(values, abs=0.01, nan_ok=True)
