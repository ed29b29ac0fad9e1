"""Runs that meet in one folder, and what a run needs of the memory and the disk."""

import os
import shutil
import signal
import time
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest

from gpu_bddc import InputError, Simulation, check, load_results, run
from gpu_bddc.physics.leads import MOST_STORED
from gpu_bddc.results.claim import Claim, default_folder
from tests.helpers import cable, case, command, in_child, one_error, read_igb, run_all, tissue, toml


def at_once(work, count=20):
    """Gives the exit codes."""
    gate = get_context("fork").Barrier(count)
    children = [in_child(lambda number=number: (gate.wait(), work(number))) for number in range(count)]
    for child in children:
        child.join()
    return [child.exitcode for child in children]


@pytest.mark.process
def test_of_twenty_runs_each_gets_a_folder_of_its_own_or_is_refused(tmp_path):
    def use(folder, number):
        try:
            claim = Claim(folder)
        except InputError:
            os._exit(2)
        (folder / "owner").write_text(str(number))
        time.sleep(0.02)
        assert (folder / "owner").read_text() == str(number)
        claim.release()

    assert set(at_once(lambda number: use(tmp_path / "one", number))) == {0, 2}
    assert set(at_once(lambda number: use(default_folder(str(tmp_path / "a"), False), number))) == {0}
    assert len({path.read_text() for path in tmp_path.glob("a*.out/owner")}) == 20
    assert default_folder(str(tmp_path / "a"), latest=True).name == "a-20.out"


@pytest.mark.mpi
def test_a_folder_in_use_is_refused_and_that_of_a_killed_run_resumes(tmp_path):
    tables = tissue(model="monodomain")
    tables["output"]["checkpoint_every"] = 1
    (tmp_path / "a.toml").write_text(toml(tables))
    has_saved = get_context("fork").Event()

    def stall():
        simulation = Simulation(tables, out=tmp_path / "a.out", executor="cpu", threads=1)
        simulation.advance(1)
        has_saved.set()
        time.sleep(200)

    child = in_child(stall)
    try:
        assert has_saved.wait(200)
        one_error(command("run", "a.toml", "--overwrite", cwd=tmp_path, ranks=3), 2, "another run is writing")
    finally:
        os.kill(child.pid, signal.SIGKILL)
    child.join()
    results = run(tables, tmp_path / "a.out", resume=True, executor="cpu")
    assert results.times.tolist() == [0, 1, 2] and not (tmp_path / "a.out/.lock").exists()


def test_a_case_that_is_refused_leaves_no_folder(tmp_path):
    with pytest.raises(InputError):
        run(case(tissue(), tissue_eta3=1), tmp_path / "out", executor="cpu")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("every", "times"), [({}, [0]), ({"every": 4}, [0, 4, 8])])
def test_a_run_that_stops_early_gets_a_closing_frame_which_a_longer_one_drops(tmp_path, every, times):
    output = every | {"igb": True, "checkpoint_every": 500}
    tables = cable("passive") | {"time": {"step": 0.1, "end": 400}, "output": output}
    results = run(tables | {"stop": {"quiet_for": 9}}, tmp_path, executor="cpu")
    assert results.times.tolist() == [*times, results.summary["quiet_at_ms"]] == [*times, pytest.approx(9.6)]
    assert len(read_igb(tmp_path / "v.igb")) == (3 if every else 2)
    again = run(tables | {"stop": {"quiet_for": 9}}, tmp_path, executor="cpu", resume=True)
    assert again.times.tolist() == [*times, again.summary["quiet_at_ms"]] == [*times, pytest.approx(9.6)]
    longer = run(case(tables, time_end=40), tmp_path, executor="cpu", resume=True)
    np.testing.assert_allclose(np.diff(longer.times), every.get("every", 20))


def with_electrodes(count, **keys):
    points = np.random.default_rng(1).uniform([0, 0, 0], [0.12, 0.08, 0.002], (count, 3))
    return case(tissue(**keys), output_electrodes={f"e{k}": point.tolist() for k, point in enumerate(points)})


def assert_same_ecg(many, few):
    for name, trace in few.items():
        np.testing.assert_allclose(many[name], trace, atol=1e-6 * np.ptp(trace))


