"""The report for a real GPU. Its jobs run here on the simulated one, and its schedule on jobs that only sleep."""

import getpass
import json
import os
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace
from typing import get_args

import numpy as np
import psutil
import pytest

from bench.first_gpu import cases, checks, keep, kernels, plan, runs, tables
from bench.first_gpu.job import FULL, SMALL, Context, WrongAnswer
from bench.first_gpu.machine import anonymous
from bench.first_gpu.report import outcomes, read_report
from bench.first_gpu.schedule import Job, Resources, Schedule
from bidomain.schemes import SCHEMES
from gpu_bddc import Case
from gpu_bddc.ionic.files import BUILT_IN
from tests.helpers import BIN, HARNESS, ROOT, launch, one_error, problem_of, simulated_only

# The schedule

SLEEPER = """
import faulthandler, sys, time
from pathlib import Path
from bench.first_gpu.job import STACK_SIGNAL, Context

faulthandler.register(STACK_SIGNAL)

def work(seconds):
    ticks = []
    for _ in range(round(seconds / 0.01)):
        time.sleep(0.01)
        ticks.append(time.monotonic())
    return ticks

context = Context("small", Path(sys.argv[-1]))
started = context.clock(), time.monotonic()
context.record(started=started[1], set_up=work(float(sys.argv[1])))
context.record(paused=time.monotonic() - started[1] - (context.clock() - started[0]))
if sys.argv[2] != "no turn":
    with context.turn():
        context.record(turn=work(float(sys.argv[2])))
context.record(ended=time.monotonic())
"""
ONE = Resources(1, 1, 1)
NEVER = 1000  # seconds


def sleeper(name, set_up, turn="no turn", limit=NEVER, turn_limit=NEVER, needs=ONE, waits=False):
    command = [sys.executable, "-c", SLEEPER, str(set_up), str(turn)]
    return Job(name, name, command, needs, limit, turn_limit, waits_for_earlier_steps=waits)


@pytest.fixture
def scheduled(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)

    def scheduled(*jobs, capacity=(9, 9, 9), seconds=NEVER):
        before = set(psutil.Process().children())
        schedule = Schedule(jobs, Resources(*capacity), time.monotonic() + seconds, tmp_path)
        found = {job.name: outcome for job, outcome in schedule.run()}
        assert set(psutil.Process().children()) <= before
        return found

    scheduled.folder = tmp_path
    return scheduled


@pytest.mark.process
def test_turns_come_in_order_and_no_other_job_works_meanwhile(scheduled):
    found = scheduled(sleeper("a", 1, 0.6), sleeper("b", 0, 0.6), sleeper("c", 5, 0.1))
    a, b, c = (found[name]["figures"] for name in "abc")
    assert {outcome["status"] for outcome in found.values()} == {"ok"}
    assert a["turn"][-1] < b["turn"][0] < b["turn"][-1] < c["turn"][0]
    assert not [tick for tick in c["set_up"] for other in (a, b) if other["turn"][5] < tick < other["turn"][-1]]
    assert c["set_up"][0] < a["turn"][0] and c["paused"] > 1.2


@pytest.mark.process
@pytest.mark.parametrize(
    ("capacity", "waits"), [((1, 9, 9), False), ((9, 1, 9), False), ((9, 9, 0), False), (None, True)]
)
def test_a_job_waits_for_a_core_for_memory_or_for_earlier_steps(scheduled, capacity, waits):
    found = scheduled(sleeper("a", 0.5), sleeper("b", 0, waits=waits), capacity=capacity or (9, 9, 9))
    assert found["a"]["figures"]["ended"] < found["b"]["figures"]["started"]


@pytest.mark.process
def test_a_job_that_hangs_or_crashes_costs_only_itself_and_says_where(scheduled):
    jobs = sleeper("set-up", NEVER, limit=5), sleeper("turn", 0, NEVER, turn_limit=0.5), sleeper("crash", 0, "?")
    found = scheduled(*jobs, sleeper("last", 0, 0.1))
    assert [found[job.name]["status"] for job in jobs] == ["out of time", "out of time", "failed"]
    assert "in work" in " ".join(found["turn"]["output"]) and "ValueError" in found["crash"]["output"][-1]
    assert "set_up" in found["crash"]["figures"] and found["last"]["status"] == "ok"


