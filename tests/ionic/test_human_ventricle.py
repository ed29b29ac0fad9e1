"""The built-in O'Hara-Rudy and ToR-ORd, against their authors' files."""

import numpy as np
import pytest

from gpu_bddc import InputError
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.opencarp_names import MODELS, read_changes
from gpu_bddc.ionic.single_cell import trace
from tests.helpers import SHARED, needs_shared

CELLS = SHARED / "data/cells"
TYPES = ("endo", "epi", "mid")


def beat(cpu, model):
    """The APD90, and v."""
    time, v = trace(cpu, CellModel(model), (10, 1, 52), 600, 0.01)
    above = time[v > v.max() - 0.9 * (v.max() - v[0])]
    return above[-1] - above[0], v


def assert_alike(cpu, built_in, file):
    (apd, v), (expected_apd, expected) = beat(cpu, built_in), beat(cpu, file)
    assert apd == pytest.approx(expected_apd, abs=0.5) and v.max() == pytest.approx(expected.max(), abs=0.5)
    assert np.abs(v - expected)[len(v) // 20 :].max() < 0.5


@needs_shared
@pytest.mark.parametrize("number", range(3))
def test_ohara_rudy_is_its_file(cpu, tmp_path, number):
    text = (CELLS / "ohara-2011.mmt").read_text()
    (line,) = (each for each in text.splitlines() if each.startswith("mode = "))
    (tmp_path / "own.mmt").write_text(text.replace(line, f"mode = {number}"))
    assert_alike(cpu, f"ohara-rudy-2011-{TYPES[number]}", tmp_path / "own.mmt")


@needs_shared
@pytest.mark.parametrize("kind", TYPES[:2])
def test_tor_ord_is_its_file(cpu, kind):
    assert_alike(cpu, f"tor-ord-2020-{kind}", CELLS / f"census/ToRORd_dynCl_{kind}.cellml")


@pytest.mark.parametrize("stem", ["ohara-rudy-2011", "tor-ord-2020"])
def test_the_epicardium_recovers_first_and_the_mid_wall_last(cpu, stem):
    endo, epi, mid = (beat(cpu, f"{stem}-{kind}")[0] for kind in TYPES)
    assert epi + 15 < endo < mid - 30


@pytest.mark.parametrize(("name", "stem"), [("OHara", "ohara-rudy-2011"), ("Tomek", "tor-ord-2020")])
def test_opencarps_names_and_flags(name, stem):
    assert MODELS[name] == f"{stem}-endo"
    changes = read_changes(MODELS[name], "flags=MCELL,GKr*0.5,GNaL_b*2,PCa_b*0.7")
    assert changes.model == f"{stem}-mid"
    assert {key.rpartition(".")[2]: each for key, each in changes.scale.items()} == {
        "G_Kr": 0.5,
        "G_NaL": 2,
        "P_CaL": 0.7,
    }
    with pytest.raises(InputError, match="MCELL"):
        read_changes(MODELS[name], "flags=APEX")
