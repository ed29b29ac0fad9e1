"""The model `eikonal` as people use it: its speeds, beats, trees, ECG, files and refusals."""

import logging
import re
import sys

import meshio
import numpy as np
import pytest

import gpu_bddc
from gpu_bddc import InputError
from gpu_bddc.case.output import TWELVE_LEADS
from gpu_bddc.results.report import write_report
from tests.fronts import LEFT_END, eikonal, rms, slab
from tests.hearts import HEARTS, checked, live, tree_file
from tests.helpers import ROOT, cable, case, command, launch, needs_shared, one_error, toml

STRAND = slab([2], [40], 0.5, stimulus=[LEFT_END])
CELLS = {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": 1.7, "sigma_e": 6.2}
RIGHT_HALF = {"box": {"min": [1, 0, 0], "max": [9, 9, 9]}}


def test_without_a_velocity_the_speeds_and_durations_are_those_of_resolved_monodomain():
    stimulus = {"box": {"min": [0, 0, 0], "max": [0.1, 0, 0]}, "current": 5e4, "duration": 2, "start": 1000}
    tables = slab([2], [800], 1, stimulus=stimulus, time={"scheme": "multirate", "step": 0.005, "end": 1400})
    tables |= {"tissue": CELLS, "region": RIGHT_HALF | {"sigma_i": 0.8, "scale": {"G_Na": 0.6, "G_Ks": 0.5}}}
    simulation = live(tables | {"model": "monodomain"})
    simulation.advance()
    found, true = eikonal(tables).solve().maps, simulation.maps
    assert found["velocity"][[240, 640]] == pytest.approx(true["velocity"][[240, 640]], rel=0.015)
    assert found["apd"][[80, 760]] == pytest.approx(true["apd"][[80, 760]], rel=0.06)


def test_cells_whose_upstrokes_differ_within_a_region_get_a_warning(caplog):
    eikonal(STRAND | {"tissue": CELLS | {"scale": {"G_Ks": np.linspace(0.5, 1, 41)}}})
    assert "median cell" not in caplog.text
    eikonal(STRAND | {"tissue": CELLS | {"scale": {"G_Na": np.linspace(0.4, 1, 41)}}})
    assert "median cell" in caplog.text


def test_passive_cells_are_a_scar_but_a_velocity_overrides_conductivities(caplog):
    times = eikonal(STRAND | {"tissue": CELLS, "region": RIGHT_HALF | {"ionic_model": "passive"}}).solve().activation
    assert np.isfinite(times).tolist() == [True] * 21 + [False] * 20
    assert eikonal(STRAND | {"region": RIGHT_HALF | {"sigma_i": 0.1}}).solve().activation[-1] == pytest.approx(40)
    assert "region.0" in caplog.text


def test_changes_equal_a_new_set_up_and_do_not_last():
    sphere = {"sphere": {"center": [0.2, 0.2], "radius": 0.15}}
    tables = slab(
        [2, 1], [20, 10], [0.6, 0.3], region=[RIGHT_HALF], stimulus=[sphere], output={"electrodes": {"a": [3, 1]}}
    )
    heart = eikonal(tables)
    first = heart.solve()
    for changes in (
        {"tissue.velocity": np.array([0.4, 0.3]), "stimulus.0.start": 7},
        {"region.0.velocity": 0},
        {"stimulus.0.sphere.center": np.array([1.5, 0.5]), "region.0.ap_duration": 200},
        {},
    ):
        changed, anew = heart.solve(changes), eikonal(gpu_bddc.load_case(tables, changes)).solve()
        assert changed.activation == pytest.approx(anew.activation, nan_ok=True)
        assert changed.ecg["a_mV"] == pytest.approx(anew.ecg["a_mV"])
    assert first.ecg["a_mV"] == pytest.approx(changed.ecg["a_mV"])


def test_the_ecg_is_the_lead_integral_of_its_own_frames(simulate):
    """In a strand of section S it is sigma_i S / (4 pi sigma) times the integral of -v' (1/r)'."""
    durations = np.linspace(300, 150, 41)
    output = {"electrodes": {"a": [1.3, 0.4]}, "every": 1, "probes": {"p": [0.5]}, "repolarisation": 0.5}
    results = simulate(STRAND, tissue_ap_duration=durations, output=output, stimulus_count=2, stimulus_period=400)
    v, x = results.field("v"), results.points()[:, 0]
    exact = -3.4 / (4 * np.pi * 7) * np.diff(v) @ np.diff(1 / np.hypot(x - 1.3, 0.4)) / 0.05
    assert results.ecg["a_mV"] == pytest.approx(exact, abs=0.003 * np.ptp(exact))
    assert results.probes["p.v_mV"] == pytest.approx(v[:, 10])
    assert v[[0, -1], -1] == pytest.approx(-85, abs=0.01)
    for level, expected in ((0.1, 20 * x + durations), (0.5, results.maps["repolarisation"])):
        is_above = v[:399] > -85 + level * (v.max() + 85)
        assert 398.5 - is_above[::-1].argmax(axis=0) == pytest.approx(expected, abs=1)
    assert write_report(results.folder).stat().st_size > 10_000


def test_a_scar_is_no_source_on_the_plateau():
    square = [[0, -80], [1, 20], [300, 20], [301, -80]]
    tables = STRAND | {"region": RIGHT_HALF | {"velocity": 0}, "eikonal": {"action_potential": square}}
    ecg = eikonal(case(tables, output_electrodes={"a": [1.2, 0.3]})).solve().ecg["a_mV"]
    assert np.abs(ecg[30:290]).max() < 1e-6 * np.abs(ecg).max()


def test_pulses_make_beats_unless_their_tissue_is_refractory(simulate, caplog):
    right_end = {"nodes": [40]}
    stimuli = [LEFT_END | {"count": 3, "period": 500}, right_end | {"start": [10, 600, 1400]}]
    results = simulate(STRAND, stimulus=stimuli, output_beats=True)
    ends = [beat["activation"][[0, 20, 40]] for beat in results.beats]
    assert np.array(ends) == pytest.approx(
        np.array([[0, 20, 10], [500, 520, 540], [1000, 1020, 1040], [1440, 1420, 1400]])
    )
    assert "stimulus.1 at 600 ms" in caplog.text and "nodes are still" not in caplog.text

    simulate(STRAND, stimulus=[LEFT_END | {"start": [0, 300]}], region=RIGHT_HALF | {"ap_duration": 350})
    assert "21 nodes are still refractory" in caplog.text


@pytest.fixture
def with_trees(tmp_path):
    """Each tree is 1 cm long, and ends at one end of the strand."""
    files = {
        f"{side}_file": tree_file(tmp_path / f"{side}.vtu", [[x, 1, 0], [x, 0, 0]])
        for side, x in (("left", 0), ("right", 2))
    }
    delays = {"junction_delay": 6, "retrograde_delay": 2}
    return slab([2], [40], 0.5, purkinje=files | {"junction_radius": 0.1000001}, eikonal=delays)


def test_junctions_delay_in_both_directions(with_trees):
    heart = eikonal(with_trees)

    def ends_and_muscle(*arguments, **sources):
        solution = heart.solve(*arguments, **sources)
        tree = solution.purkinje
        return *tree["activation"][tree["ends"]], *solution.activation[[0, 2, 20, 40]]

    end = ends_and_muscle()[0]
    assert ends_and_muscle() == pytest.approx(end + np.array([0, 0, 6, 6, 24, 6]))
    assert ends_and_muscle({"eikonal.left_delay": 5}) == pytest.approx(end + np.array([5, 0, 11, 11, 24, 6]))
    assert ends_and_muscle({"eikonal.left_delay": np.inf}) == pytest.approx(end + np.array([46, 0, 44, 42, 24, 6]))

    # From the muscle into one tree, and by way of the fork down the other
    across = 2 * (end - 5)
    unpaced = ends_and_muscle({"purkinje.start": []}, nodes=0)
    assert unpaced == pytest.approx([2, 2 + across, 0, 2, 20, 8 + across])
    blocked = ends_and_muscle({"purkinje.start": [], "eikonal.retrograde_delay": np.inf}, nodes=0)
    assert blocked == pytest.approx([np.nan, np.nan, 0, 2, 20, 40], nan_ok=True)


@needs_shared
def test_crtdemo():
    folder = HEARTS / "crtdemo"
    places = np.genfromtxt(folder / "electrodes.csv", delimiter=",", dtype=None, skip_header=1, encoding="utf-8")
    stored = np.genfromtxt(folder / "ecg.csv", delimiter=",", names=True)
    ages = np.arange(-6, 6.01, 0.1)
    shape = [*zip(ages + 6, -80 + 50 * (1 + np.tanh(ages))), (900, 20), (1000, -80)]
    tables = {
        "model": "eikonal",
        "mesh": {"file": folder / "heart.vtu", "unit": "mm"},
        "tissue": {"velocity": [0.866, 0.346], "sigma_i": [3, 0.3]},
        "purkinje": {f"{side}_file": folder / f"{side}-tree.vtu" for side in ("left", "right")},
        "eikonal": {"junction_delay": 0, "retrograde_delay": 0, "left_delay": 75, "action_potential": shape},
        "output": {
            "leads": "standard-12",
            "electrodes": {name: [x / 10 for x in rest] for name, *rest in places.tolist()},
        },
    }
    heart = eikonal(case(tables, purkinje_speed=1.414, purkinje_junction_radius=1e-6))
    stored_map = meshio.read(folder / "heart.vtu").point_data["activation"]

    # Seeded at the ends with their stored times; and then by way of our own trees.
    trees = [meshio.read(path) for path in tables["purkinje"].values()]
    ends = [(tree, 1 + np.flatnonzero(np.bincount(tree.cells[0].data.ravel())[1:] == 1)) for tree in trees]
    points = np.vstack([tree.points[nodes] / 10 for tree, nodes in ends])
    starts = np.concatenate([tree.point_data["activation"][nodes] for tree, nodes in ends])
    seeded = heart.solve({"purkinje.start": [], "eikonal.retrograde_delay": np.inf}, points=points, times=starts)
    assert rms(seeded.activation - stored_map) < 0.3

    solution = heart.solve()
    tree = solution.purkinje
    activation = solution.activation - tree["activation"][tree["side"] == 2][0]
    assert rms(activation - stored_map) < 0.3

    times = stored["t_ms"] + solution.activation.min()
    for lead in TWELVE_LEADS:  # whose stored integral has no minus sign
        assert (
            np.corrcoef(np.interp(times, solution.ecg["time_ms"], solution.ecg[f"{lead}_mV"]), -stored[lead])[0, 1]
            > 0.99
        )


def test_the_example_heart_needs_only_another_model(simulate, caplog):
    results = simulate(ROOT / "examples/heart.toml", mesh_edge=0.18, model="eikonal")
    figures, ecg = results.summary["ecg"], results.ecg
    assert 70 < figures["qrs_ms"] < 110 and 340 < figures["qt_ms"] < 440 and 0 < figures["axis_degrees"] < 90
    assert all(ecg[f"{lead}_mV"][ecg["time_ms"] > 200].sum() > 0 for lead in ("I", "II", "V4", "V5", "V6"))
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"tissue": {}}, "tissue.velocity"),
        ({"tissue_velocity": [0.5, 0]}, "or all 0"),
        ({"tissue_velocity": -1}, "or all 0"),
        ({"tissue_velocity": 0}, "no front can travel"),
        ({"tissue_ap_duration": 0}, "ap_duration must be above"),
        ({"stimulus_clamp": 20}, "only transmembrane currents"),
        ({"output_ue": True}, "no u_e"),
        ({"eikonal_action_potential": [[0, -80], [1, 20], [300, 0]]}, "come back"),
        ({"eikonal_junction_delay": np.nan}, "junction_delay"),
        (
            {"model": "bidomain", "tissue": CELLS, "time": {"scheme": "reaction-eikonal", "step": 1, "end": 1}},
            "monodomain",
        ),
    ],
)
def test_bad_cases_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        checked(case(STRAND, **keys))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"changes": {"mesh.refine": 1}}, "new set-up"),
        ({"changes": {"purkinje.speed": 1}}, "has no .purkinje"),
        ({"changes": {"tissue.velocity": -1}}, "or all 0"),
        ({"nodes": 41}, "node 41"),
        ({"nodes": [True, False]}, "mask"),
        ({"points": [20, 0, 0]}, "far from the tissue"),
        ({"points": [np.nan, 0, 0]}, "finite"),
        ({"nodes": [1, 2], "times": [1, 2, 3]}, "times"),
        ({"times": 1}, "either"),
    ],
)
def test_bad_solves_are_refused_and_spoil_nothing(arguments, words):
    heart = eikonal(STRAND)
    with pytest.raises(InputError, match=words):
        heart.solve(**arguments)
    assert heart.solve().activation[-1] == pytest.approx(40)