@pytest.mark.mpi
def test_ranks_that_hang_say_where_and_are_all_ended(scheduled):
    alone = sleeper("ranks", NEVER, limit=6)
    outcome = scheduled(replace(alone, command=[str(BIN / "mpiexec"), "-n", "2", *alone.command]))["ranks"]
    assert outcome["status"] == "out of time" and " ".join(outcome["output"]).count("in work") == 2
    left = [
        each for each in psutil.process_iter(["cmdline"]) if alone.command[2:] == (each.info["cmdline"] or [])[2:-1]
    ]
    assert not psutil.wait_procs([each for each in left if str(scheduled.folder) in each.info["cmdline"][-1]], 10)[1]


@pytest.mark.process
def test_the_deadline_ends_all_jobs(scheduled):
    found = scheduled(sleeper("a", NEVER), sleeper("b", NEVER), sleeper("c", 0), capacity=(2, 9, 9), seconds=1)
    assert {name: outcome["status"] for name, outcome in found.items()} == {"a": "out of time", "b": "out of time"}


# The command


def first_gpu(*arguments, env=HARNESS):
    return launch(sys.executable, "-m", "bench.first_gpu", *arguments, cwd=ROOT, env=env, timeout=500)


@pytest.mark.cuda_host
@simulated_only
def test_without_a_gpu_the_file_says_why_and_an_earlier_one_is_kept(tmp_path):
    (tmp_path / "report.json").write_text("earlier")
    one_error(first_gpu("--out", tmp_path / "report.json", env={}), 1, "has no GPU")
    report = read_report(tmp_path / "report.json")
    assert "has no GPU" in report["obstacle"] and list(report["steps"]) == list(plan.STEPS)
    assert (tmp_path / "report.1.json").read_text() == "earlier"


@pytest.mark.process
@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        (["--only=walls"], "'walls'"),
        (["--small", "--on-cpu"], "--small"),
        (["--patience=0"], "0"),
        (["--out=."], "to ."),
    ],
)
def test_a_wrong_option_gets_one_message(arguments, word):
    one_error(first_gpu(*arguments), 2, word)


@pytest.mark.cuda_host
def test_chosen_steps_fill_their_tables_and_name_no_machine(tmp_path):
    done = first_gpu("--small", "--only=myocytes,solves", "--only=kernels", "--out", tmp_path / "report.json")
    report = read_report(tmp_path / "report.json")
    assert done.returncode == 0 and {outcome["status"] for *_, outcome in outcomes(report)} == {"ok"}, done.stdout
    assert list(report["steps"]) == ["compile", "myocytes", "solves", "kernels"]
    assert all(word in done.stdout for word in ("say nothing of a GPU", "Its share", "CuPy's iterations", "| copy |"))

    for outcome in report["steps"]["solves"]["jobs"].values():
        figures = outcome["figures"]
        assert max(figures["residual"], figures["baseline_residual"]) < 2e-8
        assert figures["baseline_iterations"] > 5 * figures["iterations"]
    assert str(ROOT) not in json.dumps(report) and not tables.is_measured(report)


