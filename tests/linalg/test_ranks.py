import sys

import pytest

from tests.helpers import launch

COLLECTIVES = """
import pathlib, time
import numpy as np
from gpu_bddc.linalg import world

comm = world()
time.sleep(0.3 * comm.rank)
pathlib.Path(f"arrived-{comm.rank}").touch()
comm.barrier()
assert len(list(pathlib.Path().glob("arrived-*"))) == comm.size

assert comm.any(comm.rank == comm.size - 1) and not comm.any(False)
assert comm.union(np.array([7, comm.rank, 7])).tolist() == [*range(comm.size), 7]
"""


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_no_rank_passes_a_barrier_early_and_all_agree_on_any_and_union(ranks, tmp_path):
    done = launch(sys.executable, "-m", "mpi4py", "-c", COLLECTIVES, ranks=ranks, cwd=tmp_path, timeout=60)
    assert done.returncode == 0, done.stderr


LARGE_MESSAGES = """
import numpy as np
from gpu_bddc.linalg import comm as module, world

class Narrow:
    "An MPI whose own collectives take only so much."

    def __init__(self, mpi):
        self.mpi = mpi

    def __getattr__(self, name):
        def call(value):
            assert module._pickled_bytes(value) < 4000
            return getattr(self.mpi, name)(value)
        return call

module._LARGEST_COLLECTIVE = 4000
comm = world()
comm.mpi = Narrow(comm.mpi)
for large in (1, 1000):
    sizes = [large if rank == 1 else 1 for rank in range(comm.size)]
    gathered = comm.allgather(np.full(sizes[comm.rank], comm.rank))
    assert [each.tolist() for each in gathered] == [[rank] * size for rank, size in enumerate(sizes)]

    received = comm.alltoall([np.full(sizes[comm.rank] if to == 0 else 1, to) for to in range(comm.size)])
    assert [each.tolist() for each in received] == [[comm.rank] * (size if comm.is_root else 1) for size in sizes]
"""


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_a_message_too_large_for_mpis_collectives_is_sent_another_way(ranks):
    done = launch(sys.executable, "-m", "mpi4py", "-c", LARGE_MESSAGES, ranks=ranks, timeout=60)
    assert done.returncode == 0, done.stderr
