"""CUDA C for a pointwise program: one thread for each cell. Only numbers reach the text, never a model's names."""

import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..layout import TILE

_FORMS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "reciprocal": "1.0 / {}",
    "less": "{} < {}",
    "equal": "{} == {}",
    "select": "{} != 0 ? {} : {}",
    "pow": "pow({}, {})",
    "step": "step",
    "time": "now",
    **{name: name + "({})" for name in ("exp", "log", "sqrt", "fabs", "floor", "sin", "cos", "asin", "atan")},
}

_OF_ALL_CELLS = """\
extern "C" __global__ void run(long long stride, double* data, const double* __restrict__ table,
                               double step, Scalar start, long long repeats) {
const long long cell = blockIdx.x * (long long)blockDim.x + threadIdx.x;
if (cell >= stride) return;
data += cell;
const double time = start;
for (long long repeat = 0; repeat < repeats; ++repeat) {
const double now = time + repeat * step;"""

_OF_DUE_TILES = f"""\
extern "C" __global__ void run(long long cells, double* data, long long stride, const double* __restrict__ table,
                               Scalar time, double* slots, long long slot_stride, long long first, const int* due) {{
const long long cell = blockIdx.x * (long long)blockDim.x + threadIdx.x;
if (cell < cells && due[cell / {TILE}]) {{
const double now = time;
data += cell;
slots += first + cell;"""


def write_source(program: Any) -> str:
    body = list(_statements(program.exact, program))
    if program.tabulated:
        grid = program.grid
        body = [
            f"const double place = ({_row(0, program)} - ({grid.low!r})) * {1 / grid.spacing!r};",
            f"if (place >= 0 && place < {grid.size - 1}) {{",
            f"const double* below = table + (int)place * {program.table_columns}, fraction = place - (int)place;",
            *_statements(program.tabulated, program),
            "} else {",
            *body,
            "}",
        ]
    return "\n".join([_OF_DUE_TILES if program.slot_rows else _OF_ALL_CELLS, *body, "}}"])


def _row(row: int, program: Any) -> str:
    if row < program.slot_rows:
        return f"slots[{row:d} * slot_stride]"
    return f"data[{row - program.slot_rows:d} * stride]"


def _statements(instructions: Sequence[tuple], program: Any) -> Iterator[str]:
    for number, (operation, *arguments) in enumerate(instructions):
        if operation == "store":
            yield f"{_row(arguments[0], program)} = t{arguments[1]:d};"
            continue
        if operation == "constant":
            bits = struct.unpack("q", struct.pack("d", arguments[0]))[0]
            value = repr(float(arguments[0])) if np.isfinite(arguments[0]) else f"__longlong_as_double({bits}LL)"
        elif operation == "load":
            value = _row(arguments[0], program)
        elif operation == "table":
            below = f"below[{arguments[0]:d}]"
            above = f"below[{arguments[0] + program.table_columns:d}]"
            value = f"{below} + fraction * ({above} - {below})"
        else:
            value = _FORMS[operation].format(*(f"t{k:d}" for k in arguments))
        yield f"const double t{number} = {value};"
