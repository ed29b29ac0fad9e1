import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpu_bddc.linalg.indexing import number_values, stable_order


@given(values=st.lists(st.integers(-3, 3)) | st.lists(st.integers(-(2**63), 2**63 - 1)))
def test_the_stable_order_is_numpys(values):
    values = np.array(values, np.int64)
    assert np.array_equal(stable_order(values), np.argsort(values, kind="stable"))


@given(st.lists(st.integers(-(2**62), 2**62) | st.integers(0, 5), max_size=40))
def test_values_are_numbered_as_numpy_does(values):
    values = np.array(values, np.int64)
    for found, expected in zip(number_values(values), np.unique(values, return_inverse=True)):
        np.testing.assert_array_equal(found, expected)