def test_many_electrodes_read_what_a_few_do(executor):
    def ecg(count):
        with Simulation(with_electrodes(count, model="monodomain"), executor=executor) as simulation:
            simulation.advance(0.1)
            simulation.reset()
            simulation.advance(0.2)
            return simulation.ecg

    assert_same_ecg(ecg(MOST_STORED + 1), ecg(3))


@pytest.mark.mpi
def test_and_on_three_ranks_over_several_batches(tmp_path):
    cases = {name: with_electrodes(count, model="monodomain", end=30) for name, count in (("many", 300), ("few", 3))}
    for each in cases.values():
        each.time.scheme = "multirate"
    results = run_all(cases, 3, tmp_path)
    assert_same_ecg(results["many"].ecg, results["few"].ecg)


def test_check_counts_lead_fields_and_a_run_that_they_overflow_is_refused(tmp_path, monkeypatch):
    def sized(count, ecg):
        tables = with_electrodes(count, model="monodomain", elements=(200, 200)).model_dump()
        return case(tables, output_ecg=ecg, time_end=0.05)

    few, integral, fields = (
        check(sized(*keys), executor="cpu")["memory_estimate_bytes"]
        for keys in ((1, "integral"), (1000, "integral"), (1000, "lead-fields"))
    )
    weights = 8 * 1000 * 201**2
    assert few < integral < few + weights / 10 and fields > few + weights

    monkeypatch.setattr("gpu_bddc.memory.memory_limit", lambda processes: fields - weights / 2)
    with pytest.raises(InputError, match="electrodes.* needs about"):
        run(sized(1000, "lead-fields"), tmp_path / "out", executor="cpu")


@pytest.mark.parametrize("keys", [{"output_every": 0.05, "output_igb": True}, {"output_electrodes": {}}, {}])
def test_the_estimate_of_the_disk_is_near_what_a_run_writes(tmp_path, keys):
    tables = with_electrodes(100, model="monodomain", elements=(60, 60), end=10).model_dump()
    sized = case(tables, output_checkpoint_every=5, **keys)
    estimate = check(sized, executor="cpu")
    run(sized, tmp_path, executor="cpu")
    written = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    assert 0.9 * written < estimate["disk_estimate_bytes"] < 1.6 * written
    assert estimate["frames"] == len(load_results(tmp_path).times)


def test_a_run_warns_if_the_disk_is_too_small(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: shutil._ntuple_diskusage(1, 1, 1000))
    run(cable("passive"), Path(tmp_path), executor="cpu")
    assert "GB free" in caplog.text


def test_check_counts_the_sites_of_many_stimuli():
    def memory(count):
        tables = tissue(model="monodomain", elements=(99, 99)) | {"stimulus": [{"current": 1, "duration": 1}] * count}
        return check(tables, executor="cpu")["memory_estimate_bytes"]

    assert memory(101) - memory(1) == pytest.approx(100 * 10_000 * (8 + 8), rel=0.01)


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.mpi)])
@pytest.mark.process
def test_overwriting_keeps_the_checkpoint_that_the_run_starts_from(ranks, tmp_path):
    tables = tissue(model="monodomain")
    tables["output"]["checkpoint_every"] = 1
    run(tables, tmp_path / "out", executor="cpu")
    checkpoint = max(tmp_path.glob("out/checkpoint-*"))
    saved = checkpoint.read_bytes()

    tables["time"]["end"] = 5
    (tmp_path / "a.toml").write_text(toml(tables | {"start": {"state": f"out/{checkpoint.name}"}}))
    done = command("run", "a.toml", "--out", "out", "--overwrite", cwd=tmp_path, ranks=ranks)
    assert done.returncode == 0 and "from-checkpoint" in done.stderr, done.stderr
    kept = checkpoint.with_name(f"from-{checkpoint.name}")
    assert kept.read_bytes() == saved

    first = load_results(tmp_path / "out").field("v", -1)
    again = run(tables | {"start": {"state": str(kept)}}, tmp_path / "out", overwrite=True, executor="cpu")
    np.testing.assert_allclose(again.field("v", -1), first, atol=2e-3)
    assert kept.read_bytes() == saved

    start = {"start": {"state": str(max(tmp_path.glob("out/checkpoint-*")))}}
    with Simulation(tables | start, out=tmp_path / "out", overwrite=True, executor="cpu") as simulation:
        simulation.reset()
        np.testing.assert_allclose(simulation.get("v"), first, atol=2e-3)
