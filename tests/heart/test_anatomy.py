import meshio
import numpy as np
import pytest
import pyvista

from gpu_bddc import InputError
from gpu_bddc.case.selections import Selection
from gpu_bddc.domain.loading import plain_domain
from gpu_bddc.domain.selection import select_elements
from gpu_bddc.linalg import CpuExecutor
from gpu_bddc.linalg.comm import SERIAL
from gpu_bddc.mesh.biventricle import biventricle
from gpu_bddc.mesh.facets import equal_pairs, facet_names
from tests.hearts import BIVENTRICLE, GENERATED, PASSIVE, RODERO, ball, checked, half_shell, live
from tests.helpers import case, needs_shared, tissue


def domain_of(tables, **overrides):
    return plain_domain(case(PASSIVE | tables, **overrides), CpuExecutor(1), SERIAL)


def degrees_between(first, second):
    return np.degrees(np.arccos(np.abs(np.einsum("nx,nx->n", first, second)).clip(0, 1)))


@pytest.fixture(scope="module")
def generated():
    return domain_of(GENERATED, mesh_edge=0.2, fibres_rv_angles=[90, -25])


@pytest.fixture
def on_disk(tmp_path):
    """The generated heart as a file in mm, turned and moved."""
    heart = biventricle(0.3)
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    rotation *= np.linalg.det(rotation)
    cells = [(block.kind, block.nodes) for block in heart.blocks]
    data = {"tag": [block.data["tag"] for block in heart.blocks]}
    meshio.write(tmp_path / "heart.vtu", meshio.Mesh(10 * heart.points @ rotation + 77, cells, cell_data=data))
    return {"mesh": {"file": str(tmp_path / "heart.vtu"), "unit": "mm"}, "fibres": BIVENTRICLE["fibres"]}, rotation


def test_a_thick_shell_has_a_linear_depth_and_height_and_the_exact_helix(tmp_path, simulate):
    results = simulate(PASSIVE | half_shell(tmp_path / "shell.vtu"))
    anatomy = results.anatomy
    used = np.isfinite(anatomy["transmural"])
    points = results.points()[used]
    radii = np.linalg.norm(points, axis=1)
    assert np.abs(anatomy["transmural"][used] - (radii - 2) / 2).max() < 0.02  # the harmonic one is 0.17 off

    polar = np.arccos(-points[:, 2] / radii)
    assert np.abs(anatomy["apicobasal"][used] - polar / (np.pi / 2)).max() < 0.06
    outward = points / radii[:, None]
    around = np.cross([0, 0, 1], outward)[polar > 0.4]
    around /= np.linalg.norm(around, axis=1, keepdims=True)
    helix = np.radians(60 - 120 * (2 - 4 / radii))[polar > 0.4, None]
    exact = np.cos(helix) * around + np.sin(helix) * np.cross(outward[polar > 0.4], around)
    assert np.percentile(degrees_between(anatomy["fibre"][used][polar > 0.4], exact), 95) < 4

    grid = pyvista.read(results.folder / "anatomy.xdmf")
    np.testing.assert_array_equal(grid["fibre"], anatomy["fibre"])


def test_each_ventricle_has_its_own_angles_and_the_septum_turns_once(generated):
    at = generated.anatomy.at_nodes
    x, y, z = generated.mesh.points.T
    line = (np.abs(y) < 0.15) & (np.abs(z) < 0.5)
    helix = np.degrees(
        np.arctan2(at["fibre"][:, 2] * np.copysign(1, at["fibre"][:, 1]), np.abs(at["fibre"][:, 1]))
    ) * np.sign(x)  # as the left ventricle sees it
    for surface, low, high, expected in [("epi", -9, 0, -60), ("lv", -9, 0, 60), ("lv", 0, 9, 60), ("epi", 4, 9, -25)]:
        assert helix[line & (at[surface] == 1) & (low < x) & (x < high)] == pytest.approx(expected, abs=4)
    assert np.abs(helix[line & (at["rv"] == 1)]) == pytest.approx(90, abs=4)
    in_septum = line & (x > 2) & (x < 3.1)
    assert np.corrcoef(x[in_septum], helix[in_septum])[0, 1] < -0.98


