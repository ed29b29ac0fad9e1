import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gpu_bddc import InputError, check
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.pacing import PacedCell, Pacing
from gpu_bddc.ionic.population import Population
from gpu_bddc.ionic.single_cell import trace
from tests.helpers import SHARED, cable, case, needs_shared
from tests.ionic.test_cell_models import apd90, written

# v falls at the rate g, which the file derives from `kind`; and starts at E.
DEPENDENT = "dot(V) = -g\ng = if(kind == 2, 5, 1)\nkind = 0\nE = -80"


def rates_of_fall(results):
    return results.field("v", 0) - results.field("v", -1)


@pytest.mark.parametrize(
    ("keys", "rate"),
    [
        ({"parameters": {"kind": 2}, "scale": {"g": 1}}, 5),
        ({"parameters": {"kind": 2}, "scale": {"g": 0.5}}, 2.5),
        ({"parameters": {"kind": 1}, "scale": {"g": 0.5, "kind": 2}}, 2.5),
        ({"parameters": {"g": 3}, "scale": {"c.g": 2}}, 6),
        ({"parameters": {"kind": [0, 2, 0, 2, 2]}, "scale": {"g": [1, 1, 3, 3, 0]}}, [1, 5, 3, 15, 0]),
    ],
)
def test_a_factor_multiplies_the_value_after_the_parameters(simulate, tmp_path, keys, rate):
    results = simulate(cable(written(tmp_path, DEPENDENT), sigma_i=0, **keys))
    np.testing.assert_allclose(rates_of_fall(results), rate, atol=1e-9)


def test_regions_scale_their_own_values_and_the_last_spelling_of_a_name_wins(simulate, tmp_path):
    def beyond(x, **keys):
        return {"box": {"min": [x], "max": [1]}, **keys}

    regions = [beyond(0.02, parameters={"c.kind": 2}), beyond(0.03, parameters={"kind": 1})]
    tables = cable(written(tmp_path, DEPENDENT), sigma_i=0, parameters={"kind": 0}, scale={"g": 2})
    np.testing.assert_allclose(rates_of_fall(simulate(tables | {"region": regions})), [2, 2, 10, 2, 2])


@pytest.mark.parametrize(
    ("keys", "start"),
    [({"E": -60}, -61), ({"scale": {"E": 0.5}}, -41), ({"E": [-1, -2, -3, -4, -5]}, [-2, -3, -4, -5, -6])],
)
def test_an_initial_value_follows_its_parameters(simulate, tmp_path, keys, start):
    results = simulate(cable(written(tmp_path, DEPENDENT, "c.V = c.E - 1"), **keys))
    np.testing.assert_allclose(results.field("v", 0), start)
    assert results.summary["activation_threshold_mV"] == np.median(start) + 50


def test_prepacing_starts_from_the_parameters_and_delivers_a_short_pulse_whole(cpu, tmp_path):
    model = CellModel(written(tmp_path, "dot(V) = 0\nE = -80", "c.V = c.E"))
    assert PacedCell(cpu, model, {"c.E": -60}, {}, Pacing(3, 10, 0.03, 100, 0.02)).paced["v"] == pytest.approx(
        -60 + 3 * 3
    )


@pytest.mark.parametrize(
    ("body", "initial", "message"),
    [
        ("dot(V) = 0", "c.V = 1 / 0", "initial value of v"),
        ("dot(V) = w\ndot(w) = 0", "c.V = 0\nc.w = log(-1)", "initial value of c.w"),
        ("dot(V) = V / C\nC = 0", "c.V = 0", "rate of v divides by zero"),
        ("dot(V) = a0\n" + "".join(f"a{k} = a{k + 1} + V\n" for k in range(2000)) + "a2000 = 1", "c.V = 0", "m.mmt"),
    ],
    ids=["initial v", "initial state", "constant", "depth"],
)
def test_a_model_that_cannot_be_evaluated_is_refused(tmp_path, body, initial, message):
    with pytest.raises(InputError, match=message):
        check(cable(written(tmp_path, body, initial)))


