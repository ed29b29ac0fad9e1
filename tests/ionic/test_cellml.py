import logging

import numpy as np
import pytest

from gpu_bddc import InputError
from gpu_bddc.ionic.expression import constant, substitute, variable
from gpu_bddc.ionic.files import imported_files
from gpu_bddc.ionic.model import CellModel
from gpu_bddc.ionic.single_cell import trace
from tests.ionic.cellml_files import UNITS, Writer

LEAK = "d(V) == (E - V) / tau"  # 4 mV/ms downwards at the start
OWN = "t ms in, V mV -40, E mV -80, tau ms 10"
TAKES_E = "t ms in, V mV -40, E mV in, tau ms 10"


@pytest.fixture(params=["1.0", "1.1", "2.0"])
def w(request, tmp_path):
    return Writer(tmp_path, request.param)


importing = pytest.mark.parametrize("w", ["1.1", "2.0"], indirect=True)


def rates(path, time=0.0, current=0.0, **names):
    """Per ms, in the initial state."""
    model = CellModel(path, **names)
    values = model.initial | {"time": time, "stimulus": current}
    found = substitute(model.equations({}).all_rates, {variable(name): constant(x) for name, x in values.items()})
    return {name: rate.value for name, rate in zip(model.initial, found)}


def cell(w, variables, *equations, others=(), time="ms", units=UNITS):
    parts = w.component("env", f"t {time}"), w.component("c", variables, *equations), w.connection("env", "c", "t")
    return w.file("m.cellml", *parts, *others, units=units)


def test_a_component_in_ms_under_a_clock_in_seconds(w, cpu, caplog):
    model = CellModel(cell(w, OWN, LEAK, time="second"))
    assert trace(cpu, model, (1, 1, 0), 10, 0.001)[1][-1] == pytest.approx(-80 + 40 / np.e, abs=0.002)
    with caplog.at_level(logging.INFO):
        model.log_choices()
    assert caplog.messages == ["m.cellml: the voltage is c.V, in mV; time is in ms and s; it has no stimulus"]


def test_seconds_and_volts_throughout(w):
    path = cell(w, "t second in, V volt -0.04, E volt -0.08, tau second 0.01", LEAK, time="second")
    assert rates(path) == pytest.approx({"v": -4})


@pytest.mark.parametrize("clock", ["ms", "second"])
def test_values_and_rates_are_converted_between_components(w, clock):
    store = w.component(
        "s", "t second in, V volt in, Ca uM 2, q volt 0, age second 0", "d(Ca) == V", "d(q) == d(V)", "d(age) == t"
    )
    others = store, w.connection("c", "s", "V", "Ca"), w.connection("env", "s", "t")
    path = cell(w, f"{OWN}, Ca mM in, x mM 0, y mM 0", LEAK, "d(x) == Ca", "d(y) == d(Ca)", others=others, time=clock)
    expected = {"v": -4, "c.x": 2e-3, "c.y": -4e-8, "s.Ca": -4e-5, "s.q": -4e-3, "s.age": 5e-4}
    assert rates(path, time=500) == pytest.approx(expected, rel=1e-12)


@importing
def test_an_initial_value_from_another_component_is_converted(w):
    others = w.component("p", "start volt -0.04"), w.connection("c", "p", "start")
    path = cell(w, "t ms in, start mV in, V mV start, E mV -80, tau ms 10", LEAK, others=others)
    assert CellModel(path).initial == pytest.approx({"v": -40})


def test_a_stimulus_in_other_units_is_replaced_in_every_component(w):
    others = [
        w.component("p", "t ms in, i_stim nA", "i_stim == (-2 if t < 1 else 0)"),
        w.component("k", "t ms in, i_stim nA in, K mM 140", "d(K) == -i_stim"),
        *(w.connection(*ends) for ends in [("env", "p", "t"), ("env", "k", "t"), ("p", "c", "i_stim")]),
        w.connection("p", "k", "i_stim"),
    ]
    path = cell(w, f"{OWN}, i_stim pA in", "d(V) == (E - V) / tau - i_stim / 100", others=others)
    assert rates(path) == pytest.approx({"v": -4, "k.K": 0})
    assert rates(path, current=10)["k.K"] == pytest.approx(1)


