"""The keys that were given, by type, with a record of which have been read."""

import difflib
import re
from collections.abc import Collection, Iterable
from math import inf, isfinite
from os.path import isfile
from typing import Any

from ...errors import InputError
from .keys import COUNTS, HARMLESS_AT, SUPPORTED, WARNED_OF, WITHOUT_EFFECT, Key, matching
from .syntax import Assignment

Table = dict[str, Any]  # of a case, as a TOML file would give it

_INDEX = re.compile(r"\[0*(\d{1,9})\]")
_ENTRY = re.compile(r"(.*)\[(\d{1,9})\]")
_MOST_IN_A_RANGE = 100_000
_MOST_NAMED = 8  # of the keys that are refused

_KEYS = {name.lower(): key for name, key in SUPPORTED.items()}
_NO_KEY = Key(None, "")
_NEW_NAMES = {key.old_name.lower(): name for name, key in _KEYS.items() if key.old_name}
_HARMLESS = {name.lower(): value for name, value in HARMLESS_AT.items()}


def _pattern(key: str) -> str:
    return _INDEX.sub("[]", key.lower())


def _standard(key: str) -> str:
    """In lower case, and under its newer name."""
    key = _INDEX.sub(r"[\1]", key.lower())
    if (new_name := _NEW_NAMES.get(_pattern(key))) and (index := _INDEX.search(key)):
        return new_name.replace("[]", index[0])
    return key


