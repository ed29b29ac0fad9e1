"""The CUDA executor gives the CPU's answers, on the GPU if there is one."""

import re
import sys
import venv
from uuid import UUID

import numpy as np
import pytest
import scipy.sparse as sp

from gpu_bddc import InputError, NumericalError, check
from gpu_bddc.ionic.midpoint import ErrorControl
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.population import Population
from gpu_bddc.linalg import CudaExecutor, ReferenceExecutor
from gpu_bddc.linalg.direct import block_inverse
from gpu_bddc.linalg.executor import load_kernels
from gpu_bddc.linalg.indexing import Groups
from gpu_bddc.linalg.tiles import SLOT_ROWS, TILE
from tests.helpers import (
    HARNESS,
    ROOT,
    SHARED,
    case,
    cells,
    command,
    launch,
    needs_shared,
    one_error,
    run_all,
    simulated_only,
    tissue,
    toml,
)

pytestmark = pytest.mark.cuda_host

ELECTRODE = {"e": [1, 1, 1]}
CASES = {
    "split": case(tissue(end=5), solver_subdomains=[4, 3], solver_levels=3, solver_rtol=1e-8),
    "multirate": case(tissue(end=3), solver_subdomains=[3, 2], time_scheme="multirate", output_electrodes=ELECTRODE),
    "monodomain": case(tissue(model="monodomain"), solver_rtol=1e-9),
    "monodomain-multirate": case(tissue(model="monodomain"), time_scheme="multirate"),
    "emi": case(cells((3, 2), end=1.5), solver_rtol=1e-9),
    "emi-multirate": case(cells((3, 2)), time_scheme="multirate"),
    "gpu-aware": case(tissue(end=0.5), solver_subdomains=[3, 2], solver_rtol=1e-9, solver_gpu_aware_mpi=True),
}


def assert_alike(found, expected, name):
    """A wrong guess or a stale scalar may cost only iterations, so those must agree too."""
    assert found.summary["executor"] == "cuda" and expected.summary["activated_fraction"] > 0
    assert found.summary["linear_iterations"] == pytest.approx(expected.summary["linear_iterations"], rel=0.1), name
    assert found.summary["steps"] == expected.summary["steps"], name
    for field in ("v", "ue")[: 1 if "monodomain" in name else 2]:
        tolerance = 0.02 if "multirate" in name else 1e-3  # mV. Its solves are loose, and round-off may move their end.
        np.testing.assert_allclose(found.field(field), expected.field(field), atol=tolerance, err_msg=name)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2])
def test_whole_runs_match_the_cpu(ranks, tmp_path):
    """A lazy device shows a result that is read too early, and an eager one an input that is changed too early."""
    cases = {name: each for name, each in CASES.items() if HARNESS or name != "gpu-aware"}  # the tests' MPICH is not
    devices = {"lazy": (cases, HARNESS)}
    if HARNESS and ranks > 1:
        short = {name: cases[name] for name in ("gpu-aware", "multirate", "emi-multirate")}
        devices["eager"] = short, HARNESS | {"SIMULATED_GPU_EAGER": "1"}

    expected = run_all(cases, ranks, tmp_path)
    for kind, (chosen, env) in devices.items():
        (tmp_path / kind).mkdir()
        for name, found in run_all(chosen, ranks, tmp_path / kind, "cuda", env).items():
            assert_alike(found, expected[name], name)


@pytest.mark.parametrize(
    "keys",
    [
        {"time_scheme": "monolithic"},
        {"time_scheme": "newton", "solver_method": "fetidp"},
        {"solver_method": "fetidp", "time_end": 0.5},
        {"solver_krylov": "gmres", "time_end": 0.5},
        {"solver_local_solver": "sparse", "solver_scaling": "deluxe", "time_adaptive": True},
        {
            "solver_primal": "adaptive",
            "solver_levels": 3,
            "output_electrodes": ELECTRODE,
            "output_checkpoint_every": 1,
        },
        {"time_scheme": "imex", "solver_method": "block-factorized", "solver_blocks": "amg"},
    ],
    ids=str,
)
def test_other_solvers_match_the_cpu(keys, simulate):
    keys = {"solver_subdomains": [3, 2], "solver_rtol": 1e-9} | keys
    found, expected = (simulate(tissue(end=0.2), name, **keys) for name in ("cuda", "cpu"))
    np.testing.assert_allclose(found.field("ue"), expected.field("ue"), atol=1e-3)
    assert found.summary["linear_iterations"] == pytest.approx(expected.summary["linear_iterations"], rel=0.1)


def test_a_singular_block_is_reported_as_on_the_host(executor):
    matrix = sp.block_diag([np.eye(2), np.ones((2, 2))], format="csr")
    with pytest.raises(NumericalError, match="singular block"):
        block_inverse(executor, matrix, Groups(np.array([0, 0, 1, 1]), 2), np.arange(4), 4, symmetric=True, dense=True)
    with pytest.raises(np.linalg.LinAlgError):
        executor.kernels.solve_blocks(executor.array(np.ones((2, 3, 3))), executor.array(np.ones((2, 3, 1))))


def spilled_bytes(report):
    return {name: int(count) for name, count in re.findall(r"(?m)^(.+?) +\d+ registers +(\d+) bytes spilled", report)}


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_every_kernel_compiles_and_none_spills(architecture):
    done = command("doctor", "--compile", architecture)
    assert done.returncode == 0, done.stderr
    spilled = spilled_bytes(done.stdout)
    assert {"tiles: plan", "generated ten-tusscher-2006 jacobian: run"} <= spilled.keys()
    assert not {name: count for name, count in spilled.items() if count}


