import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_bddc.linalg.executor import load_kernels

pytestmark = pytest.mark.cuda_host


def most_alive(order, arguments):
    done, most = set(), 0
    for number in order:
        assert done.issuperset(arguments[number])
        done.add(number)
        most = max(most, len(done & {each for later in set(order) - done for each in arguments[later]}))
    return most


@given(size=st.integers(0, 300), seed=st.integers(0, 99))
def test_the_order_is_valid_and_no_worse(size, seed):
    random = np.random.default_rng(seed)
    arguments = [sorted(set(random.integers(k, size=2).tolist())) if k else [] for k in range(size)]
    order, alive = load_kernels("ordering").thrifty_order(arguments)
    assert sorted(order) == list(range(size))
    assert alive == most_alive(order, arguments) <= most_alive(range(size), arguments)


def test_two_sums_over_the_same_terms_are_interleaved():
    terms = 100
    arguments = [[] for _ in range(terms)]
    for _ in range(2):
        arguments += [[0], *([len(arguments) + k - 1, k] for k in range(1, terms))]
    assert most_alive(range(len(arguments)), arguments) > terms
    assert load_kernels("ordering").thrifty_order(arguments)[1] < 10
