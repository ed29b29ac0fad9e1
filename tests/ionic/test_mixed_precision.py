"""Rates in float32: what must stay exact, and the trial that keeps them from the cells that cannot bear them."""

import logging

import numpy as np
import pytest

from gpu_bddc import Simulation
from gpu_bddc.ionic.midpoint import ErrorControl
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.population import Population
from gpu_bddc.linalg import CudaExecutor, ReferenceExecutor
from gpu_bddc.linalg.tiles import SLOT_ROWS, TILE
from tests.helpers import cable, case, simulated_only, tissue

_MODEL = """[[model]]
cell.v = -85
cell.y = {start}
[engine]
time = 0 [ms] in [ms] bind time
[cell]
dot(v) = -0.1 * (v + 85) + 1e-30 * y in [mV] label membrane_potential
dot(y) = {rate}
"""


def model_file(folder, rate, start=1):
    (folder / "cell.mmt").write_text(_MODEL.format(rate=rate, start=start))
    return str(folder / "cell.mmt")


def stepped(executor, model, v, step, is_mixed, age=0.0, slope=0.0):
    """The rows of the slots and the states, after one step of cells at these voltages."""
    cells = Population(executor, CellModel(model), len(v))
    cells.is_mixed = is_mixed
    given = {"v": v, "base": v - slope * age, "slope": slope, "tile step": step, "time left": step, "substep": step}
    slots = executor.array([np.broadcast_to(given.get(name, 0.0), len(v)) for name in SLOT_ROWS])
    cells.tile_kernel(ErrorControl(0.02, 0.5, 100))(0.0, age, slots, executor.indices(np.ones(len(v) // TILE)), 0)
    return dict(zip(SLOT_ROWS, executor.to_host(slots))), executor.to_host(cells.states)


def test_a_step_is_the_exact_one_on_the_table_beyond_it_and_beside_a_singularity(executor):
    v = np.concatenate([np.linspace(-130, 90, 4 * TILE), 15 + np.linspace(-0.03, 0.03, TILE)])
    rows, states = stepped(executor, "ten-tusscher-2006-epi", v, 0.02, True, age=4.7, slope=30.0)
    exact_rows, exact = stepped(ReferenceExecutor(), "ten-tusscher-2006-epi", v, 0.02, False, age=4.7, slope=30.0)
    np.testing.assert_allclose(states, exact, rtol=2e-4, atol=1e-9)
    np.testing.assert_allclose(rows["slope"], exact_rows["slope"], rtol=1e-3, atol=1e-4)

    # The line turns, but v and its integral go on without a jump.
    np.testing.assert_allclose(rows["base"] + 4.7 * rows["slope"], v, atol=1e-10)
    integral = rows["area"] + 4.7 * rows["base"] + 4.7**2 / 2 * rows["slope"]
    np.testing.assert_allclose(integral, 4.7 * (v - 30 * 4.7) + 4.7**2 / 2 * 30, atol=1e-10)
    assert not rows["time left"].any()


def test_a_change_far_below_the_round_off_of_float32_counts(executor, tmp_path):
    _, states = stepped(executor, model_file(tmp_path, "1e-9", start=140), np.full(TILE, -85.0), 0.5, True)
    np.testing.assert_allclose(states[0] - 140, 0.5e-9, rtol=1e-4)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_a_gate_behind_a_steep_sigmoid_keeps_its_second_order(cpu, tmp_path, is_mixed):
    """The exponential overflows, and 0 times that would make the gate's slope NaN."""
    model = model_file(tmp_path, "(1 / (1 + exp(1000 * y)) - y) / 2")
    _, states = stepped(cpu, model, np.full(TILE, -85.0), 0.02, is_mixed)
    np.testing.assert_allclose(states[0], np.exp(-0.01), rtol=1e-6)


@pytest.mark.parametrize(
    ("rate", "start", "expected"),
    [
        ("log(1 + exp(y)) / 1e4", 300, 0.03),
        ("exp(y - 1) / (exp(y) + 1) / 10", 100, 0.1 / np.e),
        ("exp(-y) / exp(-y - 1) / 100", 100, np.e / 100),
        ("1e-9 * 1e-7^7 / (y^7 + 1e-7^7)", 1e-7, 0.5e-9),
    ],
)
def test_a_cell_that_leaves_the_range_of_float32_takes_the_exact_step(executor, tmp_path, rate, start, expected):
    rows, states = stepped(executor, model_file(tmp_path, rate, start), np.full(TILE, -85.0), 0.02, True)
    np.testing.assert_allclose((states[0] - start) / 0.02, expected, rtol=1e-3)
    assert not rows["time left"].any() and (rows["state indicator"] >= 0).all()


@pytest.mark.parametrize(
    ("rate", "reason"),
    [
        ("(1 / (1 + exp(-v / 10)) - y) / 50", None),
        ("1e6 * (sqrt(y * y + 1e-7 * exp(v / 50)) - y) / 1000", "float32 would"),
        ("1e-3 * sin(engine.time)", "it depends on time"),
    ],
)
def test_the_trial_finds_what_float32_would_spoil(tmp_path, caplog, rate, reason):
    caplog.set_level(logging.INFO, "gpu_bddc")
    tables = case(cable(model_file(tmp_path, rate)), time_scheme="multirate")
    for _ in range(2):  # the second remembers
        caplog.clear()
        (cells,) = Simulation(tables, executor="cpu").model.membrane.populations
        assert cells.is_mixed == (not reason)
        assert (f"float64, since {reason}" if reason else "takes mixed precision") in caplog.text


def test_a_beat_is_that_of_float64_and_the_summary_says_which_was_used(simulate):
    tables = tissue((32,), model="monodomain")
    tables["tissue"]["ionic_model"] = "ten-tusscher-2006-epi"
    mixed, wide = (
        simulate(tables, time_scheme="multirate", time_end=350, time_precision=each) for each in ("auto", "float64")
    )
    assert [each.summary["mixed_precision"] for each in (mixed, wide)] == [["ten-tusscher-2006-epi"], []]
    assert np.isfinite(wide.maps["apd"]).all()
    for name, tolerance in (("activation", 1e-3), ("apd", 2e-2)):
        np.testing.assert_allclose(mixed.maps[name], wide.maps[name], atol=tolerance)


@pytest.mark.cuda_host
@simulated_only
def test_a_gpu_has_under_a_tenth_of_the_float64_operations():
    from simulated_gpu import launches

    counts = []
    for is_mixed in (True, False):
        with launches.metered() as ran:
            stepped(CudaExecutor(), "ten-tusscher-2006-epi", np.linspace(-85, 30, TILE), 0.02, is_mixed)
        counts.append(sum(each.operations for each in ran if each.kernel == "run"))
    assert 0 < 10 * counts[0] < counts[1]
