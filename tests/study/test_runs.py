"""Faults that other simulators have had, or that their users have run into."""

import re
import xml.etree.ElementTree as ET

import meshio
import numpy as np
import pytest

from gpu_bddc import InputError, NumericalError, load_results, run
from gpu_bddc.mesh.grids import slab
from tests.helpers import FACTS, SHARED, case, cells, needs_shared, on_file, tissue, toml

SHEET = slab([0.12, 0.08], [12, 8], (0, 0), True).whole()
TRIANGLES = SHEET.blocks[0].nodes


def isotropic():
    tables = tissue()
    return tables | {"tissue": tables["tissue"] | {"sigma_i": 2, "sigma_e": 2}}


@pytest.mark.parametrize("elements", [(4,), (4, 2), (4, 2, 2)])
def test_one_stimulus_gives_the_same_early_slope_in_every_dimension(simulate, elements):
    assert simulate(tissue(elements, end=0.1), tissue_capacitance=2).probes["a.v_mV"][1] == pytest.approx(
        0.05 * 1e5 / 2000, rel=1e-5
    )


def test_two_overlapping_stimuli_of_half_strength_equal_one(simulate):
    half = tissue()["stimulus"][0] | {"current": 5e4}
    assert np.array_equal(simulate(tissue() | {"stimulus": [half, half]}).field("v"), simulate(tissue()).field("v"))


def test_a_train_gives_its_pulses_on_exactly_their_steps(simulate):
    tables = tissue((4,)) | {"stimulus": [{"current": 1e4, "start": 0.3, "duration": 0.2, "count": 3, "period": 0.6}]}
    v = simulate(tables, tissue_ionic_model="passive", tissue_g=0, time_step=0.1).probes["a.v_mV"]
    assert np.flatnonzero(np.diff(v) > 0.5).tolist() == [3, 4, 9, 10, 15, 16]


def test_defaults_written_out_and_a_field_of_ones_change_nothing(simulate, tmp_path):
    np.save(tmp_path / "ones.npy", np.ones(117))
    plain, again = simulate(tissue()), simulate(tissue())
    assert np.array_equal(plain.field("ue"), again.field("ue"))
    assert np.array_equal(plain.field("ue"), simulate(plain.case, tissue_g=1.2).field("ue"))
    np.testing.assert_allclose(
        plain.field("v"), simulate(tissue(), tissue_scale={"g": str(tmp_path / "ones.npy")}).field("v"), atol=1e-8
    )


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


def test_fields_every_third_step(simulate):
    np.testing.assert_allclose(
        simulate(tissue(end=6), time_step=0.1, output_every=0.3).times, 0.3 * np.arange(21), atol=1e-12
    )


def test_regions_keep_their_own_models_parameters_and_initial_states(simulate):
    def strip(low, high, **keys):
        return {"box": {"min": [low], "max": [high]}, **keys}

    regions = [
        strip(0.02, 0.08, ionic_model="passive", g=1),
        strip(0.04, 0.08, initial={"v": -60}),
        strip(0.06, 0.08, g=2),
    ]
    tables = tissue((8,), model="monodomain", end=1) | {"region": regions, "stimulus": []}
    v = simulate(tables, tissue_sigma_i=0).field("v", -1)
    assert v[1::2] == pytest.approx([0, -80, -80 + 20 * 0.95**20, -80 + 20 * 0.9**20], abs=1e-3)


def test_a_wrong_unit_and_long_edges_are_warned_of(simulate, caplog):
    simulate(tissue(spacing=1e-4, end=0))
    assert "0.0012 cm across" in caplog.text
    simulate(tissue(spacing=0.1, end=0))
    assert re.search(r"edges of 0.1 cm are too long for a front about 0.01\d+ cm", caplog.text)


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


def test_a_symmetric_cable_of_four_elements_stays_symmetric(simulate):
    v = simulate(tissue((4,)), stimulus_box={"min": [0.02], "max": [0.02]}, solver_rtol=1e-10).field("v")
    assert np.ptp(v[1]) > 1
    np.testing.assert_allclose(v, v[:, ::-1], atol=1e-7)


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


def test_a_step_far_too_long_stops_with_time_place_and_variable(simulate, tmp_path):
    with pytest.raises(NumericalError, match=r"from [\d.]+ ms, \S+ of rogers-mcculloch became NaN.* at \(.*\) cm"):
        simulate(tissue(end=50), time_step=1, output_every=1)
    earlier = load_results(tmp_path / "run0")
    assert (
        len(earlier.times) > 1
        and np.isfinite(earlier.field("v")).all()
        and len(earlier.probes["time_ms"]) == len(earlier.times)
    )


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
