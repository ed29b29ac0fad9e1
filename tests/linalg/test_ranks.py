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
