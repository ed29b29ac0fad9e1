"""Meshes from arrays, and selections by lists, against the same mesh in a file and the same selections by boxes."""

import sys

import numpy as np
import pytest

from gpu_bddc import InputError, Mesh, Simulation, check, load_case, load_results, run
from tests.helpers import ROOT, SHEET, TRIANGLES, case, cells, launch, on_file, tissue

CENTRES = SHEET.points[TRIANGLES].mean(axis=1)
TAGS = np.where(CENTRES[:, 1] > 0.04, 7, 1)
FIBRES = np.column_stack([np.cos(9 * CENTRES[:, 0]), np.sin(9 * CENTRES[:, 0]), 0 * TAGS])


def without_mesh(**tables):
    return {key: value for key, value in tissue().items() if key not in ("mesh", "fibres")} | tables


@pytest.mark.parametrize("refine", [0, 1])
def test_arrays_give_what_their_file_gives_and_stay_as_they_are(refine, simulate, tmp_path):
    tables = without_mesh(region=[{"tags": [7], "sigma_i": 1}], mesh={"refine": refine})
    in_file = on_file(tables, tmp_path / "m.vtu", SHEET.points, {"triangle": TRIANGLES}, [TAGS], fibre=[FIBRES])
    expected = simulate(in_file, mesh_refine=refine)

    points = 10 * SHEET.points[:, :2]
    mesh = Mesh(points, {"triangle": TRIANGLES}, unit="mm", tags=TAGS, fibres=FIBRES)
    for name, study in {"dict": tables, "over a slab": case(tables, mesh=tissue()["mesh"] | tables["mesh"])}.items():
        found = run(study, tmp_path / name, executor="cpu", threads=1, mesh=mesh)
        np.testing.assert_allclose(found.points(), expected.points(), atol=1e-15)
        np.testing.assert_allclose(found.field("v"), expected.field("v"), atol=1e-3)
    assert np.array_equal(points, 10 * SHEET.points[:, :2])


def test_emi_takes_its_cells_from_the_tags(tmp_path):
    inside = (np.abs(CENTRES[:, :2] - [0.06, 0.04]) < 0.02).all(axis=1)
    mesh = Mesh(SHEET.points, {"triangle": TRIANGLES}, unit="0.5 mm", tags=inside)
    with Simulation(cells() | {"output": {}}, mesh, executor="cpu") as simulation:
        simulation.advance()
        assert len(simulation.points) == 16 and np.isfinite(simulation.maps["activation"]).all()


def test_unused_and_merged_nodes_keep_their_places():
    points = [0, 1, 9, 1, 2.0]
    mesh = Mesh(points, {"line": [[0, 1], [3, 4]]}, unit="0.1 mm")
    with Simulation(without_mesh(mesh={"merge_nodes": True}, output={}), mesh, executor="reference") as simulation:
        simulation.set("v", [1, 2, np.nan, 2, 3])
        np.testing.assert_array_equal(simulation.get("v"), [1, 2, np.nan, 2, 3])
        np.testing.assert_allclose(simulation.points[:, 0], [0, 0.01, 0.09, 0.01, 0.02])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"points": SHEET.points.T}, "shape"),
        ({"points": SHEET.points * np.nan}, "node 0"),
        ({"cells": TRIANGLES}, "a dict"),
        ({"cells": {"tri": TRIANGLES}}, "unknown kind"),
        ({"cells": {"quad": TRIANGLES}}, r"\(elements, 4\)"),
        ({"cells": {"triangle": TRIANGLES + 1}}, "names node 117"),
        ({"cells": {"triangle": TRIANGLES / 2}}, "whole numbers"),
        ({"cells": {}}, "holds no"),
        ({"unit": "ms"}, "a length"),
        ({"unit": None}, "a length"),
        ({"tags": TAGS[1:]}, "192 elements"),
        ({"tags": TAGS / 2}, "whole numbers"),
        ({"tags": {"quad": TAGS}}, "each kind"),
        ({"fibres": FIBRES[1:]}, "192 elements or 117 nodes"),
        ({"sheets": FIBRES}, "no fibres"),
    ],
)
def test_bad_arrays_are_refused_at_once(changes, words):
    with pytest.raises(InputError, match=words):
        Mesh(**{"points": SHEET.points, "cells": {"triangle": TRIANGLES}, "unit": "cm"} | changes)


