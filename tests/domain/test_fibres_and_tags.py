"""Fibres from a rule or from a file of points, and tags that are not whole numbers."""

import meshio
import numpy as np
import pytest

from gpu_bddc import InputError
from gpu_bddc.domain import fibres_by_position
from gpu_bddc.mesh.grids import slab
from gpu_bddc.mesh.tags import tagged
from tests.helpers import case, isotropic, on_file, tissue
from tests.mesh import samples
from tests.mesh.samples import POINTS, TETRA, rows
from tests.mesh.test_formats import saved
from tests.mesh.test_parts import assert_same_mesh, domains, on_mesh, whole

WALL = slab([0.04, 0.06, 0.06], [2, 3, 3], (0, 0), simplices=True).whole()
WALL_TETRA = WALL.blocks[0].nodes
ALONG_Y = np.tile([0.0, 1, 0], (12, 1))


def wall_with(folder, **free):
    """A wall with its endocardium at x = 0, and 8 more points in two rows that lead away from its node 0."""
    faces = WALL_TETRA[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].reshape(-1, 3)
    planes = [(0, 0), (0, 0.04), (2, 0.06)]
    surfaces = [faces[np.isclose(WALL.points[faces, axis], at).all(axis=1)] for axis, at in planes]
    triangles = [*surfaces, free.get("triangle", np.zeros((0, 3), int))]
    blocks = {"tetra": WALL_TETRA, "triangle": np.vstack(triangles)}
    tags = [np.ones(len(WALL_TETRA), int), np.repeat([11, 12, 13, 2], list(map(len, triangles)))]
    if "line" in free:
        blocks["line"] = free["line"]
        tags.append(np.full(len(free["line"]), 2))

    points = np.vstack([WALL.points, [[-0.02 * k, y, 0] for y in (0, 0.02) for k in range(1, 5)]])
    tables = on_file(tissue(model="monodomain", end=6), folder / "m.vtu", points, blocks, tags)
    tables["mesh"] |= {"cross_section": 1e-4, "thickness": 0.01}
    stimulus = {"box": {"min": [-9, -9, -9], "max": [-0.05, 9, 9]}, "current": 1e5, "duration": 1}
    return tables | {"fibres": {"endo": 11, "epi": 12, "base": 13}, "stimulus": [stimulus], "output": {}}


NEAR_ROW, FAR_ROW = np.array([0, 48, 49, 50, 51]), np.array([3, 52, 53, 54, 55])
FREE = {
    "line": np.column_stack([NEAR_ROW[:-1], NEAR_ROW[1:]]),
    "triangle": np.vstack([np.column_stack([NEAR_ROW[:-1], FAR_ROW[1:], x]) for x in (NEAR_ROW[1:], FAR_ROW[:-1])]),
}


@pytest.mark.parametrize("kind", FREE)
def test_lines_and_sheets_beside_rule_based_fibres_conduct(kind, simulate, tmp_path):
    activation = simulate(wall_with(tmp_path, **{kind: FREE[kind]})).maps["activation"]
    assert activation[51] < activation[49] < activation[48]


@pytest.mark.parametrize("kind", FREE)
@pytest.mark.parametrize("ranks", [1, 3])
def test_lines_and_sheets_leave_the_walls_fibres_as_they_are(kind, ranks, tmp_path):
    alone = whole(domains(case(wall_with(tmp_path)), 1))
    found = whole(domains(case(wall_with(tmp_path, **{kind: FREE[kind]})), ranks))
    for key in ("fibre", "sheet", "depth"):
        np.testing.assert_allclose(found["tetra", key], alone["tetra", key], atol=1e-7)
    assert np.isnan(found[kind, "depth"]).all()


def with_fibre_file(folder, name, content=None, tags=None, **keys):
    """The box, in mm."""
    on_file(isotropic(), folder / "m.vtu", POINTS, {"tetra": TETRA}, tags)
    if content is not None:
        saved(folder, {name: content})
    return on_mesh(folder / "m.vtu", fibres_file=str(folder / name), **keys)


def field(points):
    return points + [5, 0, 0]