@pytest.mark.cuda_host
def test_a_terminated_report_keeps_its_file_and_leaves_no_process(tmp_path):
    command = [sys.executable, "-m", "bench.first_gpu", "--small", "--out", tmp_path / "report.json"]
    with subprocess.Popen(["nohup", *command], cwd=ROOT, env=os.environ | HARNESS, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        while not (jobs := psutil.Process(process.pid).children()):
            time.sleep(0.05)
        process.send_signal(signal.SIGHUP)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(1.5)
        process.send_signal(signal.SIGTERM)
        assert b"interrupted" in process.stdout.read() and process.wait() == 1
    assert not psutil.wait_procs(jobs, timeout=20)[1]
    assert read_report(tmp_path / "report.json")["steps"]["ventricle"]["jobs"]["left ventricle"]["status"] == "not run"


# The jobs


def figures_of(context):
    return json.loads((context.folder / "figures.json").read_text())


@pytest.mark.cuda_host
@pytest.mark.parametrize("fault", [0, 1e-4])
def test_a_gpu_that_is_slightly_wrong_is_found(fault, tmp_path, monkeypatch):
    """Its cells take steps that are too long by the fault."""
    from gpu_bddc.kernels.cuda import Kernels

    def compile_program(self, source, compiled=Kernels.compile_program):
        run = compiled(self, source)
        return lambda data, table, step, *others: run(data, table, step * (1 + fault), *others)

    monkeypatch.setattr(Kernels, "compile_program", compile_program)
    monkeypatch.setitem(cases.COMPARISONS, "one", {"split": cases.COMPARISONS["Bidomain"]["split"]})
    context = Context(SMALL, tmp_path)
    if fault:
        with pytest.raises(WrongAnswer, match="split"):
            checks.compare(context, "one")
    else:
        checks.compare(context, "one")
    assert figures_of(context)["comparisons"]["split"]["agrees"] == (not fault)


@pytest.mark.cuda_host
@pytest.mark.parametrize(("seconds", "error"), [(-1, None), (NEVER, WrongAnswer)])
def test_a_run_keeps_its_rate_when_its_turn_ends_and_is_judged_if_it_finishes(seconds, error, tmp_path, monkeypatch):
    name = "slab, multirate"
    monkeypatch.setitem(cases.RUNS, name, cases.Run(lambda _: cases.benchmark_slab(True, time_end=0.4), activated=1))
    monkeypatch.setattr("sys.stdin.readline", lambda: seconds)
    context = Context(FULL, tmp_path)
    if error:
        with pytest.raises(error, match="activated"):
            runs.whole_run(context, name)
    else:
        runs.whole_run(context, name)
        assert figures_of(context)["status"] == "out of time"
    assert figures_of(context)["reached_ms"] == pytest.approx(0.4 if error else cases.STEP)


@pytest.mark.cuda_host
def test_the_sanitizers_job_runs_under_the_program_on_the_path(scheduled, tmp_path, monkeypatch):
    """A stand-in, which runs its last arguments and then reports an error."""
    (tmp_path / "compute-sanitizer").write_text('#!/bin/bash\nwhile [[ $1 == --* ]]; do shift; done\n"$@" && exit 9\n')
    (tmp_path / "compute-sanitizer").chmod(0o755)
    for name, value in (HARNESS | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}).items():
        monkeypatch.setenv(name, value)
    (job,) = (job for job, obstacle in plan.jobs_of("sanitizer", SMALL, 2, 5) if job.name == "memcheck, multirate")
    outcome = scheduled(job)[job.name]
    assert (outcome["status"], outcome["exit_code"]) == ("failed", 9), outcome["output"]


def test_every_tile_is_due_whenever_its_kernels_are_timed():
    tissue = problem_of(cases.wall(True, time_scheme="multirate", mesh_elements=[40, 8, 2]).model_dump()).model
    prepare, calls = kernels._tile_calls(tissue)
    tiles = calls["tiles: finish"][0].func.__self__._tiles
    for work, _ in [*calls.values()] * 3:
        prepare()
        assert tiles.due.all() and tiles.sweeps.wanted.all() and np.isfinite(tiles.slots).all()
        work()


def test_every_model_scheme_and_cell_model_is_compared():
    studies = [sized(False) for group in cases.COMPARISONS.values() for sized in group.values()]
    assert {study.model for study in studies} == set(get_args(Case.model_fields["model"].annotation))
    assert {BUILT_IN[study.tissue.ionic_model].stem for study in studies} == {each.stem for each in BUILT_IN.values()}

    of_model = {model: {each.time.scheme for each in studies if each.model == model} for model in ("bidomain", "emi")}
    assert of_model["bidomain"] == SCHEMES.keys() - {
        "monodomain",
        "laplace",
        "multirate monodomain",
        "reaction-eikonal",
    }
    assert "reaction-eikonal" in {each.time.scheme for each in studies}
    assert of_model["emi"] == {"split", "multirate"}