def test_the_coordinates_find_the_segments_of_the_generated_heart(generated):
    """Its septum faces x, and so its front faces y. The ventricles join at 70 degrees."""
    centres = generated.mesh.centres()

    def middle(**keys):
        return centres[select_elements(generated, Selection(**keys), centres)].mean(axis=0)

    for segment, degrees in {7: 97, 8: 35, 9: -35, 10: -97, 11: -152, 12: 152, 13: 85, 14: 0, 15: -85}.items():
        x, y, _ = middle(aha=segment)
        assert np.degrees(np.arctan2(y, x)) == pytest.approx(degrees, abs=14)
    heights = [middle(aha=ring)[2] for ring in ([17], [13, 14, 15, 16], list(range(7, 13)), list(range(1, 7)))]
    assert np.all(np.diff(heights) > 1.4)
    assert middle(ventricle="right")[0] > 3 > 0 > middle(ventricle="left")[0]
    assert middle(rotational=(0.9, 0.1), apicobasal=(0.5, 0.8))[1] < -2
    assert np.isin(generated.anatomy.fields()["aha"], range(18)).all()


def test_a_turned_heart_without_a_tag_for_its_base_has_the_same_anatomy(on_disk):
    tables, rotation = on_disk
    turned = domain_of(tables | {"fibres": {"lv": 3, "rv": 4, "epi": 2}}).anatomy.at_nodes
    straight = domain_of(GENERATED).anatomy.at_nodes
    for name in ("transmural", "apicobasal"):
        assert np.percentile(np.abs(turned[name] - straight[name]), 99) < 0.03
    assert np.percentile(degrees_between(turned["fibre"], straight["fibre"] @ rotation), 95) < 2
    assert np.percentile(np.abs((turned["rotational"] - straight["rotational"] + 0.5) % 1 - 0.5), 95) < 0.01


def test_each_slip_in_the_surfaces_is_named(on_disk, caplog):
    tables, _ = on_disk
    for fibres, words in [
        ({"lv": 4, "rv": 3, "epi": 2, "base": 1}, "fibres.lv and fibres.rv are swapped"),
        ({"lv": 2, "rv": 4, "epi": 3, "base": 1}, "fibres.lv .*swapped"),
        ({"lv": 3, "rv": 2, "epi": 4}, "fibres.rv lies further out than fibres.epi"),
        ({"lv": 3, "rv": 4, "epi": 1, "base": 2}, "fibres.base lies further out than fibres.epi"),
        ({"lv": 3, "rv": 1, "epi": 2, "base": 4}, "fibres.rv borders on the epicardium, and fibres.base hardly"),
        ({"lv": 3, "rv": 3, "epi": 2}, "fibres.lv and fibres.rv have most of their nodes in common"),
        ({"lv": 3, "epi": 2, "base": 1}, "fibres.rv, or a tag of those, is missing"),
        ({"lv": 3, "rv": 4, "base": 1}, "`epi` is missing"),
        ({"rv": 4, "epi": 2}, "`lv` is missing"),
        ({"lv": 3, "rv": 5, "epi": 2}, "no surface with the tag 5"),
    ]:
        with pytest.raises(InputError, match=words):
            domain_of(tables | {"fibres": fibres})
    for unit in ("cm", "um"):
        with pytest.raises(InputError, match="across.*mesh.unit"):
            domain_of(tables, mesh_unit=unit)
    with pytest.raises(InputError, match="Purkinje junctions.*mesh.unit"):
        live(case(PASSIVE | tables, mesh_unit="0.1 mm", purkinje={}))
    assert "as a rodent's is" in caplog.text


