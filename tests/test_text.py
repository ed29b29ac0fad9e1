"""Bytes become the text that was saved."""

import codecs
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_bddc import InputError
from gpu_bddc.text import read_text, read_text_part
from tests.helpers import tissue, toml
from tests.mesh import samples

ENCODINGS = {
    "utf-8": (b"", "utf-8"),
    "utf-8 with a mark": (codecs.BOM_UTF8, "utf-8"),
    "utf-16-le": (b"", "utf-16-le"),
    "utf-16-be": (b"", "utf-16-be"),
    "utf-16-le with a mark": (codecs.BOM_UTF16_LE, "utf-16-le"),
    "utf-16-be with a mark": (codecs.BOM_UTF16_BE, "utf-16-be"),
    "cp1252": (b"", "cp1252"),
}
TEXTS = [toml(tissue()), *samples.opencarp().values(), *samples.tetgen().values(), samples.abaqus()]
WORDS = ["µm", "37 °C", "Größe", "±5", "µA/cm²", "“fibre”", "à gauche", "ventrículo"]
each_encoding = pytest.mark.parametrize("encoding", ENCODINGS)


def saved(folder, text, encoding="utf-8"):
    mark, codec = ENCODINGS[encoding]
    (folder / "a.txt").write_bytes(mark + text.encode(codec))
    return folder / "a.txt"


@each_encoding
@given(
    text=st.sampled_from(TEXTS),
    words=st.lists(st.sampled_from(WORDS), max_size=2),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    last=st.sampled_from(["", "\n", "\x1a"]),
)
def test_files_as_people_save_them(encoding, text, words, line_end, last, tmp_path):
    text = f"# {' '.join(words)}\n{text}{last}"
    assert read_text(saved(tmp_path, text.replace("\n", line_end), encoding)) == text.rstrip("\x1a")


@each_encoding
@pytest.mark.parametrize("text", TEXTS[:3], ids=["case", "points", "elements"])
def test_no_break_spaces_are_blanks(encoding, text, tmp_path):
    assert read_text(saved(tmp_path, text.replace(" ", "\u00a0"), encoding)) == text


@each_encoding
@given(numbers=st.lists(st.integers(0, 10**6), max_size=6))
@settings(max_examples=40)
def test_tiny_files_of_digits(encoding, numbers, tmp_path):
    text = "".join(f"{number}\n" for number in numbers)
    assert read_text(saved(tmp_path, text, encoding)) == text


@given(text=st.text("0123456789abcxyz =\n", max_size=40).map(lambda text: text + " " * (len(text) % 2)))
@settings(max_examples=100)
def test_ascii_of_even_length_is_not_taken_for_utf_16(text, tmp_path):
    assert read_text(saved(tmp_path, text)) == text


@pytest.mark.parametrize("name", ["µ", "é", "Δt", "Größe", "σ_i", "心尖"])
def test_utf_8_is_not_taken_for_cp1252(name, tmp_path):
    text = f'{toml(tissue())}[output.probes]\n"{name}" = [0]\n'
    assert read_text(saved(tmp_path, text)) == text


@each_encoding
@pytest.mark.parametrize("form", ["%d.", "%+.1f", "%+.3e"])
def test_tables_that_are_mostly_punctuation(encoding, form, tmp_path):
    table = np.random.default_rng(0).integers(-1, 2, (50, 3))
    text = "#" + "-*" * 30 + "\n" + "".join(" ".join(form % x for x in row) + "\n" for row in table)
    assert read_text(saved(tmp_path, text, encoding)) == text


def test_a_declared_encoding_does_not_count(tmp_path):
    text = '<?xml version="1.0" encoding="windows-1252"?>\n<model name="Größe" unit="microampere"/>\n'
    assert read_text(saved(tmp_path, text)) == text


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("rows", [3000, 450_000])  # from 10 MB on, the library works in another way
def test_one_letter_far_inside_a_large_file(encoding, rows, tmp_path):
    half = "12.5 -3.25 7\n" * rows
    text = f"{half}# in µm\n{half}"
    path = saved(tmp_path, text, encoding)
    assert [read_text(path), "".join(read_text_part(path, part, 3) for part in range(3))].count(text) == 2


@pytest.mark.parametrize(
    "raw",
    [samples.POINTS.tobytes(), samples.legacy_vtk(binary=True), bytes(100), random.Random(0).randbytes(5000)],
    ids=["doubles", "vtk", "zeros", "noise"],
)
def test_binary_files_are_refused(raw, tmp_path):
    (tmp_path / "a.txt").write_bytes(raw)
    with pytest.raises(InputError, match="a.txt is not text in UTF-8, UTF-16 or cp1252$"):
        read_text(tmp_path / "a.txt")


@each_encoding
@given(
    text=st.sampled_from(TEXTS),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    width=st.sampled_from([0, 4090, 4091, 9000]),
    parts=st.sampled_from([2, 3, 13, 60]),
)
@settings(max_examples=10)
def test_the_parts_are_whole_lines_and_add_up(encoding, text, line_end, width, parts, tmp_path):
    text = f"# {' ' * width}\n{text}"
    path = saved(tmp_path, text.replace("\n", line_end), encoding)
    found = [read_text_part(path, part, parts) for part in range(parts)]
    assert "".join(found) == text and all(part.endswith("\n") for part in found if part)
    assert (found[0] == text) == ("utf-16" in encoding)