def test_the_full_cases_are_valid_and_each_is_in_the_plan():
    assert all(
        isinstance(sized(False), Case) for sized in [*cases.SOLVES.values(), *(r.case for r in cases.RUNS.values())]
    )
    names = {job.name for step in plan.STEPS for job, _ in plan.jobs_of(step, FULL, 16, 1)}
    assert names >= {*cases.RUNS, *cases.SOLVES, *cases.COMPARISONS}


def test_output_loses_its_folders_and_names():
    user = getpass.getuser() if getpass.getuser() != "root" else "<user>"
    line = f'File "{ROOT}/emi/scheme.py" in /scratch/a/b.so: 3 GB/s, v/ue, 0a1b2c3d-0000-4000-8000-123456789abc'
    expected = 'File "emi/scheme.py" in b.so: 3 GB/s, v/ue, <uuid> on <host> by <user>'
    assert anonymous(f"{line} on {socket.gethostname()} by {user}") == expected


# The docs


def made_up_report(step, **figures):
    run = {"nodes": 2_000_000, "reached_ms": 10, "step_ms": 0.02, "setup_seconds": 30.0, "stepping_seconds": 10.0}
    jobs = {f"the {step}": {"status": "ok", "figures": run | figures, "output": []}}
    return {
        "format": 2,
        "mode": FULL,
        "host": {"processor": "Some CPU", "cores": 4, "python": "3.12.0", "packages": {}},
        "gpu": {"name": "Some GPU 8GB", "memory_bytes": 2**33},
        "steps": {step: {"date": "2000-01-01", "commit": None, "jobs": jobs}},
    }


def test_a_kept_report_gains_later_steps_and_fills_the_page(tmp_path):
    for report in (made_up_report("wall"), made_up_report("myocytes"), made_up_report("wall", stepping_seconds=20.0)):
        assert keep.keep(report, tmp_path) == tmp_path / "some-gpu-8gb-4-cores-some-cpu.json"
    unfinished = made_up_report("wall")
    unfinished["host"]["packages"] = {"torch": "2"}
    unfinished["steps"]["wall"]["jobs"]["the wall"] = {"status": "not run", "figures": {}, "output": []}
    keep.keep(unfinished, tmp_path)
    page = keep.page_with_tables(keep.PAGE.read_text(), tmp_path)
    assert "| the wall |  | 2,000,000 | 10 | 20 | 0.5 | 30 | 60% |" in page
    assert "| the myocytes |  | 2,000,000 | 10 | 10 | 1 | 30 | 75% |" in page
    assert keep.NONE_YET not in page and keep.page_with_tables(page, tmp_path) == page


@pytest.mark.process
@pytest.mark.parametrize(
    "change",
    [{"mode": SMALL}, {"gpu": {"name": "simulated A100"}}, {"gpu": None}, {"format": 1}, {"steps": {}}, {"host": {}}],
)
def test_only_a_real_report_is_kept(change, tmp_path):
    (tmp_path / "report.json").write_text(json.dumps(made_up_report("wall") | change))
    one_error(launch(sys.executable, "-m", "bench.first_gpu.keep", tmp_path / "report.json", cwd=ROOT), 2, "be kept")


def test_the_docs_have_the_kept_reports_tables_or_say_that_there_is_none():
    page = keep.PAGE.read_text()
    assert keep.page_with_tables(page, keep.REPORTS) == page
    for path in (ROOT / "README.md", ROOT / "docs/clusters.md", keep.PAGE):
        assert (keep.UNTRIED in path.read_text()) == (not list(keep.REPORTS.glob("*.json"))), path
