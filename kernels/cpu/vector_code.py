"""LLVM IR for a pointwise program, on vectors of eight cells.

The code is vector code by construction, `exp` and `log` included, so nothing rests on an auto-vectoriser.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core.cgutils import for_range, get_or_insert_function

WIDTH = 8
_DOUBLE, _I32, _I64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_REALS, _INTEGERS = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(_I64, WIDTH)
_FLAGS = ["contract"]
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10


def _real(value: float) -> Any:
    return _REALS([float(value)] * WIDTH)


def _integer(value: int) -> Any:
    return _INTEGERS([value] * WIDTH)


class _Arithmetic:
    """One method for each operation of a program."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def add(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=_FLAGS)

    def sub(self, a: Any, b: Any) -> Any:
        return self.builder.fsub(a, b, flags=_FLAGS)

    def mul(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, b, flags=_FLAGS)

    def reciprocal(self, a: Any) -> Any:
        return self.builder.fdiv(_real(1), a)

    def less(self, a: Any, b: Any) -> Any:
        return self._where("<", a, b, _real(1), _real(0))

    def equal(self, a: Any, b: Any) -> Any:
        return self._where("==", a, b, _real(1), _real(0))

    def select(self, condition: Any, a: Any, b: Any) -> Any:
        return self._where("==", condition, _real(0), b, a)

    def exp(self, x: Any) -> Any:
        """2^k exp(r) with |r| <= ln(2)/2. Arguments beyond the range of float64 are clamped."""
        b = self.builder
        x = self._where(">", x, _real(709), _real(709), self._where("<", x, _real(-708), _real(-708), x))
        shifted = self.add(self.mul(x, _real(1 / math.log(2))), _real(_ROUNDER))
        k = self.sub(shifted, _real(_ROUNDER))
        r = self.sub(self.sub(x, self.mul(k, _real(_LN2_HIGH))), self.mul(k, _real(_LN2_LOW)))
        power = b.shl(b.add(b.bitcast(shifted, _INTEGERS), _integer(1023)), _integer(52))
        return self.mul(self._polynomial(r, [1 / math.factorial(n) for n in range(13)]), b.bitcast(power, _REALS))

    def log(self, x: Any) -> Any:
        """k ln 2 + 2 artanh((m - 1)/(m + 1)) with x = 2^k m and m within a factor sqrt(2) of one."""
        b = self.builder
        bits = b.bitcast(x, _INTEGERS)
        k = b.ashr(b.sub(bits, _integer(0x3FE6A09E667F3BCD)), _integer(52))
        m = b.bitcast(b.sub(bits, b.shl(k, _integer(52))), _REALS)
        s = b.fdiv(self.sub(m, _real(1)), self.add(m, _real(1)))
        series = self.mul(s, self._polynomial(self.mul(s, s), [2 / (2 * n + 1) for n in range(10)]))
        result = self.add(self.mul(b.sitofp(k, _REALS), _real(math.log(2))), series)
        return self._where(">", x, _real(0), result, self._where("==", x, _real(0), _real(-math.inf), _real(math.nan)))

    def intrinsic(self, name: str, *arguments: Any) -> Any:
        module, full_name = self.builder.module, f"llvm.{name}.v{WIDTH}f64"
        kind = ir.FunctionType(_REALS, [_REALS] * len(arguments))
        return self.builder.call(module.globals.get(full_name) or ir.Function(module, kind, full_name), arguments)

    def _where(self, comparison: str, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return self.builder.select(self.builder.fcmp_ordered(comparison, a, b), then, otherwise)

    def _polynomial(self, x: Any, coefficients: Sequence[float]) -> Any:
        """Estrin's scheme: half the dependent operations of Horner's."""
        terms = [_real(c) for c in coefficients]
        while len(terms) > 1:
            pairs = [self.add(low, self.mul(high, x)) for low, high in zip(terms[::2], terms[1::2])]
            terms, x = pairs + terms[2 * len(pairs) :], self.mul(x, x)
        return terms[0]


class _Writer:
    """void run(begin, end, data, stride, table, step, time, repeats): the program on the vectors begin to end."""

    def __init__(self, source: Any) -> None:
        self.module = ir.Module()
        pointer = _DOUBLE.as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [_I64, _I64, pointer, _I64, pointer, _DOUBLE, _DOUBLE, _I64])
        function = ir.Function(self.module, kind, "run")
        begin, end, self.data, self.stride, self.table, step, time, repeats = function.args
        self.builder = b = ir.IRBuilder(function.append_basic_block())
        self.arithmetic, self.source = _Arithmetic(b), source
        with for_range(b, end, start=begin) as vector, for_range(b, repeats) as repeat:
            self.first = b.mul(vector.index, _I64(WIDTH))
            now = b.fadd(time, b.fmul(b.sitofp(repeat.index, _DOUBLE), step))
            self.scalars = {"step": self._splat(step), "time": self._splat(now)}
            self._write_choice()
        b.ret_void()

    def _write_choice(self) -> None:
        """Use the table if all eight voltages lie in its range."""
        b, source = self.builder, self.source
        if source.tabulated is None:
            self._write(source.exact)
            return
        self.position = b.fmul(b.fsub(self._load(self._row(0)), _real(source.grid.low)), _real(1 / source.grid.spacing))
        above = b.fcmp_ordered(">=", self.position, _real(0))
        inside = b.and_(above, b.fcmp_ordered("<", self.position, _real(source.grid.size - 1)))
        every = ir.IntType(WIDTH)
        with b.if_else(b.icmp_unsigned("==", b.bitcast(inside, every), every(-1)), likely=True) as (then, otherwise):
            with then:
                self._write(source.tabulated)
            with otherwise:
                self._write(source.exact)

    def _write(self, instructions: Sequence[tuple]) -> None:
        values: list[Any] = []
        looked_up: dict[int, list[Any]] = {}
        for operation, *arguments in instructions:
            if operation == "constant":
                result = _real(arguments[0])
            elif operation in self.scalars:
                result = self.scalars[operation]
            elif operation == "load":
                result = self._load(address := self._row(arguments[0]))
                self._prefetch(self.builder.gep(address, [_I64(3 * WIDTH)]))
            elif operation == "store":
                address = self.builder.bitcast(self._row(arguments[0]), _REALS.as_pointer())
                result = self.builder.store(values[arguments[1]], address, align=8)
            elif operation == "table":
                group, column = divmod(arguments[0], WIDTH)
                if group not in looked_up:
                    looked_up[group] = self._look_up(group)
                result = looked_up[group][column]
            elif hasattr(self.arithmetic, operation):
                result = getattr(self.arithmetic, operation)(*(values[k] for k in arguments))
            else:
                result = self.arithmetic.intrinsic(operation, *(values[k] for k in arguments))
            values.append(result)

    def _look_up(self, group: int) -> list[Any]:
        """Interpolate eight columns for each cell with plain loads, then transpose: cheaper than 16 gathers."""
        b, math_, columns = self.builder, self.arithmetic, self.source.table_columns
        rows = b.fptosi(self.position, ir.VectorType(_I32, WIDTH))
        fraction = b.fsub(self.position, b.sitofp(rows, _REALS))
        vectors = []
        for lane in range(WIDTH):
            start = b.add(b.mul(b.extract_element(rows, _I32(lane)), _I32(columns)), _I32(group * WIDTH))
            below = b.gep(self.table, [start])
            low, high = self._load(below), self._load(b.gep(below, [_I32(columns)]))
            weight = self._shuffle(fraction, fraction, [lane] * WIDTH)
            vectors.append(math_.add(low, math_.mul(weight, math_.sub(high, low))))
        for bit in (1, 2, 4):
            low_halves = [lane + (WIDTH - bit if lane & bit else 0) for lane in range(WIDTH)]
            vectors = [
                self._shuffle(vectors[k & ~bit], vectors[k | bit], [lane + (k & bit) for lane in low_halves])
                for k in range(WIDTH)
            ]
        return vectors

    def _row(self, row: int) -> Any:
        b = self.builder
        return b.gep(self.data, [b.add(b.mul(self.stride, _I64(row)), self.first)])

    def _load(self, address: Any) -> Any:
        return self.builder.load(self.builder.bitcast(address, _REALS.as_pointer()), align=8)

    def _prefetch(self, address: Any) -> None:
        """A model has more rows than the hardware's prefetcher follows."""
        kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = get_or_insert_function(self.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [address, _I32(0), _I32(3), _I32(1)])

    def _shuffle(self, a: Any, b: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_I32, WIDTH)(lanes))

    def _splat(self, scalar: Any) -> Any:
        first = self.builder.insert_element(_real(0), scalar, _I32(0))
        return self._shuffle(first, first, [0] * WIDTH)


def write_module(source: Any) -> str:
    return str(_Writer(source).module)
