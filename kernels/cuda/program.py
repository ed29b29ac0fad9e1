"""CUDA C for a pointwise program: one thread for each cell. Only numbers reach the text, never a model's names.

A detailed cell has more values than a thread has registers. So the instructions are put in a thrifty order, and
cut into segments, each of which fetches its inputs anew. Between them the pointers move by `zero`, which is 0. Without
that the compiler would see that the inputs are the same, would try to keep them all, and would spill.
"""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..instructions import INPUTS, narrow_ones, operands, order_of
from ..layout import TILE

_SEGMENT = 100  # instructions
_SHORT_SEGMENT = 80  # in float64, where registers are short
_MOST_VALUES = 105  # in float64, that 255 registers hold beside the addresses and the temporaries of `exp`

_FORMS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "reciprocal": "1 / {}",
    "less": "{} < {}",
    "equal": "{} == {}",
    "select": "{} != 0 ? {} : {}",
    "pow": "pow({}, {})",
    "narrow": "(float){}",
    "widen": "{}",
    "step": "step",
    "time": "now",
    "age": "age",
    **{name: name + "({})" for name in ("exp", "log", "sqrt", "fabs", "floor", "sin", "cos", "asin", "atan")},
}
_IS_TAKEN = -1  # stands for a row

_OF_ALL_CELLS = """\
extern "C" __global__ void run(long long zero, long long stride, double* data, const real* __restrict__ table,
                               double step, Scalar start, double elapsed) {
const long long cell = blockIdx.x * (long long)blockDim.x + threadIdx.x;
if (cell < stride) {
const double now = start + elapsed;
data += cell;"""

_OF_DUE_TILES = f"""\
extern "C" __global__ void run(long long zero, long long cells, double* data, long long row_length,
                               const real* __restrict__ table, const volatile double* controls, Scalar now,
                               Scalar age, double* slots, long long slot_count, long long first, const int* due) {{
const long long cell = blockIdx.x * (long long)blockDim.x + threadIdx.x;
if (cell < cells && due[cell / {TILE}]) {{
data += cell;
slots += first + cell;
int stride = row_length, slot_stride = slot_count;"""


def write_source(program: Any) -> str:
    pointers = ["data", "stride", *["slots", "slot_stride"] * bool(program.slot_rows)]
    body = _Body(program, program.exact, pointers).lines
    if program.tabulated:
        grid = program.grid
        asks = "false" if program.asks_for_exact is None else f"{_row(program.asks_for_exact, program)} < 0"
        body = [
            f"const real place = ((real){_row(0, program)} - real({grid.low!r})) * real({1 / grid.spacing!r});",
            f"if (place >= 0 && place < {grid.size - 1} && !({asks})) {{",
            f"const real* below = table + (int)place * {program.table_columns}, fraction = place - (int)place;",
            *_Body(program, program.tabulated, [*pointers, "below"]).lines,
            "} else {",
            *body,
            "}",
        ]
    if program.repeats_while is not None:
        body = ["do {", *body, f"}} while ({_row(program.repeats_while, program)} > 0);"]
    of_table = f"typedef {'float' if program.is_mixed else 'double'} real;"
    return "\n".join([of_table, _OF_DUE_TILES if program.slot_rows else _OF_ALL_CELLS, *body, "}}"])


def _row(row: int, program: Any) -> str:
    if row == _IS_TAKEN:
        return "is_taken"
    if row < program.slot_rows:
        return f"slots[{row:d}LL * slot_stride]"
    return f"data[{row - program.slot_rows:d}LL * stride]"


def _order(instructions: Sequence[tuple], repeated: set[int]) -> tuple[list[int], int]:
    """Of the instructions that are done once, with the most values that they keep alive."""
    return order_of({k: operands(each) for k, each in enumerate(instructions) if k not in repeated})


def _inputs(instructions: Sequence[tuple]) -> set[int]:
    """With the narrow constants."""
    found = {number for number, each in enumerate(instructions) if each[0] in INPUTS}
    converted = (number for number, each in enumerate(instructions) if each[0] == "narrow")
    return found | {number for number in converted if instructions[instructions[number][1]][0] == "constant"}


def _of_one_row(instructions: Sequence[tuple], is_only_v: bool) -> set[int]:
    """Those that follow from v alone, or from one state."""
    rows: dict[int, set[int]] = {}
    for number, instruction in enumerate(instructions):
        if instruction[0] not in ("table", "store") and all(each in rows for each in operands(instruction)):
            own = {row for each in operands(instruction) for row in rows[each]}
            own |= {instruction[1]} if instruction[0] == "load" else set()
            if len(own) <= 1 and not (is_only_v and any(own)):
                rows[number] = own
    return set(rows)


