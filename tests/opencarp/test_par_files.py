import contextlib
import logging
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_bddc import InputError, load_case
from gpu_bddc.case.opencarp.keys import SUPPORTED, manual
from gpu_bddc.case.opencarp.settings import Settings
from gpu_bddc.case.opencarp.translation import translate
from tests.helpers import ROOT
from tests.opencarp.samples import EVERYTHING


@pytest.fixture
def translated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def translated(text, *arguments):
        Path("a.par").write_text(text)
        return translate(["a.par", *map(str, arguments)])

    return translated


def test_keys_take_their_meaning_and_units(translated):
    translation = translated(EVERYTHING)
    case = translation.case
    assert (case.model, case.output.ue, translation.folder) == ("monodomain", True, Path("run #1"))
    assert (case.time.step, case.time.end, case.output.every, case.time.mass) == (0.02, 100, 3, "lumped")
    files = [
        case.mesh.file,
        case.fibres.file,
        case.mesh.retag[0].elements,
        case.start.state,
        case.output.electrode_file,
    ]
    assert [path.name for path in files] == ["my heart", "other.lon", "scar.regele", "state.20.0", "torso.pts"]

    tissue = case.tissue
    assert (tissue.ionic_model, tissue.scale, tissue.bath) == ("ten-tusscher-2006-mid", {"G_Kr": 0.3}, True)
    assert [*tissue.sigma_i, tissue.surface_to_volume] == pytest.approx([2, 0.19, 0.19, 1400])
    inside, conducting, atrial = case.region
    assert (inside.tags, inside.bath, case.mesh.only_tags) == ([1, 4], False, [1, 2, 4])
    assert [*conducting.tags, *conducting.sigma_e, conducting.sigma_bath] == pytest.approx(
        [4, 6, 7, 8, 12.5, 4.72, 4.72, 20]
    )
    assert (atrial.inherit_cell, atrial.cell_state, atrial.prepace) == (False, None, tissue.prepace)

    box, rod, rest = case.stimulus
    assert [*box.box.min, *box.box.max] == pytest.approx([0.08, -0.005, -0.005, 0.12, 0.005, 0.005])
    assert (box.membrane_current, box.count, box.period, rest.duration) == (60, 3, 30, 70)
    assert (rod.start, rod.total_current, case.ground[0].tags) == ([10, 250, 260, 400], 5, [2])
    assert rod.cylinder.ends[1] == pytest.approx([0.01, 0.01, 0.09])

    assert [(each.threshold, each.direction, each.file) for each in case.output.crossings.values()] == [
        (-10, "up", "vm_act-thresh.dat"),
        (-10, "down", "init_acts_repol-thresh.dat"),
    ]
    assert (case.stop.crossing, case.output.states) == ("repol", {"state.50.0": 50, "state.75.5": 75.5})


def test_the_printed_case_is_the_one_that_runs(translated):
    translation = translated(EVERYTHING, "-simID", 'a"\nmodel = "emi', "-lats[1].ID", "x.y'\"")
    Path("a.toml").write_text(translation.toml())
    assert load_case("a.toml") == translation.case
    assert tomllib.loads(translation.toml())["time"]["step"] == "20 us"


def test_the_last_word_wins_across_files_and_the_command_line(translated):
    Path("b.par").write_text("tend = 7\ndt = 10\nstim[0].elec.p0 = 1 2 3")
    arguments = "-tend", 5, "+F", "b.par", "-dt=50", "-stim[0].elec.p0", -10, "-2e1", 0, "-stim[0].pulse.strength", -1
    case = translated("tend = 1\nstim[0].elec.p0[0] = 50\nstim[0].pulse.strength = 3", *arguments).case
    assert (case.time.end, case.time.step, case.stimulus[0].membrane_current) == pytest.approx((7, 0.05, -1))
    assert case.stimulus[0].box.min == pytest.approx([-0.001, -0.002, 0])


def test_every_key_that_is_not_used_is_listed_once(translated, caplog):
    caplog.set_level(logging.INFO, "gpu_bddc")
    text = "timedt = 1\ntimedt = 2\ncg_tol_parab = 1e-6\nstim[2].pulse.strength = 5\nstim[0].crct.type = 3\n"
    assert not translated(text + "stim[0].elec.radius = 4\nmeshname = m").case.stimulus
    assert [record.getMessage().partition(": ")[2] for record in caplog.records] == [
        "timedt, cg_tol_parab, stim[2].pulse.strength, stim[0].elec.radius"
    ]


