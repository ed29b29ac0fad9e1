"""Expression graphs. Equal expressions are one object, so common terms are computed once; constants fold.

Names from a model file are only ever keys in this graph: generated code refers to values by number.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Union
from weakref import WeakValueDictionary

Operand = Union["Expr", float]

_LARGEST_UNROLLED_POWER = 32  # it takes five squarings, which is still far less than exp and log

_FUNCTIONS = ("exp", "log", "sqrt", "pow", "fabs", "floor", "sin", "cos", "asin", "atan")
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "reciprocal": lambda a: 1 / a,
    "less": operator.lt,
    "equal": operator.eq,
    **{name: getattr(math, name) for name in _FUNCTIONS},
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
            node.operation = operation
            node.arguments = arguments
            node.value = value
            own_name = [value] if operation == "variable" else []
            node.names = frozenset(own_name).union(*(argument.names for argument in arguments))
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

    def __abs__(self) -> "Expr":
        return apply("fabs", self)

    __radd__ = __add__
    __rmul__ = __mul__


def constant(value: float) -> Expr:
    return Expr("constant", value=float(value) + 0.0)  # -0 becomes 0


def variable(name: str) -> Expr:
    return Expr("variable", value=name)


ZERO = constant(0)
ONE = constant(1)
V = variable("v")
STIMULUS = variable("stimulus")
STEP = variable("step")
TIME = variable("time")
AGE = variable("age")  # see gpu_bddc.linalg.tiles


def apply(operation: str, *operands: Operand) -> Expr:
    """The expression operation(*operands), or a simpler one that equals it."""
    arguments = tuple(operand if isinstance(operand, Expr) else constant(operand) for operand in operands)
    return _simplified(operation, arguments) or Expr(operation, arguments)


def _simplified(operation: str, arguments: tuple[Expr, ...]) -> Expr | None:
    if operation == "select":
        condition, then, otherwise = arguments
        if condition is ZERO:
            return otherwise
        return then if condition.operation == "constant" or then is otherwise else None
    if all(argument.operation == "constant" for argument in arguments):
        return constant(_folded(operation, [argument.value for argument in arguments]))

    left = arguments[0]
    right = arguments[-1]
    if operation == "mul" and ZERO in arguments:
        return ZERO
    if (operation, right) in (("add", ZERO), ("sub", ZERO), ("mul", ONE)):
        return left
    if (operation, left) in (("add", ZERO), ("mul", ONE)):
        return right
    if operation == "reciprocal" and left.operation == "reciprocal":
        return left.arguments[0]
    return None


def _folded(operation: str, values: list[float]) -> float:
    """Python raises where floating point gives NaN or infinity."""
    try:
        return _FOLDS[operation](*values)
    except ValueError:
        return math.nan
    except ArithmeticError:
        return math.inf


def is_below(a: Operand, b: Operand) -> Expr:
    return apply("less", a, b)


def select(condition: Expr, then: Operand, otherwise: Operand) -> Expr:
    return apply("select", condition, then, otherwise)


def smaller(a: Operand, b: Operand) -> Expr:
    return select(is_below(a, b), a, b)


def larger(a: Operand, b: Operand) -> Expr:
    return select(is_below(a, b), b, a)


def power(base: Expr, exponent: Expr) -> Expr:
    """Small whole and half powers by multiplication, and other constant ones by the vector exp and log."""
    if exponent.operation != "constant" or base.operation == "constant":
        return apply("pow", base, exponent)
    n = exponent.value
    if not abs(n) <= _LARGEST_UNROLLED_POWER or 2 * n % 1:
        return apply("exp", n * apply("log", base))
    if n < 0:
        return 1 / power(base, constant(-n))
    if n < 2:
        whole_part = base if n >= 1 else ONE
        half_part = apply("sqrt", base) if n % 1 else ONE
        return whole_part * half_part
    root = power(base, constant(n // 2))
    return root * root * power(base, constant(n % 2))


def walk(roots: Iterable[Expr], descend: Callable[[Expr], bool] = lambda _: True) -> list[Expr]:
    """Each node once, after its arguments. The arguments of a node are left out unless `descend` holds for it."""
    done: dict[Expr, None] = {}  # a set that keeps its order
    stack = list(roots)[::-1]
    while stack:
        node = stack[-1]
        arguments = node.arguments if node not in done and descend(node) else ()
        waiting = [argument for argument in arguments if argument not in done]
        if waiting:
            stack.extend(reversed(waiting))
        else:
            done[stack.pop()] = None
    return list(done)


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    new = dict(replacements)
    for node in walk(roots, descend=lambda node: node not in replacements):
        if node not in new:
            arguments = [new[argument] for argument in node.arguments]
            new[node] = apply(node.operation, *arguments) if arguments else node
    return [new[root] for root in roots]


def with_capped_exponents(roots: Sequence[Expr], most: float) -> list[Expr]:
    """Those that depend on more than v. NaN stays NaN.

    A steep sigmoid is 0 long before the cap. But its derivative is 0 times the exponential times large factors, and
    would be NaN if those overflowed.
    """
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        arguments = [new[argument] for argument in node.arguments]
        if node.operation == "exp" and node.names != V.names:
            arguments = [smaller(most, arguments[0])]
        new[node] = apply(node.operation, *arguments) if arguments else node
    return [new[root] for root in roots]


_SLOPES: dict[str, Callable[[Expr, Expr], Operand]] = {  # of f at x
    "reciprocal": lambda f, x: -(f * f),
    "exp": lambda f, x: f,
    "log": lambda f, x: 1 / x,
    "sqrt": lambda f, x: 0.5 / f,
    "fabs": lambda f, x: 1 - 2 * is_below(x, 0),
    "sin": lambda f, x: apply("cos", x),
    "cos": lambda f, x: -apply("sin", x),
    "asin": lambda f, x: 1 / apply("sqrt", 1 - x * x),
    "atan": lambda f, x: 1 / (1 + x * x),
    **dict.fromkeys(("floor", "less", "equal"), lambda f, x: ZERO),
}


def derivative(root: Expr, name: str) -> Expr:
    """With respect to the variable of that name."""
    slopes: dict[Expr, Expr] = {}
    for node in walk([root], descend=lambda node: name in node.names):
        if name not in node.names:
            slopes[node] = ZERO
        elif node.operation == "variable":
            slopes[node] = ONE
        else:
            slopes[node] = _chain_rule(node, [slopes[argument] for argument in node.arguments])
    return slopes[root]


def _chain_rule(node: Expr, dx: list[Expr]) -> Expr:
    """The node's derivative from those of its arguments x."""
    x = node.arguments
    if node.operation in ("add", "sub"):
        return apply(node.operation, *dx)
    if node.operation == "mul":
        return dx[0] * x[1] + x[0] * dx[1]
    if node.operation == "select":
        return select(x[0], dx[1], dx[2])
    if node.operation == "pow":
        # (a^b)' = a' b a^(b - 1) + b' a^b ln a
        return dx[0] * x[1] * apply("pow", x[0], x[1] - 1) + dx[1] * node * apply("log", x[0])
    return dx[0] * _SLOPES[node.operation](node, x[0])
