"""Stimuli, frames and failures in the time loop, where other simulators have had faults."""

import numpy as np
import pytest

from gpu_bddc import NumericalError, load_results
from tests.helpers import tissue


@pytest.mark.parametrize("elements", [(4,), (4, 2), (4, 2, 2)])
def test_one_stimulus_gives_the_same_early_slope_in_every_dimension(simulate, elements):
    assert simulate(tissue(elements, end=0.1), tissue_capacitance=2).probes["a.v_mV"][1] == pytest.approx(
        0.05 * 1e5 / 2000, rel=1e-5
    )


def test_two_overlapping_stimuli_of_half_strength_equal_one(simulate):
    half = tissue()["stimulus"][0] | {"current": 5e4}
    assert np.array_equal(simulate(tissue() | {"stimulus": [half, half]}).field("v"), simulate(tissue()).field("v"))


def test_a_train_gives_its_pulses_on_exactly_their_steps(simulate):
    tables = tissue((4,)) | {"stimulus": [{"current": 1e4, "start": 0.3, "duration": 0.2, "count": 3, "period": 0.6}]}
    v = simulate(tables, tissue_ionic_model="passive", tissue_g=0, time_step=0.1).probes["a.v_mV"]
    assert np.flatnonzero(np.diff(v) > 0.5).tolist() == [3, 4, 9, 10, 15, 16]


def test_fields_every_third_step(simulate):
    np.testing.assert_allclose(
        simulate(tissue(end=6), time_step=0.1, output_every=0.3).times, 0.3 * np.arange(21), atol=1e-12
    )


def test_a_symmetric_cable_of_four_elements_stays_symmetric(simulate):
    v = simulate(tissue((4,)), stimulus_box={"min": [0.02], "max": [0.02]}, solver_rtol=1e-10).field("v")
    assert np.ptp(v[1]) > 1
    np.testing.assert_allclose(v, v[:, ::-1], atol=1e-7)


def test_a_step_far_too_long_stops_with_time_place_and_variable(simulate, tmp_path):
    with pytest.raises(NumericalError, match=r"from [\d.]+ ms, \S+ of rogers-mcculloch became NaN.* at \(.*\) cm"):
        simulate(tissue(end=50), time_step=1, output_every=1)
    earlier = load_results(tmp_path / "run0")
    assert (
        len(earlier.times) > 1
        and np.isfinite(earlier.field("v")).all()
        and len(earlier.probes["time_ms"]) == len(earlier.times)
    )
