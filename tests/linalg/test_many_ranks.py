"""The set-up's exchanges, on virtual ranks."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from bench.virtual import DeadlockError, on_ranks
from gpu_bddc.linalg import ReferenceExecutor
from gpu_bddc.linalg.route import Route
from gpu_bddc.linalg.slices import Slices, among, positions, reduce_by_key
from gpu_bddc.linalg.space import Space
from gpu_bddc.mesh.bisection import bisect

RANKS = st.sampled_from([1, 2, 3, 9, 11])
SEEDS = st.integers(0, 1000)


def random_lists(ranks, seed, below):
    random = np.random.default_rng(seed)
    return [random.integers(0, below, random.integers(0, 12)) for _ in range(ranks)]


@given(ranks=RANKS | st.just(70), seed=SEEDS)
def test_rows_arrive_in_order_of_their_sources_and_answers_come_back(ranks, seed):
    destinations = random_lists(ranks, seed, ranks)

    def work(comm):
        rows = 100 * comm.rank + np.arange(len(destinations[comm.rank]))
        route = Route(comm, destinations[comm.rank])
        arrived = route.send(rows)
        assert np.array_equal(route.reply(-arrived), -rows) and np.array_equal(route.source, arrived // 100)
        return arrived.tolist()

    for rank, arrived in enumerate(on_ranks(ranks, work)):
        assert arrived == [100 * r + k for r, wanted in enumerate(destinations) for k in np.flatnonzero(wanted == rank)]


@given(ranks=RANKS, seed=SEEDS)
def test_questions_about_all_ranks_keys_get_numpys_answers(ranks, seed):
    lists = random_lists(ranks, seed, 40)
    every = np.concatenate(lists)

    def work(comm):
        keys = lists[comm.rank]
        slices = Slices(comm, 40)
        assert np.array_equal(positions(comm, keys), np.searchsorted(np.unique(every), keys))
        assert np.array_equal(among(comm, np.arange(40), keys), np.isin(np.arange(40), every))
        assert np.array_equal(slices.marked(keys), np.isin(slices.numbers, every))
        assert np.array_equal(slices.take(slices.numbers**2, keys), keys**2)
        assert np.array_equal(reduce_by_key(comm, keys, np.ones(len(keys)), np.add), np.bincount(every)[keys])

    on_ranks(ranks, work)


def pieces_of(comm, edges):
    ids, ends = np.unique(edges, return_inverse=True)
    graph = sp.csr_array((np.ones(len(edges)), tuple(ends.reshape(-1, 2).T)), (len(ids), len(ids)))
    space = Space(ReferenceExecutor(), comm, ids)
    comm.counts()
    return ids, space.pieces(graph), comm.counts()


@given(ranks=RANKS, seed=SEEDS)
def test_pieces_are_those_of_the_whole_graph(ranks, seed):
    edges = np.random.default_rng(seed).integers(0, 60, (40, 2))
    _, piece = connected_components(sp.csr_array((np.ones(40), tuple(edges.T)), (60, 60)), directed=False)
    least = np.unique(piece, return_index=True)[1][piece]
    for ids, names, _ in on_ranks(ranks, lambda comm: pieces_of(comm, edges[comm.rank :: ranks])):
        assert np.array_equal(names, least[ids])


def test_a_chain_through_all_ranks_is_one_piece_after_far_fewer_rounds_than_it_has_links():
    found = on_ranks(200, lambda comm: pieces_of(comm, np.array([[comm.rank, comm.rank + 1]])))
    assert all(not names.any() and counts.collectives < 20 for _, names, counts in found)


@given(ranks=RANKS, parts=st.integers(1, 13), seed=SEEDS)
def test_bisection_gives_equal_parts_and_the_same_on_any_ranks(ranks, parts, seed):
    centres = np.random.default_rng(seed).random((500, 3)) * [3, 1, 0.1]
    alone = bisect(centres, np.ones(500), parts)
    assert np.abs(np.bincount(alone, minlength=parts) - 500 / parts).max() <= 2

    def work(comm):
        own = centres[comm.rank :: ranks]
        assert np.array_equal(bisect(own, np.ones(len(own)), parts, comm), alone[comm.rank :: ranks])

    on_ranks(ranks, work)


def test_virtual_ranks_count_their_own_messages_and_memory():
    def work(comm):
        held = np.ones(comm.rank * 10**6, np.uint8)
        np.ones(3 * 10**6, np.uint8)
        comm.swap({(comm.rank + 1) % 3: np.ones(100)}, {(comm.rank - 1) % 3: np.zeros(100)})
        counts = comm.counts()
        assert (counts.messages, counts.bytes, counts.exchanges, counts.collectives) == (2, 1600, 1, 0)
        assert (counts.held, counts.peak) == pytest.approx((len(held), len(held) + 3e6), abs=5e4)

    tracemalloc.start()
    try:
        on_ranks(3, work)
    finally:
        tracemalloc.stop()


def test_virtual_ranks_report_a_deadlock_and_a_message_of_the_wrong_type():
    with pytest.raises(DeadlockError):
        on_ranks(3, lambda comm: comm.rank == 1 or comm.barrier())
    with pytest.raises(TypeError, match="int64"):
        on_ranks(2, lambda comm: comm.sum_array(np.zeros(1, int if comm.rank else float)))
