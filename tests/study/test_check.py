"""`check` finds faults without a run."""

import pytest

from gpu_bddc import InputError, check
from tests.helpers import case, tissue


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tissue_eta3": 1}, "no parameter 'eta3'; the nearest is 'eta"),
        ({"tissue_ionic_model": "rogers"}, "nearest built-in is 'rogers-mcculloch'"),
        ({"tissue_g": [1, 2]}, "each of 117 nodes, and has 2"),
        ({"stimulus_box": {"min": [5, 5], "max": [6, 6]}}, r"stimulus.0 .* \(0, 0, 0\) to \(0.12, 0.08, 0\) cm"),
        ({"output_probes": {"far": [0.2, 0]}}, r"probe 'far' .* \(0.12, 0.08, 0\) cm"),
        ({"region": [{"tags": [4]}]}, "region.0 holds the centre of no element"),
        ({"mesh_elements": [10**6, 10**6]}, "GB, and this job may use"),
        ({"solver_subdomains": [20, 2]}, "does not fit"),
    ],
)
def test_check_refuses_what_a_run_would(keys, message):
    with pytest.raises(InputError, match=message):
        check(case(tissue(), **keys), executor="cpu")
