import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpu_bddc.linalg.indexing import stable_order


@given(values=st.lists(st.integers(-3, 3)) | st.lists(st.integers(-(2**63), 2**63 - 1)))
def test_the_stable_order_is_numpys(values):
    values = np.array(values, np.int64)
    assert np.array_equal(stable_order(values), np.argsort(values, kind="stable"))
