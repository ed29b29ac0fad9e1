import numpy as np
import pytest

from gpu_bddc import InputError
from gpu_bddc.case.selections import NodeSelection
from gpu_bddc.domain.selection import select_sites
from gpu_bddc.mesh.grids import slab
from tests.helpers import SHEET, TRIANGLES, on_file, problem_of, tissue

LEFT = SHEET.points[TRIANGLES].mean(axis=1)[:, 0] < 0.06


def stiffness(tables, which="monodomain", **keys):
    return problem_of(tables, **keys).model.stiffness(which).toarray()


def sheet(tmp_path, tags=None):
    tags = [np.zeros(len(TRIANGLES), int) if tags is None else tags]
    return on_file(tissue(model="monodomain"), tmp_path / "m.vtu", SHEET.points, {"triangle": TRIANGLES}, tags)


@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize("generated", [False, True])
def test_factors_on_elements_equal_a_region_with_those_conductivities(tmp_path, generated, refine):
    tables = tissue(model="monodomain") if generated else sheet(tmp_path)
    left = np.tile(np.arange(12) < 6, 8) if generated else LEFT
    np.savetxt(tmp_path / "gi.dat", np.where(left, 0.25, 1))
    factors = {"tissue_sigma_i_factor": str(tmp_path / "gi.dat"), "tissue_sigma_e_factor": np.where(left, 3.0, 1)}
    region = {"box": {"min": [0, 0], "max": [0.06, 1]}, "sigma_i": [0.75, 0.1, 0.05], "sigma_e": [6, 4.2, 2.1]}
    expected = stiffness(tables, region=region, mesh_refine=refine)
    np.testing.assert_allclose(stiffness(tables, mesh_refine=refine, **factors), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("sigma_i_factor", [1, 2], "each of 96 elements"),
        ("sigma_i_factor", -1, "at least 0"),
        ("sigma_e_factor", 0, "above 0"),
    ],
)
def test_bad_factors_are_named(key, value, message):
    with pytest.raises(InputError, match=f"{key}.*{message}"):
        problem_of(tissue(), **{f"tissue_{key}": value})


def test_monodomain_can_take_sigma_i_alone():
    tables = tissue(model="monodomain")
    assert np.array_equal(stiffness(tables, tissue_monodomain_sigma="intracellular"), stiffness(tables, "intra"))


def test_without_sheets_the_second_conductivity_can_count_alone():
    tables = tissue((3, 3, 3)) | {"fibres": {"direction": [1, 1, 0], "without_sheets": "second"}}
    expected = stiffness(tables, "intra", tissue_sigma_i=[3, 0.4], fibres_without_sheets="mean")
    np.testing.assert_allclose(stiffness(tables, "intra"), expected, atol=1e-14)
    with_sheets = tissue((3, 3, 3))
    assert np.array_equal(stiffness(with_sheets, fibres_without_sheets="second"), stiffness(with_sheets))


def test_listed_elements_get_a_new_tag_and_other_tags_can_be_left_out(tmp_path):
    (tmp_path / "left.regele").write_text("\n".join(map(str, [LEFT.sum(), *np.flatnonzero(LEFT)])))
    keys = {"mesh_retag": {"elements": str(tmp_path / "left.regele"), "tag": 7}, "mesh_only_tags": [7, 99]}
    model = problem_of(sheet(tmp_path), **keys).model
    assert model.sites.nodes.tolist() == np.unique(TRIANGLES[LEFT]).tolist()
    assert model.domain.node_count == len(SHEET.points)
    with pytest.raises(InputError, match=r"only_tags.*\[0\]"):
        problem_of(sheet(tmp_path), mesh_only_tags=[7])


def test_a_region_may_be_empty_and_may_start_from_the_models_defaults():
    regions = [
        {"tags": [5], "may_be_empty": True},
        {"box": {"min": [0.06, 0], "max": [1, 1]}, "inherit_cell": False},
    ]
    model = problem_of(tissue(), tissue_initial={"v": 7}, region=regions).model
    assert np.array_equal(model.membrane.v, np.where(model.sites.points[:, 0] < 0.055, 7, 0))


def test_a_cylinder_takes_what_lies_around_its_axis_and_between_its_ends():
    model = problem_of(tissue((4, 4, 4))).model
    rod = NodeSelection(cylinder={"ends": [[0.02, 0.03, 0.02], [0.02, 0.01, 0.02]], "radius": 0.01})
    x, y, z = np.rint(slab([4, 4, 4], [4, 4, 4], (0, 0), False).whole().points - 2).T
    assert np.array_equal(select_sites(model.domain, rod, model.sites, "rod"), (x**2 + z**2 <= 1) & (abs(y) <= 1))
