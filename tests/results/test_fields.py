"""Chosen fields in the results, and the results as elements, PyVista grids and xarray datasets."""

import sys

import numpy as np
import pytest

from gpu_bddc import InputError, Mesh, check, run
from gpu_bddc.results.report import write_report
from tests.helpers import case, cells, read_igb, tissue


def test_chosen_fields_are_in_the_frames_the_index_the_igb_files_and_the_report(simulate):
    results = simulate(tissue(), output_fields=["w", "eta1"], output_igb=True)
    assert results.fields == ["eta1", "w"] and results.field("w").max() > 0
    np.testing.assert_allclose(read_igb(results.folder / "w.igb"), results.field("w"), rtol=1e-6, atol=1e-30)
    assert 'Name="eta1"' in (results.folder / "fields.xdmf").read_text()
    assert 'alt="eta1"' in write_report(results.folder).read_text()
    run(tissue(), results.folder, overwrite=True, executor="cpu")
    assert not list(results.folder.glob("*.igb"))


@pytest.mark.parametrize("scheme", ["split", "multirate"])
def test_a_probe_in_emi_reads_what_the_frames_hold(simulate, scheme):
    results = simulate(cells(end=110), output_fields=["v", "w", "ui"], time_scheme=scheme, output_traces_every=55)
    site = np.abs(results.field("v", 1) - results.probes["a.v_mV"][1]).argmin()
    np.testing.assert_allclose(results.probes["a.w"], results.field("w")[:, site], rtol=1e-4)
    assert len(results.points("w")) == results.field("w").shape[1] < len(results.points("ui"))
    assert results.probes["a.ui_mV"] == pytest.approx(results.probes["a.v_mV"] + results.probes["a.ue_mV"])


@pytest.mark.parametrize(
    ("fields", "words"), [(["Ca_i"], "no variable 'Ca_i'"), (["ue"], "unless output.ue"), (["../v"], "not the name")]
)
def test_check_refuses_a_field_that_does_not_exist(fields, words):
    with pytest.raises(InputError, match=f"output.fields.*{words}"):
        check(case(tissue(model="monodomain"), output_fields=fields))


def test_a_field_at_a_time_is_a_frame_and_says_when_it_is_only_the_nearest(simulate, caplog):
    results = simulate(tissue())
    assert np.array_equal(results.field("v", time=1), results.field("v", 1)) and "nearest" not in caplog.text
    assert np.array_equal(results.field("v", time=1.7), results.field("v", 2)) and "nearest, at 2 ms" in caplog.text
    with pytest.raises(InputError, match="run from 0 to 2 ms"):
        results.field("v", time=3)


@pytest.mark.parametrize("choice", [{"frame": 3}, {"frame": 2.0}, {"time": "1 ms"}, {"frame": 1, "time": 1}])
def test_a_bad_choice_of_frame_is_refused(simulate, choice):
    with pytest.raises(InputError, match="no frame 3|either one frame"):
        simulate(tissue((4,))).field("v", **choice)


@pytest.fixture
def mixed(tmp_path):
    """A cube with a pyramid on it, a wedge beside it, a rod, and a node of no element."""
    cube = [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    points = [*cube, [0.5, 0.5, 2], [2, 0, 0], [2, 0, 1], [0.5, 0.5, 3], [0.5, 0.5, 4], [9, 9, 9]]
    elements = {
        "hexahedron": [list(range(8))],
        "pyramid": [[4, 5, 6, 7, 8]],
        "wedge": [[1, 2, 9, 5, 6, 10]],
        "line": [[8, 11], [11, 12]],
    }
    mesh = Mesh(points, elements, "0.01 cm", tags=dict(zip(elements, range(1, 5))), fibres=[1, 0, 0])
    tables = tissue(model="monodomain") | {"mesh": {"cross_section": 1e-4}, "fibres": {}, "output": {"every": 1}}
    return run(tables, tmp_path / "mixed", mesh=mesh, executor="cpu"), elements


def test_the_elements_are_those_of_the_mesh(mixed, simulate):
    results, elements = mixed
    assert {kind: np.sort(nodes).tolist() for kind, nodes in results.elements().items()} == {
        kind: np.sort(nodes).tolist() for kind, nodes in elements.items()
    }
    assert results.tags()["line"].tolist() == [4, 4]
    of_cells = simulate(cells())
    assert (list(of_cells.elements()), list(of_cells.elements("ue"))) == (["triangle"], ["tetra"])


def test_pyvista_gets_the_meshs_volumes_and_the_fields(mixed, simulate):
    pytest.importorskip("pyvista")
    results, _ = mixed
    grid = results.to_pyvista(time=1)
    sizes = grid.compute_cell_sizes()
    assert dict(zip(grid["tag"], 1e6 * sizes["Volume"])) == pytest.approx({1: 1, 2: 1 / 3, 3: 0.5, 4: 0})
    np.testing.assert_array_equal(grid["v"], results.field("v", 1))
    np.testing.assert_array_equal(grid["activation"], results.maps["activation"])
    assert set(simulate(cells()).to_pyvista(field="ue").point_data) == {"ue", "ui"}


def test_xarray_gets_every_frame_with_its_coordinates(simulate):
    pytest.importorskip("xarray")
    results = simulate(cells())
    data = results.to_xarray()
    assert np.array_equal(data["v"].sel(time=0.5), results.field("v", 1)) and data["v"].units == "mV"
    assert data["ue"].dims == ("time", "volume_node") and np.array_equal(data["x"], results.points()[:, 0])


def test_without_the_library_the_message_says_how_to_get_it(simulate, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(InputError, match=r"gpu-bddc\[xarray\]"):
        simulate(tissue()).to_xarray()