def _stored_at_once(instructions: Sequence[tuple], slot_rows: int) -> tuple[list[tuple], list[int]]:
    """A tile's states are stored as select(is taken, new, old), so all of them are alive until their error is known.

    Gives instructions that store the new ones in any case, and the condition in the row _IS_TAKEN; and those rows.
    """
    changed = list(instructions)
    rows = []
    conditions = set()
    for number, (operation, *arguments) in enumerate(instructions):
        if operation == "store" and arguments[0] >= slot_rows and instructions[arguments[1]][0] == "select":
            row, choice = arguments
            _, condition, new, old = instructions[choice]
            if instructions[old] == ("load", row):
                changed[choice] = "constant", 0.0
                changed[number] = "store", row, new
                rows.append(row)
                conditions.add(condition)
    assert len(conditions) <= 1
    return changed + [("store", _IS_TAKEN, condition) for condition in conditions], rows


class _Body:
    """The `lines` for a list of instructions.

    If registers are short, the terms of v alone count as inputs too, and in float64 those of any one state. A tile's
    old states then wait in the thread's local memory, from which only a substep that is taken back reads them.
    """

    def __init__(self, program: Any, instructions: Sequence[tuple], pointers: list[str]) -> None:
        self._program = program
        self.lines: list[str] = []

        inputs = _inputs(instructions)
        order, alive = _order(instructions, inputs)
        undone: list[int] = []
        segment = _SEGMENT
        self._narrow = narrow_ones(instructions)
        if alive > _MOST_VALUES * (2 if self._narrow else 1):
            if program.slot_rows and not self._narrow:
                instructions, undone = _stored_at_once(instructions, program.slot_rows)
            inputs = _inputs(instructions)
            order, _ = _order(instructions, inputs | _of_one_row(instructions, program.is_mixed))
            segment = _SEGMENT if program.is_mixed else _SHORT_SEGMENT
        self._instructions = list(instructions)
        self._undone = undone
        if undone:
            self.lines += [f"volatile double before[{len(undone)}]; double is_taken;"]
            self.lines += [f"before[{k}] = {_row(row, program)};" for k, row in enumerate(undone)]
            self.lines += [f"{pointer} += zero;" for pointer in pointers]

        self._loads = {instruction[1]: k for k, instruction in enumerate(instructions) if instruction[0] == "load"}
        self._kept: dict[int, str] = {}  # for later segments. The compiler drops those that none uses.
        self._stored_in: dict[int, int] = {}
        for start in range(0, len(order), segment):
            self._names = dict(self._kept)
            for number in order[start : start + segment]:
                if instructions[number][0] == "store":
                    self._store(*instructions[number][1:])
                else:
                    self._kept[number] = self._name(number)
            self.lines += [f"{pointer} += zero;" for pointer in pointers]
        if undone:
            restored = [f"{_row(row, program)} = before[{k}];" for k, row in enumerate(undone)]
            self.lines += ["if (is_taken == 0) {", *restored, "}"]

    def _store(self, row: int, number: int) -> None:
        if row in self._undone:
            self._instructions[self._loads[row]] = "before", self._undone.index(row)
        elif row in self._loads:
            self._kept[self._loads[row]] = self._name(self._loads[row])
        self.lines.append(f"{_row(row, self._program)} = {self._name(number)};")
        if self._kept.pop(number, None):
            self._stored_in[number] = row

    def _name(self, number: int) -> str:
        if number not in self._names:
            instruction = ("load", self._stored_in[number]) if number in self._stored_in else self._instructions[number]
            value = self._value(*instruction)
            self._names[number] = f"t{len(self.lines)}"
            kind = "float" if number in self._narrow else "double"
            self.lines.append(f"const {kind} {self._names[number]} = {value};")
        return self._names[number]

    def _value(self, operation: str, *arguments: Any) -> str:
        if operation == "constant":
            bits = struct.unpack("q", struct.pack("d", arguments[0]))[0]
            return repr(float(arguments[0])) if np.isfinite(arguments[0]) else f"__longlong_as_double({bits}LL)"
        if operation == "load":
            return _row(arguments[0], self._program)
        if operation == "before":
            return f"before[{arguments[0]:d}]"
        if operation == "control":
            return f"controls[{arguments[0]:d}]"
        if operation == "table":
            below = f"below[{arguments[0]:d}]"
            above = f"below[{arguments[0] + self._program.table_columns:d}]"
            return f"{below} + fraction * ({above} - {below})"
        return _FORMS[operation].format(*map(self._name, arguments))