@pytest.fixture(scope="module")
def ohara_rudy():
    return CellModel(str(SHARED / "data/cells/ohara-2011.mmt"))


@needs_shared
def test_ohara_rudy_does_not_spill(ohara_rudy):
    cell = Population(ReferenceExecutor(), ohara_rudy, 1, tasks=("explicit", "jacobian"))
    tiles = {"tiles": cell.code.tile_program(), "mixed tiles": cell.code.tile_program(is_mixed=True)}
    reports = load_kernels("cuda.nvrtc").compile_programs("sm_80", cell.programs | tiles)
    assert [spilled for *_, spilled in reports] == [0, 0, 0, 0]


@needs_shared
def test_ohara_rudy_keeps_its_answer_in_another_order(ohara_rudy, cpu):
    """Within the tables and beyond them, where the terms of v are computed again and again."""
    cells = Population(ReferenceExecutor(), ohara_rudy, TILE)
    program = cells.code.tile_program()
    found = []
    for executor in (CudaExecutor(), cpu):
        run = executor.kernels.compile_tile_program(program)
        data = executor.array(cells._data)
        controls = executor.array([*ErrorControl(0.02, 0.5, 100.0), True, *cells.ranges])
        for low, high in ((-90, 40), (151, 160)):
            slots = np.full((len(SLOT_ROWS), TILE), 0.002)
            slots[0] = np.linspace(low, high, TILE)
            slots = executor.array(slots)
            run(data, executor.array(program.table(0.0)), controls, 0.5, 0.5, slots, executor.indices([1]), 0)
        found.append(np.vstack([executor.to_host(slots), executor.to_host(data)[:, :TILE]]))
    assert np.isfinite(found[1]).all()
    np.testing.assert_allclose(*found, rtol=1e-9, atol=1e-15)


def test_no_kernel_knows_the_width_of_a_warp():
    sources = [path.read_text() for path in (ROOT / "kernels/cuda").glob("*.*")]
    assert len(sources) > 10 and not re.search(r"__shfl|__ballot|__syncwarp|warpSize|_sync\(|\basm\b", "".join(sources))


@pytest.mark.parametrize("is_borrowed", [False, True])
def test_the_extra_brings_what_cupy_loads(is_borrowed, tmp_path):
    """So a toolkit on this machine hides no gap. An environment may also borrow all its packages from another."""
    python = sys.executable
    if is_borrowed:
        venv.create(tmp_path)
        python = tmp_path / "bin/python"
    code = f"""
import sys
sys.path += {[str(ROOT), *sys.path]}
from gpu_bddc.linalg.executor import cuda_obstacle
cuda_obstacle()
from cuda import pathfinder
print(*(pathfinder.load_nvidia_dynamic_lib(name).abs_path for name in ("cublas", "nvrtc")), sep="\\n")
print(pathfinder.find_nvidia_header_directory("cudart"))
"""
    done = launch(python, "-c", code)
    assert ["site-packages" in line for line in done.stdout.splitlines()] == [True] * 3, done.stderr


def test_check_gives_the_devices_memory():
    figures = check(case(tissue()), executor="cuda")
    assert 0 < figures["gpu_estimate_bytes"] < figures["gpu_free_bytes"]
    assert "gpu_free_bytes" not in check(case(tissue()), executor="cpu")


@simulated_only
@pytest.mark.mpi
@pytest.mark.parametrize(("name", "ranks"), [("check", 1), ("run", 2)])
def test_a_case_too_large_for_the_device_is_refused_before_its_set_up(name, ranks, tmp_path):
    (tmp_path / "case.toml").write_text(toml(tissue((40, 40, 20))))
    env = HARNESS | {"SIMULATED_GPU_BYTES": "2.5e7", "SIMULATED_GPU_COUNT": "1"}
    done = command(name, "case.toml", ranks=ranks, cwd=tmp_path, env=env)
    one_error(done, 2, "needs at least", "0.025 GB free", "more GPUs")
    assert not (tmp_path / "case.out").exists()


@simulated_only
def test_running_out_of_device_memory_names_the_size_and_a_remedy(tmp_path):
    (tmp_path / "case.toml").write_text(toml(tissue((12, 12, 12))))
    done = command("run", "case.toml", cwd=tmp_path, env=HARNESS | {"SIMULATED_GPU_BYTES": "8e6"})
    one_error(done, 2, "bytes", "more GPUs")
    assert "warning: this case needs up to" in done.stderr


@simulated_only
def test_cuda_without_a_gpu_is_refused(tmp_path, monkeypatch):
    (tmp_path / "case.toml").write_text(toml(tissue()))
    one_error(command("run", "case.toml", "--executor", "cuda", cwd=tmp_path), 2, "cuda executor cannot start")
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(InputError, match="install the cuda12 or cuda13 extra"):
        CudaExecutor()


def test_large_uploads_arrive_and_leave_no_pinned_memory_behind():
    import cupy

    executor = CudaExecutor()
    pool = cupy.get_default_pinned_memory_pool()
    executor.kernels.synchronize()
    pool.free_all_blocks()
    for size in (150_000, 300_000, 600_000):
        values = np.arange(2.0 * size).reshape(2, size).T
        copy = executor.array(values)
        values += 1
        np.testing.assert_array_equal(executor.to_host(copy), values - 1)
    assert pool.n_free_blocks() == 0


def test_a_device_is_named_by_its_uuid():
    """The simulated ones share a PCI address, as the MIG slices of one card do."""
    import cupy

    names = [CudaExecutor(number).kernels.device()[0] for number in reversed(range(cupy.cuda.runtime.getDeviceCount()))]
    assert len({UUID(name) for name in names}) == len(names)
