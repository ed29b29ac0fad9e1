"""VTK's images, rectilinear grids and structured grids."""

import numpy as np
import pytest

from gpu_bddc import InputError
from gpu_bddc.mesh.formats import describe, read_mesh
from gpu_bddc.mesh.prepare import conducting_part
from tests.mesh import samples
from tests.mesh.test_formats import saved
from tests.mesh.test_parts import contents

SUFFIXES = {"image": "vti", "rectilinear": "vtr", "structured": "vts"}
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


@pytest.fixture
def pyvista():
    return pytest.importorskip("pyvista")


@pytest.mark.parametrize("name", samples.voxels())
def test_a_box_of_voxels(name, tmp_path):
    path = saved(tmp_path, {name: samples.voxels()[name]})
    found = describe(read_mesh(path))
    assert (found["nodes"], found["elements"], found["measure"]) == (45, {"hexahedron": 16}, pytest.approx(0.128))
    mesh = conducting_part(read_mesh(path), None, name)
    assert found["element_arrays"] == ["region"]
    assert np.array_equal(mesh.column("tag"), 1 + (mesh.centres()[:, 0] > 0.4))
    np.testing.assert_equal(contents(path, 3), contents(path, 1))


def grid_of(pyvista, kind, dimensions):
    grid = pyvista.ImageData(dimensions=dimensions, spacing=(0.1, 0.2, 0.3), origin=(1, 2, 3), offset=(2, -1, 5))
    if kind == "rectilinear":
        grid = grid.cast_to_rectilinear_grid()
        grid.x = grid.x**2
    else:
        grid.direction_matrix = TURN
    grid = grid.cast_to_structured_grid() if kind == "structured" else grid
    grid.cell_data["region"] = np.arange(grid.n_cells, dtype=np.int32)
    grid.point_data["fibre"] = np.random.default_rng(0).normal(size=(grid.n_points, 3))
    return grid


def assert_same(path, grid):
    mesh = read_mesh(path)
    np.testing.assert_allclose(mesh.points, grid.points, atol=1e-5)
    np.testing.assert_allclose(mesh.point_data["fibre"], grid.point_data["fibre"], atol=1e-5)
    np.testing.assert_allclose(mesh.centres(), grid.cell_centers().points, atol=1e-5)
    assert np.array_equal(conducting_part(mesh, None, "m").column("tag"), grid.cell_data["region"])


@pytest.mark.parametrize("kind", SUFFIXES)
@pytest.mark.parametrize("dimensions", [(4, 3, 5), (4, 3, 1), (1, 3, 5), (4, 1, 5), (1, 3, 1)])
def test_grids_are_read_as_vtk_reads_them(pyvista, kind, dimensions, tmp_path):
    for suffix in (SUFFIXES[kind], "vtk"):
        grid = grid_of(pyvista, kind, dimensions)
        if (kind, suffix) == ("image", "vtk"):  # which has no direction matrix
            grid.direction_matrix = np.eye(3)
        for binary in (False, True):
            grid.save(path := tmp_path / f"m.{suffix}", binary=binary)
            assert_same(path, pyvista.read(path))


def test_pieces_fill_their_extents(tmp_path):
    """The second piece comes first, with a layer of ghost cells whose values are stale."""

    def piece(extent, regions, ghosts):
        array = '<DataArray type="UInt8" Name="{}" format="ascii">{}</DataArray>'.format
        data = array("region", regions) + array("vtkGhostType", ghosts)
        image = f'<ImageData Spacing="1 2 1"><Piece Extent="{extent}"><CellData>{data}</CellData></Piece></ImageData>'
        return f'<VTKFile type="ImageData">{image}</VTKFile>'

    files = {
        "m.pvti": '<VTKFile type="PImageData"><G><Piece Source="1.vti"/><Piece Source="0.vti"/></G></VTKFile>',
        "0.vti": piece("1 3 0 2 0 0", "0 1 3 4", "0 0 0 0"),
        "1.vti": piece("2 4 0 2 0 0", "9 2 9 5", "1 0 1 0"),
    }
    mesh = read_mesh(saved(tmp_path, files))
    assert mesh.column("region").tolist() == [*range(6)] and mesh.measure() == pytest.approx(12)
    assert mesh.points[:5, :2].tolist() == [[1, 0], [2, 0], [3, 0], [4, 0], [1, 2]]
    with pytest.raises(InputError, match="do not fill"):
        read_mesh(saved(tmp_path, files | {"1.vti": piece("4 6 0 2 0 0", "9 2 9 5", "0 0 0 0")}))


def test_hidden_cells_and_the_cells_of_hidden_points_are_left_out(pyvista, tmp_path):
    grid = grid_of(pyvista, "structured", (4, 3, 2))
    grid.BlankCell(4)
    grid.BlankPoint(0)
    grid.save(tmp_path / "m.vts")
    assert read_mesh(tmp_path / "m.vts").column("region").tolist() == [1, 2, 3, 5]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("points.vtk", "DIMENSIONS 5", "DIMENSIONS 6", "another number of values"),
        ("axes.vtk", "Z_COORDINATES 3 float\n0 ", "Z_COORDINATES 2 float\n", "coordinates"),
        ("m.vti", 'Piece Extent="0 4', 'Piece Extent="0 5', "should have 20 values"),
    ],
)
def test_counts_that_disagree_are_refused(name, old, new, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_mesh(saved(tmp_path, {name: samples.voxels()[name].replace(old, new)}))


def test_an_absurd_grid_is_refused_before_it_is_built(tmp_path):
    text = "# vtk DataFile Version 3.0\nm\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 100000 100000 100000\n"
    with pytest.raises(InputError, match=r"1e\+15 nodes"):
        read_mesh(saved(tmp_path, {"m.vtk": text}))
