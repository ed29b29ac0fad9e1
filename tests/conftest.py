import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from gpu_bddc.linalg import CpuExecutor, CudaExecutor, ReferenceExecutor

settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
threadpool_limits(1)

_HAS_CUPY = importlib.util.find_spec("cupy") is not None
if "GPU_BDDC_TEST_GPU" not in os.environ:
    _PROBE = "import cupy; assert cupy.cuda.runtime.getDeviceCount()"
    os.environ["GPU_BDDC_TEST_GPU"] = str(
        int(not subprocess.run([sys.executable, "-c", _PROBE], capture_output=True).returncode)
    )
if os.environ["GPU_BDDC_TEST_GPU"] == "0":
    sys.path.append(str(Path(__file__).with_name("cuda_host")))
    importlib.import_module("simulated_gpu").install()


@pytest.fixture(autouse=True)
def _note_markers(request):
    from tests.helpers import running

    if request.node.get_closest_marker("cuda_host") and not _HAS_CUPY:
        pytest.skip("CuPy is not installed")
    running.starts_processes = any(request.node.get_closest_marker(name) for name in ("process", "mpi", "cuda_host"))


@pytest.fixture(autouse=True)
def _spare_plane_fronts(request, monkeypatch):
    if not request.node.get_closest_marker("measures_fronts"):
        monkeypatch.setattr("bidomain.tissue.expected_speed_error", lambda *_: None)


@pytest.fixture(params=["reference", "cpu", pytest.param("cuda", marks=pytest.mark.cuda_host)])
def executor(request):
    return {"reference": ReferenceExecutor, "cpu": CpuExecutor, "cuda": CudaExecutor}[request.param]()


@pytest.fixture
def cpu():
    return CpuExecutor()


@pytest.fixture
def simulate(tmp_path):
    """simulate(tables, table_key=value) runs a case into a new folder."""
    from gpu_bddc import run
    from tests.helpers import case

    def simulate(tables, executor="cpu", **overrides):
        return run(
            case(tables, **overrides), tmp_path / f"run{len(list(tmp_path.glob('run*')))}", executor=executor, threads=1
        )

    return simulate
