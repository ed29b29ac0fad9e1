import codecs
import contextlib

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.fuzz import READERS, fuzz
from gpu_bddc import InputError
from gpu_bddc.mesh.formats import carp, describe, read_mesh
from gpu_bddc.mesh.prepare import conducting_part, find_directions
from tests.helpers import FACTS, SHARED, needs_shared
from tests.mesh import samples
from tests.mesh.samples import POINTS, TETRA, rows

SAVED_AS = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n").encode(),
    "upper case": lambda text: text.upper().encode(),
}


def files(kind, folder):
    ours = {"carp": samples.opencarp, "binary": samples.opencarp_binary, "tetgen": samples.tetgen}
    if kind in ours:
        return ours[kind]()
    name, options = {
        "vtk": ("m.vtk", {"binary": False}),
        "binary vtk": ("m.vtk", {"file_format": "vtk42"}),
        "xdmf": ("m.xdmf", {"data_format": "XML"}),
        "gmsh": ("m.msh", {"file_format": "gmsh22", "binary": False}),
    }[kind]
    meshio.write(folder / name, meshio.Mesh(POINTS, [("tetra", TETRA)]), **options)
    return {name: (folder / name).read_bytes() if "binary" in kind else (folder / name).read_text()}


def saved(folder, contents, encode=str.encode):
    for name, content in contents.items():
        (folder / name).write_bytes(encode(content) if isinstance(content, str) else content)
    return folder / next(iter(contents))


@needs_shared
@pytest.mark.parametrize("name", FACTS["meshes"])
def test_shared_meshes_agree_with_their_facts(name):
    facts = FACTS["meshes"][name]
    found = describe(read_mesh(SHARED / "data" / facts["files"][0]))
    assert (found["nodes"], found["elements"]) == (facts["nodes"], facts["elements"])
    assert found["measure"] == pytest.approx(facts.get("volume") or facts["area"], rel=1e-6)


@pytest.mark.parametrize("kind", ["carp", "tetgen", "vtk", "gmsh"])
@pytest.mark.parametrize("way", SAVED_AS)
def test_text_meshes_as_people_save_them(kind, way, tmp_path):
    contents = files(kind, tmp_path)
    (folder := tmp_path / "saved").mkdir()
    contents = {name.upper() if way == "upper case" else name: text for name, text in contents.items()}
    mesh = read_mesh(saved(folder, contents, SAVED_AS[way]))
    assert np.array_equal(mesh.points, POINTS) and np.array_equal(mesh.blocks[0].nodes, TETRA)


def test_opencarp_binary_files(tmp_path):
    (block,) = (mesh := read_mesh(saved(tmp_path, files("binary", tmp_path)))).blocks
    assert mesh.measure() == pytest.approx(2) and set(block.data["tag"]) == {7} and block.data["fibre"][0, 1] == 2


def test_mixed_opencarp_elements_with_hexahedra_in_its_own_order(tmp_path):
    mesh = read_mesh(saved(tmp_path, samples.opencarp_mixed()))
    assert conducting_part(mesh, None, "m").measure() == pytest.approx(1 + 1 / 2 + 1 / 3)


def test_fibres_on_nodes_ignore_their_signs(tmp_path):
    signs = (-1.0) ** np.arange(12)[:, None]
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(POINTS, [("tetra", TETRA)], {"fibers": signs * [0, 1, 0]}))
    find_directions(mesh := read_mesh(tmp_path / "m.vtu"), "fibre", None)
    assert np.abs(mesh.blocks[0].data["fibre"][:, 1]).min() == 4


def test_a_fibre_file_with_the_wrong_number_of_rows_is_refused_with_both_counts(tmp_path):
    with pytest.raises(InputError, match="7 rows .* 12 elements"):
        read_mesh(saved(tmp_path, files("carp", tmp_path) | {"m.lon": rows([[1, 0, 0]] * 7)}))


@pytest.mark.timeout(20)
@pytest.mark.parametrize(
    ("kind", "name", "count"),
    [
        ("carp", "m.pts", "12"),
        ("tetgen", "m.ele", "12"),
        ("vtk", "m.vtk", "POINTS 12"),
        ("gmsh", "m.msh", "$Nodes\n12"),
    ],
)
def test_an_absurd_header_is_refused(kind, name, count, tmp_path):
    contents = files(kind, tmp_path)
    with pytest.raises(InputError, match="(12|36)0000000000000"):
        read_mesh(saved(tmp_path, contents | {name: contents[name].replace(count, count + "0" * 13, 1)}))


@pytest.mark.parametrize("kind", ["carp", "binary", "tetgen", "vtk", "binary vtk", "xdmf", "gmsh"])
@settings(max_examples=60)
@given(data=st.data())
def test_damaged_files_give_a_message_or_a_mesh(kind, tmp_path, data):
    contents = {name: x.encode() if isinstance(x, str) else x for name, x in files(kind, tmp_path).items()}
    name = data.draw(st.sampled_from(sorted(contents)))
    at, lost = data.draw(st.integers(0, len(contents[name]))), data.draw(st.sampled_from([0, 1, 9, 10**6]))
    junk = data.draw(st.binary(max_size=4) | st.sampled_from([b"-1", b"nan ", b"1e400", b"99999999999", b"\n", b" "]))
    contents[name] = contents[name][:at] + junk + contents[name][at + lost :]
    with contextlib.suppress(InputError):
        assert np.isfinite(conducting_part(read_mesh(saved(tmp_path, contents)), None, name).measure())


@given(junk=st.text("0123456789-. \nintrae", max_size=30))
def test_damaged_vertex_files_give_a_message_or_nodes(tmp_path, junk):
    with contextlib.suppress(InputError):
        assert carp.read_numbers(saved(tmp_path, {"s.vtx": junk}), "nodes", 100).ndim == 1


@pytest.mark.parametrize("reader", READERS)
def test_mutated_files_give_a_result_or_one_line(reader):
    counts, _ = fuzz(reader, seed=0, go_on=lambda done: done < 400)
    assert counts.keys() == {"read", "refused"}
