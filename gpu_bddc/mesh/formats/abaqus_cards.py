"""An Abaqus input file as cards: a line with a *KEYWORD and its options, and the lines of data after it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...text import read_text
from .tables import numbers_in

_MOST_INCLUDES = 1000  # files in all, which ends any that include themselves
_OPTION = re.compile(r'([^,=]++)(?:=\s*+("[^"]*+"|[^,]*+))?')


@dataclass
class Card:
    """Its keyword and its options' names are in upper case."""

    place: str  # its file and line
    keyword: str
    options: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.place}: *{self.keyword:.30} {problem}")

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise self.error(f"needs {name}=")
        return self.options[name]

    def numbers(self) -> np.ndarray:
        return numbers_in(" ".join(self.lines).replace(",", " "), self.place)

    def integers(self) -> np.ndarray:
        numbers = self.numbers()
        if not np.all((np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))):
            raise self.error("needs whole numbers")
        return numbers.astype(np.int64)

    def rows(self, width: int) -> np.ndarray:
        """(lines, width). What a line leaves out is 0."""
        try:
            words = [(line.split(",") + [""] * width)[:width] for line in self.lines]
            return np.array([[float(word.strip() or 0) for word in row] for row in words]).reshape(-1, width)
        except ValueError:
            raise self.error("needs numbers with commas between them") from None


def read_cards(path: Path) -> list[Card]:
    """An *INCLUDE stands for its file's lines, and so does INPUT= for those of a card."""
    cards: list[Card] = []
    opened = 1
    files = [(path, _lines(path))]
    while files:
        file, lines = files[-1]
        for number, line in lines:
            if not line.startswith("*"):
                if cards:
                    cards[-1].lines.append(line)
                continue
            card = _card(f"{file}, line {number}", line)
            if card.keyword != "INCLUDE":
                cards.append(card)
            if card.keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in card.options:
                opened += 1
                if opened > _MOST_INCLUDES or file.parent / card.option("INPUT") in dict(files):
                    raise card.error("goes on without end")
                included = file.parent / card.option("INPUT")
                files.append((included, _lines(included)))
                break
        else:
            files.pop()
    return cards


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(map(str.strip, read_text(path).split("\n")), 1):
        if line and not line.startswith("**"):
            yield number, line


def _card(place: str, line: str) -> Card:
    keyword, _, rest = line[1:].partition(",")
    options = {name.strip().upper(): value.strip().strip('"') for name, value in _OPTION.findall(rest)}
    return Card(place, " ".join(keyword.upper().split()), options)