@pytest.mark.parametrize(
    "equations",
    [
        ["(E - V) / tau == d(V)", "i == 0", "j == 0"],
        ["tau * d(V) == -i", "V - E == j", "j == i"],
        ["0 == tau * d(V) + i", "j == V - E", "j == i"],
        ["-d(V) / 2 == i", "E == V - j", "j / i == 2 * tau"],
        ["d(V) == i", "i == j", "V + j * tau - E == 0"],
    ],
)
def test_an_equation_is_solved_for_its_unknown(w, equations):
    assert rates(cell(w, f"{OWN}, i mV, j mV", *equations)) == pytest.approx({"v": -4})


def test_a_turned_equation_does_not_define_what_another_component_gives(w):
    others = w.component("p", "E mV", "-80 == E"), w.connection("c", "p", "E")
    assert rates(cell(w, f"{TAKES_E}, F mV", "d(V) == (F - V) / tau", "E == F", others=others))["v"] == -4


@pytest.mark.parametrize("equation", ["exp(i) == V", "i * i == V"])
def test_an_implicit_equation_is_refused(w, equation):
    with pytest.raises(InputError, match="m.cellml.*component c is implicit in i"):
        CellModel(cell(w, f"{OWN}, i mV", "d(V) == i", equation))


@pytest.mark.parametrize("variables", ["t ms in, V mV -40, E mV, tau ms 10", "t ms in, V mV, E mV -80, tau ms 10"])
def test_a_missing_value_is_not_made_up_in_silence(w, variables, caplog):
    try:
        CellModel(cell(w, variables, LEAK)).log_choices()
    except InputError:
        assert w.version == "2.0"
    else:
        assert len(caplog.messages) == 1 and caplog.messages[0].endswith(" 0")


@importing
def test_imports_are_followed_through_folders_with_their_units(w):
    units = w.file("parts/deep/units.cellml", units={"potential": '<unit units="volt"/>'})
    source = w.component("p", "E potential", "-0.08 == E")
    inner = w.file("parts/deep/p.cellml", w.imported("units.cellml", "potential", "units"), source, units={})
    outer = w.file("parts/the lib.cellml", w.imported("deep/p.cellml", "p"))
    path = cell(w, TAKES_E, LEAK, others=[w.imported("parts/the%20lib.cellml", "p"), w.connection("c", "p", "E")])
    assert rates(path) == pytest.approx({"v": -4})
    assert imported_files(path) == [outer, inner, units]

    inner.write_text(inner.read_text().replace("0.08", "0.09"))
    assert rates(path) == pytest.approx({"v": -5})


@importing
@pytest.mark.parametrize("version", ["1.0", "1.1", "2.0"])
@pytest.mark.parametrize("is_nested", [False, True])
def test_units_of_one_name_keep_the_meaning_of_their_own_file(w, version, is_nested):
    lib = Writer(w.folder, version)
    volts = (
        {"mV": '<unit units="base"/>', "base": '<unit units="volt"/>'} if is_nested else {"mV": '<unit units="volt"/>'}
    )
    lib.file("lib.cellml", lib.component("p", "E mV -0.08"), units=volts)
    others = w.imported("lib.cellml", "p"), w.connection("c", "p", "E")
    units = UNITS | {"base": UNITS["mV"], "mV": '<unit units="base"/>'} if is_nested else UNITS
    assert rates(cell(w, TAKES_E, LEAK, others=others, units=units)) == pytest.approx({"v": -4})


def test_a_components_own_units_hide_those_of_its_file(tmp_path):
    w = Writer(tmp_path, "1.1")
    w.file("lib.cellml", w.component("p", "E mV -0.08", extra='<units name="mV"><unit units="volt"/></units>'))
    path = cell(w, TAKES_E, LEAK, others=[w.imported("lib.cellml", "p"), w.connection("c", "p", "E")])
    assert rates(path) == pytest.approx({"v": -4})


