"""From Myokit's expressions to ours. A truth value is 0 or 1."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from ..errors import InputError
from .expression import ONE, Expr, apply, constant, is_below, power, select, variable

FILES_STIMULUS = variable("applied")  # stands for the file's own stimulus current until its unit is known


class Translator:
    """`known` maps Myokit's variables to what stands for them. Any other variable is replaced by its definition.

    Either is then multiplied by the variable's entry in `factors`, if it has one.
    """

    def __init__(self, model_name: str, known: dict[Any, Expr], factors: dict[Any, Expr]) -> None:
        self._model_name = model_name
        self._known = known
        self._factors = factors

    def translate(self, expression: Any) -> Expr:
        kind = type(expression).__name__
        if kind == "Number":
            return constant(expression.eval())
        if kind == "Derivative":
            return self.translate(expression.var().rhs())
        if kind == "Name":
            named = expression.var()
            if named not in self._known:
                self._known[named] = self.translate(named.rhs())
            return self._factors.get(named, ONE) * self._known[named]
        if kind not in _TRANSLATIONS:
            raise InputError(f"{self._model_name} uses {kind}, which is not supported")
        return _TRANSLATIONS[kind](*map(self.translate, expression))


def _piecewise(*parts: Expr) -> Expr:
    """The parts are condition, value, condition, value, ..., and the value for all other cases."""
    if len(parts) == 1:
        return parts[0]
    condition, value, *rest = parts
    return select(condition, value, _piecewise(*rest))


_SAME_IN_BOTH = ("Exp", "Sqrt", "Sin", "Cos", "ASin", "ATan", "Floor", "Less", "Equal")

_TRANSLATIONS: dict[str, Callable[..., Expr]] = {
    **{kind: partial(apply, kind.lower()) for kind in _SAME_IN_BOTH},
    "Plus": partial(apply, "add"),
    "Minus": partial(apply, "sub"),
    "Multiply": partial(apply, "mul"),
    "And": partial(apply, "mul"),
    "Abs": partial(apply, "fabs"),
    "Divide": lambda a, b: a / b,
    "Quotient": lambda a, b: apply("floor", a / b),
    "Remainder": lambda a, b: a - b * apply("floor", a / b),
    "Power": power,
    "PrefixPlus": lambda a: a,
    "PrefixMinus": lambda a: -a,
    "Log": lambda a, base=math.e: apply("log", a) / apply("log", base),
    "Log10": lambda a: apply("log", a) / math.log(10),
    "Tan": lambda a: apply("sin", a) / apply("cos", a),
    "ACos": lambda a: math.pi / 2 - apply("asin", a),
    "Ceil": lambda a: -apply("floor", -a),
    "More": lambda a, b: is_below(b, a),
    "LessEqual": lambda a, b: 1 - is_below(b, a),
    "MoreEqual": lambda a, b: 1 - is_below(a, b),
    "NotEqual": lambda a, b: 1 - apply("equal", a, b),
    "Not": lambda a: 1 - a,
    "Or": lambda a, b: a + b - a * b,
    "If": _piecewise,
    "Piecewise": _piecewise,
}
