import sys

import pytest

from tests.helpers import HARNESS, command, launch, one_error, simulated_only

pytestmark = [pytest.mark.cuda_host, simulated_only]


@pytest.mark.mpi
def test_ranks_that_share_a_gpu_are_warned_and_messages_are_tried():
    done = command("doctor", "--require-gpu", "--gpu-aware-mpi", ranks=2, env=HARNESS | {"SIMULATED_GPU_COUNT": "1"})
    assert done.returncode == 0, done.stderr
    assert "warning: ranks 0, 1 share the GPU" in done.stderr
    assert "rank 1: bandwidth" in done.stdout and "WRONG" not in done.stdout
    assert "pinned host memory: ok" in done.stdout and "from device memory: ok" in done.stdout


FAULT_ON_THE_LAST_RANK = """
from gpu_bddc.cli import doctor, main
from gpu_bddc.kernels.cuda import Kernels
from gpu_bddc.linalg import world
doctor.KERNEL_JOBS = {"vectors": doctor.KERNEL_JOBS["vectors"]}
doctor.SMALL_CASES = {}
if world().rank == 1:
    Kernels.multiply = lambda *_: None
main()
"""


@pytest.mark.mpi
def test_a_wrong_device_on_another_rank_is_found():
    done = launch(sys.executable, "-c", FAULT_ON_THE_LAST_RANK, "doctor", ranks=2, env=HARNESS)
    one_error(done, 3, "vectors (rank 1)")
    assert "device 1" in done.stdout and "share" not in done.stderr


@pytest.mark.mpi
def test_a_missing_gpu_is_an_error_only_if_one_is_required():
    done = command("doctor", ranks=2)
    assert done.returncode == 0 and "rank 1: no GPU" in done.stdout
    one_error(command("doctor", "--require-gpu", ranks=2), 2, "has no GPU")
