"""CUDA C for a pointwise program: one thread for each cell. Only numbers reach the text, never a model's names."""

import struct
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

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
    "time": "time + repeat * step",
    **{name: name + "({})" for name in ("exp", "log", "sqrt", "fabs", "floor", "sin", "cos", "asin", "atan")},
}


def write_source(program: Any) -> str:
    body = list(_statements(program.exact, 0))
    if program.tabulated:
        grid = program.grid
        width = program.table_columns
        body = [
            f"const double place = (data[0] - ({grid.low!r})) * {1 / grid.spacing!r};",
            f"if (place >= 0 && place < {grid.size - 1}) {{",
            f"const double* below = table + (int)place * {width}, fraction = place - (int)place;",
            *_statements(program.tabulated, width),
            "} else {",
            *body,
            "}",
        ]
    lines = [
        'extern "C" __global__ void run(long long cells, double* data, const double* __restrict__ table,',
        "                               double step, double time, long long repeats) {",
        "const long long cell = blockIdx.x * (long long)blockDim.x + threadIdx.x;",
        "if (cell >= cells) return;",
        "data += cell;",
        "for (long long repeat = 0; repeat < repeats; ++repeat) {",
        *body,
        "}}",
    ]
    return "\n".join(lines)


def _statements(instructions: Sequence[tuple], width: int) -> Iterator[str]:
    for number, (operation, *arguments) in enumerate(instructions):
        if operation == "store":
            yield f"data[{arguments[0]:d} * cells] = t{arguments[1]:d};"
            continue
        if operation == "constant":
            bits = struct.unpack("q", struct.pack("d", arguments[0]))[0]
            value = repr(float(arguments[0])) if np.isfinite(arguments[0]) else f"__longlong_as_double({bits}LL)"
        elif operation == "load":
            value = f"data[{arguments[0]:d} * cells]"
        elif operation == "table":
            below = f"below[{arguments[0]:d}]"
            above = f"below[{arguments[0] + width:d}]"
            value = f"{below} + fraction * ({above} - {below})"
        else:
            value = _FORMS[operation].format(*(f"t{k:d}" for k in arguments))
        yield f"const double t{number} = {value};"
