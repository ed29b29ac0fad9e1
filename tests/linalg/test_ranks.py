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
from gpu_bddc.linalg.route import Route

module._LARGEST_MESSAGE = 1000
comm = world()
rows = np.arange(3000.0).reshape(-1, 3)
route = Route(comm, np.full(len(rows), (comm.rank + 1) % comm.size))
arrived = route.send(rows + comm.rank)
assert np.array_equal(arrived, rows + (comm.rank - 1) % comm.size)
assert np.array_equal(route.reply(-arrived), -rows - comm.rank)
"""


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 3])
def test_a_message_too_large_for_mpi_goes_in_pieces(ranks):
    done = launch(sys.executable, "-m", "mpi4py", "-c", LARGE_MESSAGES, ranks=ranks, timeout=60)
    assert done.returncode == 0, done.stderr
