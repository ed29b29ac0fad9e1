import tomllib

import meshio
import numpy as np
import pytest

from gpu_bddc import InputError, load_study, run, sweep
from gpu_bddc.results.report import write_report
from tests.helpers import ROOT, case, command, toml

SCAR = tomllib.loads((ROOT / "examples/scar.toml").read_text())
FROM_THE_LEFT = {"protocol_site": SCAR["protocol"]["site"][:1], "protocol_s1_count": 1, "output_every": 0}
ABLATION = {"box": {"min": [2.4, 1.2], "max": [2.7, 1.8]}, "bath": True}


def verdicts(study):
    return [row["verdict"] for row in study.rows]


def test_the_example_finds_its_re_entry(simulate):
    study = simulate(SCAR, **FROM_THE_LEFT, protocol_longest=430, protocol_decrement=80)
    assert verdicts(study) == ["no re-entry", "no re-entry", "re-entry", "no capture"]
    row = study.rows[2]
    assert row["sustained"] and 350 < row["cycle_length_ms"] < 550
    assert 0.8 < row["x_cm"] < 4.2 and abs(row["y_cm"] - 1.5) < 0.4
    assert "re-entry" in (page := write_report(study.folder).read_text()) and page.count("<img") == 2


@pytest.mark.parametrize("regions", [[*SCAR["region"], ABLATION], []], ids=["ablated", "healthy"])
def test_without_a_circuit_there_is_none(simulate, regions):
    study = simulate(SCAR | {"region": regions}, **FROM_THE_LEFT)
    assert set(verdicts(study)[:-1]) == {"no re-entry"} and verdicts(study)[-1] == "no capture"


@pytest.fixture
def ring(tmp_path):
    """8 cm around. Just past the site a stretch recovers late, so that an early beat goes only the other way."""
    angles = np.linspace(0, 2 * np.pi, 240, endpoint=False)
    points = 4 / np.pi * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    meshio.write(tmp_path / "ring.vtu", meshio.Mesh(points, [("line", (np.arange(240)[:, None] + [0, 1]) % 240)]))
    cell = {"ionic_model": "modified-mitchell-schaeffer", "parameters": {"tau_close": 40, "tau_open": 20}}
    return {
        "model": "monodomain",
        "mesh": {"file": str(tmp_path / "ring.vtu"), "unit": "cm"},
        "tissue": cell | {"sigma_i": 2, "sigma_e": 2},
        "region": [{"elements": list(range(15, 40)), "scale": {"tau_close": 2}}],
        "protocol": {
            "site": [{"nodes": list(range(6))}],
            **{"current": 6e4, "s1_count": 2, "s1_period": 300, "longest": 210, "shortest": 50, "decrement": 80},
            "observe": 600,
        },
        "time": {"step": 0.2},
        "output": {"every": 0},
    }


def test_a_branch_is_the_run_from_the_start_and_a_cycle_is_one_turn(simulate, ring):
    study = simulate(ring)
    assert verdicts(study) == ["no re-entry", "no re-entry", "re-entry", "no capture"] and study.rows[2]["sustained"]
    pulses = ring["protocol"]["site"][0] | {"current": 6e4, "duration": 2, "start": [0, 300, 430]}
    plain = {key: each for key, each in ring.items() if key != "protocol"} | {"stimulus": pulses}
    rises = {"up": {"threshold": study.results(2).summary["activation_threshold_mV"]}}
    expected = simulate(plain, time_end=1030, output_crossings=rises).crossings["up"][150]
    found = study.results(2).crossings["activation"][150]
    found, expected = found[found > 430], expected[expected > 430]
    assert len(found) >= 3 and found == pytest.approx(expected, abs=0.01)
    assert study.rows[2]["cycle_length_ms"] == pytest.approx(np.diff(expected)[-1], rel=0.01)
    assert study.results(2).iterations["time_ms"][0] > 300


