import json
import sys

import pytest

from bench import first_gpu
from tests.helpers import HARNESS, ROOT, launch, simulated_only

pytestmark = [pytest.mark.cuda_host, simulated_only]


def test_without_a_gpu_the_file_says_why(tmp_path):
    done = launch(sys.executable, "-m", "bench.first_gpu", "--out", tmp_path / "report.json", cwd=ROOT)
    checks = json.loads((tmp_path / "report.json").read_text())["checks"]
    assert done.returncode == 1 and "has no GPU" in done.stdout
    assert list(checks) == ["self-tests"] and not checks["self-tests"]["ok"]


def test_a_benchmark_runs_on_both_executors_and_compares_them(monkeypatch):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("PYTHONPATH", HARNESS["PYTHONPATH"])
    found = first_gpu._benchmark("Bidomain wall, multirate", small=True)
    gpu, cpu = (found[name]["output"] for name in ("cuda", "cpu"))
    assert found["ok"] and (gpu["executor"], cpu["executor"]) == ("cuda", "cpu")
    gpu["probes"]["a"]["activation_ms"] += 0.1
    assert not first_gpu._agree(gpu, cpu)


def test_the_full_cases_are_valid():
    assert first_gpu.studies(small=False).keys() == first_gpu.studies(small=True).keys()
