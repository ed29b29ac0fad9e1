import threading
import time
from concurrent.futures import ThreadPoolExecutor
from math import inf
from types import SimpleNamespace

import pytest
from gpu_bddc.kernels.cpu import threads
from gpu_bddc.kernels.cpu.threads import Team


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
