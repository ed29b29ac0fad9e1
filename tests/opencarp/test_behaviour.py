"""What users have seen openCARP do, in runs of .par files."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from gpu_bddc import InputError, Simulation, load_results, run
from gpu_bddc.case.opencarp.earlier_runs import as_begun
from gpu_bddc.case.opencarp.translation import translate
from gpu_bddc.ionic.opencarp_names import read_changes
from gpu_bddc.results.folder import checkpoints, saved_case
from tests.helpers import command, read_igb, run_all
from tests.opencarp.test_studies import write_mesh, write_rows

STIMULUS = "dt = 20\nnum_stim = 1\nstim[0].ptcl.duration = 2\nstim[0].elec.p1 = 600 9000 9000\n"
ATRIAL = STIMULUS + "imp_region[0].im = Courtemanche\nstim[0].pulse.strength = 150\n"


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def case_of(text, *overrides):
    Path("a.par").write_text("meshname = m\n" + text)
    return translate(["a.par"], overrides).case


def run_par(text, *overrides, out="out"):
    return run(case_of(text, *overrides), out, executor="cpu", threads=1, overwrite=True)


def test_electrograms_have_the_monodomain_source():
    """On a cable that scales them by sigma_e / (sigma_i + sigma_e), and `bidm_eqv_mono` changes nothing."""
    write_mesh("m", [4000], [40], [1])
    write_rows("e.pts", 1, ["3000 2000 0"])
    text = ATRIAL + "tend = 4\nspacedt = 2\nphie_rec_ptf = e\nbidomain = 2\n"
    text += "gregion[0].g_il = 0.3\ngregion[0].g_el = 0.1\n"
    run_par(text + "bidm_eqv_mono = 0", out="theirs")
    run_par(text, "output.source=intracellular", out="ours")
    for name, factor in (("vm", 1), ("phie", 0.25), ("phie_recovery", 0.25)):
        ours = read_igb(f"ours/{name}.igb")
        assert np.ptp(ours) > 1
        np.testing.assert_allclose(read_igb(f"theirs/{name}.igb"), factor * ours, atol=1e-4 * np.ptp(ours))


@pytest.mark.process
def test_courtemanche_holds_its_sodium():
    done = command("cell", "Courtemanche", "--period", 500, "--beats", 100, "--step", 0.02, "--out", "cell.csv")
    assert float(re.search(r"is ([\d.]+) ms", done.stderr)[1]) == pytest.approx(281.6, abs=1)


def write_bilayer():
    """Two sheets, of which the second has lines to the first. Gives the node count of one."""
    x = write_mesh("one", [2000, 400], [10, 2], [1])
    points = np.loadtxt("one.pts", skiprows=1)
    triangles = np.loadtxt("one.elem", int, skiprows=1, usecols=(1, 2, 3))
    write_rows("m.pts", 2 * len(x), (f"{a} {b} {c}" for a, b, c in np.vstack([points, points + [0, 0, 100]])))
    rows = [f"Tr {a} {b} {c} 1" for a, b, c in np.vstack([triangles, triangles + len(x)])]
    rows += [f"Ln {node} {node + len(x)} 1" for node in range(len(x))]
    write_rows("m.elem", len(rows), rows)
    write_rows("m.lon", 1, ["1 0 0"] * 2 * len(triangles) + ["0 0 1"] * len(x))
    return len(x)


@pytest.mark.mpi
def test_a_bilayer_a_clamp_and_a_border_on_three_ranks(tmp_path):
    count = write_bilayer()
    write_mesh("tags", [900], [9], [7, 3, 5])
    regions = "imp_region[0].im = PASSIVE\nimp_region[1].im = mMS\nimp_region[1].ID = 3\nmeshname = tags\ntend = 0"
    clamp = STIMULUS + "imp_region[0].im = TT2\nstim[0].crct.type = 9\nstim[0].ptcl.duration = 5\nspacedt = 1\n"
    cases = {
        "two": case_of(ATRIAL + "tend = 8"),
        "single": case_of(ATRIAL + "tend = 8\nmeshname = one"),
        "clamp": case_of(clamp + "tend = 8\nmeshname = one"),
        "border": case_of(regions),
    }
    results = run_all(cases, 3, tmp_path)
    single = results["single"].maps["activation"]
    np.testing.assert_allclose(results["two"].maps["activation"][:count], single, rtol=0.05)
    assert np.isfinite(single).all()

    on_electrode = results["clamp"].points()[:, 0] < 0.061
    v = read_igb("clamp/vm.igb")[:, on_electrode]
    assert np.abs(v[1:6]).max() < 1e-6 < np.abs(v[6]).min() and results["clamp"].summary["activated_fraction"] == 1
    assert read_igb("border/vm.igb")[0].tolist() == [-80] * 4 + [0] * 2 + [-80] * 4


@pytest.mark.parametrize("model", ["MitchellSchaeffer", "mMS"])
def test_mitchell_and_schaeffers_cells_run_from_0_to_1(model):
    write_mesh("m", [5000], [50], [1])
    text = STIMULUS + f"imp_region[0].im = {model}\ntend = 40\nstim[0].elec.p1[0] = 1000\n"
    unit = run_par(text + "stim[0].pulse.strength = 0.5", out="unit")
    scaled = run_par(text + "stim[0].pulse.strength = 55\nimp_region[0].im_param = V_max=25,V_min=-85", out="scaled")
    assert unit.summary["activated_fraction"] == 1 and 0.9 < unit.field("v").max() < 1.2
    np.testing.assert_allclose((scaled.field("v") + 85) / 110, unit.field("v"), atol=0.02)


def test_our_own_names_keep_their_range_in_mv():
    assert read_changes("MitchellSchaeffer", "v_rest=-85").parameters == {"v_rest": -85}
    assert read_changes("mitchell-schaeffer", "").parameters == {}


@pytest.mark.parametrize(
    ("keys", "charge"),
    [
        ("", 0.994),
        ("shape = 1, tau_edge = 0.01, tau_plateau = 1000, d1 = 1, s2 = 0", 0.994),
        ("shape = 0", 1),
        ("tau_edge = 0, tau_plateau = 2", 1 - np.exp(-1)),
        ("tau_edge = 0.1, tau_plateau = 1e6", 0.75 - 0.05 * np.exp(-5)),
        ("file = ramp", 0.5),
    ],
)
def test_the_charge_of_a_pulse_beside_the_square_ones(keys, charge):
    write_mesh("m", [400], [4], [1])
    write_rows("ramp.trc", 2, ["0 0", "2 1"])
    text = STIMULUS + "tend = 3\nimp_region[0].im = PASSIVE\nimp_region[0].im_param = g=0\n"
    text += "stim[0].pulse.strength = 10\n"
    results = run_par(text + "".join(f"stim[0].pulse.{key}\n" for key in keys.split(", ") if key))
    np.testing.assert_allclose((results.field("v", -1) + 80) / 20, charge, atol=2e-4)


def test_checkpoints_state_variables_and_listed_nodes_are_written():
    write_mesh("m", [3000], [30], [1, 1, 2])
    write_rows("some.vtx", "3\nextra", [20, 2, 7])
    keys = "dataout_e = 3\ndataout_e_vtx = some\ngvec[0].name = calcium\ngvec[0].ID[0] = Cai\ngvec[0].bogus = -10\n"
    passive = "imp_region[1].im = PASSIVE\nimp_region[1].ID = 2\n"
    results = run_par(ATRIAL + keys + passive + "tend = 4\nspacedt = 2\nbidomain = 2\nchkpt_intv = 3\nnum_tsav = 1")

    np.testing.assert_allclose(read_igb("out/phie.igb"), results.field("ue")[:, [2, 7, 20]], atol=1e-5)
    np.testing.assert_allclose(read_igb("out/calcium.igb")[0], [0.1013] * 20 + [-10] * 11, rtol=1e-6)
    assert {path.name for path in Path("out").glob("*.igb")} == {"vm.igb", "phie.igb", "calcium.igb"}
    assert len(checkpoints(Path("out"))) == 2 and Path("out/state.3.98").exists()


def test_a_run_that_an_earlier_release_began_goes_on_with_its_own_cells(caplog):
    write_mesh("m", [3000], [30], [1])
    today = case_of(ATRIAL + "tend = 4\nbidomain = 2\nchkpt_intv = 2")
    earlier = json.loads(today.model_dump_json())
    del earlier["mesh"]["mixed_width"], earlier["output"]["source"]
    del earlier["tissue"]["border_cells"], earlier["tissue"]["parameters"]
    with Simulation(earlier, out="out", executor="cpu") as simulation:
        simulation.advance(2)

    assert as_begun(today, today) is today
    run(as_begun(today, saved_case(Path("out"))), "out", executor="cpu", resume=True)
    assert load_results("out").summary["end_ms"] == 4 and "an earlier release began" in caplog.text


@pytest.mark.parametrize("second", ["", "gvec[0].ID[1] = Cai"])
def test_a_variable_is_written_for_every_model_that_has_it(second):
    write_mesh("m", [400], [4], [1, 2])
    other = "imp_region[1].im = LuoRudy91\nimp_region[1].ID = 2\n"
    run_par(ATRIAL + other + f"tend = 0\ngvec[0].name = calcium\ngvec[0].ID[0] = Cai\n{second}")
    assert read_igb("out/calcium.igb")[0, [0, -1]] == pytest.approx([0.1013, 0.2], rel=0.15)


def test_two_states_of_one_name_are_refused():
    with pytest.raises(InputError, match="would both be saved as state.a"):
        case_of(ATRIAL + "num_tsav = 2\ntsav[0] = 5\ntsav[1] = 6\ntsav_ext[0] = a\ntsav_ext[1] = a")
