"""An image's values, as arrays of the mesh, against the same regions and values given by hand."""

import meshio
import numpy as np
import pytest

from gpu_bddc import InputError, Mesh, Simulation
from gpu_bddc.case.selections import ArrayRange
from tests.helpers import SHEET, TRIANGLES, case, run_all, tissue

X = SHEET.points[:, 0]
X_OF_ELEMENTS = X[TRIANGLES].mean(axis=1)
RIGHT = {"box": {"min": [0.06, 0], "max": [1, 1]}}
SLOW = {"sigma_i": 0.3, "scale": {"G": 0.8}}


@pytest.fixture
def imaged(tmp_path):
    """The arrays rise with x, as 1000 x."""
    arrays = {"point_data": {"LGE": 1000 * X}, "cell_data": {"of elements": [1000 * X_OF_ELEMENTS]}}
    meshio.write(tmp_path / "image.vtu", meshio.Mesh(SHEET.points, [("triangle", TRIANGLES)], **arrays))
    mesh = {"file": str(tmp_path / "image.vtu"), "unit": "cm"}
    return tissue(model="monodomain") | {"mesh": mesh, "fibres": {"direction": [1, 0, 0]}}


def last_v(results):
    return results.field("v", -1)


@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize("array", ["LGE", "of elements"])
def test_a_range_takes_what_a_box_would(simulate, imaged, array, refine):
    found, expected, plain = (
        last_v(simulate(imaged | {"region": regions}, mesh_refine=refine))
        for regions in ([SLOW | {"array_range": {"array": array, "min": 60}}], [SLOW | RIGHT], [])
    )
    assert found == pytest.approx(expected, abs=1e-9) and np.abs(found - plain).max() > 1


def test_a_stimulus_takes_the_nodes_in_a_range(simulate, imaged):
    pulse = {"array_range": {"array": "LGE", "max": 40.001}, "current": 1e5, "duration": 1}
    assert last_v(simulate(imaged | {"stimulus": pulse})) == pytest.approx(last_v(simulate(imaged)), abs=1e-9)


def test_values_follow_an_array(simulate, imaged):
    def with_values(of_nodes, of_elements):
        keys = {"scale": {"G": of_nodes}, "sigma_i_factor": of_elements}
        pulse = imaged["stimulus"][0] | {"profile": of_nodes}
        return last_v(simulate(imaged | {"tissue": imaged["tissue"] | keys, "stimulus": pulse}))

    ramp = {"at": [20, 100], "values": [1, 0.5]}
    expected = with_values(*(np.interp(1000 * x, [20, 100], [1, 0.5]) for x in (X, X_OF_ELEMENTS)))
    assert with_values({"array": "LGE"} | ramp, {"array": "of elements"} | ramp) == pytest.approx(expected, abs=1e-9)
    assert with_values({"array": "LGE"} | ramp, {"array": "LGE"} | ramp) == pytest.approx(expected, abs=1e-6)
    assert with_values({"array": "of elements"} | ramp, {"array": "LGE"} | ramp) == pytest.approx(expected, abs=2)
    assert np.abs(expected - with_values(1.0, 1.0)).max() > 10


def test_a_mesh_from_python_has_arrays_too():
    mesh = Mesh(SHEET.points, {"triangle": TRIANGLES}, unit="cm", fibres=[1, 0, 0], arrays={"start": 100 * X - 80})
    tables = tissue(model="monodomain") | {"mesh": {}, "fibres": {}}
    tables["tissue"]["initial"] = {"v": {"array": "start"}}
    assert Simulation(tables, mesh=mesh, executor="cpu").get("v") == pytest.approx(100 * X - 80)


def test_a_missing_or_broken_array_is_named(simulate, imaged, tmp_path):
    region = {"region": SLOW | {"array_range": {"array": "lge_", "min": 60}}}
    with pytest.raises(InputError, match=r"no array 'lge_'.*\['LGE', 'of elements'\]"):
        simulate(imaged | region)
    with pytest.raises(InputError, match="a generated mesh has no array"):
        simulate(tissue() | region)
    holed = meshio.Mesh(SHEET.points, [("triangle", TRIANGLES)], {"lge_": np.where(X > 0.1, np.nan, X)})
    meshio.write(tmp_path / "image.vtu", holed)
    with pytest.raises(InputError, match="'lge_' is not a finite number on 32 elements"):
        simulate(imaged | region)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(simulate, imaged, tmp_path, ranks):
    ramp = {"at": [0, 120], "values": [1, 0.5]}
    imaged["tissue"] |= {"scale": {"G": {"array": "of elements"} | ramp}, "sigma_i_factor": {"array": "LGE"} | ramp}
    imaged["region"] = {
        "array_range": {"array": "LGE", "min": 60},
        "sigma_i": 0.3,
        "scale": {"G": {"array": "LGE"} | ramp},
    }
    study = case(imaged, mesh_refine=1, solver_rtol=1e-10)
    found = run_all({"many": study}, ranks, tmp_path)["many"]
    assert last_v(found) == pytest.approx(last_v(simulate(study.model_dump(exclude_unset=True))), abs=1e-5)


def test_a_range_includes_ends_that_were_stored_in_float32():
    values = np.float32([0.6, 0.7, 0.701]).astype(float)
    assert ArrayRange(array="a", min=0.6, max=0.6).holds(values).tolist() == [True, False, False]
    assert ArrayRange(array="a", min=0.7).holds(values).tolist() == [False, True, True]
