import importlib.metadata
import json
import re
import sys

import numpy as np
import pytest

from gpu_bddc import InputError, load_results
from gpu_bddc.cli.self_test import SMALL_CASES, difference, model_job
from gpu_bddc.linalg import CudaExecutor, ReferenceExecutor, stop
from gpu_bddc.study.signals import Signals
from gpu_bddc.study.simulation import Simulation
from gpu_bddc.study.single_solve import random_right_hand_side
from tests.helpers import HARNESS, ROOT, command, launch, one_error, problem_of, tissue, toml

pytestmark = pytest.mark.cuda_host
harness_only = pytest.mark.skipif(not HARNESS, reason="this machine has a GPU, so the harness is not in use")
needs_cupy = pytest.mark.skipif(
    not any(d.name.startswith("cupy") for d in importlib.metadata.distributions()), reason="CuPy is not installed"
)


@needs_cupy
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_every_kernel_compiles_and_the_hand_written_ones_do_not_spill(architecture):
    done = command("doctor", "--compile", architecture)
    assert done.returncode == 0, done.stderr
    spilled = dict(re.findall(r"(?m)^(.+?) +\d+ registers +(\d+) bytes spilled", done.stdout))
    hand_written = {name: count for name, count in spilled.items() if not name.startswith("generated")}
    assert len(hand_written) == 28 and set(hand_written.values()) == {"0"}
    assert "generated ten-tusscher-2006 jacobian: run" in spilled


@pytest.mark.parametrize("name", SMALL_CASES)
def test_models_match_the_reference(name):
    assert difference(model_job(name, CudaExecutor(), 5), model_job(name, ReferenceExecutor(), 5)) < 1e-7


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["bidomain", "emi"])
def test_two_ranks_match_the_reference(name, simulate, tmp_path):
    (tmp_path / "case.toml").write_text(toml(SMALL_CASES[name]))
    done = command("run", "case.toml", ranks=2, cwd=tmp_path, env=HARNESS)
    assert done.returncode == 0 and "executor cuda" in done.stderr, done.stderr
    found, expected = load_results(tmp_path / "case.out"), simulate(SMALL_CASES[name], "reference")
    for field in ("v", "ue"):
        np.testing.assert_allclose(found.field(field), expected.field(field), atol=1e-5)


@harness_only
@pytest.mark.mpi
def test_gpu_aware_mpi_is_handed_device_memory(tmp_path):
    (tmp_path / "case.toml").write_text(toml(SMALL_CASES["bidomain"]))
    done = command(
        "solve", tmp_path / "case.toml", "--json", "--set", "solver.gpu_aware_mpi=true", ranks=2, env=HARNESS
    )
    assert "GPU-aware MPI" in done.stderr and json.loads(done.stdout)["residual"] < 1e-9


@pytest.mark.parametrize(
    "keys",
    [
        {"time_scheme": "monolithic"},
        {"time_scheme": "newton", "solver_method": "fetidp"},
        {"solver_local_solver": "sparse", "solver_scaling": "deluxe", "time_adaptive": True},
        {
            "solver_primal": "adaptive",
            "solver_levels": 3,
            "output_electrodes": {"e": [1, 1, 1]},
            "output_checkpoint_every": 1,
        },
        {"time_scheme": "imex", "solver_method": "block-factorized", "solver_blocks": "amg"},
    ],
    ids=str,
)
def test_other_solvers_match_the_cpu(keys, simulate):
    found, expected = (
        simulate(tissue(end=0.1), name, solver_subdomains=[3, 2], solver_rtol=1e-9, **keys) for name in ("cuda", "cpu")
    )
    np.testing.assert_allclose(found.field("ue"), expected.field("ue"), atol=1e-3)


