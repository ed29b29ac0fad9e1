import threading
import time
from concurrent.futures import ThreadPoolExecutor
from math import inf
from types import SimpleNamespace

import numpy as np
import pytest
from gpu_bddc.kernels.cpu import threads
from gpu_bddc.kernels.cpu.barrier import any_of_team
from gpu_bddc.kernels.cpu.threads import Team, tile_at
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit

from gpu_bddc import Simulation
from tests.helpers import tissue


def test_each_job_has_its_own_thread_also_after_the_workers_have_slept(monkeypatch):
    monkeypatch.setattr(threads, "_MOST_DEBT", inf)
    team = Team(3)
    for pause in (0, 0, 0.1, 0):
        time.sleep(pause)
        assert len(set(team.run_each([threading.get_ident] * 3))) == 3


def test_a_workers_error_reaches_the_caller_and_the_team_goes_on():
    team = Team(2)
    with pytest.raises(ZeroDivisionError):
        team.run_each([lambda: 1, lambda: 1 / 0])
    assert team.run_each([lambda: 1, lambda: 2]) == [1, 2]


def test_two_callers_may_share_a_team():
    team = Team(2)
    with ThreadPoolExecutor(2) as callers:
        found = list(callers.map(lambda k: team.run_each([lambda: k, lambda: -k]), range(300)))
    assert found == [[k, -k] for k in range(300)]


def test_the_threads_end_with_their_team():
    team = Team(2)
    _, thread = team.run_each([threading.current_thread] * 2)
    del team
    thread.join(10)
    assert not thread.is_alive()


def test_threads_pause_while_sharing_costs_time_and_then_try_again(monkeypatch):
    """The clock is the test's own, and only the other thread's jobs take any time."""
    now = [0.0]
    monkeypatch.setattr(threads, "time", SimpleNamespace(perf_counter=lambda: now[0], thread_time=lambda: 0.0))

    def is_shared():
        def late():
            now[0] += 0.05 * (threading.current_thread() is not caller)
            return threading.current_thread() is not caller

        return team.run_each([lambda: False, late])[1]

    team, caller = Team(2), threading.current_thread()
    assert [is_shared(), is_shared()] == [True, False]
    now[0] += 0.03
    assert is_shared()
    now[0] += 0.03
    assert not is_shared()  # the second pause is longer


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 900), st.integers(0, 900), st.integers(1, 5))
def test_every_tile_goes_to_one_thread_and_always_to_the_same(first, count, size):
    def own(begin, end, member, members):
        return [int(tile_at.py_func(place, member, members)) for place in range(begin, end)]

    some, every = (
        Team(size).run_on_tiles(own, tiles, np.ones(1), 1e9) for tiles in (range(first, first + count), range(1800))
    )
    assert sorted(tile for tiles in some for tile in tiles) == list(range(first, first + count))
    assert len(some) == size and all(set(part) <= set(whole) for part, whole in zip(some, every))


@njit(nogil=True)
def _meet(member, members, barrier):
    return any_of_team(True, barrier, 1, member, members)


@pytest.mark.parametrize("failing", [0, 1])
def test_nobody_waits_for_a_thread_that_has_failed(failing):
    def job(begin, end, member, members, failing, barrier):
        if member == failing:
            raise KeyboardInterrupt
        return _meet(member, members, barrier)

    team = Team(3)
    with pytest.raises(KeyboardInterrupt):
        team.run_on_tiles(job, range(9), np.ones(1), 1e9, failing, team.barrier)
    assert team.run_on_tiles(job, range(9), np.ones(1), 1e9, None, team.barrier) == [True] * 3


def test_multirate_gives_the_same_bits_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(threads, "_BYTES_PER_THREAD", 1)
    monkeypatch.setattr(threads, "_MOST_DEBT", inf)
    tables = tissue([90, 80], model="monodomain")
    tables["time"] = {"scheme": "multirate", "mass": "consistent", "step": 0.05, "end": 4}
    tables["region"] = [{"box": {"min": [0, 0, 0], "max": [0.3, 9, 9]}, "ionic_model": "passive"}]
    found = []
    for count in (1, 3):
        simulation = Simulation(tables, executor="cpu", threads=count)
        simulation.advance()
        found.append(simulation.get("v"))
    assert np.ptp(found[0]) > 1 and np.array_equal(*found)