@pytest.mark.parametrize(
    "line",
    [
        "ekregion[0].vel_f = 0.6",
        "imp_region[0].plugins = Stress_Niederer",
        "imp_region[0].im = Nygren",
        "imp_region[0].im_param = GFoo*2",
        "imp_region[0].volFrac = 0.8",
        "stimulus[0].stimtype = 8",
        "stimulus[0].stimtype = 1",
        "stimulus[0].d1 = 0.5",
        "dataout_i = 1",
        "dataout_i = 3",
        "gvec[0].ID = Foo",
        "gregion[0].ID = 1:0:9",
        "stimulus[0].npls = 3",
        "stimulus[0].x0 = 1 2",
        "tagreg[0].type = 1",
        "experiment = 3",
        "tennd = 5",
        "dt = 1,5",
        "dt = 0",
        "gregion[0].g_il = -1",
        "vofile = ../vm",
    ],
)
def test_what_cannot_be_done_is_refused_by_name_and_line(translated, line):
    with pytest.raises(InputError) as refusal:
        translated(f"stimulus[0].strength = 1\n\n{line}\n")
    assert "a.par, line 3" in str(refusal.value) and line.split()[0] in str(refusal.value)


@pytest.mark.parametrize(
    ("words", "message"), [("-tend", "needs a value"), ("+F", "expected"), ("+F x", "cannot read")]
)
def test_a_bad_command_line_is_named(translated, words, message):
    with pytest.raises(InputError, match=message):
        translated("", *words.split())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_par_files_as_people_save_them(translated, encoding):
    expected = translated(EVERYTHING).case
    Path("b.par").write_bytes(("# in µm" + EVERYTHING).replace(" = ", "\t=").replace("\n", " \r\n").encode(encoding))
    assert translate(["+F", "b.par"]).case == expected


@settings(max_examples=100)
@given(at=st.integers(0, len(EVERYTHING)), lost=st.integers(0, 9), junk=st.text('[]="\n.,-+:#019e% ', max_size=4))
def test_damaged_par_files_give_a_message_or_a_case(translated, at, lost, junk):
    with contextlib.suppress(InputError):
        assert np.isfinite(translated(EVERYTHING[:at] + junk + EVERYTHING[at + lost :]).case.time.end)


def test_the_manuals_table_is_the_codes_and_has_only_keys_that_are_read(translated, monkeypatch):
    assert manual() in (ROOT / "docs/opencarp.md").read_text(), "paste in what `gpu-bddc import --keys` prints"
    asked = set()
    text = Settings.text
    monkeypatch.setattr(Settings, "text", lambda self, key: asked.add(key.lower()) or text(self, key))
    translated(EVERYTHING + "prepacing_stimdur = 2\ndataout_i = 3\ndataout_i_vtx = a")
    translated("stimulus[0].strength = 1\nstimulus[0].ctr_def = 1")
    assert {"".join(c for c in key if not c.isdigit()) for key in asked} == {
        "".join(c for c in key.lower() if not c.isdigit()) for key in SUPPORTED
    }


def test_the_old_box_may_be_centred(translated):
    keys = "strength = 60", "x0 = 1000", "xd = 400", "ctr_def = 1"
    (stimulus,) = translated("".join(f"stimulus[0].{key}\n" for key in keys)).case.stimulus
    assert [*stimulus.box.min, *stimulus.box.max] == pytest.approx([0.08, -0.005, -0.005, 0.12, 0.005, 0.005])


def test_the_old_stimuli_are_dropped_beside_the_new(translated, caplog):
    (stimulus,) = translated("stimulus[0].strength = 5\nstim[1].pulse.strength = 7").case.stimulus
    assert stimulus.membrane_current == 7 and "stimulus[] are dropped" in caplog.text


@pytest.mark.parametrize(
    ("text", "tags"), [("1:2:9", [1, 3, 5, 7, 9]), ("2:3:9,1", [2, 5, 8, 1]), ("5:-2:1", [5, 3, 1])]
)
def test_ranges_of_tags_have_a_stride(translated, text, tags):
    assert translated(f"gregion[1].ID = {text}").case.region[0].tags == tags


def test_defaults_that_users_have_seen_in_opencarp(translated):
    case = translated("num_tsav = 1\nprepacing_beats = 1\nprepacing_bcl = 500\nbidomain = 2\nbidm_eqv_mono = 0").case
    assert case.output.states == {"state.99.995": 99.995}
    assert (case.tissue.prepace.amplitude, case.tissue.monodomain_sigma) == (60, "harmonic")


@pytest.mark.parametrize(
    ("line", "quiet"),
    [("gridout_i = 2", "0"), ("compute_APD = 1", "0"), ("num_trace = 2", "0"), ("imp_region[0].im_sv_dumps = m", '""')],
)
def test_a_key_that_would_give_the_user_a_file_is_warned_of(translated, caplog, line, quiet):
    key = line.split()[0]
    translated(f"meshname = m\n{key} = {quiet}")
    assert not caplog.records
    translated(f"meshname = m\n{line}")
    assert [(record.levelname, key in record.getMessage()) for record in caplog.records] == [("WARNING", True)]
