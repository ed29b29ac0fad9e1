import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_bddc import InputError, check
from gpu_bddc.case.schema import TimeTable
from gpu_bddc.case.stimulus import Stimulus
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.single_cell import trace
from gpu_bddc.simulation.trains import Train
from tests.helpers import cable, cells, tissue
from tests.ionic.test_cell_models import written

A_PER_F = 1400  # uA/cm^3, with the default surface-to-volume ratio and capacitance


@pytest.mark.parametrize(("start", "duration"), [(1.02, 0.05), (1, 0.05), (0.97, 0.05), (0.33, 1.21), (1, 1e-8)])
@pytest.mark.parametrize("adaptive", [False, True])
def test_a_pulse_delivers_its_charge_wherever_its_edges_fall(simulate, start, duration, adaptive):
    stimulus = {"current": 50 * A_PER_F / duration, "start": start, "duration": duration}
    results = simulate(cable("passive", g=0) | {"stimulus": [stimulus]}, time_end=3, time_adaptive=adaptive)
    np.testing.assert_allclose(results.field("v", -1), -80 + 50, atol=1e-4)


def test_so_does_a_pulse_on_a_cell_of_emi_and_on_a_single_cell(simulate, cpu):
    tables = cells(counts=(1, 1)) | {"stimulus": [{"current": 5000, "start": 0.31, "duration": 0.01}], "output": {}}
    results = simulate(tables, tissue_ionic_model="passive", tissue_g=0)
    np.testing.assert_allclose(results.field("v", -1), -80 + 50, atol=1e-3)

    _, v = trace(cpu, CellModel("passive"), (0.013, 0.004, 1000), 0.1, 0.01)
    assert v[-1] - v[0] == pytest.approx(4, rel=0.02)


@given(starts=st.lists(st.floats(0, 5), min_size=1, max_size=3), duration=st.floats(1e-3, 1), gap=st.floats(0, 1))
def test_each_tick_has_the_fraction_that_the_pulses_cover(starts, duration, gap):
    stimulus = Stimulus(current=1, start=starts, duration=duration, count=3, period=duration + gap)
    on = np.add.outer(starts, (duration + gap) * np.arange(3)).reshape(-1, 1)
    ticks = np.arange(200)
    overlaps = np.minimum(on + duration, 0.1 * ticks + 0.1) - np.maximum(on, 0.1 * ticks)
    fractions = Train(stimulus, TimeTable(step=0.1, end=20)).fraction(ticks)
    np.testing.assert_allclose(fractions, overlaps.clip(min=0).sum(axis=0) / 0.1, atol=1e-5)


def test_extracellular_pulses_must_balance_within_each_step():
    def electrode(x, current, start):
        box = {"min": [x, 0], "max": [x, 1]}
        return {"kind": "extracellular", "box": box, "current": current, "start": start, "duration": 0.5}

    train = {"count": 1000, "period": 0.7071}
    check(tissue(end=1000) | {"stimulus": [electrode(0, 9, 0.01) | train, electrode(0.12, -9, 0.01) | train]})
    with pytest.raises(InputError, match="sum to .* at 0.5 ms"):
        check(tissue() | {"stimulus": [electrode(0, 9, 0.51), electrode(0.12, -9, 0.52)]})


@pytest.mark.parametrize("potassium", [10, 3])
def test_the_apd_counts_from_v_just_before_the_upstroke(simulate, potassium):
    stimulus = {"current": 52 * A_PER_F, "start": 100, "duration": 1}
    tables = cable("ten-tusscher-2006-epi", K_o=potassium) | {"stimulus": [stimulus]}
    results = simulate(tables, time_step=0.02, time_end=520)

    time, v = results.probes["time_ms"], results.probes["p.v_mV"]
    rest = np.interp(100, time, v)
    recovered = time[v > v.max() - 0.9 * (v.max() - rest)][-1]
    assert abs(rest - v[0]) > 5
    np.testing.assert_allclose(results.maps["repolarisation"], recovered, atol=0.03)
    if potassium == 10:
        np.testing.assert_allclose(results.maps["apd"], 277.6, atol=0.1)


@pytest.mark.parametrize("start", [0, 5])
@pytest.mark.parametrize(("amplitude", "duration"), [(0.8, 40), (9, 1)], ids=["slow ramp", "latent firing"])
def test_neither_a_weak_stimulus_nor_a_fronts_foot_passes_for_the_rest(simulate, start, amplitude, duration):
    stimulus = {"box": {"min": [0], "max": [0.5]}, "current": amplitude * A_PER_F, "start": start, "duration": duration}
    tables = cable("mitchell-schaeffer") | {"stimulus": [stimulus], "output": {"probes": {"a": [0], "b": [1]}}}
    results = simulate(tables, mesh_size=1, mesh_elements=50, time_step=0.05, time_end=400)
    for probe, node in (("a", 0), ("b", -1)):
        v = results.probes[f"{probe}.v_mV"]
        recovered = results.probes["time_ms"][v > v.max() - 0.9 * (v.max() + 80)][-1]
        assert results.maps["repolarisation"][node] == pytest.approx(recovered, abs=0.06)


def test_a_v_that_never_reaches_the_threshold_is_reported_with_its_range(simulate, tmp_path, caplog):
    model = written(tmp_path, "dot(V) = 0", "c.V = 0")
    simulate(cable(model) | {"stimulus": [{"current": 1.5 * A_PER_F, "duration": 1}]})
    assert "never reached the activation threshold of 50 mV" in caplog.text and "from 0 to 1.5 mV" in caplog.text


def test_so_is_a_region_whose_cells_rest_above_it(simulate, caplog):
    region = {"box": {"min": [0.03], "max": [1]}, "ionic_model": "rogers-mcculloch"}
    stimulus = {"current": 60 * A_PER_F, "duration": 1}
    simulate(cable("aliev-panfilov", sigma_i=0) | {"region": [region], "stimulus": [stimulus]})
    assert "rogers-mcculloch never rose through" in caplog.text and "aliev" not in caplog.text
