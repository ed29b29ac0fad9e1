"""A file that many ranks read, refine and cut gives the mesh that one rank gets."""

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.virtual import on_ranks
from gpu_bddc import InputError
from gpu_bddc.domain.mesh_files import Cutting, file_domain
from gpu_bddc.linalg import CpuExecutor
from gpu_bddc.mesh.formats import read_mesh
from gpu_bddc.mesh.grids import slab
from gpu_bddc.mesh.tags import FURTHER_TAGS
from tests.helpers import FACTS, SHARED, SHEET, TRIANGLES, case, isotropic, needs_shared, on_file
from tests.mesh import samples
from tests.mesh.samples import POINTS, TETRA, rows
from tests.mesh.test_formats import SAVED_AS, files, saved

RANKS = st.sampled_from([2, 3, 5, 13])


def contents(path, ranks):
    """All that the ranks' slices hold, end to end; or the message that every rank gets."""

    def work(comm):
        try:
            return read_mesh(path, comm)
        except InputError as error:
            return str(error)

    mesh_slices = on_ranks(ranks, work)
    if isinstance(mesh_slices[0], str):
        (message,) = set(mesh_slices)
        return message
    arrays = []
    for mesh_slice in mesh_slices:
        arrays.append({"points": mesh_slice.points, **mesh_slice.point_data})
        for number, block in enumerate(mesh_slice.blocks):
            arrays[-1] |= {(number, block.kind, key): x for key, x in {"nodes": block.nodes, **block.data}.items()}
    return {key: np.concatenate([of_rank[key] for of_rank in arrays]) for key in arrays[0]}


@pytest.mark.parametrize("way", [*SAVED_AS, "cr", "comments"])
@given(ranks=RANKS)
@settings(max_examples=4)
def test_text_is_read_in_parts_as_people_save_it(way, ranks, tmp_path):
    ways = SAVED_AS | {
        "cr": lambda text: text.replace("\n", "\r").encode(),
        "comments": lambda text: ("# \xb5m\n" * 40 + text).encode("cp1252"),
    }
    found = contents(saved(tmp_path, samples.opencarp(), ways[way]), ranks)
    assert np.array_equal(found["points"], POINTS) and np.array_equal(found[0, "tetra", "nodes"], TETRA)
    np.testing.assert_equal(found, contents(tmp_path / "m.pts", 1))


@given(ranks=RANKS, kinds=st.lists(st.tuples(st.booleans(), st.integers(1, 40)), min_size=1, max_size=5))
def test_binary_elements_of_mixed_lengths_are_found_by_every_rank(ranks, kinds, tmp_path):
    is_brick = np.repeat(*zip(*kinds))
    records = [[1, 0, 1, 4, 3, 6, 7, 10, 9, k] if brick else [0, *TETRA[0], k] for k, brick in enumerate(is_brick)]
    belem = f"{len(records)} 0 666".encode().ljust(1024, b"\0") + np.concatenate(records).astype("<i4").tobytes()
    found = contents(saved(tmp_path, {"m.belem": belem, "m.bpts": samples.opencarp_binary()["m.bpts"]}), ranks)
    for (_, kind, _), tags in ((key, x) for key, x in found.items() if key[2:] in (("tag",), ("number",))):
        assert np.array_equal(tags, np.flatnonzero(is_brick == (kind == "hexahedron")))
    np.testing.assert_equal(found, contents(tmp_path / "m.belem", 1))


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
@given(ranks=RANKS)
@settings(max_examples=4)
def test_mixed_xdmf_is_read_in_parts(data_format, ranks, tmp_path):
    blocks = [("tetra", TETRA[:5]), ("triangle", samples.END_FACE), ("tetra", TETRA[5:])]
    tags = {"tag": [np.arange(5), np.array([50, 51]), np.arange(5, 12)]}
    meshio.write(tmp_path / "m.xdmf", meshio.Mesh(POINTS, blocks, {"f0": POINTS}, tags), data_format=data_format)
    found = contents(tmp_path / "m.xdmf", ranks)
    assert np.array_equal(found[0, "tetra", "nodes"], TETRA) and found[0, "tetra", "tag"].tolist() == [*range(12)]
    assert found[1, "triangle", "tag"].tolist() == [50, 51] and np.array_equal(found["f0"], POINTS)


@pytest.mark.parametrize("kind", ["carp", "binary", "xdmf"])
@settings(max_examples=60)
@given(data=st.data(), ranks=RANKS)
def test_a_damaged_file_gives_all_ranks_one_message_or_the_same_mesh(kind, tmp_path, data, ranks):
    texts = {name: x.encode() if isinstance(x, str) else x for name, x in files(kind, tmp_path).items()}
    name = data.draw(st.sampled_from(sorted(texts)))
    at = len(texts[name]) - data.draw(st.integers(0, len(texts[name])))
    junk = data.draw(st.binary(max_size=4) | st.sampled_from([b"-1", b"nan ", b"99999999999", b"\n", b" "]))
    texts[name] = texts[name][:at] + junk + texts[name][at + data.draw(st.sampled_from([0, 1, 4, 10**6])) :]
    alone, found = (contents(saved(tmp_path, texts), count) for count in (1, ranks))
    assert isinstance(found, str) == isinstance(alone, str)
    np.testing.assert_equal(*((len(found.splitlines()), 1) if isinstance(found, str) else (found, alone)))


