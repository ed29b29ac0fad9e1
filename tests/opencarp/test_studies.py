import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from bench import opencarp as published
from gpu_bddc import load_case, run
from gpu_bddc.case.opencarp.translation import translate
from gpu_bddc.mesh.grids import slab
from tests.helpers import SHARED, command, needs_shared, one_error, read_igb

DATA = SHARED / "data/opencarp"


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_rows(name, first_line, rows):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("".join(f"{row}\n" for row in [first_line, *rows]))


def write_mesh(name, size, elements, tags, corner=(0, 0, 0)):
    """In um, with the tags in turn along x. Gives x (nodes,)."""
    mesh = slab(size, elements, (0, 0), True).whole()
    (block,) = mesh.blocks
    code = {1: "Ln", 2: "Tr", 3: "Tt"}[len(size)]
    tag_of = np.array(tags)[(mesh.centres()[:, 0] / size[0] * len(tags)).astype(int)]
    write_rows(f"{name}.pts", len(mesh.points), (" ".join(map(str, point)) for point in mesh.points + corner))
    write_rows(f"{name}.elem", len(block), (" ".join(map(str, [code, *n, t])) for n, t in zip(block.nodes, tag_of)))
    write_rows(f"{name}.lon", 1, ["1 0 0"] * len(block))
    return mesh.points[:, 0]


def run_par(*arguments, out="out"):
    return run(translate(list(map(str, arguments))).case, out, executor="cpu", threads=1)


@needs_shared
@pytest.mark.parametrize(
    ("name", "tags", "activations"),
    [
        ("atrium-courtemanche", [1, 2, 6], "init_acts_activation-thresh.dat"),
        ("atrium-mms", [1, 2, 6], "init_acts_activation-thresh.dat"),
        ("atrium-pacing", [11, 13, 21], "vm_act-thresh.dat"),
        ("ventricle", [34, 44, 35], "init_acts_activation-thresh.dat"),
    ],
)
def test_public_simulations_import_and_run(name, tags, activations):
    size, elements = ([3000, 400, 400], [15, 2, 2]) if name == "ventricle" else ([3000, 400], [30, 4])
    x = write_mesh("heart", size, elements, tags, corner=(-8200, 2000, -30001.6))
    par = DATA / f"par/{name}.par"
    for stem in re.findall(r'vtx_file *= *"?([^"\s]+)', par.read_text()):
        write_rows(f"{stem}.vtx", f"{(x <= 800).sum()}\nintra", np.flatnonzero(x <= 800))

    translation = translate([str(par), "-meshname", "heart", "-tend", "20", "-spacedt", "10"])
    Path("case.toml").write_text(translation.toml())
    assert load_case("case.toml") == translation.case
    results = run("case.toml", "out", executor="cpu", threads=1)

    np.testing.assert_allclose(read_igb("out/vm.igb"), results.field("v"), atol=1e-4)
    times = np.loadtxt(f"out/{activations}")
    times = times if times.ndim == 1 else times[np.unique(times[:, 0], return_index=True)[1], 1]
    assert len(times) == len(x) and 0 < times[x == 0].max() < times[x == 3000].min()


@needs_shared
@pytest.mark.parametrize("name", ["laplace-alpha", "laplace-ls"])
def test_public_laplace_solves_import_and_run(name):
    x = write_mesh("Test_solid_Labels", [3000, 1000, 1000], [12, 4, 4], [2])
    write_mesh("Test_endo_Labels", [3000, 1000, 1000], [12, 4, 4], [11, 13])
    ends = np.flatnonzero(x % 3000 == 0)
    write_rows("Alpha.vtx", f"{len(ends)}\nextra", (f"{node} {x[node] / 3000}" for node in ends))
    for file, end in (("LSbc1.vtx", 0), ("LSbc2.vtx", 3000)):
        write_rows(file, f"{(x == end).sum()}\nextra", np.flatnonzero(x == end))

    Path("case.toml").write_text(translate([str(DATA / f"par/{name}.par")]).toml())
    run("case.toml", "out", executor="cpu", threads=1)
    np.testing.assert_allclose(read_igb("out/phie.igb"), [x / 3000], atol=1e-6)