class Settings:
    """The last assignment to a key wins. `notes` has what the user should know of the translation."""

    def __init__(self, assignments: Iterable[Assignment]) -> None:
        self.notes: list[str] = []
        self._given: dict[str, Assignment] = {}
        self._entries_of: dict[str, dict[int, str]] = {}
        for assignment in self._of_one_family(list(assignments)):
            key = _standard(assignment.key)
            if _pattern(key) in _KEYS:  # a whole list replaces its entries
                for entry in self._entries_of.pop(key, {}).values():
                    del self._given[entry]
            if match := _ENTRY.fullmatch(key):
                self._entries_of.setdefault(match[1], {})[int(match[2])] = key
            self._given[key] = assignment
        self._read: set[str] = set()
        self._unused_tables: set[str] = set()

    def _of_one_family(self, assignments: list[Assignment]) -> list[Assignment]:
        """Any key of `stim[]` makes openCARP drop all of the older `stimulus[]`."""
        old = [each for each in assignments if each.key.lower().startswith("stimulus[")]
        if not (old and any(each.key.lower().startswith("stim[") for each in assignments)):
            return assignments
        self.notes.append(f"beside stim[], all keys of stimulus[] are dropped, as in openCARP; the first is {old[0]}")
        return [each for each in assignments if not each.key.lower().startswith("stimulus[")]

    def __contains__(self, key: str) -> bool:
        return key.lower() in self._given

    def _entries(self, key: str) -> dict[int, str]:
        """The keys of a list's single entries, by index."""
        return self._entries_of.get(key, {})

    def error(self, key: str, cause: str) -> InputError:
        key = key.lower()
        given = next((self._given[name] for name in (key, *self._entries(key).values()) if name in self._given), None)
        return InputError(f"{given.place}: {given.key} = {given.value:.80}: {cause}" if given else f"{key}: {cause}")

    def text(self, key: str) -> str:
        """Empty if there is neither a value nor a default."""
        key = key.lower()
        if key not in self._given or self._is_cut(key):
            return _KEYS[_pattern(key)].default or ""
        self._read.add(key)
        return self._given[key].value

    def number(self, key: str, least: float = -inf, above: float = -inf) -> float:
        if not (text := self.text(key)):
            raise self.error(key, "this key needs a value")
        value = self.parsed(key, text)
        if value < least or value <= above:
            raise self.error(key, f"expected at least {least:g}" if value < least else f"expected more than {above:g}")
        return value

    def parsed(self, key: str, word: str) -> float:
        try:
            value = float(word)
        except ValueError:
            value = inf
        if not isfinite(value):
            raise self.error(key, f"{word!r:.40} is not a number")
        return value

    def whole(self, key: str, least: float = -inf) -> int:
        value = self.number(key, least)
        if value % 1:
            raise self.error(key, "expected a whole number")
        return int(value)

    def choice(self, key: str, supported: Collection[int]) -> int:
        value = self.whole(key)
        if value not in supported:
            raise self.error(key, f"this is not supported; the choices are {', '.join(map(str, supported))}")
        return value

    def is_on(self, key: str) -> bool:
        return bool(self.choice(key, (0, 1)))

    def words(self, key: str) -> dict[int, str]:
        """A list by index, whether it came whole or entry by entry."""
        key = key.lower()
        words = dict(enumerate(_split(self.text(key))))
        for index, entry in self._entries(key).items():
            self._read.add(entry)
            words[index] = self._given[entry].value
        return dict(sorted(words.items()))

    def point(self, key: str) -> list[float]:
        words = dict(enumerate(_split(_KEYS[_pattern(key)].default or ""))) | self.words(key)
        if list(words) != [0, 1, 2]:
            raise self.error(key, "expected three coordinates")
        return [self.parsed(key, word) for word in words.values()]

    def tags(self, table: str) -> list[int]:
        """All of its `ID`, whatever its `num_IDs` says, since that is often wrong. `3:5` and `1:2:9` are ranges."""
        key = f"{table}.ID"
        tags: list[int] = []
        for word in (word for entry in self.words(key).values() for word in _split(entry)):
            first, *rest = (self.parsed(key, part) for part in word.split(":", 2))
            stride, last = [1, *(rest or [first])][-2:]
            are_whole = all(number % 1 == 0 and abs(number) < 2**31 for number in (first, stride, last))
            if not (are_whole and stride and 0 <= (last - first) / stride < _MOST_IN_A_RANGE):
                raise self.error(key, f"{word!r:.40} is no tag")
            tags += (int(first + number * stride) for number in range(int((last - first) // stride) + 1))

        count = self._given.get(f"{table}.num_ids")
        if count and count.value == str(len(tags)):
            self._read.add(f"{table}.num_ids")
        return list(dict.fromkeys(tags))

    def count(self, key: str) -> float:
        """Where a list is cut. Without a value or a default, nowhere."""
        return self.whole(key, least=0) if self.text(key) else inf

    def indices(self, *lists: str) -> list[int]:
        """Of the tables that have any key, in lists that share their count."""
        found = (_INDEX.match(key, len(name)) for name in lists for key in self._given if key.startswith(f"{name}["))
        count = self.count(COUNTS[lists[0]])
        return sorted({int(match[1]) for match in found if match and int(match[1]) < count})

    def leave_out(self, *tables: str) -> None:
        """Whatever keys these have, they have no effect. A table is `stim[2]`, or a whole list such as `lats`."""
        self._unused_tables.update(tables)

    def ignored(self) -> list[str]:
        """The keys that were not read and change nothing. Any other is noted or refused."""
        unread = {key: given for key, given in self._given.items() if key not in self._read}
        open_ones = {key: given for key, given in unread.items() if not self._has_no_effect(key, given.value)}
        warned: dict[str, list[str]] = {}
        refused = []
        for key, given in open_ones.items():
            if wildcard := matching(_pattern(key), WARNED_OF):
                warned.setdefault(WARNED_OF[wildcard][1], []).append(given.key)
            else:
                refused.append(given)
        if not refused:
            self.notes += [f"ignored: {', '.join(keys)}; {instead}" for instead, keys in warned.items()]
            return [given.key for key, given in unread.items() if key not in open_ones]

        listing = "; ".join(map(str, refused[:_MOST_NAMED]))
        more = f"; and {len(refused) - _MOST_NAMED} more" if len(refused) > _MOST_NAMED else ""
        names = [name for new_name, key in SUPPORTED.items() for name in (new_name, key.old_name) if name]
        nearest = difflib.get_close_matches(_INDEX.sub("[]", refused[0].key), names, n=1, cutoff=0.9)
        hint = "".join(f". Did you mean {name}?" for name in nearest)
        raise InputError(f"not supported, and may change the physics: {listing}{more}{hint}")

    def _has_no_effect(self, key: str, value: str) -> bool:
        pattern = _pattern(key)
        if pattern.removesuffix("[]") in _KEYS or matching(pattern, WITHOUT_EFFECT):
            return True
        if (wildcard := matching(pattern, WARNED_OF)) and (not value or _is_same(value, WARNED_OF[wildcard][0])):
            return True
        if pattern in _HARMLESS and _is_same(value, _HARMLESS[pattern]):
            return True
        tables = key.partition("[")[0], key.partition(".")[0]
        return self._is_cut(key) or not self._unused_tables.isdisjoint(tables)

    def _is_cut(self, key: str) -> bool:
        """Whether its table lies beyond the count of its list."""
        name = key.partition("[")[0]
        index = _INDEX.match(key, len(name))
        if name not in COUNTS or index is None:
            return False
        count_key = COUNTS[name].lower()
        count = self._given[count_key].value if count_key in self._given else _KEYS.get(count_key, _NO_KEY).default
        return bool(count) and int(index[1]) >= self.parsed(count_key, str(count))


def _split(text: str) -> list[str]:
    return re.findall(r"[^\s,{}\"]+", text)


def _is_same(value: str, other: str) -> bool:
    try:
        return float(value) == float(other)
    except ValueError:
        return value == other


def with_unit(value: float, unit: str) -> str:
    return f"{value:.12g} {unit}"


def with_suffix(name: str, suffix: str) -> str:
    """openCARP's users often leave it out."""
    is_whole = name.lower().endswith(suffix) or (isfile(name) and not isfile(name + suffix))  # noqa: PTH113
    return name if is_whole else name + suffix