def test_a_fault_is_named_by_its_line_in_the_whole_file(tmp_path):
    elements = "# elements\n12\n\n" + rows(TETRA[:10], "Tt ") + "Tt 0 1 x 3\nTt 0 1 2 3\n"
    assert "line 14: expected numbers" in contents(saved(tmp_path, samples.opencarp() | {"m.elem": elements}), 5)


def domains(study, ranks, parts=12):
    def work(comm):
        return file_domain(study, CpuExecutor(1), comm, lambda _: 0, lambda _: Cutting(np.array([parts])))

    return on_ranks(ranks, work)


def whole(parts):
    """Whatever does not depend on the partition."""
    found = {"points": np.full((parts[0].node_count, 3), np.nan)}
    for part in parts:
        found["points"][part.mesh.ids] = part.mesh.points
    for blocks in zip(*(part.mesh.blocks for part in parts), strict=True):
        nodes = np.concatenate([part.mesh.ids[block.nodes] for part, block in zip(parts, blocks)])
        order = np.lexsort(nodes.T)
        found[blocks[0].kind] = nodes[order]
        for key in set(blocks[0].data) - {"subdomain"}:
            found[blocks[0].kind, key] = np.concatenate([block.data[key] for block in blocks])[order]
    for key in parts[0].node_sets:
        found[key] = np.unique(np.concatenate([part.node_sets[key] for part in parts]))
    return found | {"merged_nodes": np.concatenate([part.merged_nodes for part in parts])}


def assert_same_mesh(study, ranks):
    found, alone = whole(domains(study, ranks)), whole(domains(study, 1))
    assert found.keys() == alone.keys()
    for key, values in alone.items():
        np.testing.assert_allclose(found[key], values, rtol=0, atol=1e-7, equal_nan=False, err_msg=str(key))
    return found


def on_mesh(path, **keys):
    return case(isotropic() | {"mesh": {"file": str(path), "unit": "mm"}, "fibres": {}}, **keys)


@given(elements=st.lists(st.integers(1, 4), min_size=1, max_size=3), simplices=st.booleans(), ranks=RANKS)
def test_refinement_numbers_the_nodes_as_one_rank_does(elements, simplices, ranks, tmp_path):
    mesh = slab(elements, elements, (0, 0), simplices).whole()
    (block,) = mesh.blocks
    random = np.random.default_rng(0)
    points = np.vstack([mesh.points, random.random((3, 3))])  # the last are unused
    blocks = {block.kind: random.permutation(block.nodes)}
    tables = on_file(isotropic(), tmp_path / "m.xdmf", points, blocks, [np.arange(len(block))])
    assert_same_mesh(case(tables, mesh_refine=2), ranks)


@pytest.mark.parametrize("ranks", [2, 9])
def test_seams_repeats_lines_and_vertex_files_come_out_as_on_one_rank(ranks, tmp_path):
    points = np.vstack([SHEET.points, SHEET.points + [0.12 + 1e-7, 0, 0]])
    triangles = np.vstack([TRIANGLES, TRIANGLES + 117, TRIANGLES[:5, ::-1]])
    blocks = {"triangle": triangles, "line": np.array([[0, 1], [3, 230]])}  # an edge, and a bridge
    tables = on_file(isotropic(), tmp_path / "m.xdmf", points, blocks, [np.arange(len(triangles)), np.array([1, 2])])
    (tmp_path / "s.vtx").write_text("3\nintra\n117\n130\n131\n")
    tables["stimulus"] = [{"vertices": str(tmp_path / "s.vtx"), "current": 1, "duration": 1}]

    found = assert_same_mesh(case(tables, mesh_merge_nodes=True, mesh_refine=1), ranks)
    assert found["merged_nodes"].tolist() == [[117 + 13 * row, 12 + 13 * row] for row in range(9)]
    assert (len(found["triangle"]), len(found["line"])) == (8 * len(TRIANGLES), 2)
    assert np.sum(found["triangle", FURTHER_TAGS][:, 0] != found["triangle", "tag"]) == 4 * 5
    assert found[tmp_path / "s.vtx"][:3].tolist() == [12, 25, 131]


@pytest.mark.parametrize(("ranks", "wanted"), [(8, 2), (3, 4), (2, [3, 2])])
def test_a_number_of_subdomains_holds_on_any_ranks(ranks, wanted, tmp_path):
    tables = on_file(isotropic(), tmp_path / "m.vtu", SHEET.points, {"triangle": TRIANGLES})
    parts = domains(case(tables, solver_subdomains=wanted), ranks)
    assert sum(len(np.unique(part.mesh.column("subdomain"))) for part in parts) == np.prod(wanted)


@needs_shared
@pytest.mark.parametrize("name", FACTS["meshes"])
def test_shared_meshes_come_out_as_on_one_rank(name):
    assert_same_mesh(on_mesh(SHARED / "data" / FACTS["meshes"][name]["files"][0]), 3)


@needs_shared
def test_rule_based_fibres_come_out_as_on_one_rank():
    path = SHARED / "data/meshes/gmsh22_ascii_left_ventricle/mesh.msh"
    assert_same_mesh(on_mesh(path, mesh_refine=1, fibres={"endo": "endo", "epi": "EPI", "base": 5}), 5)