@pytest.mark.parametrize("at", ["nodes", "centres"])
@pytest.mark.parametrize("name", ["bare.vtk", "f.vtk", "f.vtu"])
def test_fibres_at_shuffled_points_are_matched_by_position(at, name, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(fibres_by_position, "_SENT_AT_ONCE", 5)
    points = np.random.default_rng(0).permutation(POINTS if at == "nodes" else POINTS[TETRA].mean(axis=1))
    arrays = {"sheet": ALONG_Y, "directions": field(points)}
    if name == "bare.vtk":
        saved(tmp_path, {name: samples.fibre_points(points + 1e-5, **arrays)})
    else:
        meshio.write(tmp_path / name, meshio.Mesh(points, [("vertex", np.arange(12)[:, None])], arrays))

    found = assert_same_mesh(with_fibre_file(tmp_path, name), 3)
    corners = 4 if at == "nodes" else 1
    np.testing.assert_allclose(found["tetra", "fibre"], corners * field(POINTS[found["tetra"]].mean(axis=1)))
    assert np.array_equal(found["tetra", "sheet"], corners * ALONG_Y) and not caplog.text


def test_fibres_on_the_cells_of_another_file_are_matched_by_their_centres(tmp_path):
    cell_data = {"a": [ALONG_Y], "b": [field(POINTS[TETRA[::-1]].mean(axis=1))]}
    meshio.write(tmp_path / "f.vtu", meshio.Mesh(POINTS, [("tetra", TETRA[::-1])], cell_data=cell_data))
    found = assert_same_mesh(with_fibre_file(tmp_path, "f.vtu", fibres_array="b"), 2)
    np.testing.assert_allclose(found["tetra", "fibre"], field(POINTS[found["tetra"]].mean(axis=1)))


def test_other_points_give_the_nearest_fibre_with_a_warning(tmp_path, caplog):
    content = samples.fibre_points([[0.5, 0.5, 0.5], [1.5, 0.5, 0.5]], fibres=np.eye(3)[:2])
    found = assert_same_mesh(with_fibre_file(tmp_path, "f.vtk", content), 3)
    assert np.array_equal(found["tetra", "fibre"][:, 1], POINTS[found["tetra"], 0].mean(axis=1) > 1)
    assert "each takes the nearest" in caplog.text


def test_a_bath_needs_no_points(tmp_path, caplog):
    content = samples.fibre_points(POINTS[POINTS[:, 0] <= 1], fibres=ALONG_Y[:8])
    found = assert_same_mesh(with_fibre_file(tmp_path, "f.vtk", content, [samples.TAGS], tissue_bath_tags=[200]), 3)
    assert np.array_equal(found["tetra", "fibre"].any(axis=1), found["tetra", "tag"] == 3) and not caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (samples.fibre_points(POINTS * 1000 + 500, fibres=ALONG_Y), "no point near 108 of the 108 tetra"),
        (samples.fibre_points(POINTS * 1000, fibres=ALONG_Y), "no point near"),
        (samples.fibre_points(POINTS / 1000, fibres=ALONG_Y), "no point near"),
        (samples.fibre_points(a=ALONG_Y, b=ALONG_Y), r"\['a', 'b'\]: name the fibres' as fibres.array"),
        (samples.fibre_points(), "fibres need one with 2 or 3 components"),
        (samples.fibre_points(fibres=ALONG_Y * np.nan), "not numbers"),
    ],
    ids=["elsewhere", "too large", "too small", "two arrays", "no array", "nan"],
)
def test_points_that_give_no_fibres_are_refused(content, message, tmp_path):
    on_file(isotropic(), tmp_path / "m.vtu", 50 * WALL.points, {"tetra": WALL_TETRA})
    study = on_mesh(tmp_path / "m.vtu", fibres_file=str(saved(tmp_path, {"f.vtk": content})))
    for ranks in (1, 3):
        with pytest.raises(InputError, match=message):
            domains(study, ranks)


@pytest.mark.parametrize("name", ["m.node", "m.vtu", "m.xdmf"])
def test_whole_tags_stay_beside_real_ones_which_become_names(name, tmp_path, caplog):
    values = np.repeat([1, 1.5, 7, -0.25], 3)
    if name == "m.node":
        elements = "12 4 1\n" + rows(np.column_stack([TETRA, values]), "{} ")
        saved(tmp_path, samples.tetgen() | {"m.ele": elements})
    else:
        on_file(isotropic(), tmp_path / name, POINTS, {"tetra": TETRA}, region=[values])
    assert_same_mesh(on_mesh(tmp_path / name), 3)
    (domain,) = domains(on_mesh(tmp_path / name), 1, parts=1)
    for tag, value in ((1, 1), (7, 7), ("1.5", 1.5), (9, 1.5), ("-0.25", -0.25)):
        assert sorted(domain.mesh.blocks[0].nodes[tagged(domain.mesh, [tag])].tolist()) == sorted(
            TETRA[values == value].tolist()
        )
    assert '"-0.25" is 8, "1.5" is 9' in caplog.text


def test_real_tags_of_a_named_array_and_of_surfaces(tmp_path):
    blocks = {"tetra": TETRA, "triangle": samples.END_FACE}
    values = [np.repeat([2, 2.1], 6).astype(np.float32), np.array([5, 0.5], np.float32)]
    tables = on_file(isotropic(), tmp_path / "m.vtu", POINTS, blocks, kind=values)
    tables["stimulus"] = [{"surfaces": [5, "0.5"], "current": 1, "duration": 1}]
    found = assert_same_mesh(case(tables, mesh_tag_array="kind", mesh_surface_array="kind"), 3)
    assert (found[5].tolist(), found["0.5"].tolist()) == ([0, 3, 9], [0, 6, 9])
    assert sorted(found["tetra", "tag"]) == [2] * 6 + [7] * 6
