import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from gpu_bddc.cli.self_test import KERNEL_JOBS, difference
from gpu_bddc.linalg import CpuExecutor, ReferenceExecutor
from gpu_bddc.linalg.blocks import BlockBuilder, BlockProduct
from gpu_bddc.linalg.bundles import bundle


@pytest.mark.parametrize("executor", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda_host)], indirect=True)
@pytest.mark.parametrize("name", KERNEL_JOBS)
def test_kernels_match_the_reference_on_awkward_sizes(executor, name):
    job, allowed = KERNEL_JOBS[name]
    for size in (0, 1, 31, 33, 257, 4099):
        assert difference(job(executor, size), job(ReferenceExecutor(), size)) <= allowed, size


@pytest.mark.parametrize(
    "name",
    [
        "vectors",
        "reductions",
        "sparse products",
        "int16 blocks",
        "inverses",
        "triangular solves",
        "assembly",
        "ten tusscher",
        "tiles",
        "thickened fronts",
        "ten tusscher in tiles",
    ],
)
def test_threads_give_the_same_answers(name, monkeypatch):
    threaded, (job, allowed) = CpuExecutor(3), KERNEL_JOBS[name]
    monkeypatch.setattr("gpu_bddc.kernels.cpu.threads._BYTES_PER_THREAD", 1)
    assert difference(job(threaded, 301), job(ReferenceExecutor(), 301)) <= allowed


def test_dot_gives_a_known_answer(executor):
    out = executor.zeros(1)
    executor.kernels.dots(
        executor.array([[1, 2, 9]]), executor.array([3, -4, 9]), executor.array([1, 1, 0], np.uint8), out
    )
    assert executor.to_host(out) == -5


@given(
    sizes=st.lists(st.integers(1, 150), min_size=1, max_size=4),
    symmetric=st.booleans(),
    dtype=st.sampled_from([np.float64, np.int16]),
)
def test_block_products_equal_dense_products(executor, sizes, symmetric, dtype):
    random, dense = np.random.default_rng(sizes), np.zeros((160, 160))
    builder = BlockBuilder(executor, dense.shape, symmetric, dtype, share_identical=True)
    for size in sizes:
        block = random.normal(size=(size, size))
        block = block @ block.T if symmetric else block
        for places in (random.permutation(160)[:size] for _ in range(2)):
            dense[np.ix_(places, places)] += block
            builder.add(executor.array(block[None]), places[None], places[None])
    x, y = random.normal(size=160), executor.zeros(160)
    builder.build()(executor.array(x), y, 1.0, False)
    assert difference(executor.to_host(y), dense @ x) < (1e-13 if dtype == np.float64 else 1e-3)


@given(
    shapes=st.lists(st.tuples(st.integers(1, 40), st.integers(1, 12)), min_size=1, max_size=40),
    size=st.sampled_from([1e-100, 1.0, 1e100]),
)
def test_a_ragged_batch_and_its_transpose_equal_dense_products_at_any_size(executor, shapes, size):
    random, dense = np.random.default_rng(len(shapes)), np.zeros((50, 20))
    builder = BlockBuilder(executor, dense.shape, False, np.float32)
    for height, width in shapes:
        block, rows, columns = random.normal(size=(height, width)), random.permutation(50), random.permutation(20)
        dense[np.ix_(rows[:height], columns[:width])] += block
        builder.add(executor.array(block[None]), rows[None, :height], columns[None, :width])
    batch = builder.batch()
    for matrix, is_transposed in ((dense, False), (dense.T, True)):
        x, y = random.normal(size=matrix.shape[1]), executor.zeros(len(matrix))
        BlockProduct(executor, batch, is_transposed)(executor.array(size * x), y, 1.0, False)
        assert difference(executor.to_host(y) / size, matrix @ x) < 1e-5


@pytest.mark.parametrize(("count", "rows", "most_padding"), [(1000, (40, 140), 0.06), (1, (900, 901), 0.25)])
def test_bundles_waste_little_on_many_small_blocks_and_on_one_large(count, rows, most_padding):
    sizes = np.random.default_rng(0).integers(*rows, count)
    bundles = bundle(sizes, sizes, np.arange(count), symmetric=True, itemsize=4, longest=192)
    assert 1 <= bundles.entries.sum() / (sizes * (sizes + 1) // 2).sum() < 1 + most_padding


def test_identical_blocks_are_stored_once(cpu):
    builder = BlockBuilder(cpu, (3200, 3200), True, share_identical=True)
    blocks = np.eye(10) + np.tile([1.0, 2.0], 160)[:, None, None]
    builder.add(blocks, *[np.arange(3200).reshape(320, 10)] * 2)
    assert len(set(builder.batch().starts)) == 2


@pytest.mark.parametrize(
    ("dtype", "corner"),
    [(np.float64, [[1e13, 0], [0, 1]]), (np.float32, [[0, 1e-17], [1e-17, 1]]), (np.int16, [[0, 1e-17], [1e-17, 1]])],
    ids=["high contrast", "noise in float32", "noise in int16"],
)
def test_one_huge_scaled_entry_does_not_make_different_blocks_share(executor, dtype, corner):
    blocks = np.array([sp.block_diag([corner, [[2, k], [k, 2 + k]]]).toarray() for k in (0.25, 0.5, 0.25)])
    builder, places, y = (
        BlockBuilder(executor, (12, 12), True, dtype, share_identical=True),
        np.arange(12),
        executor.zeros(12),
    )
    builder.add(executor.array(blocks), *[places.reshape(3, 4)] * 2)
    x = (places % 4 > 1).astype(float)
    builder.build()(executor.array(x), y, 1.0, False)
    np.testing.assert_allclose(executor.to_host(y), sp.block_diag(blocks) @ x, atol=1e-3)


@given(rows=st.integers(1, 100), density=st.floats(0, 1))
def test_sparse_products_equal_scipy(executor, rows, density):
    values, draws = np.random.default_rng(rows).random((2, rows, 40))
    matrix, y = sp.csr_array(values * (draws < density)), executor.zeros(rows)
    executor.kernels.sparse_product(matrix)(executor.array(np.arange(40)), y, 1.0, False)
    assert executor.to_host(y) == pytest.approx(matrix @ np.arange(40))


def test_a_singular_block_is_reported(cpu):
    with pytest.raises(np.linalg.LinAlgError):
        cpu.kernels.invert_blocks(np.ones((1, 3, 3)), np.ones((1, 3)))