@harness_only
class TestHarness:
    def run(self, body, *arguments):
        import cupy

        code = f'extern "C" __global__ void k(double* x, int n) {{ {body} }}'
        cupy.RawModule(code=code, options=("--std=c++17",)).get_function("k")(
            (1,), (64,), arguments or (x := cupy.zeros(64), np.int32(64))
        )
        return cupy.asnumpy(x)

    def test_catches_a_missing_barrier(self):
        body = "__shared__ double s[64]; s[threadIdx.x] = threadIdx.x; {} x[threadIdx.x] = s[63 - threadIdx.x];"
        assert self.run(body.format("__syncthreads();")).tolist() == list(range(63, -1, -1))
        with pytest.raises(RuntimeError, match="order of the threads"):
            self.run(body.format(""))

    def test_catches_a_write_out_of_bounds(self):
        with pytest.raises(RuntimeError, match="out of bounds"):
            self.run("x[threadIdx.x + 1] = 1;")

    def test_catches_a_barrier_that_not_all_reach(self):
        with pytest.raises(RuntimeError, match="only some threads"):
            self.run("if (threadIdx.x < 32) __syncthreads();")

    def test_catches_wrong_arguments(self):
        import cupy

        with pytest.raises(TypeError, match="device array"):
            self.run("", np.zeros(64), np.int32(64))
        with pytest.raises(TypeError, match="scalar of int32"):
            self.run("", cupy.zeros(64), 64)
        with pytest.raises(TypeError, match="Implicit"):
            np.asarray(cupy.zeros(3))

    @needs_cupy
    def test_offers_nothing_that_cupy_lacks(self):
        done = launch(sys.executable, ROOT / "tests/kernels/compare_with_cupy.py", env={"PYTHONPATH": ""})
        assert done.returncode == 0 and int(done.stdout) > 30, done.stderr


@harness_only
def test_an_iteration_has_few_launches_and_one_wait():
    from cupy._arrays import counts

    costs = []
    for boxes in ([2, 2, 1], [4, 3, 2]):
        problem = problem_of(tissue((16, 12, 8)), "cuda", solver_subdomains=boxes, solver_levels=2, solver_guess="zero")
        model = problem.model
        solver = model.solvers.generate(matrix := problem.main_matrix())
        b, x, used = random_right_hand_side(matrix, 0), matrix.space.zeros(), []
        for tolerance in (1e-1, 1e-1, 1e-4):
            solver.criteria = [stop.RelativeResidual(tolerance)]
            counts.clear()
            solver.apply(b, x)
            used.append(np.array([counts["launches"], counts["waits"], model.solvers.log.last.iterations]))
        launches, waits, iterations = used[2] - used[1]
        costs.append(launches / iterations)
        assert waits == iterations > 0
    assert max(costs) <= 15


@harness_only
@pytest.mark.parametrize("name", ["bidomain", "emi"])
def test_a_step_copies_only_scalars_to_the_host(name, tmp_path):
    from cupy._arrays import downloads

    problem = problem_of(SMALL_CASES[name], "cuda", output_every=0, output_probes={"p": [0, 0.001, 0.001]})
    simulation = Simulation(problem, tmp_path, False)
    downloads.clear()
    simulation.run(Signals())
    assert 0 < max(downloads) <= 20


@harness_only
def test_a_lone_gpu_is_not_waited_for_between_multirates_events(tmp_path):
    from cupy._arrays import downloads

    counts = []
    for end in (2, 8):
        problem = problem_of(SMALL_CASES["multirate"], "cuda", time_end=end, output_every=0, output_probes={"p": [0]})
        simulation = Simulation(problem, tmp_path / str(end), False)
        downloads.clear()
        simulation.run(Signals())
        counts.append(len(downloads))
    assert counts[0] == counts[1] > 0


@harness_only
def test_running_out_of_device_memory_names_the_size_and_a_remedy(tmp_path):
    (tmp_path / "case.toml").write_text(toml(tissue()))
    code = "import cupy; cupy._arrays.memory['limit'] = 10_000; from gpu_bddc.cli import main; main()"
    one_error(
        launch(sys.executable, "-c", code, "run", "case.toml", cwd=tmp_path, env=HARNESS), 2, "bytes", "more GPUs"
    )


@harness_only
def test_cuda_without_a_gpu_is_refused(tmp_path, monkeypatch):
    (tmp_path / "case.toml").write_text(toml(tissue()))
    one_error(command("run", "case.toml", "--executor", "cuda", cwd=tmp_path), 2, "cuda executor cannot start")
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(InputError, match="install the cuda12 or cuda13 extra"):
        CudaExecutor()
