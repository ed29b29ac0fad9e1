import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from gpu_bddc.linalg import CpuExecutor
from gpu_bddc.linalg.blocks import BlockBuilder, BlockProduct
from gpu_bddc.linalg.comm import SERIAL
from gpu_bddc.linalg.indexing import places_among
from gpu_bddc.linalg.lanes import part_of
from gpu_bddc.linalg.linop import Csr, Diagonal
from gpu_bddc.linalg.pencil import Goal, Pencil, PencilSolver
from gpu_bddc.linalg.space import Space


def test_one_basis_serves_every_weight(executor):
    """The solutions lie in a plane, which the first solves find."""
    n = 30
    stiffness, mass = (
        sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)),
        sp.diags_array(1 + np.arange(n) / n),
    )
    space = Space(executor, SERIAL, np.arange(n))
    jacobi = Diagonal(space, np.ones(n))
    solver = PencilSolver(Pencil(Csr(space, stiffness + mass), Csr(space, mass).apply), lambda _: jacobi, capacity=4)
    random = np.random.default_rng(0)
    plane, b, x = random.normal(size=(2, n)), space.zeros(), space.zeros()
    for number, weight in enumerate([1, 0.5, 0.01, 3, 0.2]):
        exact = random.normal(size=2) @ plane
        b[:] = executor.array((stiffness + weight * mass) @ exact)
        result = solver.solve(b, x, weight, Goal(1e-11 if number < 2 else 1e-8, None, 100))
        assert executor.to_host(x) == pytest.approx(exact, abs=1e-7) and (result.iterations == 0) == (number >= 2)


@given(st.integers(0, 1000), st.booleans(), st.sampled_from([0.0, 0.1, 0.7]))
def test_a_part_of_a_block_operator_is_its_submatrix(seed, symmetric, share):
    executor, random, size = CpuExecutor(), np.random.default_rng(seed), 300
    builder, whole = BlockBuilder(executor, (size, size), symmetric), np.zeros((size, size))
    for height, width in random.integers(1, 70, (40, 2)):
        block, rows = random.normal(size=(height, height if symmetric else width)), random.permutation(size)[:height]
        columns = rows if symmetric else random.permutation(size)[:width]
        block = block + block.T if symmetric else block
        builder.add(block[None], rows[None], columns[None])
        whole[np.ix_(rows, columns)] += block

    kept = np.flatnonzero(random.random(size) < share)
    expected = whole[kept][:, kept] if symmetric else whole[kept]
    x, y = random.normal(size=expected.shape[1]), np.zeros(len(kept))
    BlockProduct(executor, part_of(executor, builder.batch(), places_among(kept, size), len(kept)))(x, y, 1.0, False)
    np.testing.assert_allclose(y, expected @ x, atol=1e-11)
