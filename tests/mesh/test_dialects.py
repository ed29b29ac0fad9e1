"""Files as other programs write them."""

from importlib.util import find_spec

import meshio
import numpy as np
import pytest

from gpu_bddc import InputError
from gpu_bddc.domain.node_sets import _surface_nodes
from gpu_bddc.linalg.comm import SERIAL
from gpu_bddc.mesh.formats import describe, read_mesh
from gpu_bddc.mesh.prepare import conducting_part
from gpu_bddc.mesh.tags import tagged
from tests.helpers import SHARED, needs_shared
from tests.mesh import samples
from tests.mesh.samples import POINTS, TAGS, TETRA, rows
from tests.mesh.test_formats import saved


def assert_is_the_box(mesh, tag_array=None):
    (block,) = conducting_part(mesh, tag_array, "m").blocks
    assert np.array_equal(mesh.points, POINTS) and np.array_equal(block.nodes, TETRA)
    assert np.array_equal(block.data["tag"], TAGS)


@pytest.mark.parametrize(("version", "partitioned"), [(2.2, False), (4.0, False), (4.1, False), (4.1, True)])
@pytest.mark.parametrize("binary", [False, True])
def test_a_gmsh_element_is_there_once_with_the_tags_of_all_its_groups(tmp_path, version, binary, partitioned):
    whole = read_mesh(saved(tmp_path, {"m.msh": samples.gmsh(version, binary, partitioned)}))
    assert describe(whole)["elements"] == {"triangle": 2, "tetra": 12} and whole.measure() == pytest.approx(2)
    assert whole.points[_surface_nodes(whole, None, ["ENDO"], SERIAL)["ENDO"], 0].tolist() == [0] * 4
    if version >= 4:
        assert np.array_equal(whole.point_data["fibre"][:, 1], 10 + 2 * np.arange(12))

    mesh = conducting_part(whole, None, "m")
    assert np.array_equal(mesh.blocks[0].nodes, TETRA) and tagged(mesh, ["all"]).all()
    for tag in ("scar", 2):
        assert tagged(mesh, [tag]).tolist() == [True] * 6 + [False] * 6
    with pytest.raises(InputError, match="'endo' is a surface"):
        tagged(mesh, ["endo"])
    with pytest.raises(InputError, match="'all' is a volume"):
        _surface_nodes(whole, None, ["all"], SERIAL)


def test_a_gmsh_entity_in_no_group_has_the_tag_0(tmp_path):
    text = samples.gmsh(4.1).replace(b"2 0.0 0.0 0.0 0.0 0.0 0.0 1 1 0", b"2 0 0 0 0 0 0 0 0")
    mesh = conducting_part(read_mesh(saved(tmp_path, {"m.msh": text})), None, "m")
    assert mesh.column("tag").tolist() == [1] * 6 + [0] * 6


@pytest.mark.parametrize("encoding", ["binary", "base64", "raw"])
@pytest.mark.parametrize("compressor", [None, *samples.COMPRESSORS])
@pytest.mark.parametrize("header", ["<u4", ">u8"])
def test_vtu_in_every_encoding(tmp_path, encoding, compressor, header):
    assert_is_the_box(read_mesh(saved(tmp_path, {"m.vtu": samples.vtu(encoding, compressor, header)})))


@pytest.mark.parametrize("ghosts", [False, True])
def test_pieces_are_joined_where_they_meet(tmp_path, ghosts, caplog):
    halves = (slice(0, 5), slice(5, 12))
    assert_is_the_box(read_mesh(saved(tmp_path, {"m.vtu": samples.vtu(pieces=halves, ghosts=ghosts)})))

    index = '<VTKFile type="PUnstructuredGrid"><G><Piece Source="0.vtu"/><Piece Source="1.vtu"/></G></VTKFile>'
    files = {f"{k}.vtu": samples.vtu(pieces=[half], ghosts=ghosts) for k, half in enumerate(halves)}
    assert_is_the_box(read_mesh(saved(tmp_path, {"m.pvtu": index, **files})))
    assert not caplog.text


def test_polygonal_data_with_polylines_and_strips(tmp_path):
    text = samples.vtp(Strips=[[0, 3, 1, 4, 4, 4]], Polys=[[1, 2, 5, 4]], Lines=[[5, 11, 10]], Verts=[[0, 1]])
    mesh = conducting_part(read_mesh(saved(tmp_path, {"m.vtp": text})), None, "m")
    assert {block.kind: block.data["tag"].tolist() for block in mesh.blocks} == {
        "line": [2, 2],
        "quad": [3],
        "triangle": [4, 4],
    }
    assert mesh.measure() == pytest.approx(2)


@pytest.mark.parametrize(("polygon", "message"), [([0, 1, 2, 5, 3], "polygon elements"), ([0, 2, 3, 4], "tangled")])
def test_polygons_that_cannot_be_used_are_refused(tmp_path, polygon, message):
    with pytest.raises(InputError, match=message):
        conducting_part(read_mesh(saved(tmp_path, {"m.vtp": samples.vtp(Polys=[[6, 7, 9], polygon])})), None, "m")


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("array", [None, "Material Id", "Material%20Id"])
def test_legacy_vtk_with_tags_of_one_byte_strings_and_a_blank_in_a_name(tmp_path, binary, array):
    mesh = read_mesh(saved(tmp_path, {"m.vtk": samples.legacy_vtk(binary)}))
    assert describe(mesh)["element_arrays"] == ["Material Id", "fibre"]
    assert_is_the_box(mesh, array)


