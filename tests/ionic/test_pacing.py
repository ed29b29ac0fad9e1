import numpy as np
import pytest

from bench.opencarp import APDS, paced_cell
from gpu_bddc import InputError
from gpu_bddc.cli.cell import load_cell
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.opencarp_names import read_changes
from gpu_bddc.ionic.pacing import restitution
from gpu_bddc.ionic.sv_file import read_sv
from gpu_bddc.results.csv_files import read_csv
from tests.helpers import SHARED, command, needs_shared, one_error
from tests.opencarp import samples

SV = SHARED / "data/opencarp/pie/healthy-250um_tenTusscherPanfilov_bcl_600.0.sv"


@pytest.mark.parametrize("im_param", APDS)
def test_a_paced_cell_has_the_apd_that_opencarp_gave(im_param):
    assert paced_cell(im_param).action_potential().apd == pytest.approx(APDS[im_param], rel=0.01)


@needs_shared
def test_a_hundred_beats_end_in_the_state_that_opencarp_saved():
    cell = load_cell("TT2", "", SV, None, None)
    assert len(cell.initial) == 19 and cell.initial["ions.Ca_i"] == pytest.approx(1.25256e-4)
    paced = paced_cell("").paced
    assert paced == pytest.approx(cell.initial, rel=0.02)
    assert paced["ions.K_i"] == pytest.approx(cell.initial["ions.K_i"], abs=0.1)


@needs_shared
def test_restitution_matches_opencarps_curve():
    expected = np.loadtxt(next(SV.parent.glob("APDr*")))
    diastole, apd = restitution(paced_cell("", SV), np.array([200, 335, 350, 400, 500, 595]))
    assert np.isnan(apd[0]) and diastole[1] < 45
    np.testing.assert_allclose(apd[1:], np.interp(diastole[1:], *expected.T), rtol=0.03)


def test_changes_to_constants_in_every_spelling():
    changes = read_changes("COURTEMANCHE", "GNa*0.38, Gto=0.0826,GKr-70%,g_Ks+100%,blf_i_Kur/2,Ko+1,maxINaCa*2,GNa*2")
    assert changes.parameters == {"G_to": 0.0826, "K_o": 6.4, "sodium_is_held": 1, "Na_start": 11.2}
    assert changes.scale == {"G_Na": 0.76, "G_Kr": 0.3, "G_Ks": 2, "factor_Kur": 0.5, "I_NaCa_max": 2}
    assert read_changes("tenTusscherPanfilov", "Gto+0.007,flags=ENDO").parameters["G_to"] == 0.08
    for model, gate in (("MitchellSchaeffer", "s_gate"), ("mMS", "V_gate")):
        assert read_changes(model, "V_gate=0.1").parameters[gate] == 0.1
    for text, message in (
        ("GNaa*2", "nearest is 'G_Na'"),
        ("GNa", "none of"),
        ("flags=RA", "flags"),
        ("Ko/0", "finite"),
    ):
        with pytest.raises(InputError, match=message):
            read_changes("Courtemanche", text)


def test_a_states_constants_count_unless_the_case_sets_them(tmp_path, caplog):
    (tmp_path / "c.sv").write_text(samples.SV)
    states, constants = read_sv(tmp_path / "c.sv", CellModel("courtemanche-1998"), {"factor on slow.G_Ks": 2.0})
    assert (states, constants) == ({"v": -70, "ions.Ca_i": 2e-4, "store.ready": 0.3}, {"rapid.G_Kr": 0.01})
    assert "other values of slow.G_Ks" in caplog.text and "lacks sodium.m" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-70 # Vm\nmMS\n1 # h\n", "line 2: this is a state of mMS"),
        ("-70 # Vm\nCourtemanche\n1 # zz\n", "line 3: .* no state or constant 'zz'"),
        ("-70 # Vm\nCourtemanche\n1,5 # h\n", "line 3: expected a number"),
        ("-70 # Vm\nCourtemanche\nnan # h\n", "line 3: expected a finite"),
        ("-70 # Vm\n", "no .sv file"),
    ],
)
def test_a_bad_state_is_named_with_its_line(tmp_path, text, message):
    (tmp_path / "c.sv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_sv(tmp_path / "c.sv", CellModel("courtemanche-1998"), {})


@pytest.mark.process
def test_the_command_writes_a_restitution_curve_its_plot_and_a_state(tmp_path):
    pacing = "cell", "mMS", "--period", 600, "--beats", 3, "--parameters", "tau_close=100", "--out", "r.csv"
    assert command(*pacing, "--s2", 300, 600, 100, "--save-state", "s.sv", cwd=tmp_path).returncode == 0
    curve = read_csv(tmp_path / "r.csv")
    assert curve["s1_s2_ms"].tolist() == [300, 400, 500, 600] and (np.diff(curve["apd_ms"]) > 0).all()
    assert (tmp_path / "r.png").stat().st_size > 5000
    assert 0.9 < read_sv(tmp_path / "s.sv", CellModel("modified-mitchell-schaeffer"), {}).states["cell.h"] < 1
    one_error(command(*pacing, "--end", 5, cwd=tmp_path), 2, "--period")
