"""Reading and setting the variables of a live simulation, against SciPy's integration of the same cell."""

import re
from functools import cache

import myokit
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gpu_bddc import InputError, Simulation
from gpu_bddc.ionic.files import BUILT_IN, read_model
from tests.helpers import case, cells, tissue

TEN_TUSSCHER = "ten-tusscher-2006-epi"
PULSE = {"current": 52 * 1400, "start": 1, "duration": 1}


@cache
def equations(name):
    """f(states, stimulus, constants) gives the rates and all variables, by Myokit's own translation to Python."""
    model = read_model(BUILT_IN[name].path)
    writer = myokit.python_writer()
    writer.set_lhs_function(lambda lhs: f"x[{lhs.var().qname() + chr(39) * lhs.is_derivative()!r}]")
    ordered = [each for group in model.solvable_order().values() for each in group]
    code = [(writer.ex(each.lhs)[3:-2], compile(writer.ex(each.rhs), "", "eval")) for each in ordered]
    states = [state.qname() for state in model.states()]

    def evaluate(y, stimulus, constants):
        x = dict(zip(states, y)) | constants | {"engine.I_stim": -stimulus}
        for target, rhs in code:
            if target not in x:
                x[target] = eval(rhs, {"math": np, "x": x})
        return [x[state + "'"] for state in states], x

    return evaluate, states, model.initial_values(True)


def single_cell(times, changes=()):
    """All variables at the times, under the PULSE. A change is (time, constant or state, value)."""
    evaluate, states, y = equations(TEN_TUSSCHER)
    edges = sorted({0, 1, 2, max(times), *(time for time, _, _ in changes)})
    constants, found = {}, []
    for begin, end in zip(edges, edges[1:]):
        for name, value in ((name, value) for time, name, value in changes if time == begin):
            y = [value if state == name else old for state, old in zip(states, y)]
            constants |= {} if name in states else {name: value}
        stimulus = 52.0 * (begin == 1)
        solution = solve_ivp(
            lambda _, *arguments: evaluate(*arguments)[0],
            (begin, end),
            y,
            "LSODA",
            dense_output=True,
            args=(stimulus, constants),
            rtol=1e-7,
            atol=1e-11,
        )
        found += [evaluate(solution.sol(time), stimulus, constants)[1] for time in times if begin < time <= end]
        y = solution.y[:, -1]
    return {name: np.array([each[name] for each in found]) for name in found[0]}


def uniform(scheme, step, **output):
    """Tissue that is stimulated all over, and so is a single cell."""
    tables = tissue((20,), model="monodomain", end=400) | {"stimulus": [PULSE], "output": output}
    tables["tissue"] = {"ionic_model": TEN_TUSSCHER, "sigma_i": 1.7, "sigma_e": 6.2}
    return case(tables, time_scheme=scheme, time_step=step)


def assert_within_a_percent(found, expected, name):
    assert np.abs(found - expected).max() < 0.01 * np.abs(expected).max(), name


@pytest.mark.parametrize(("scheme", "step", "reads"), [("split", 0.005, 8), ("multirate", 0.02, 85)])
def test_calcium_and_currents_are_those_of_an_independent_integration(scheme, step, reads):
    times = 4.06 + 4.14 * np.arange(reads)  # anywhere within the long steps
    names = {"Ca_i": "ions.Ca_i", "I_CaL": "calcium.I_CaL", "I_Kr": "currents.I_Kr", "xs": "slow.xs"}
    found = []
    with Simulation(uniform(scheme, step), executor="cpu", threads=1) as simulation:
        for time in times:
            simulation.advance(time - simulation.time)
            found.append([simulation.get(name)[7] for name in names])
    expected = single_cell(times)
    for values, whole in zip(np.transpose(found), names.values()):
        assert_within_a_percent(values, expected[whole], whole)


@pytest.mark.parametrize(("scheme", "step"), [("split", 0.02), ("multirate", 0.02)])
def test_a_parameter_and_a_state_that_are_set_act_from_then_on(scheme, step):
    changes = [(50.1, "rapid.G_Kr", 0.5), (100.3, "ions.Ca_i", 2e-3), (150.14, "rapid.G_Kr", 0.02)]
    with Simulation(uniform(scheme, step), executor="cpu", threads=1) as simulation:
        for time, name, value in changes:
            simulation.advance(time - simulation.time)
            simulation.set(name, value)
            assert np.array_equal(simulation.get(name), np.full(21, value))
        simulation.advance(280 - simulation.time)
        expected = single_cell([280], changes)
        assert abs(expected["cell.v"] - single_cell([280])["cell.v"]) > 10
        assert simulation.get("v") == pytest.approx(expected["cell.v"][0], abs=0.5)
        assert simulation.get("Ca_i") == pytest.approx(expected["ions.Ca_i"][0], rel=0.01)


def test_setting_in_the_midst_of_long_steps_loses_no_time():
    """The states of a tile in the first half of its step have to be taken back."""
    with Simulation(uniform("multirate", 0.02), executor="cpu", threads=1) as simulation:
        for _ in range(150):
            simulation.advance(1.98)
            simulation.set("G_Kr", 0.153)
        expected = single_cell([simulation.time])
        assert simulation.get("v") == pytest.approx(expected["cell.v"][0], abs=0.7)
        assert simulation.get("xs") == pytest.approx(expected["slow.xs"][0], rel=2e-3)


