"""Meshes as users have them, through a whole run."""

import meshio
import numpy as np
import pytest

from gpu_bddc import run
from tests.helpers import FACTS, SHARED, SHEET, TRIANGLES, cells, isotropic, needs_shared, on_file, tissue, toml


def test_a_case_runs_the_same_from_another_directory(tmp_path, monkeypatch):
    (tmp_path / "study").mkdir()
    tables = on_file(isotropic(), tmp_path / "study/m.vtu", SHEET.points, {"triangle": TRIANGLES})
    (tmp_path / "study/s.vtx").write_text("3\nintra\n0\n1\n13\n")
    tables |= {
        "mesh": {"file": "m.vtu", "unit": "cm"},
        "stimulus": [{"vertices": "s.vtx", "current": 1e5, "duration": 1}],
    }
    (tmp_path / "study/case.toml").write_text(toml(tables))
    fields = []
    for folder, path in ((tmp_path, "study/case.toml"), (tmp_path / "study", "case.toml")):
        monkeypatch.chdir(folder)
        fields.append(run(path, "out", executor="cpu").field("v"))
    assert np.array_equal(*fields) and fields[0][1].argmax() == 0


def test_a_wrong_unit_is_warned_of(simulate, caplog):
    simulate(tissue(spacing=1e-4, end=0))
    assert "0.0012 cm across" in caplog.text


def test_a_sheet_rotated_out_of_its_plane_activates_alike(simulate, tmp_path):
    maps, tags = [], [(SHEET.centres()[:, 0] < 0.04).astype(int)]
    for turn in (np.eye(3), np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]):
        fibres = [np.tile(turn @ [0.8, 0.6, 0], (len(TRIANGLES), 1))]
        tables = on_file(
            tissue(end=4), tmp_path / "m.vtu", SHEET.points @ turn.T, {"triangle": TRIANGLES}, tags, fibre=fibres
        )
        maps.append(
            simulate(tables | {"stimulus": [{"tags": 1, "current": 1e5, "duration": 1}], "output": {}}).maps[
                "activation"
            ]
        )
    np.testing.assert_allclose(*maps, rtol=1e-4, equal_nan=False)


def test_unused_nodes_and_mixed_orientation_keep_the_files_node_numbers(simulate, tmp_path):
    place = np.random.default_rng(0).permutation(130)[:117]
    points, flipped = (
        np.full((130, 3), 7.0),
        np.where(np.arange(len(TRIANGLES))[:, None] % 2, TRIANGLES[:, ::-1], TRIANGLES),
    )
    points[place] = SHEET.points
    clean = simulate(on_file(isotropic(), tmp_path / "a.vtu", SHEET.points, {"triangle": TRIANGLES})).field("v", -1)
    messy = simulate(on_file(isotropic(), tmp_path / "b.vtu", points, {"triangle": place[flipped]})).field("v", -1)
    np.testing.assert_allclose(messy[place], clean, atol=1e-2)
    assert np.isnan(messy).sum() == 13


def test_tissue_and_bath_that_share_no_nodes_are_reported(simulate, tmp_path, caplog):
    points, tags = np.vstack([SHEET.points, SHEET.points + [0.12, 0, 0]]), [np.repeat([0, 1], len(TRIANGLES))]
    tables = on_file(
        isotropic(), tmp_path / "m.vtu", points, {"triangle": np.vstack([TRIANGLES, TRIANGLES + 117])}, tags
    )
    ue = simulate(tables, tissue_bath_tags=[1]).field("ue", 1)
    assert "2 pieces" in caplog.text and "117, 117 nodes" in caplog.text
    assert np.abs(ue[117:]).max() < 1e-6 and np.ptp(ue[:117]) > 1


def test_a_line_carries_the_front_between_two_sheets_and_mixed_meshes_open(simulate, tmp_path):
    blocks = {"triangle": np.vstack([TRIANGLES, TRIANGLES + 117]), "line": np.array([[64, 117 + 52]])}
    results = simulate(
        on_file(isotropic(), tmp_path / "m.vtu", np.vstack([SHEET.points, SHEET.points + [0.13, 0, 0]]), blocks),
        time_end=8,
    )
    assert results.summary["activated_fraction"] == 1
    assert {block.type: len(block) for block in meshio.read(results.folder / "maps.xdmf").cells} == {
        "triangle": 384,
        "line": 1,
    }


@needs_shared
@pytest.mark.parametrize(
    "name", [name for name, facts in FACTS["meshes"].items() if "not cardiac" not in facts["description"].lower()]
)
def test_each_cardiac_mesh_runs_a_few_steps(simulate, name):
    facts = FACTS["meshes"][name]
    unit = facts["likely_length_unit"][:2].replace("no", "mm")
    tables = (cells() if "emi" in facts else isotropic()) | {
        "fibres": {},
        "output": {},
        "time": {"step": 0.02, "end": 0.06},
    }
    tables["mesh"] = {"file": str(SHARED / "data" / facts["files"][0]), "unit": unit}
    if "emi" not in facts:
        tables["stimulus"] = [{"random": {"share": 0.5, "size": 0.01}, "current": 1e5, "duration": 1}]
    results = simulate(tables, tissue_bath_tags=[1] if "bath" in name else [])
    assert np.nanmax(results.field("v", -1) - results.field("v", 0)) > 1


@needs_shared
def test_rule_based_fibres_layers_and_surface_pacing_on_a_tagged_ventricle(simulate):
    tables = tissue(end=1) | {"fibres": {"endo": "endo", "epi": "EPI", "base": 5}, "output": {}}
    tables["mesh"] = {
        "file": str(SHARED / "data/meshes/gmsh22_ascii_left_ventricle/mesh.msh"),
        "unit": "mm",
        "refine": 1,
    }
    tables |= {
        "region": [{"transmural": [0.7, 1], "initial": {"v": 1}}],
        "stimulus": [{"surfaces": "ENDO", "current": 1e5, "duration": 1}],
    }
    results = simulate(tables)
    paced, outer = np.isfinite(results.maps["activation"]), results.field("v", 0) == 1
    assert 0.2 < paced.mean() < 0.4 < outer.mean() and (paced & outer).mean() < 0.02
