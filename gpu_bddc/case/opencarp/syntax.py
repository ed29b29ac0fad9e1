"""From .par files and openCARP's command line to a list of assignments."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ...text import read_text

_KEY = r"[A-Za-z_][\w.]*(?:\[[^\]\s]*\][\w.]*)*"
_LINE = re.compile(rf"-?({_KEY})(?:\s*=|\s|$)\s*(.*)")
_FLAG = re.compile(rf"-({_KEY})(?:=(.*))?", re.DOTALL)
_BEFORE_COMMENT = re.compile(r"""(?:[^#"]|"[^"]*")*""")
_ANOTHER_FILE = "+F"


class Assignment(NamedTuple):
    key: str  # as it was written
    value: str
    place: str

    def __str__(self) -> str:
        return f"{self.key} = {self.value:.60} ({self.place})"


def names_a_par_file(arguments: Sequence[str]) -> bool:
    return _ANOTHER_FILE in arguments or Path(arguments[0]).suffix.lower() == ".par"


def read_arguments(arguments: Sequence[str]) -> tuple[list[Assignment], list[Path]]:
    """`FILE.par`, `+F FILE` and `-key value` in any order. Gives what they assign, in that order, and the files."""
    assignments: list[Assignment] = []
    files = []
    for first, *rest in _groups(arguments):
        if flag := _FLAG.fullmatch(first):
            words = rest if flag[2] is None else [flag[2], *rest]
            if not words:
                raise InputError(f"{first} needs a value")
            assignments.append(Assignment(flag[1], _unquoted(" ".join(words)), "on the command line"))
            continue
        names = rest if first == _ANOTHER_FILE else [first, *rest]
        if not names or names[0].startswith(("-", "+")):
            raise InputError(f"expected FILE.par, +F FILE or -key value, not {' '.join([first, *rest])!r}")
        for path in map(Path, names):
            files.append(path)
            assignments += _read_file(path)
    return assignments, files


def _groups(arguments: Sequence[str]) -> list[list[str]]:
    """Each option with the words that follow it. A negative number is no option, and a file ends a key's value."""
    groups: list[list[str]] = []
    for word in arguments:
        is_option = re.match(r"--|[-+][A-Za-z_]", word)
        is_next_file = word.lower().endswith(".par") and groups and len(groups[-1]) > 1
        if is_option or is_next_file or not groups:
            groups.append([])
        groups[-1].append(word)
    return groups


def _read_file(path: Path) -> Iterator[Assignment]:
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        place = f"{path}, line {number}"
        before_comment = _BEFORE_COMMENT.match(line)
        assert before_comment is not None
        if line[before_comment.end() :].startswith('"'):
            raise InputError(f"{place}: a quotation mark is not closed in {line.strip()!r:.80}")
        if not (text := before_comment[0].strip()):
            continue
        if not (match := _LINE.fullmatch(text)):
            raise InputError(f"{place}: expected key = value, but it reads {text!r:.80}")
        yield Assignment(match[1], _unquoted(match[2]), place)


def _unquoted(value: str) -> str:
    value = value.strip()
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "\"'"
    return value[1:-1].strip() if is_quoted else value
