import sys

import pytest

from gpu_bddc import InputError, check, load_case, memory
from tests.helpers import BIN, case, launch, one_error, tissue, toml


@pytest.mark.timeout(60)
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"time_step": 1e-9, "time_end": 1e12}, "1e\\+21 steps"),
        ({"tissue_prepace": {"beats": 100_000, "period": 1e6, "step": 1e-9}}, "prepace.*1e\\+20 steps"),
        ({"tissue_prepace": {"beats": 100_001}}, "beats"),
        ({"solver_subdomains": [2 * 10**9, 2 * 10**9]}, "4e\\+18 subdomains"),
        ({"solver_subdomains": [20_000, 20_000]}, "4e\\+08 subdomains"),
        ({"solver_subdomains": [10_000, 10_000]}, "does not fit"),
        ({"solver_subdomains": 10**8}, "does not fit"),
        ({"time_end": 1e6, "output_every": 0.1}, "frames"),
        ({"stimulus_count": 10**6, "stimulus_period": 1, "stimulus_start": [0, 1, 2], "time_end": 1e7}, "pulses"),
        ({"fibres_angles": [1e308, -1e308]}, "angles"),
        ({"fibres_direction": [1e308, 1e308, 0]}, "direction"),
        ({"tissue_capacitance": 1e308}, "capacitance"),
        ({"stimulus_current": "inf"}, "current"),
    ],
    ids=str,
)
def test_a_case_past_a_limit_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        check(case(tissue(), **keys))


@pytest.mark.timeout(60)
@pytest.mark.parametrize("depth", [40, 3000, 200_000])
@pytest.mark.parametrize("form", ["header", "key", "quoted key", "inline", "list"])
def test_so_is_one_that_is_nested_too_deeply(tmp_path, form, depth):
    text = {
        "header": "[a" + ".a" * depth + "]",
        "key": "a" + " . a" * depth + " = 1",
        "quoted key": "a" + '."a.\\""' * depth + " = 1",
        "inline": "a = " + "{a = " * depth + "1" + "}" * depth,
        "list": "a = " + "[" * depth + "]" * depth,
    }[form]
    (tmp_path / "case.toml").write_text(toml(tissue()) + text)
    with pytest.raises(InputError, match="more than 32 deep"):
        load_case(tmp_path / "case.toml")
    with pytest.raises(InputError, match="more than 32 deep"):
        load_case(tissue(), ["a" + ".a" * depth + "=1"])


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:cpu,memory:/slurm/job", "memory/slurm/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_jobs_own_control_group_counts(tmp_path, monkeypatch, own, file):
    (tmp_path / "own").write_text(f"{own}\n1:name=systemd:/other\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.memory_limit() == 123456


@pytest.mark.process
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_so_does_ulimit(tmp_path, flag):
    (tmp_path / "case.toml").write_text(toml(tissue(elements=(2000, 2000))))
    done = launch("sh", "-c", f'ulimit {flag} 4000000; exec "$0" check case.toml', BIN / "gpu-bddc", cwd=tmp_path)
    one_error(done, 2, "needs about", "may use 4.1 GB")
