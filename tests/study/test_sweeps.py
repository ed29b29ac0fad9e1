"""A variant's truth is a run of its own."""

import csv
import logging
import os
import signal

import numpy as np
import pytest

from gpu_bddc import InputError, load_study, sweep
from gpu_bddc.results.report import write_report
from gpu_bddc.study import runner
from tests.helpers import cells, command, in_child, one_error, tissue, toml

STRAND = {
    "model": "monodomain",
    "mesh": {"shape": "slab", "size": [0.6, 0.04], "elements": [30, 2]},
    "tissue": {"ionic_model": "ten-tusscher-2006-epi", "sigma_i": 1.7, "sigma_e": 6.2, "prepace": {"beats": 2}},
    "drug": [{"concentration": 0, "block": {"I_Kr": 1}}],
    "stimulus": [{"box": {"min": [0, 0], "max": [0.1, 1]}, "current": 8e4, "duration": 1}],
    "time": {"scheme": "multirate", "step": 0.02, "end": 450},
    "output": {"every": 0, "electrodes": {"far": [2, 0, 0]}, "probes": {"p": [0.3]}},
}
SMALL = tissue(model="monodomain")
FACTORS = {"tissue.scale.G": [0.8, 1.0, 1.2, 1.4]}


@pytest.fixture
def set_ups(monkeypatch):
    """The number of variants that each was for."""
    counts, build = [], runner.Runner.__init__

    def counted(self, cases, *arguments):
        counts.append(len(cases))
        build(self, cases, *arguments)

    monkeypatch.setattr(runner.Runner, "__init__", counted)
    return counts


def swept(tables, variants, folder, **options):
    return sweep(tables, variants, folder / "sweep", **{"executor": "cpu", "threads": 1} | options)


def own_run(simulate, tables, row):
    return simulate(tables, **{key.replace(".", "_", 1): value for key, value in row.items()})


def test_variants_share_a_set_up_and_equal_their_own_runs(simulate, tmp_path, set_ups):
    rows = [
        {"tissue.scale.G_Ks": 0.5, "tissue.scale.G_Na": 1},
        {"tissue.scale.G_Ks": 1.5, "tissue.scale.G_Na": 0.6, "stimulus.0.start": 7},
        {"tissue.scale.G_Ks": 1, "tissue.scale.G_Na": 1, "drug.0.concentration": 3, "tissue.prepace.period": 500},
    ]
    study = swept(STRAND, rows, tmp_path)
    assert set_ups == [3]
    for number, row in enumerate(rows):
        found, own, figures = study.results(number), own_run(simulate, STRAND, row), study.rows[number]
        assert found.maps["activation"] == pytest.approx(own.maps["activation"], abs=0.02)
        assert found.maps["apd"] == pytest.approx(own.maps["apd"], abs=0.3)
        assert figures["apd_ms"] == pytest.approx(np.median(own.maps["apd"]), abs=0.3)
        assert figures["activation_ms"] == pytest.approx(np.ptp(own.maps["activation"]), abs=0.02)
        assert figures["speed_m_per_s"] == pytest.approx(2 / np.diff(own.maps["activation"][[12, 22]])[0], rel=0.03)
        assert figures["qrs_ms"] < 40 and figures["qt_ms"] == pytest.approx(figures["apd_ms"], abs=30)
    calcium = simulate(STRAND, output_fields=["Ca_i"], tissue_scale={"G_Ks": 0.5}).probes["p.Ca_i"]
    assert study.rows[0]["calcium_amplitude"] == pytest.approx(np.ptp(calcium), rel=0.03)
    assert np.ptp(study.table["apd_ms"]) > 50


def test_an_empty_cell_keeps_the_cases_value(simulate, tmp_path):
    rows = [{"name": "control"}, {"tissue.scale.G": 1.3}, {"tissue.parameters.G": 1.1}]
    study = swept(SMALL, rows, tmp_path)
    for number, row in enumerate([{}, *rows[1:]]):
        assert study.results(number).field("v") == pytest.approx(own_run(simulate, SMALL, row).field("v"), abs=1e-3)