@pytest.mark.process
def test_the_command_line(tmp_path):
    (tmp_path / "case.toml").write_text(toml(STRAND))
    done = command("run", "case.toml", "--out", "out", "--executor", "cpu", cwd=tmp_path)
    assert done.returncode == 0 and "0.5 m/s as given" in done.stderr and "warning" not in done.stderr
    assert gpu_bddc.load_results(tmp_path / "out").maps["activation"][-1] == pytest.approx(40)
    one_error(command("run", "case.toml", "--out", "out", cwd=tmp_path), 2, "--overwrite")
    one_error(command("solve", "case.toml", "--executor", "cpu", cwd=tmp_path), 2, "no linear system")


@pytest.mark.process
def test_the_example_finds_its_pacing_site(tmp_path):
    """On coarser meshes."""
    script = (ROOT / "examples/fit_pacing_site.py").read_text().replace("1.8 mm", "2.9 mm").replace("1.2 mm", "2.4 mm")
    done = launch(sys.executable, "-c", script, cwd=tmp_path)
    miss, speed = map(float, re.search(r"(?s)is (\S+) mm.*is (\S+) m/s", done.stdout).groups())
    assert miss < 6 and speed == pytest.approx(0.65, rel=0.06)


def test_a_misspelt_key_is_refused_although_there_are_no_cells():
    with pytest.raises(InputError, match="speed"):
        eikonal(STRAND | {"region": RIGHT_HALF | {"speed": 0.1}})


