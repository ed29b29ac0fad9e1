"""The operations of a pointwise program as LLVM IR, on vectors of eight cells.

`exp` and `log` are written out as vector code too, so nothing rests on an auto-vectoriser or on a library.
"""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

WIDTH = 8  # cells: one register of AVX-512, or two of AVX2
REALS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FLAGS = ["contract"]  # a product and a sum may fuse

# The format of float64.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_SQRT_HALF = 0x3FE6A09E667F3BCD
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # adding it leaves the nearest integer in the low bits
_EXP_ARGUMENTS = (-708, 709)  # whose results are normal numbers

# ln 2 in two parts. The first ends in zeros, so that its product with an exponent is exact.
_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10

# Each series ends where its next term is round-off, on the range to which its argument is reduced.
_EXP_SERIES = [1 / math.factorial(n) for n in range(13)]
_ARTANH_SERIES = [2 / (2 * n + 1) for n in range(10)]  # of 2 artanh(s) / s, in powers of s^2


def real(value: float) -> Any:
    return REALS([float(value)] * WIDTH)


def _integer(value: int) -> Any:
    return _INTEGERS([value] * WIDTH)


class Arithmetic:
    """One method for each operation of a program. Those that have none are LLVM's `intrinsic` of the same name."""

    def __init__(self, builder: Any) -> None:
        self._builder = builder

    def add(self, a: Any, b: Any) -> Any:
        return self._builder.fadd(a, b, flags=_FLAGS)

    def sub(self, a: Any, b: Any) -> Any:
        return self._builder.fsub(a, b, flags=_FLAGS)

    def mul(self, a: Any, b: Any) -> Any:
        return self._builder.fmul(a, b, flags=_FLAGS)

    def reciprocal(self, a: Any) -> Any:
        return self._builder.fdiv(real(1), a)

    def less(self, a: Any, b: Any) -> Any:
        return self._where(a, "<", b, real(1), real(0))

    def equal(self, a: Any, b: Any) -> Any:
        return self._where(a, "==", b, real(1), real(0))

    def select(self, condition: Any, a: Any, b: Any) -> Any:
        return self._where(condition, "==", real(0), b, a)

    def exp(self, x: Any) -> Any:
        """2^k exp(r), where x = k ln 2 + r and |r| <= ln(2)/2. Arguments beyond the range of float64 are clamped."""
        builder = self._builder
        lowest, highest = map(real, _EXP_ARGUMENTS)
        x = self._where(x, ">", highest, highest, self._where(x, "<", lowest, lowest, x))

        # k = round(x / ln 2)
        k_in_low_bits = self.add(self.mul(x, real(1 / math.log(2))), real(_ROUNDER))
        k = self.sub(k_in_low_bits, real(_ROUNDER))

        # r = x - k ln 2
        r = self.sub(x, self.mul(k, real(_LN2_HIGH)))
        r = self.sub(r, self.mul(k, real(_LN2_LOW)))

        # 2^k, by writing its exponent
        exponent = builder.add(builder.bitcast(k_in_low_bits, _INTEGERS), _integer(_EXPONENT_BIAS))
        power_bits = builder.shl(exponent, _integer(_MANTISSA_BITS))
        return self.mul(self._polynomial(r, _EXP_SERIES), builder.bitcast(power_bits, REALS))

    def log(self, x: Any) -> Any:
        """k ln 2 + ln m, where x = 2^k m and m is within a factor sqrt(2) of one."""
        builder = self._builder
        bits = builder.bitcast(x, _INTEGERS)
        k = builder.ashr(builder.sub(bits, _integer(_BITS_OF_SQRT_HALF)), _integer(_MANTISSA_BITS))
        m = builder.bitcast(builder.sub(bits, builder.shl(k, _integer(_MANTISSA_BITS))), REALS)

        # ln m = 2 artanh(s), with s = (m - 1) / (m + 1)
        s = builder.fdiv(self.sub(m, real(1)), self.add(m, real(1)))
        log_m = self.mul(s, self._polynomial(self.mul(s, s), _ARTANH_SERIES))

        if_positive = self.add(self.mul(builder.sitofp(k, REALS), real(math.log(2))), log_m)
        otherwise = self._where(x, "==", real(0), real(-math.inf), real(math.nan))
        return self._where(x, ">", real(0), if_positive, otherwise)

    def intrinsic(self, name: str, *arguments: Any) -> Any:
        module = self._builder.module
        full_name = f"llvm.{name}.v{WIDTH}f64"
        signature = ir.FunctionType(REALS, [REALS] * len(arguments))
        function = module.globals.get(full_name) or ir.Function(module, signature, full_name)
        return self._builder.call(function, arguments)

    def _where(self, a: Any, comparison: str, b: Any, then: Any, otherwise: Any) -> Any:
        return self._builder.select(self._builder.fcmp_ordered(comparison, a, b), then, otherwise)

    def _polynomial(self, x: Any, coefficients: Sequence[float]) -> Any:
        """Estrin's scheme, with far fewer dependent operations than Horner's: join neighbours, and go on in x^2."""
        terms = [real(coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            joined = [self.add(low, self.mul(high, x)) for low, high in zip(terms[::2], terms[1::2])]
            unpaired = terms[2 * len(joined) :]
            terms = joined + unpaired
            x = self.mul(x, x)
        return terms[0]