def test_an_echo_that_dies_is_not_sustained(simulate, ring):
    held = {"nodes": list(range(100, 140)), "clamp": -80, "start": 900, "duration": 900}
    row = simulate(ring | {"stimulus": held}, protocol_observe=1200).rows[2]
    assert (row["verdict"], row["cycles"], row["sustained"]) == ("re-entry", 1, False)


def test_a_further_stimulus_follows_the_earliest_that_captured(simulate, ring):
    study = simulate(ring | {"region": []}, protocol_extra_stimuli=2, protocol_s1_count=1)
    assert [(row["stimulus"], row["intervals_ms"]) for row in study.rows] == [
        *[("S1", ""), ("S2", "210"), ("S2", "130"), ("S2", "50")],
        *[("S3", "130, 210"), ("S3", "130, 130"), ("S3", "130, 50")],
    ]
    assert "re-entry" not in verdicts(study) and verdicts(study).count("no capture") == 2


def test_a_trial_that_is_cut_short_is_undecided(simulate, ring, caplog):
    assert verdicts(simulate(ring, protocol_observe=60)) == ["undecided"]
    assert verdicts(simulate(ring, protocol_observe=300))[2] == "undecided" and "raise protocol.observe" in caplog.text


@pytest.mark.parametrize(("site", "cause"), [({}, "covers all"), ({"box": {"min": [7], "max": [8]}}, "no node")])
def test_a_useless_site_is_named(simulate, ring, site, cause):
    with pytest.raises(InputError, match=f"protocol.site.0.*{cause}"):
        simulate(ring, protocol_site=[site])


def test_a_weak_pulse_is_told_of(simulate, ring, caplog):
    assert verdicts(simulate(ring, protocol_current=1e3)) == ["no capture"]
    assert "raise protocol.current" in caplog.text


def test_it_resumes_and_keeps_earlier_results(ring, tmp_path):
    folder = tmp_path / "out"
    first = run(ring, folder, executor="cpu")
    with pytest.raises(InputError, match="--resume or --overwrite"):
        run(ring, folder, executor="cpu")
    with pytest.raises(InputError, match="another case"):
        run(case(ring, protocol_extra_stimuli=2), folder, executor="cpu", resume=True)
    assert load_study(folder).rows == first.rows
    (folder / first.rows[2]["folder"] / "record.json").unlink()
    written = (kept := folder / first.rows[0]["folder"] / "summary.json").stat().st_mtime_ns
    again = run(ring, folder, executor="cpu", resume=True)
    assert again.table["cycle_length_ms"] == pytest.approx(first.table["cycle_length_ms"], abs=0.01, nan_ok=True)
    assert kept.stat().st_mtime_ns == written

    (folder / first.rows[3]["folder"] / "notes.txt").write_text("mine")
    run(case(ring, protocol_extra_stimuli=0), folder, executor="cpu", overwrite=True)
    assert {path.name for path in folder.glob("trials/site0-*/*")} == {"notes.txt"}


def test_a_sweep_counts_each_variants_re_entries(ring, tmp_path):
    study = sweep(ring, {"region.0.scale.tau_close": [2, 1]}, tmp_path / "out", executor="cpu")
    assert study.table["reentries"].tolist() == [1, 0] and "re-entry" in verdicts(study.results(0))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"protocol_shortest": 600}, "longest"),
        ({"time_scheme": "reaction-eikonal"}, "eikonal fronts"),
        ({"stop_quiet_for": 50}, "stops its own"),
    ],
)
def test_impossible_protocols_are_refused(ring, keys, cause):
    with pytest.raises(InputError, match=cause):
        case(ring, **keys)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree(simulate, ring, tmp_path, ranks):
    ring["protocol"] |= {"s1_count": 1, "longest": 130, "observe": 500}
    ring["time"]["step"] = 0.25
    (tmp_path / "ring.toml").write_text(toml(ring))
    done = command("run", "ring.toml", "--out", "out", "--executor", "cpu", ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0 and "1 of 3 trials have re-entered" in done.stderr, done.stderr
    expected = simulate(ring).table["cycle_length_ms"]
    assert load_study(tmp_path / "out").table["cycle_length_ms"] == pytest.approx(expected, abs=0.5, nan_ok=True)