def test_a_component_is_imported_twice_with_its_children_and_metadata(tmp_path):
    w = Writer(tmp_path, "1.1")
    parent = w.component("p", "E mV, half mV, T celsius 37", "E == 2 * half")
    parent = parent.replace('"half" units="mV" public_interface="out"', '"half" units="mV" private_interface="in"')
    parent = parent.replace("<math", '<math xmlns:m="http://www.cellml.org/metadata/1.0#" m:id="it"')
    group = """<group><relationship_ref relationship="encapsulation"/>
        <component_ref component="p"><component_ref component="c"/></component_ref></group>"""
    w.file("lib.cellml", parent, w.component("c", "half volt -0.04"), group, w.connection("p", "c", "half"))
    again = w.imported("lib.cellml", "p").replace('name="p"', 'name="q"')
    to_again = w.connection("c", "q", "E").replace('variable_1="E"', 'variable_1="F"')
    others = w.imported("lib.cellml", "p"), again, w.connection("c", "p", "E"), to_again
    path = cell(w, f"{TAKES_E}, F mV in", "d(V) == (E + F) / tau", others=others)
    assert rates(path) == pytest.approx({"v": -16})


def test_an_imported_voltage_keeps_its_annotation(tmp_path):
    w = Writer(tmp_path, "1.1")
    membrane = w.component("c", "t ms in, a mV -40, b mV -80", "d(a) == b", "d(b) == a")
    membrane = membrane.replace('name="b"', 'name="b" xmlns:m="http://www.cellml.org/metadata/1.0#" m:id="it"')
    note = """<r:RDF xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#"><r:Description r:about="#it">
        <is xmlns="http://biomodels.net/biology-qualifiers/"
        r:resource="https://chaste.comlab.ox.ac.uk/cellml/ns/oxford-metadata#membrane_voltage"/></r:Description></r:RDF>"""
    w.file("lib.cellml", membrane, note)
    path = w.file("m.cellml", w.imported("lib.cellml", "c"), w.component("e", "t second"), w.connection("e", "c", "t"))
    assert CellModel(path).voltage == "c.b" and rates(path) == pytest.approx({"v": -40, "c.a": -80})


@importing
@pytest.mark.parametrize(
    ("href", "message"),
    [
        ("https://example.invalid/lib.cellml", "URL .* never fetched"),
        ("absent.cellml", "no file .*absent.cellml"),
        ("m.cellml", "cycle: m.cellml imports m.cellml"),
        ("back.cellml", "cycle: m.cellml imports back.cellml imports m.cellml"),
        ("other.cellml", "component 'p', which .*other.cellml does not have"),
        ("renamed.cellml", "connects c.E and p.E"),
        ("reacts.cellml", "reactions"),
        ("cut.cellml", "cut.cellml is not a valid"),
        ("no-units.cellml", "no-units.cellml does not define the units 'nowhere'"),
        ("circular-units.cellml", "units in a circle"),
    ],
)
def test_a_bad_import_is_named(w, href, message):
    w.file("back.cellml", w.imported("m.cellml", "p"))
    w.file("renamed.cellml", w.component("p", "F mV -80"))
    w.file("reacts.cellml", w.component("p", "E mV -80", extra="<reaction/>"))
    w.file("other.cellml", w.component("q", "E mV -80"))
    w.file("no-units.cellml", w.component("p", "E nowhere -80"))
    w.file(
        "circular-units.cellml", w.component("p", "E a -80"), units={"a": '<unit units="b"/>', "b": '<unit units="a"/>'}
    )
    (w.folder / "cut.cellml").write_text("<model")
    with pytest.raises(InputError, match=message):
        CellModel(cell(w, TAKES_E, LEAK, others=[w.imported(href, "p"), w.connection("c", "p", "E")]))