@needs_shared
@pytest.mark.parametrize("name", published.SPEEDS)
def test_published_speeds_and_apds(name):
    published.write_cable(Path())
    im_param, _, _, expected = published.SPEEDS[name]
    speed, apd = published.speed_and_apd(name, DATA / "pie")
    assert speed == pytest.approx(expected, rel=0.05)
    if name.endswith("along"):
        assert apd == pytest.approx(published.APDS[im_param], rel=0.03)


@needs_shared
@pytest.mark.parametrize("name", ["healthy, along", "healthy, across"])
def test_published_restitution_in_a_cable(name):
    published.write_cable(Path())
    rows = published.ramp(name, DATA / "pie")
    of_apd, of_speed = published.relative_errors(rows, name, DATA / "pie")
    assert np.abs(published.errors_of_intervals(rows, DATA / "pie")).max() < 1.5
    assert np.abs(of_apd).max() < 0.03 and np.abs(of_speed[:-1]).max() < 0.03

    # The last beat is near block, and its speed along the fibres depends on the place: see docs/opencarp.md.
    assert abs(of_speed[-1]) < (0.06 if name.endswith("along") else 0.03)


CABLE = """
meshname = cable
dt = 10
tend = 25
spacedt = 5
bidm_eqv_mono = 0
mass_lumping = 0
gregion[0].g_il = 0.4
imp_region[0].im = mMS
imp_region[0].im_param = "a_crit=0.1,V_gate=0.1,tau_in=0.15,tau_out=1.5,tau_open=105,tau_close=185,V_min=-80,V_max=20"
stimulus[0].strength = 50
stimulus[0].duration = 2
stimulus[0].xd = 1500
lats[0].all = 0
timedt = 1
"""


def test_the_front_of_mms_has_its_exact_speed():
    x = write_mesh("cable", [20000], [200], [1])
    Path("a.par").write_text(CABLE + "tend = 30")
    run_par("a.par")
    times = np.loadtxt("out/init_acts_vm_act-thresh.dat")
    exact = (1 - 2 * 0.1) * np.sqrt(4 / 1400 / (2 * 0.15))
    assert 1e-4 * (x[160] - x[80]) / (times[160] - times[80]) == pytest.approx(exact, rel=0.02)


def test_a_bath_by_tags_gives_phie_and_the_electrodes_file():
    write_mesh("cable", [6000, 400], [30, 2], [1, 1, 2])
    write_rows("ecg.pts", 2, ["-3000 0 0", "9000 0 0"])
    Path("a.par").write_text(CABLE + "bidomain = 2\nphys_region[0].ID = 1\nphie_rec_ptf = ecg\ntend = 4\nspacedt = 2")
    results = run_par("a.par", "-stimulus[0].yd", 400)
    assert np.isnan(results.field("v", 0)).sum() == 30 and np.ptp(read_igb("out/phie.igb")[-1]) > 1
    behind, ahead = read_igb("out/phie_recovery.igb")[-1]
    assert behind < 0 < ahead and ahead == pytest.approx(results.ecg["pts1_mV"][-1])


@pytest.mark.mpi
def test_the_command_line_saves_a_state_on_three_ranks_and_goes_on_from_it_on_two():
    write_mesh("heart", [20000, 200], [100, 1], [1])
    Path("a.par").write_text(CABLE + "simID = whole\nstimulus[0].yd = 200")
    Path("b.par").write_text("tsav[0] = 10\nlats[1].ID = every")
    whole = command("run", "a.par", "-meshname", "heart", "+F", "b.par", "--executor", "cpu", ranks=3)
    assert whole.returncode == 0 and whole.stderr.count("timedt") == 1, whole.stderr

    arguments = "+F", "a.par", "-meshname", "heart", "-start_statef", "whole/state.10.0", "-lats[1].ID", "every"
    assert command("run", *arguments, "--out", "rest", "--executor", "cpu", ranks=2).returncode == 0
    np.testing.assert_allclose(read_igb("rest/vm.igb"), read_igb("whole/vm.igb")[2:], atol=0.5)
    every = np.loadtxt("whole/every-thresh.dat")
    np.testing.assert_allclose(
        np.sort(np.loadtxt("rest/every-thresh.dat")[:, 1]), every[every[:, 1] > 10, 1], atol=0.01
    )

    one_error(command("run", "a.par", "-fluct", "1", ranks=2), 2, "fluct", "command line")
    assert tomllib.loads(command("import", *arguments).stdout)["start"] == {"state": "whole/state.10.0"}
