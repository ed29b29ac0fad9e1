import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpu_bddc import InputError
from gpu_bddc.case.variants import variants_of

ROWS = [
    {"name": "low", "tissue.scale.G_Kr": 0.5, "time.end": 300},
    {"name": "größer", "tissue.scale.G_Kr": 1.25, "time.end": 450},
]
CLEAN = "name,tissue.scale.G_Kr,time.end\nlow,0.5,300\ngrößer,1.25,450\n"
EUROPEAN = CLEAN.replace(",", ";").replace("0.5", "0,5").replace("1.25", "1,25")


def read(folder, text, encoding="utf-8"):
    (folder / "variants.csv").write_bytes(text.encode(encoding))
    return variants_of(folder / "variants.csv").rows


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("\n", "\r\n"),
        "My study, of 3 May;;\n;;\n" + EUROPEAN.replace("\nlow", "\n;;\n\nlow") + ";;\n",
        EUROPEAN.replace(";", "\t"),
        CLEAN.replace("0.5", '"0,5"').replace("1.25", '"1,25"'),
        CLEAN.replace("0.5", "50%").replace("1.25", "125 %"),
        CLEAN.replace(",", " , ").replace("\n", ",,\n"),
        "".join(f",{line}\r" for line in CLEAN.splitlines()),
        CLEAN.replace("0.5", "5.0E-01") + "# a comment\n",
    ],
)
def test_a_spreadsheets_table_reads_as_a_clean_one(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == ROWS


def test_cells_may_be_empty_or_hold_units_lists_and_words(tmp_path):
    text = "tissue.sigma_i;time.end;tissue.ionic_model;output.beats\n[1.5, 0.2];0,4 s;;TRUE\n;;passive;\n"
    expected = {"tissue.sigma_i": [1.5, 0.2], "time.end": "0.4 s", "output.beats": True}
    assert read(tmp_path, text) == [expected, {"tissue.ionic_model": "passive"}]


def test_a_lone_column_has_decimal_commas(tmp_path):
    assert read(tmp_path, "time.end\n0,5\n2\n") == [{"time.end": 0.5}, {"time.end": 2}]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no line names a key"),
        ("G_Kr,G_Ks\n1,2\n", "no line names a key.*G_Kr"),
        ("time.end,tisue.sigma_i\n1,2\n", "'tisue.sigma_i' is no key.*'tissue'"),
        ("time.end,time.end\n1,2\n", "comes twice"),
        ("time.end\n", "no variants"),
        ("name,time.end\na,1\nTotal,1\n", "line 3 seems to hold totals"),
        ("tissue.scale.G_Kr\n+20%\n", "a change or a share"),
        ("id,time.end\na,#N/A\n", "line 2: '#N/A' is no value"),
        ("time.end,time.step\n1,0,5\n", "line 2: '5' has no heading"),
        ("time.end;time.step\n1.200;0,5\n", "line 2: '1.200' may have a thousands separator"),
    ],
)
def test_what_cannot_be_read_has_its_cause_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=5), st.sampled_from([",.", ";,", "\t,", ";."]))
def test_numbers_survive_any_locale(tmp_path, numbers, marks):
    delimiter, decimal = marks
    lines = ["id time.end", *(f"{k} {number:.17e}".replace(".", decimal) for k, number in enumerate(numbers))]
    assert [row["time.end"] for row in read(tmp_path, "\n".join(lines).replace(" ", delimiter))] == numbers


def test_python_gives_columns_or_rows():
    columns = {"name": ["low", "größer"], "tissue.scale.G_Kr": np.array([0.5, 1.25]), "time.end": (300, 450)}
    assert variants_of(columns).rows == variants_of(ROWS).rows == ROWS
    with pytest.raises(InputError, match="unequal"):
        variants_of(columns | {"time.end": [1]})


def test_rows_may_be_numbered(tmp_path):
    assert read(tmp_path, '"","time.end"\n"1",5\n#2,6\n') == [{"id": "1", "time.end": 5}, {"id": "#2", "time.end": 6}]


def test_an_empty_cell_of_a_frame_is_left_out():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"time.end": [1.0, None], "time.step": pandas.array([None, 2], "Int64")})
    assert variants_of(frame).rows == [{"time.end": 1}, {"time.step": 2}]
