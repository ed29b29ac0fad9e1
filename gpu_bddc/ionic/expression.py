"""Expression graphs. Equal expressions are one object, so common terms are computed once; constants fold.

Names from a model file are only ever keys in this graph: generated code refers to values by number.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Union
from weakref import WeakValueDictionary

Operand = Union["Expr", float]

_FOLDS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "reciprocal": lambda a: 1 / a,
    "less": operator.lt,
    "equal": operator.eq,
    **{
        name: getattr(math, name)
        for name in ("exp", "log", "sqrt", "pow", "fabs", "floor", "sin", "cos", "asin", "atan")
    },
}


class Expr:
    """`value` is a constant's number, a variable's name or a table's column. `names` are the variables below."""

    _known: "WeakValueDictionary[tuple, Expr]" = WeakValueDictionary()
    operation: str
    arguments: tuple["Expr", ...]
    value: Any
    names: frozenset[str]

    def __new__(cls, operation: str, arguments: tuple["Expr", ...] = (), value: Any = None) -> "Expr":
        key = operation, tuple(map(id, arguments)), repr(value)
        if (node := cls._known.get(key)) is None:
            node = cls._known[key] = super().__new__(cls)
            node.operation, node.arguments, node.value = operation, arguments, value
            node.names = frozenset([value] if operation == "variable" else ()).union(*(a.names for a in arguments))
        return node

    def __add__(self, other: Operand) -> "Expr":
        return apply("add", self, other)

    def __sub__(self, other: Operand) -> "Expr":
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> "Expr":
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> "Expr":
        return apply("mul", self, other)

    def __truediv__(self, other: Operand) -> "Expr":
        return self * apply("reciprocal", other)

    def __rtruediv__(self, other: Operand) -> "Expr":
        return apply("reciprocal", self) * other

    def __neg__(self) -> "Expr":
        return self * -1.0

    __radd__, __rmul__ = __add__, __mul__


def constant(value: float) -> Expr:
    return Expr("constant", value=float(value) + 0.0)


def variable(name: str) -> Expr:
    return Expr("variable", value=name)


ZERO, ONE = constant(0), constant(1)
V, STIMULUS, STEP, TIME = map(variable, ("v", "stimulus", "step", "time"))


def apply(operation: str, *operands: Operand) -> Expr:
    arguments = tuple(x if isinstance(x, Expr) else constant(x) for x in operands)
    a, b = arguments[0], arguments[-1]
    if operation == "select":
        if a.operation == "constant" or arguments[1] is b:
            return b if a is ZERO else arguments[1]
    elif all(x.operation == "constant" for x in arguments):
        try:
            return constant(_FOLDS[operation](*(x.value for x in arguments)))
        except ValueError:
            return constant(math.nan)
        except ArithmeticError:
            return constant(math.inf)
    elif operation == "mul" and ZERO in arguments:
        return ZERO
    elif (operation, b) in (("add", ZERO), ("sub", ZERO), ("mul", ONE)):
        return a
    elif (operation, a) in (("add", ZERO), ("mul", ONE)):
        return b
    elif operation == "reciprocal" == a.operation:
        return a.arguments[0]
    return Expr(operation, arguments)


def power(base: Expr, exponent: Expr) -> Expr:
    """Small whole and half powers by multiplication, and other constant ones by the vector exp and log."""
    if exponent.operation != "constant" or base.operation == "constant":
        return apply("pow", base, exponent)
    n = exponent.value
    if not abs(n) <= 32 or 2 * n % 1:
        return apply("exp", n * apply("log", base))
    if n < 0:
        return 1 / power(base, constant(-n))
    if n < 2:
        return (base if n >= 1 else ONE) * (apply("sqrt", base) if n % 1 else ONE)
    half = power(base, constant(n // 2))
    return half * half * power(base, constant(n % 2))


def walk(roots: Iterable[Expr], descend: Callable[[Expr], bool] = lambda _: True) -> list[Expr]:
    """Each node once, after its arguments."""
    done: dict[Expr, None] = {}
    stack = list(roots)[::-1]
    while stack:
        node = stack[-1]
        waiting = [a for a in node.arguments if a not in done] if node not in done and descend(node) else []
        if waiting:
            stack.extend(waiting[::-1])
        else:
            done[stack.pop()] = None
    return list(done)


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    new = dict(replacements)
    for node in walk(roots, lambda node: node not in replacements):
        if node not in new:
            new[node] = apply(node.operation, *(new[a] for a in node.arguments)) if node.arguments else node
    return [new[root] for root in roots]


_SLOPES: dict[str, Callable[[Expr, Expr], Operand]] = {  # of f at x
    "reciprocal": lambda f, x: -(f * f),
    "exp": lambda f, x: f,
    "log": lambda f, x: 1 / x,
    "sqrt": lambda f, x: 0.5 / f,
    "fabs": lambda f, x: 1 - 2 * apply("less", x, 0),
    "sin": lambda f, x: apply("cos", x),
    "cos": lambda f, x: -apply("sin", x),
    "asin": lambda f, x: 1 / apply("sqrt", 1 - x * x),
    "atan": lambda f, x: 1 / (1 + x * x),
    **dict.fromkeys(("floor", "less", "equal"), lambda f, x: ZERO),
}


def derivative(root: Expr, name: str) -> Expr:
    slopes: dict[Expr, Expr] = {}
    for node in walk([root], lambda node: name in node.names):
        x, d = node.arguments, [slopes.get(a, ZERO) for a in node.arguments]
        if name not in node.names or not x:
            slopes[node] = ONE if name in node.names else ZERO
        elif node.operation in ("add", "sub"):
            slopes[node] = apply(node.operation, *d)
        elif node.operation == "mul":
            slopes[node] = d[0] * x[1] + x[0] * d[1]
        elif node.operation == "select":
            slopes[node] = apply("select", x[0], d[1], d[2])
        elif node.operation == "pow":
            slopes[node] = d[0] * x[1] * apply("pow", x[0], x[1] - 1) + d[1] * node * apply("log", x[0])
        else:
            slopes[node] = d[0] * _SLOPES[node.operation](node, x[0])
    return slopes[root]
