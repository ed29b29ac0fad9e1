"""Mixed precision: rates in float32, and what accumulates in float64.

The operations `narrow` and `widen` convert. Inputs and constants are wide, a table is narrow, and any other result has
the precision of its last argument. A state is stored as its wide self plus a narrow change, so however small that
change is, it counts.
"""

import math
from collections.abc import Sequence

from .expression import AGE, ZERO, Expr, V, is_below, select, walk, with_capped_exponents

_SUMS = ("add", "sub")
_MOST_EXPONENT = 60
_SAFE_EXPONENTS = -80, 40  # so that no safe exponential makes up for a capped one


def in_range(rates: Sequence[Expr], results: Sequence[Expr]) -> Expr:
    """Whether float32 can hold the exponentials in a cell's rates, and has given numbers for the results.

    Any will do for a sigmoid 1 / (c + exp), which is flat far out. Those of v alone are in the table.
    """
    nodes = list(walk(rates))
    users: dict[Expr, list[Expr]] = {node: [] for node in nodes}
    for node in nodes:
        for argument in node.arguments:
            users[argument].append(node)

    def is_under_a_sigmoid(node: Expr) -> bool:
        has_constant = node.operation == "add" and any(each.operation == "constant" for each in node.arguments)
        return has_constant and node not in rates and all(user.operation == "reciprocal" for user in users[node])

    lowest, highest = _SAFE_EXPONENTS
    holds = is_below(abs(sum(results, ZERO)), math.inf)
    for node in nodes:
        is_sigmoid = node not in rates and all(map(is_under_a_sigmoid, users[node]))
        if node.operation == "exp" and node.names != V.names and not is_sigmoid:
            distance = abs(node.arguments[0] - (lowest + highest) / 2)
            holds = select(is_below((highest - lowest) / 2, distance), ZERO, holds)
    return holds


def narrowed(roots: Sequence[Expr]) -> list[Expr]:
    """The same values, which are wide. Sums of inputs and lines in the age are exact, and all else is narrow."""
    roots = with_capped_exponents(roots, _MOST_EXPONENT)
    narrow: dict[Expr, Expr] = {}
    exact: dict[Expr, Expr] = {}
    with_age: set[Expr] = set()

    def wide(node: Expr) -> Expr:
        return exact.get(node) or (node if node.operation == "constant" else Expr("widen", (narrow[node],)))

    for node in walk(roots):
        operation, arguments = node.operation, node.arguments
        if node is AGE or _is_multiple_of_age(node, with_age):
            with_age.add(node)

        if operation == "variable":
            exact[node] = node
        elif node in with_age or (operation in _SUMS and any(each in exact for each in arguments)):
            exact[node] = Expr(operation, tuple(map(wide, arguments)))
        elif operation == "select" and (change := _change(arguments[1], arguments[2], narrow)):
            change = Expr(operation, (narrow[arguments[0]], change, Expr("narrow", (ZERO,))))
            exact[node] = Expr("add", (arguments[2], Expr("widen", (change,))))
        elif operation == "select" and any(each in exact for each in arguments[1:]):
            exact[node] = Expr(operation, (narrow[arguments[0]], *map(wide, arguments[1:])))

        if operation == "table":
            narrow[node] = node
        elif not arguments or (operation in _SUMS and with_age.intersection(arguments)):
            narrow[node] = Expr("narrow", (wide(node),))
        else:
            narrow[node] = _difference(node, narrow) or Expr(operation, tuple(narrow[each] for each in arguments))
    return list(map(wide, roots))


def _is_multiple_of_age(node: Expr, with_age: set[Expr]) -> bool:
    if node.operation != "mul":
        return False
    factors = {each for each in node.arguments if each.operation != "constant"}
    return any(each.names == AGE.names for each in factors) or factors <= with_age


def _change(new: Expr, old: Expr, narrow: dict[Expr, Expr]) -> Expr | None:
    """The narrow a + b + ..., if `old` is a variable and `new` is old + a + b + ..."""
    if old.operation != "variable" or new.operation != "add":
        return None
    first, last = new.arguments
    if first is old:
        return narrow[last]
    return Expr("add", (change, narrow[last])) if (change := _change(first, old, narrow)) else None


def _difference(node: Expr, narrow: dict[Expr, Expr]) -> Expr | None:
    """(y + a) - y is a, and (y + a) - (y + b) is a - b, without the rounding of y."""
    if node.operation != "sub" or node.arguments[0].operation != "add":
        return None
    (y, a), other = node.arguments[0].arguments, node.arguments[1]
    if other is y:
        return narrow[a]
    if other.operation == "add" and other.arguments[0] is y:
        return Expr("sub", (narrow[a], narrow[other.arguments[1]]))
    return None