EIKONAL = {key: SMALL[key] for key in ("mesh", "fibres", "stimulus")} | {"model": "eikonal", "tissue": {"velocity": 1}}
THICKENED = STRAND | {"tissue": STRAND["tissue"] | {"front": "thickened"}, "time": STRAND["time"] | {"end": 20}}
FIRED = STRAND | {"time": {"scheme": "reaction-eikonal", "step": 0.02, "end": 20}}


@pytest.mark.parametrize(
    ("tables", "columns", "shared"),
    [
        (tissue(), {"tissue.scale.G": [0.8, 1.3], "stimulus.0.current": [1e5, 2e5], "time.end": [2, 3]}, [2]),
        (cells(), {"tissue.scale.k": [0.8, 1.3]}, [2]),
        (SMALL, {"tissue.sigma_i": [1, 3], "tissue.scale.G": [1, 1.2]}, [1, 1]),
        (SMALL, {"mesh.refine": [0, 1]}, [1, 1]),
        (EIKONAL, {"tissue.velocity": [0.3, [0.6, 0.2]]}, [2]),
        (THICKENED, {"tissue.scale.G_Na": [1, 0.5, 1], "tissue.scale.G_Ks": [1, 1, 0.5]}, [3, 1]),
        (FIRED, {"tissue.scale.G_Na": [1, 0.5, 1], "tissue.scale.G_Ks": [1, 1, 0.5]}, [3, 1]),
    ],
    ids=["bidomain", "emi", "conductivity", "mesh", "eikonal", "thickened", "reaction-eikonal"],
)
def test_any_key_of_any_model_may_vary(simulate, tmp_path, set_ups, tables, columns, shared):
    study = swept(tables, columns, tmp_path)
    assert set_ups == shared
    for number, values in enumerate(zip(*columns.values())):
        expected = own_run(simulate, tables, dict(zip(columns, values))).maps["activation"]
        assert np.isfinite(expected).any()
        assert study.results(number).maps["activation"] == pytest.approx(expected, rel=3e-3, abs=1e-3, nan_ok=True)


def test_it_goes_on_past_variants_that_fail(simulate, tmp_path):
    rows = [
        {"tissue.scale.G": 1e9},
        {"tissue.scale.G": 1.2},
        {"tissue.sigma_i": -1},
        {"tissue.scale.nothing": 2},
        {"tissue.scale.G": 0.9, "stimulus.0.box.min": [5, 5], "stimulus.0.box.max": [6, 6]},
        {"tissue.scale.G": 0.9},
    ]
    study = swept(SMALL, rows, tmp_path)
    assert [row["status"] == "done" for row in study.rows] == [False, True, False, False, False, True]
    assert "sigma_i" in study.rows[2]["message"] and "nothing" in study.rows[3]["message"]
    for number in (1, 5):
        expected = own_run(simulate, SMALL, rows[number]).field("v")
        assert study.results(number).field("v") == pytest.approx(expected, abs=1e-3)
    with pytest.raises(InputError, match="no variant is valid.*sigma_i"):
        swept(SMALL, rows[2:3], tmp_path)


@pytest.mark.process
def test_it_resumes_after_a_kill(tmp_path, monkeypatch, set_ups):
    def killed_in_the_third():
        advance, calls = runner.Simulation.advance, []

        def fatal(simulation):
            calls.append(advance(simulation))
            if len(calls) == 3:
                os.kill(os.getpid(), signal.SIGKILL)

        monkeypatch.setattr(runner.Simulation, "advance", fatal)
        monkeypatch.setattr("gpu_bddc.study.sweeping._BETWEEN_TABLES", 0)
        swept(SMALL, FACTORS, tmp_path)

    (child := in_child(killed_in_the_third)).join()
    assert child.exitcode == -signal.SIGKILL
    assert [row["status"] for row in load_study(tmp_path / "sweep").rows] == ["done"] * 2 + ["waiting"] * 2
    resumed = swept(SMALL, FACTORS, tmp_path)
    assert set_ups == [2]
    whole = swept(SMALL, FACTORS, tmp_path / "again")
    assert resumed.table["activation_ms"] == pytest.approx(whole.table["activation_ms"], abs=1e-6)