@pytest.mark.parametrize(("scheme", "step", "end"), [("split", 0.004, 14), ("multirate", 0.01, 63)])
def test_saved_variables_change_no_v_and_are_right_in_frames_and_at_probes(scheme, step, end, simulate):
    keys = {"every": 7, "probes": {"p": [0.1]}, "traces_every": 0.5}
    plain, full = (
        simulate(uniform(scheme, step, **keys, fields=fields).model_dump(), time_end=end)
        for fields in (["v"], ["v", "Ca_i", "I_CaL"])
    )
    assert np.array_equal(plain.field("v"), full.field("v"))
    assert np.array_equal(plain.probes["p.v_mV"], full.probes["p.v_mV"])
    at_probe = single_cell(full.probes["time_ms"][6:])
    for name, whole in {"Ca_i": "ions.Ca_i", "I_CaL": "calcium.I_CaL"}.items():
        assert_within_a_percent(full.probes[f"p.{name}"][6:], at_probe[whole], name)
        assert_within_a_percent(full.field(name)[1:, 3], single_cell(full.times[1:])[whole], name)


@pytest.mark.parametrize("name", ["ten-tusscher-2006-epi", "courtemanche-1998", "luo-rudy-1991"])
def test_the_named_currents_add_up_to_the_rate_of_v(name):
    evaluate, states, y = equations(name)
    rates, variables = evaluate([-20.0, *(np.array(y[1:]) * 0.9 + 1e-5)], 0.0, {})
    currents = [whole for whole in variables if re.fullmatch(r"\w+\.I_[^._]+", whole) and whole != "pumps.I_Ca"]
    assert states[0] == "cell.v" and len(currents) >= 6
    assert sum(variables[whole] for whole in currents) == pytest.approx(-rates[0], rel=1e-12)


def two_models():
    tables = tissue((12, 2))
    return tables | {
        "region": [
            {"box": {"min": [0.04, 0], "max": [0.08, 1]}, "ionic_model": "luo-rudy-1991", "scale": {"G_Na": 0.5}},
            {"box": {"min": [0.1, 0], "max": [1, 1]}, "bath": True},
        ]
    }


def test_a_variable_is_nan_where_a_cell_has_none_and_a_set_ignores_those_nodes(executor):
    with Simulation(case(two_models(), time_scheme="multirate", time_step=0.02), executor=executor) as simulation:
        x = simulation.points[:, 0]
        has_sodium = (x > 0.035) & (x < 0.085)
        assert np.array_equal(np.isfinite(simulation.get("v")), x < 0.105) and np.isfinite(simulation.get("ue")).all()
        np.testing.assert_array_equal(simulation.get("G_Na"), np.where(has_sodium, 11.5, np.nan))

        simulation.advance(0.1)
        before = simulation.get("I_Na")
        simulation.set("G_Na", simulation.get("G_Na") * (1 + x))
        np.testing.assert_allclose(simulation.get("I_Na"), before * (1 + x), rtol=0.02)
        simulation.advance(0.1)
        simulation.reset()
        np.testing.assert_array_equal(simulation.get("G_Na"), np.where(has_sodium, 11.5, np.nan))


def test_every_name_can_be_read():
    with Simulation(two_models(), executor="reference") as simulation:
        assert simulation.names[:2] == ["v", "ue"] and {"w", "Ca_i", "I_Na", "sodium.h.opening"} <= {*simulation.names}
        assert all(np.isfinite(simulation.get(name)).any() for name in simulation.names)


def test_a_parameter_is_compiled_in_only_once(cpu, monkeypatch):
    with Simulation(case(tissue(), time_scheme="multirate"), executor=cpu) as simulation:
        simulation.set("g", 1.0)
        simulation.advance(0.2)
        for name in ("compile_program", "compile_tile_program"):
            monkeypatch.setattr(cpu.kernels, name, None)
        for values in (np.linspace(1, 2, 117), 1.5):
            simulation.set("g", values)
            simulation.advance(0.2)
            simulation.reset()
            simulation.advance(0.2)


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("gg", 1, "no variable 'gg'.*nearest is 'g'"),
        ("ue", 0, "cannot be set"),
        ("ui", 0, "has no 'ui'"),
        ("I_Na", 0, "cannot be set"),
        ("opening", 0, "ambiguous"),
        ("v", [1, 2], "or 39 for the nodes"),
        ("v", "high", "real numbers"),
        ("w", np.where(np.arange(39) == 14, np.nan, 0), "not a finite number at node 14"),
    ],
)
def test_a_bad_set_is_refused_and_changes_nothing(name, values, words):
    with Simulation(two_models(), executor="reference") as simulation:
        with pytest.raises(InputError, match=words):
            simulation.set(name, values)
        assert simulation.state.writes == 0


def test_a_parameter_that_moves_nothing_gets_a_warning(caplog):
    Simulation(uniform("split", 0.005), executor="reference").set("unpaced", 1)
    assert "cell.unpaced is in none of the rates" in caplog.text


def test_the_local_part_is_the_simulations_own_array(executor):
    with Simulation(cells(), executor=executor) as simulation:
        v = simulation.get_local("v")
        simulation.advance(0.2)
        assert isinstance(v.values, executor.xp.ndarray) and v.owned.all()
        assert np.array_equal(executor.to_host(v.values), simulation.get("v")[v.nodes])

        expected = simulation.get("v") + 1
        simulation.set_local("v", v.values + 1)
        np.testing.assert_allclose(simulation.get("v"), expected, atol=1e-12)
        assert len(simulation.get("ui")) == len(simulation.points_of("ui")) > len(simulation.points)