def test_a_parameter_is_graded_along_a_coordinate():
    graded = {"along": "apicobasal", "at": [0.2, 0.6], "values": [2, 1]}
    simulation = live(case(PASSIVE | GENERATED, tissue_initial={"v": graded}))
    expected = (2 - (simulation.anatomy["apicobasal"] - 0.2) / 0.4).clip(1, 2)
    np.testing.assert_allclose(simulation.get("v"), expected)

    across = {"along": "transmural", "values": [0, 1]}
    slab = live(case(tissue((4, 4, 10)), tissue_initial={"v": across}))
    assert slab.get("v") == pytest.approx((slab.points[:, 2] / 0.1).clip(0.05, 0.95))
    with pytest.raises(InputError, match="along 'apicobasal' needs a heart's coordinates"):
        checked(case(tissue(), tissue_initial={"v": graded}))
    with pytest.raises(InputError, match="ascending place"):
        case(tissue(), tissue_initial={"v": graded | {"at": [0.6, 0.2]}})


@needs_shared
def test_fibres_have_no_jump_in_the_free_walls_of_a_human_heart():
    domain = domain_of(BIVENTRICLE)
    (block,) = domain.mesh.blocks
    names, elements, _ = facet_names(domain.mesh)
    first, second = (elements[each] for each in equal_pairs(names))
    rotational, height = (domain.anatomy.of_elements(name, block)[first] for name in ("rotational", "apicobasal"))
    is_free = (np.abs(rotational - 1 / 3) < 0.25) & (height > 0.3) & (height < 0.9)
    turns = degrees_between(block.data["fibre"][first], block.data["fibre"][second])
    of_depth = 120 * np.abs(block.data["depth"][first] - block.data["depth"][second])
    assert (turns - of_depth)[is_free].max() < 15


@needs_shared
def test_a_heart_with_outflow_tracts_has_its_published_coordinates():
    """Those count the septum to the left ventricle, and turn the other way."""
    ours = domain_of(RODERO).anatomy.at_nodes
    theirs = pyvista.read(RODERO["mesh"]["file"])
    is_free, is_left = ours["rotational"] < 2 / 3, ours["ventricle"] == 0
    assert np.corrcoef(ours["apicobasal"], theirs["apico-basal"])[0, 1] > 0.95
    assert np.corrcoef(ours["transmural"][is_free], theirs["transmural"][is_free])[0, 1] > 0.95
    assert abs(np.exp(1j * (2 * np.pi * ours["rotational"] + theirs["rotational"]))[is_left].mean()) > 0.95
    with pytest.raises(InputError, match="too wide for the base"):
        domain_of(RODERO, fibres_rv=393370)


def test_a_stimulus_takes_the_very_nodes_that_have_its_coordinates():
    pulse = {"transmural": [0, 0], "aha": 9, "current": 1e3, "duration": 1}
    simulation = live(case(PASSIVE | GENERATED, stimulus=pulse, tissue_sigma_i=1e-6))
    rest = simulation.get("v")
    simulation.advance()
    expected = (simulation.anatomy["transmural"] == 0) & (simulation.anatomy["aha"] == 9)
    np.testing.assert_array_equal(simulation.get("v") > rest + 0.01, expected)


def test_a_bath_may_be_a_region(tmp_path):
    tables = half_shell(tmp_path / "shell.vtu", count=8)
    mesh = meshio.read(tables["mesh"]["file"])
    points, block = ball(8)
    blood = block.nodes[((np.linalg.norm(points, axis=1) < 0.501) & (points[:, 2] < 1e-9))[block.nodes].all(axis=1)]
    cells, tags = [*mesh.cells, ("hexahedron", blood)], [*mesh.cell_data["tag"], np.full(len(blood), 11)]
    meshio.write(tables["mesh"]["file"], meshio.Mesh(mesh.points, cells, cell_data={"tag": tags}))
    as_region, as_tags = domain_of(tables, region={"tags": 11, "bath": True}), domain_of(tables, tissue_bath_tags=11)
    np.testing.assert_array_equal(as_region.mesh.column("depth"), as_tags.mesh.column("depth"))


def test_an_empty_list_of_nodes_does_not_take_the_untagged_base(tmp_path):
    shell = half_shell(tmp_path / "shell.vtu", count=8) | {"fibres": {"lv": 3, "epi": 2}}
    with pytest.raises(InputError, match="touches no node"):
        live(case(PASSIVE | shell, stimulus={"nodes": [], "current": 1, "duration": 1}))