@pytest.mark.parametrize("attribute", ["<f8", "<u4"])
def test_chastes_binary_form(tmp_path, attribute):
    mesh = read_mesh(saved(tmp_path, samples.chaste_binary(attribute)))
    assert_is_the_box(mesh)
    assert np.array_equal(mesh.column("fibre"), [[0, 1, 0]] * 12)


@pytest.mark.parametrize("order", [range(8), [0, 1, 3, 2, 4, 5, 7, 6]])
def test_chastes_hexahedra(tmp_path, order):
    mesh = read_mesh(saved(tmp_path, samples.chaste_hexahedra(list(order))))
    assert conducting_part(mesh, None, "m").measure() == pytest.approx(2)


def test_three_nodes_in_one_dimension_are_a_quadratic_line(tmp_path):
    files = {"m.node": "5 1 0 0\n" + rows([[0], [0.5], [1], [0.25], [0.75]], "{} "), "m.ele": "2 3 0\n0 0 1 3\n1 1 2 4"}
    found = describe(read_mesh(saved(tmp_path, files)))
    assert found["elements"] == {"line3": 2} and found["measure"] == pytest.approx(1)


def test_abaqus_instances_are_placed_and_element_sets_are_tags(tmp_path):
    whole = read_mesh(saved(tmp_path, {"m.inp": "*include, input=cubes.txt", "cubes.txt": samples.abaqus()}))
    mesh = conducting_part(whole, None, "m")
    np.testing.assert_allclose(mesh.centres().reshape(2, 6, 3).mean(axis=1), [[5.5, 0.5, 0.5], [-0.5, 0.5, 0.5]])
    assert tagged(mesh, ["all"]).all() and np.flatnonzero(tagged(mesh, ["the scar"])).tolist() == [6, 7, 8, 10]


@pytest.mark.parametrize("suffix", ["mesh", "ply", "stl", "off", "obj", "dat"])
def test_other_formats_go_through_meshio(tmp_path, suffix):
    meshio.write(tmp_path / f"m.{suffix}", meshio.Mesh(POINTS, [("triangle", samples.END_FACE.astype(np.int32))]))
    assert read_mesh(tmp_path / f"m.{suffix}").measure() == pytest.approx(1)


@pytest.mark.skipif(find_spec("netCDF4") is not None, reason="meshio has what it needs")
def test_a_format_that_needs_another_package_names_it(tmp_path):
    with pytest.raises(InputError, match="Exodus format needs the package netCDF4"):
        read_mesh(saved(tmp_path, {"m.e": b"CDF\1" + bytes(28)}))


@pytest.mark.parametrize("header", ["MFEM mesh v1.0", "\ufeffMFEM NC mesh v1.0", "# a beam\nMFEM INLINE mesh v1.0"])
def test_mfems_format_is_named(tmp_path, header):
    with pytest.raises(InputError, match="MFEM's format"):
        read_mesh(saved(tmp_path, {"m.mesh": f"{header}\n\ndimension\n3\n"}))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", ["Größe", "épicarde", "ventrículo derecho"])
def test_names_beyond_ascii(tmp_path, name, binary, encoding):
    raw = samples.gmsh(4.1, binary).replace(b"scar", name.encode(encoding))
    assert name in describe(read_mesh(saved(tmp_path, {"m.msh": raw})))["tag_names"]
    raw = samples.legacy_vtk(binary).replace(b"fibre", name.replace(" ", "%20").encode(encoding))
    assert name in describe(read_mesh(saved(tmp_path, {"m.vtk": raw})))["element_arrays"]


@pytest.mark.timeout(60)
@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.off", "OFF\n", "damaged"),
        ("m.ply", "ply\nformat ascii 1.0\n", "damaged"),
        ("m.mesh", "MeshVersionFormatted 2\nDimension 3\nVertices\n900000000\n", "damaged"),
        ("m.obj", "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 2 2 0\nf 1 2 3\nl 3 4\n", "losing its lines"),
        ("m.dat", 'VARIABLES = "X"\nZONE N=2\n0 1\nZONE N=2\n1 2\n', "losing its zones"),
        ("m.inp", "*include, input=m.inp", "without end"),
    ],
)
def test_what_would_never_end_or_would_lose_elements_is_refused(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read_mesh(saved(tmp_path, {name: text}))


@needs_shared
@pytest.mark.parametrize(
    ("name", "nodes", "elements", "measure"),
    [
        ("faults/files/pieces.vtu", 27, {"hexahedron": 8}, 8),
        *((f"faults/files/{name}", 35, {"tetra": 96}, 8) for name in ("strs.vtu", "m2c2.vtu", "uchar_1.vtk")),
        ("data/more/V_it_0.vtp", 201, {"line": 400}, 40000),
        ("data/more/simple_cube_binary.node", 9, {"tetra": 12}, 1),
        ("data/more/1D_0_to_1_10_elements_quadratic.node", 21, {"line3": 10}, 1),
    ],
)
def test_files_that_vtk_and_chaste_wrote(name, nodes, elements, measure):
    found = describe(read_mesh(SHARED / name))
    assert (found["nodes"], found["elements"], found["measure"]) == (nodes, elements, pytest.approx(measure))
