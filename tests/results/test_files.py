"""The folder of a run, and its files for other programs."""

import xml.etree.ElementTree as ET

import meshio
import numpy as np
import pytest

from gpu_bddc import InputError, run
from gpu_bddc.mesh.formats import read_mesh
from tests.helpers import case, cells, tissue


def test_earlier_results_are_never_overwritten_unasked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    run(case(tissue(), output_every=0.5), tmp_path, executor="cpu")
    for keys in ({}, {"resume": True}):
        with pytest.raises(InputError, match="holds"):
            run(case(tissue()), tmp_path, executor="cpu", **keys)
    assert (
        len(run(case(tissue()), tmp_path, overwrite=True, executor="cpu").times) == 3
        and (tmp_path / "notes.txt").exists()
    )


def test_a_users_own_mesh_file_in_the_folder_is_never_overwritten(tmp_path):
    (tmp_path / "mesh.h5").write_text("mine")
    with pytest.raises(InputError, match="does not come from a run"):
        run(case(tissue()), tmp_path, overwrite=True, executor="cpu")


@pytest.mark.parametrize("model", ["monodomain", "emi"])
@pytest.mark.parametrize("every", [1, 5])
def test_every_xdmf_file_opens_in_pyvista_and_one_of_a_single_grid_in_meshio(model, every, simulate):
    pyvista = pytest.importorskip("pyvista")
    tables = cells((2, 1), end=2) if model == "emi" else tissue((4, 3, 2), model=model)
    results = simulate(tables, output_every=every, output_beats=True)
    paths = sorted(results.folder.glob("*.xdmf"))
    assert len(paths) == (4 if model == "emi" else 3)
    for path in paths:
        grid = pyvista.read(path)
        assert grid.n_cells and grid.point_data and "tag" in grid.cell_data
        if "Temporal" not in path.read_text():
            assert list(meshio.read(path).point_data) == grid.point_data.keys()
            assert read_mesh(path).element_count == grid.n_cells
    activation = pyvista.read(results.folder / "maps.xdmf")["activation"]
    assert np.array_equal(activation, results.maps["activation"], equal_nan=True)


def test_xdmf_and_igb_hold_the_frames(simulate):
    results = simulate(tissue((4, 3, 2)), output_igb=True)
    frames = ET.parse(results.folder / "fields.xdmf").findall(".//Grid[@GridType='Uniform']")
    assert [float(frame.find("Time").get("Value")) for frame in frames] == [0, 1, 2]
    assert frames[2].find("Attribute[@Name='ue']/DataItem").text == "frames/000002.h5:/ue"
    maps = meshio.read(results.folder / "maps.xdmf")
    assert np.array_equal(maps.point_data["activation"], results.maps["activation"], equal_nan=True)
    raw = (results.folder / "v.igb").read_bytes()
    assert {b"x:60", b"t:3", b"inc_t:1", b"type:float"} <= set(raw[:1024].split()) and raw[1023:1024] == b"\f"
    np.testing.assert_allclose(
        np.frombuffer(raw[1024:], "<f4").reshape(3, 60), results.field("v"), rtol=1e-6, atol=1e-30
    )


def test_names_stay_text_in_csv(simulate):
    names = ["=1+1", 'a,"b"\n', "'q"]
    results = simulate(tissue(end=0.1), output_probes=dict.fromkeys(names, [0]))
    assert all(f"{name}.v_mV" in results.probes for name in names)
    assert ",=" not in (results.folder / "probes.csv").read_text()
