"""Seams, several tags, mixed dimensions and orientation, through a whole run."""

import h5py
import numpy as np
import pytest

from gpu_bddc import InputError, check, load_results
from gpu_bddc.mesh.grids import slab
from gpu_bddc.mesh.shapes import signed_measures
from tests.helpers import SHEET, TRIANGLES, cable, case, cells, command, isotropic, on_file, tissue, toml
from tests.mesh import samples

CUBE = slab([0.02] * 3, [1, 1, 1], (0, 0)).whole()


def two_halves(folder, gap=0.0):
    points = np.vstack([SHEET.points, SHEET.points + [0.12 + gap, 0, 0]])
    tables = on_file(isotropic(), folder / "m.vtu", points, {"triangle": np.vstack([TRIANGLES, TRIANGLES + 117])})
    return tables | {"model": "monodomain", "time": {"step": 0.05, "end": 8}}


def test_a_seam_stops_the_front_with_a_warning_that_names_the_key(simulate, tmp_path, caplog):
    assert simulate(two_halves(tmp_path)).summary["activated_fraction"] == 0.5
    assert "2 pieces" in caplog.text and "9 nodes lie on others" in caplog.text and "merge_nodes" in caplog.text


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.mpi)])
def test_merged_halves_are_one_sheet_and_every_node_has_its_values(simulate, tmp_path, caplog, ranks):
    tables = two_halves(tmp_path, gap=1e-8)
    tables["mesh"]["merge_nodes"] = True
    if ranks == 1:
        merged = simulate(tables)
    else:
        (tmp_path / "case.toml").write_text(toml(tables))
        assert command("run", "case.toml", "--out", "out", ranks=ranks, cwd=tmp_path).returncode == 0
        merged = load_results(tmp_path / "out")

    whole = simulate(tables | {"mesh": {"shape": "slab", "size": [0.24, 0.08], "elements": [24, 8], "simplices": True}})
    column, row, _ = np.rint(merged.points() / 0.01).astype(int).T
    np.testing.assert_allclose(merged.maps["activation"], whole.maps["activation"][25 * row + column], atol=1e-3)
    assert np.isfinite(merged.field("v")).all() and "pieces" not in caplog.text


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_region_takes_the_elements_that_have_its_tag_among_others(simulate, tmp_path, version):
    (tmp_path / "m.msh").write_bytes(samples.gmsh(version))
    tables = cable("passive") | {"mesh": {"file": str(tmp_path / "m.msh"), "unit": "mm", "refine": 1}}
    results = simulate(tables | {"region": [{"tags": ["scar"], "bath": True}]})
    assert np.array_equal(np.isnan(results.field("v", 0)), results.points()[:, 0] < 0.1 - 1e-9)
    with pytest.raises(InputError, match="is a surface"):
        check(case(tables, stimulus=[{"tags": ["endo"], "current": 1, "duration": 1}]))


@pytest.mark.parametrize("model", ["monodomain", "bidomain"])
@pytest.mark.parametrize(
    ("kind", "key", "value", "volume"),
    [("line", "cross_section", "0.01 mm^2", 1e-4 * 0.02), ("quad", "thickness", "50 um", 0.005 * 0.02**2)],
)
def test_lines_and_sheets_share_a_solids_charge_by_their_volume(
    simulate, tmp_path, caplog, model, kind, key, value, volume
):
    points = np.vstack([CUBE.points, [[0.04, 0, 0], [0.04, 0.02, 0]]])
    blocks = {"hexahedron": CUBE.blocks[0].nodes, kind: np.array([[1, 8] if kind == "line" else [1, 8, 9, 3]])}
    tables = on_file(cable("passive", g=0), tmp_path / "m.vtu", points, blocks) | {"model": model}
    tables["tissue"]["initial"] = {"v": [0, 0, 0, 0, 0, 0, 0, 0, 100, 100]}
    check(tables)
    assert f"mesh.{key}" in caplog.text

    # Half of the line's or the sheet's lumped volume lies at its charged end.
    caplog.clear()
    tables["mesh"][key] = value
    v = simulate(tables, time_end=30, solver_rtol=1e-10).field("v", -1)
    np.testing.assert_allclose(v[:9], 100 * volume / 2 / (volume + 0.02**3), rtol=1e-5)
    assert f"mesh.{key}" not in caplog.text


def test_a_cables_ecg_is_in_proportion_to_its_cross_section(simulate):
    tables = tissue(elements=(20,), model="monodomain") | {"output": {"electrodes": {"e": [3]}}}
    thin, thick = (simulate(tables, mesh_cross_section=area).ecg["e_mV"] for area in (1e-4, None))
    assert np.ptp(thick) > 0.01
    np.testing.assert_allclose(thin, 1e-4 * thick, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("source", ["slab", "ellipsoid", "emi", "file"])
def test_every_solid_in_the_results_has_a_positive_volume(simulate, tmp_path, source):
    tables = tissue(elements=(4, 3, 2), end=0) | {"output": {}}
    tables["mesh"]["simplices"] = True
    if source == "ellipsoid":
        tables |= {"mesh": {"shape": "ellipsoid", "elements": [4, 3, 2], "phi": [90, -90]}, "stimulus": []}
    elif source == "emi":
        tables = cells(counts=(2, 1, 1), end=0)
    elif source == "file":
        tables = on_file(tables, tmp_path / "m.vtu", 0.01 * samples.POINTS, {"tetra": samples.TETRA})
        tables["mesh"]["refine"] = 1

    with h5py.File(simulate(tables).folder / "mesh.h5") as file:
        grid = "volume" if source == "emi" else "fields"
        corners = file[grid]["points"][()][file[grid]["topology"][()]]
        assert signed_measures(file.attrs[grid], corners).min() > 0
    if source != "ellipsoid":
        assert np.linalg.det(corners[:, 1:] - corners[:, :1]).min() > 0