def test_a_second_unit_is_refused():
    with pytest.raises(InputError, match="mesh.unit is 0.0001 cm"):
        check(without_mesh(mesh={"unit": "um"}), mesh=Mesh(SHEET.points, {"triangle": TRIANGLES}, "cm"))


def test_a_run_without_a_checkpoint_starts_again_only_on_the_same_arrays(tmp_path):
    def resumed(points):
        return Simulation(without_mesh(), Mesh(points, {"triangle": TRIANGLES}, "cm"), tmp_path, resume=True)

    with pytest.raises(KeyboardInterrupt), resumed(SHEET.points) as simulation:
        simulation.advance(1)
        raise KeyboardInterrupt
    with pytest.raises(InputError, match="a run of another case"):
        resumed(2 * SHEET.points)
    assert resumed(SHEET.points).time == 0


def test_a_case_needs_a_mesh_from_somewhere():
    with pytest.raises(InputError, match="has no mesh"):
        check(without_mesh())


@pytest.mark.parametrize("source", ["arrays", "generated"])
@pytest.mark.parametrize("kind", ["nodes", "elements"])
def test_lists_select_what_boxes_select(source, kind, tmp_path):
    mesh = Mesh(SHEET.points, {"triangle": TRIANGLES}, "cm", fibres=[1, 1, 0]) if source == "arrays" else None
    centres = CENTRES[:, 0] if mesh else np.tile(0.005 + 0.01 * np.arange(12), 8)
    x = SHEET.points[:, 0] if kind == "nodes" else centres

    def simulated(name, selection):
        stimulus = selection(0, 0.04) | {"current": 1e5, "duration": 1}
        tables = tissue() | {"stimulus": [stimulus], "region": [selection(0.06, 0.09) | {"sigma_i": 0.1}]}
        return run(case(tables, mesh_refine=int(bool(mesh))), tmp_path / name, executor="cpu", mesh=mesh).field("v")

    by_box = simulated("box", lambda low, high: {"box": {"min": [low, 0], "max": [high, 1]}})
    by_list = simulated("list", lambda low, high: {kind: np.flatnonzero((x > low - 1e-9) & (x < high + 1e-9))})
    assert np.array_equal(by_list, by_box)


@pytest.mark.parametrize(
    ("selection", "words"),
    [
        ({"nodes": [117]}, "node 117, but there are 117"),
        ({"elements": range(97)}, "element 96, but there are 96"),
        ({"nodes": [-1]}, "greater than or equal to 0"),
        ({"nodes": np.arange(117) < 5}, "not a mask"),
        ({"nodes": []}, "touches no node"),
        ({"elements": []}, "touches no node"),
    ],
)
def test_a_bad_list_is_refused(selection, words):
    with pytest.raises(InputError, match=words):
        check(load_case(tissue() | {"stimulus": [selection | {"current": 1, "duration": 1}]}), executor="reference")


ON_RANKS = """
from gpu_bddc.linalg import world
from tests.domain.test_arrays import *
mesh = Mesh(SHEET.points, {"triangle": TRIANGLES}, "cm", tags={"triangle": TAGS}, fibres=SHEET.points + 1)
stimulus = {"nodes": range(40), "current": 1e5, "duration": 1}
tables = without_mesh(stimulus=[stimulus], region=[{"elements": range(90, 120), "sigma_i": 0.1}], solver={"rtol": 1e-9})
run(tables, sys.argv[1], executor="cpu", threads=1, mesh=mesh if world().rank != 1 else None)
"""


@pytest.mark.mpi
def test_arrays_and_lists_on_several_ranks(tmp_path):
    for ranks in (1, 2, 3):
        done = launch(sys.executable, "-m", "mpi4py", "-c", ON_RANKS, tmp_path / str(ranks), ranks=ranks, cwd=ROOT)
        assert done.returncode == 0, done.stderr
        found, expected = (load_results(tmp_path / str(each)).field("v") for each in (ranks, 1))
        np.testing.assert_allclose(found, expected, atol=1e-5)