def test_a_cell_model_keeps_its_own_constant_named_velocity(tmp_path):
    text = (
        "[[model]]\ncell.v = -80\n[cell]\nt = 0 bind time\ndot(v) = velocity label membrane_potential\nvelocity = 1\n"
    )
    (tmp_path / "ramp.mmt").write_text(text)
    simulation = live(cable(tmp_path / "ramp.mmt", velocity=-3))
    simulation.advance()
    assert simulation.get("v") == pytest.approx(-83)


def test_a_wide_pulse_starts_a_beat_behind_a_front_while_it_hastens_that_front(caplog):
    stimuli = [LEFT_END, {"box": {"min": [0], "max": [8]}, "start": 150}]
    solution = eikonal(case(slab([10], [100], 0.5, stimulus=stimuli), tissue_ap_duration=100)).solve()
    assert [beat["activation"][[0, 100]] for beat in solution.beats] == pytest.approx(np.array([[0, 190], [150, 190]]))
    solution.rhythm.warn()
    assert "starts no front" not in caplog.text


def test_changes_that_leave_no_usable_speed_are_refused():
    heart = eikonal(case(STRAND, output_electrodes={"a": [9, 9]}))
    with pytest.raises(InputError, match="need speeds"):
        heart.solve({"tissue.velocity": None})
    with pytest.raises(InputError, match="m/s"):
        _ = heart.solve({"tissue.velocity": 1e-5}).ecg
    assert heart.solve().maps["apd"] == pytest.approx(280, abs=0.2)