def test_finished_variants_are_kept_unless_they_are_to_be_overwritten(simulate, tmp_path, set_ups):
    swept(SMALL, {"tissue.scale.G": [1, 1.1]}, tmp_path)
    assert len(swept(SMALL, {"tissue.scale.G": [1, 1.1, 1.2]}, tmp_path).rows) == 3 and set_ups == [2, 1]
    with pytest.raises(InputError, match="another case.*--overwrite"):
        swept(SMALL, {"tissue.scale.G": [1, 1.3]}, tmp_path)
    with pytest.raises(InputError, match="no variant is valid.*misspelt"):
        swept(SMALL, {"tissue.scale.misspelt": [1]}, tmp_path, overwrite=True)
    assert load_study(tmp_path / "sweep").results(2).summary
    assert swept(SMALL, {"tissue.scale.G": [1, 1.3]}, tmp_path, overwrite=True).rows[1]["status"] == "done"
    with pytest.raises(InputError, match="does not come from a sweep"):
        sweep(SMALL, FACTORS, simulate(SMALL).folder)


def test_a_blocked_last_pulse_gives_no_calcium_of_another_beat(tmp_path):
    rows = swept(STRAND, {"stimulus.0.start": [[0], [0, 150]]}, tmp_path).rows
    assert rows[0]["calcium_amplitude"] > 1e-4 and rows[1]["calcium_amplitude"] is None and rows[1]["apd_ms"] > 250


def test_the_speed_in_emi_counts_the_junctions(tmp_path):
    study = swept(cells((8, 1, 1), end=6), {"tissue.gap_resistance": [0.0015, 0.004]}, tmp_path)
    assert study.table["speed_m_per_s"] == pytest.approx(0.8 / study.table["activation_ms"], rel=0.4)
    assert study.varied["tissue.gap_resistance"] == pytest.approx([0.0015, 0.004])


def test_users_text_stays_text(tmp_path, caplog):
    names = ["=1+1", '<script>alert("x")</script>']
    with caplog.at_level(logging.INFO, "gpu_bddc"):
        study = swept(SMALL, {"name": names, "tissue.scale.G": [1, 1.2]}, tmp_path)
    assert "[2 of 2]" in caplog.text
    with (study.folder / "summary.csv").open(encoding="utf-8") as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["'=1+1", names[1]]
    page = write_report(study.folder).read_text()
    assert "&lt;script&gt;alert" in page and page.count("<img") == 2


@pytest.mark.mpi
@pytest.mark.parametrize(("ranks", "team"), [(1, 1), (2, 1), (2, 2), (3, 1)])
def test_ranks_take_variants_side_by_side(tmp_path, ranks, team):
    (tmp_path / "case.toml").write_text(toml(SMALL))
    (tmp_path / "table.csv").write_text("Factors\ntissue.scale.G\n0,8\n1\n1e9\n1,4\n")
    arguments = "sweep", "case.toml", "table.csv", "--out", "out", "--executor", "cpu", "--ranks-per-variant"
    done = command(*arguments, team, ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0 and done.stderr.count("] variant ") == 4, done.stderr
    expected = swept(SMALL, {"tissue.scale.G": [0.8, 1, 1e9, 1.4]}, tmp_path).table["activation_ms"]
    assert load_study(tmp_path / "out").table["activation_ms"] == pytest.approx(expected, abs=1e-4, nan_ok=True)
    if ranks == 3:
        one_error(command(*arguments, 2, ranks=ranks, cwd=tmp_path), 2, "divide")