@pytest.mark.parametrize("unit", ["ms", "s"])
def test_an_ion_loses_exactly_what_its_fast_buffer_gains(cpu, tmp_path, unit):
    text = f"[[model]]\nc.V = -80\nc.Ca = 0.1\nc.B = 0\n[c]\nt = 0 in [{unit}] bind time\ndot(V) = 0 * Ca\n"
    text += f"k = {1 if unit == 'ms' else 1000}\n"
    text += "dot(B) = 500 * k * Ca * (1 - B) - 60 * k * B\ndot(Ca) = 0.01 * k - dot(B)\n"
    (tmp_path / "m.mmt").write_text(text)
    cell = Population(cpu, CellModel(tmp_path / "m.mmt"), 1)
    cell.run("explicit", 0.05, 0.0, 400)

    def rates(_, y):
        binding = 500 * y[0] * (1 - y[1]) - 60 * y[1]
        return [0.01 - binding, binding]

    exact = solve_ivp(rates, (0, 20), [0.1, 0], "Radau", rtol=1e-9, atol=1e-12).y[:, -1]
    assert cell["c.Ca"][0] + cell["c.B"][0] == pytest.approx(0.3, rel=1e-10)
    assert [cell["c.Ca"][0], cell["c.B"][0]] == pytest.approx(exact, rel=1e-3)


@needs_shared
def test_carros_model_keeps_its_action_potential_at_an_ordinary_step(cpu):
    model = CellModel(SHARED / "data/more/carro_2011_epi.cellml")
    assert apd90(*trace(cpu, model, (10, 2, 40), 400, 0.02)) == pytest.approx(293, rel=0.005)


@pytest.mark.parametrize(
    ("keys", "warns"),
    [
        ({"time_step": 0.02}, False),
        ({"time_step": 1}, True),
        ({"time_step": 0.005, "model": "bidomain", "time_scheme": "newton"}, False),
        ({"time_step": 2, "model": "bidomain", "time_scheme": "newton"}, True),
    ],
)
def test_a_step_that_is_too_long_for_the_cell_model_gets_a_warning(keys, warns, caplog):
    check(case(cable("luo-rudy-1991"), **keys))
    assert ("shorten time.step" in caplog.text) == ("a single luo-rudy-1991 cell" in caplog.text) == warns


def test_newtons_usual_step_suits_a_single_cell(caplog):
    check(case(cable("luo-rudy-1991"), time_step=0.02, model="bidomain", time_scheme="newton"))
    assert "a single luo-rudy-1991 cell" not in caplog.text


def test_the_step_is_tried_with_each_regions_parameters(caplog):
    check(
        cable("mitchell-schaeffer")
        | {"region": [{"box": {"min": [0.02], "max": [1]}, "tau_close": 1, "tau_out": 0.6, "tau_in": 0.03}]}
    )
    assert "shorten time.step" in caplog.text


@pytest.mark.parametrize(("step", "warns"), [(0.1, True), (0.02, False)])
def test_an_unstable_step_gets_a_warning_even_if_the_apd_is_right(step, warns, caplog):
    """On the plateau dv/dt has a slope of about -1 / tau_in, and Euler's step is stable up to 2 tau_in."""
    check(case(cable("mitchell-schaeffer", tau_in=0.03, tau_out=0.6), time_step=step))
    assert ("oscillates" in caplog.text) == warns


def test_a_v_that_is_not_in_millivolts_is_not_interpolated(cpu, tmp_path):
    model = CellModel(
        written(tmp_path, "dot(V) = a\ndot(a) = exp(-40 * V) - a / (1 + exp(30 * V))", "c.V = 0\nc.a = 0")
    )
    assert Population(cpu, model, 1).programs["explicit"].tabulated is None


@pytest.mark.parametrize("form", ["column.npy", "row.npy", "comments.txt", "one line.txt"])
def test_values_for_each_node_as_people_save_them(simulate, tmp_path, form):
    values = np.array([-80.0, -70, -60, -50, -40])
    np.save(tmp_path / "column.npy", values[:, None])
    np.save(tmp_path / "row.npy", values[None].astype(int))
    np.savetxt(tmp_path / "comments.txt", values, header="v in mV\nby node", footer="the end")
    np.savetxt(tmp_path / "one line.txt", values[None])
    assert np.array_equal(simulate(cable("passive", initial={"v": str(tmp_path / form)})).field("v", 0), values)


@pytest.mark.parametrize(("name", "place"), [("g.npy", "row 3"), ("g.txt", "line 5")])
def test_a_nan_among_them_is_refused_with_its_file_and_row(tmp_path, name, place):
    values = np.array([1, 1, 1, np.nan, 1])
    np.save(tmp_path / "g.npy", values)
    np.savetxt(tmp_path / "g.txt", values, header="g")
    with pytest.raises(InputError, match=f"{name}.*{place}"):
        check(cable("passive", g=str(tmp_path / name)))
