import codecs
import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_bddc import Case, InputError, load_case
from tests.helpers import ROOT, case, tissue, toml

TEXT = """model = "bidomain"
[mesh]
shape = "slab"
size = ["1200 µm", "0.8 mm"]
elements = [12, 8]
[tissue]
ionic_model = "passive"
sigma_i = "0.3 S/m"
sigma_e = 2
capacitance = "1 µF/cm²"
[[stimulus]]
current = "100 mA/cm^3"
duration = "0.001 s"
[time]
step = 0.05
end = 1
"""
SAVED_AS = {
    "bom": codecs.BOM_UTF8 + TEXT.encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "utf-16": TEXT.encode("utf-16"),
    "cp1252": TEXT.encode("cp1252"),
    "tabs and blank lines": TEXT.replace(" = ", "\t=\t").replace("\n", "\n\n").encode(),
    "upper case": TEXT.replace("[mesh]", "[MESH]")
    .replace('shape = "slab"', 'Shape = "SLAB"')
    .replace("passive", "PASSIVE")
    .encode(),
}


def loaded(tmp_path, content, *overrides):
    (tmp_path / "case.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_case(tmp_path / "case.toml", overrides)


def test_units_are_converted(tmp_path):
    found = loaded(tmp_path, TEXT)
    numbers = [
        *found.mesh.size,
        *found.tissue.sigma_i,
        found.tissue.capacitance,
        found.stimulus[0].current,
        found.stimulus[0].duration,
    ]
    assert numbers == pytest.approx([0.12, 0.08, 3, 3, 3, 1, 1e5, 1])


@pytest.mark.parametrize("way", SAVED_AS)
def test_case_files_as_people_save_them(tmp_path, way):
    assert loaded(tmp_path, SAVED_AS[way]) == loaded(tmp_path, TEXT)


def test_overrides_take_toml_values_and_bare_words(tmp_path):
    found = loaded(tmp_path, TEXT, "solver.primal=ve", "mesh.elements=[2, 3]", "stimulus.0.start=2 ms", "tissue.g=0.1")
    assert (found.solver.primal, found.mesh.elements, found.stimulus[0].start, found.tissue.parameters) == (
        "ve",
        [2, 3],
        [2],
        {"g": 0.1},
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("time.stpe=1", "time: unknown key 'stpe'; the nearest valid key is 'step'"),
        ("tissue.sigma_ii=1", "nearest valid key is 'sigma_i'"),
        ("time.step=1 cm", "time.step: the unit of '1 cm'"),
        ("time.step=-1", "time.step"),
        ("time.end=nan", "time.end"),
        ("stimulus.0.current=5 uA/cm^2", "stimulus.0.current"),
        ("stimulus.3.current=5", "no entry '3'"),
        ("solver.primal=vf", "'vef'"),
        ("mesh.elements=[2]", "each dimension"),
        ("format=2", "format"),
        ("model=emi", "current"),
        ("nonsense", "table.key=value"),
    ],
)
def test_bad_values_are_named(tmp_path, override, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, TEXT, override)


@pytest.mark.parametrize("line", ["step = 1", "STEP = 1"])
def test_a_repeated_key_is_refused_by_name(tmp_path, line):
    with pytest.raises(InputError, match="(?i)repeated.*step|step.*twice"):
        loaded(tmp_path, f"{TEXT}{line}\n")


def test_the_resolved_case_loads_as_itself(tmp_path):
    found = loaded(tmp_path, TEXT, "tissue.gap_resistance=inf")
    assert load_case(json.loads(found.model_dump_json())) == found


@settings(max_examples=200)
@given(at=st.integers(0, len(TEXT)), lost=st.integers(0, 12), junk=st.text('[]{}="\n.,-^*/019eµm \\', max_size=4))
def test_damaged_case_files_give_a_message_or_a_case(tmp_path, at, lost, junk):
    with contextlib.suppress(InputError):
        assert loaded(tmp_path, TEXT[:at] + junk + TEXT[at + lost :]).time.step > 0


def test_every_key_is_in_the_schema_and_in_the_manual(tmp_path):
    schema, manual = Case.model_json_schema(), (ROOT / "docs/case-file.md").read_text()
    keys = {key for table in [schema, *schema["$defs"].values()] for key in table.get("properties", {})}
    assert len(keys) > 90 and not {key for key in keys if f"`{key}`" not in manual and f"[{key}]" not in manual}
    assert loaded(tmp_path, toml(tissue())) == case(tissue())
