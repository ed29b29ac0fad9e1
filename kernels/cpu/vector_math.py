"""The operations of a pointwise program as LLVM IR, on vectors of eight cells.

`exp` and `log` are written out as vector code too, so nothing rests on an auto-vectoriser or on a library.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from llvmlite import ir

WIDTH = 8  # cells: in float64 one register of AVX-512, or two of AVX2
_FLAGS = ["contract"]  # a product and a sum may fuse


class Format(NamedTuple):
    """Of floating-point numbers. Each series ends where its next term is round-off, on its reduced range."""

    scalar: Any
    bits: int
    mantissa_bits: int
    bits_of_sqrt_half: int
    exp_arguments: tuple[float, float]  # whose results are normal numbers
    ln2: tuple[float, float]  # in two parts. The first ends in zeros, so that its product with an exponent is exact.
    exp_terms: int
    artanh_terms: int

    @property
    def vector(self) -> Any:
        return ir.VectorType(self.scalar, WIDTH)

    def real(self, value: float) -> Any:
        return self.vector([float(value)] * WIDTH)

    def integer(self, value: int) -> Any:
        return ir.VectorType(ir.IntType(self.bits), WIDTH)([value] * WIDTH)


_LN2 = 6.93147180369123816490e-01, 1.90821492927058770002e-10
WIDE = Format(ir.DoubleType(), 64, 52, 0x3FE6A09E667F3BCD, (-708, 709), _LN2, 13, 10)
NARROW = Format(ir.FloatType(), 32, 23, 0x3F3504F3, (-87, 88), (355 / 512, math.log(2) - 355 / 512), 8, 5)


def format_of(vector: Any) -> Format:
    return WIDE if vector.type == WIDE.vector else NARROW


class Arithmetic:
    """One method for each operation of a program. Those that have none are LLVM's `intrinsic` of the same name."""

    def __init__(self, builder: Any) -> None:
        self._builder = builder

    def narrow(self, a: Any) -> Any:
        return self._builder.fptrunc(a, NARROW.vector)

    def widen(self, a: Any) -> Any:
        return self._builder.fpext(a, WIDE.vector)

    def add(self, a: Any, b: Any) -> Any:
        return self._builder.fadd(a, b, flags=_FLAGS)

    def sub(self, a: Any, b: Any) -> Any:
        return self._builder.fsub(a, b, flags=_FLAGS)

    def mul(self, a: Any, b: Any) -> Any:
        return self._builder.fmul(a, b, flags=_FLAGS)

    def reciprocal(self, a: Any) -> Any:
        return self._builder.fdiv(format_of(a).real(1), a)

    def less(self, a: Any, b: Any) -> Any:
        return self._where(a, "<", b, *map(format_of(a).real, (1, 0)))

    def equal(self, a: Any, b: Any) -> Any:
        return self._where(a, "==", b, *map(format_of(a).real, (1, 0)))

    def select(self, condition: Any, a: Any, b: Any) -> Any:
        return self._where(condition, "==", format_of(condition).real(0), b, a)

    def exp(self, x: Any) -> Any:
        """2^k exp(r), where x = k ln 2 + r and |r| <= ln(2)/2. Arguments beyond the format's range are clamped."""
        builder = self._builder
        form = format_of(x)
        real = form.real
        lowest, highest = map(real, form.exp_arguments)
        x = self._where(x, ">", highest, highest, self._where(x, "<", lowest, lowest, x))

        # k = round(x / ln 2). Adding the rounder leaves the nearest integer in the low bits.
        rounder = real(1.5 * 2.0**form.mantissa_bits)
        k_in_low_bits = self.add(self.mul(x, real(1 / math.log(2))), rounder)
        k = self.sub(k_in_low_bits, rounder)

        # r = x - k ln 2
        r = self.sub(x, self.mul(k, real(form.ln2[0])))
        r = self.sub(r, self.mul(k, real(form.ln2[1])))

        # 2^k, by writing its exponent
        bias = form.integer(2 ** (form.bits - form.mantissa_bits - 2) - 1)
        exponent = builder.add(builder.bitcast(k_in_low_bits, bias.type), bias)
        power = builder.bitcast(builder.shl(exponent, form.integer(form.mantissa_bits)), form.vector)
        return self.mul(self._polynomial(r, [1 / math.factorial(n) for n in range(form.exp_terms)]), power)

    def log(self, x: Any) -> Any:
        """k ln 2 + ln m, where x = 2^k m and m is within a factor sqrt(2) of one."""
        builder = self._builder
        form = format_of(x)
        real, shift = form.real, form.integer(form.mantissa_bits)
        bits = builder.bitcast(x, shift.type)
        k = builder.ashr(builder.sub(bits, form.integer(form.bits_of_sqrt_half)), shift)
        m = builder.bitcast(builder.sub(bits, builder.shl(k, shift)), form.vector)

        # ln m = 2 artanh(s), with s = (m - 1) / (m + 1)
        s = builder.fdiv(self.sub(m, real(1)), self.add(m, real(1)))
        log_m = self.mul(s, self._polynomial(self.mul(s, s), [2 / (2 * n + 1) for n in range(form.artanh_terms)]))

        if_positive = self.add(self.mul(builder.sitofp(k, form.vector), real(math.log(2))), log_m)
        otherwise = self._where(x, "==", real(0), real(-math.inf), real(math.nan))
        return self._where(x, ">", real(0), if_positive, otherwise)

    def called(self, name: str, x: Any) -> Any:
        """`exp` or `log` as a call of one copy, for code that seldom runs. That is compiled far sooner."""
        module = self._builder.module
        if (full_name := f"vector {name}") not in module.globals:
            function = ir.Function(module, ir.FunctionType(x.type, [x.type]), full_name)
            function.linkage = "internal"
            function.attributes.add("noinline")
            builder = ir.IRBuilder(function.append_basic_block())
            builder.ret(getattr(Arithmetic(builder), name)(*function.args))
        return self._builder.call(module.globals[full_name], [x])

    def intrinsic(self, name: str, *arguments: Any) -> Any:
        module = self._builder.module
        form = format_of(arguments[0])
        full_name = f"llvm.{name}.v{WIDTH}f{form.bits}"
        signature = ir.FunctionType(form.vector, [form.vector] * len(arguments))
        function = module.globals.get(full_name) or ir.Function(module, signature, full_name)
        return self._builder.call(function, arguments)

    def _where(self, a: Any, comparison: str, b: Any, then: Any, otherwise: Any) -> Any:
        return self._builder.select(self._builder.fcmp_ordered(comparison, a, b), then, otherwise)

    def _polynomial(self, x: Any, coefficients: Sequence[float]) -> Any:
        """Estrin's scheme, with far fewer dependent operations than Horner's: join neighbours, and go on in x^2."""
        terms = list(map(format_of(x).real, coefficients))
        while len(terms) > 1:
            joined = [self.add(low, self.mul(high, x)) for low, high in zip(terms[::2], terms[1::2])]
            unpaired = terms[2 * len(joined) :]
            terms = joined + unpaired
            x = self.mul(x, x)
        return terms[0]
