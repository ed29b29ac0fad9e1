"""CellML states equations, and Myokit takes assignments: f = dv/dt or C dv/dt = -I is solved for its unknown here."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.optimize import linear_sum_assignment

from .cellml_xml import Element, children, connected_variables, tag, text_of, time_names

_MATHML = "{http://www.w3.org/1998/Math/MathML}"
_INVERSE = {"plus": "minus", "times": "divide", "minus": "plus", "divide": "times"}


class _Quantity(NamedTuple):
    """One variable stands for all that are connected to it."""

    variable: tuple[str, str]  # its component and its name
    is_rate: bool = False


class _Equation(NamedTuple):
    component: str
    element: Element
    places: dict[_Quantity, list[Element]]  # where each occurs

    def cost(self, unknown: _Quantity) -> float:
        """Of solving for it. Where there is a choice, an equation is read as it is written."""
        _, left, right = self.element
        places = self.places[unknown]
        return 0 if left in places else 1 if right in places else 2


def make_assignments(model: Element) -> None:
    """In place. Equations that outnumber their unknowns are left for Myokit to report."""
    connected = connected_variables(model)
    equations = []
    known = set()
    for component in children(model, "component"):
        equations += _equations(component, connected)
        given = {each.get("name") for each in children(component, "variable") if each.get("initial_value")}
        known |= {_quantity(connected, component, name) for name in given | time_names(component)}
    quantities = dict.fromkeys(quantity for equation in equations for quantity in equation.places)
    known |= {_Quantity(quantity.variable) for quantity in quantities if quantity.is_rate}
    unknowns = [quantity for quantity in quantities if quantity not in known]

    column_of = {unknown: column for column, unknown in enumerate(unknowns)}
    costs = np.full((len(equations), len(unknowns)), np.inf)
    for row, equation in zip(costs, equations):
        for unknown in equation.places.keys() - known:
            row[column_of[unknown]] = equation.cost(unknown)
    try:
        rows, columns = linear_sum_assignment(costs)
    except ValueError:  # no matching gives each equation an unknown of its own
        return
    if len(rows) == len(equations):
        for equation, column in zip(equations, columns):
            _solve(equation, unknowns[column])


def _quantity(connected: DisjointSet, component: Element, name: str, is_rate: bool = False) -> _Quantity:
    variable = component.get("name"), name
    connected.add(variable)
    return _Quantity(connected[variable], is_rate)


def _equations(component: Element, connected: DisjointSet) -> list[_Equation]:
    equations = []
    for element in component.iterfind("{*}math//{*}apply"):
        if tag(element.getparent()) not in ("math", "semantics") or len(element) != 3 or tag(element[0]) != "eq":
            continue
        places: dict[_Quantity, list[Element]] = {}
        for ci in element.iter("{*}ci"):
            is_rate = tag(ci.getparent()[0]) == "diff"
            quantity = _quantity(connected, component, text_of(ci), is_rate)
            places.setdefault(quantity, []).append(ci.getparent() if is_rate else ci)
        equations.append(_Equation(component.get("name"), element, places))
    return equations


def _solve(equation: _Equation, unknown: _Quantity) -> None:
    """Undoes the sums and products around the unknown, from the outside in."""
    if equation.cost(unknown) == 0:
        return
    place, *other_places = equation.places[unknown]
    path = {place, *place.iterancestors()}
    equals, side, value = equation.element
    if value in path:
        side, value = value, side

    while side is not place or other_places:
        if other_places or tag(side) != "apply" or tag(side[0]) not in _INVERSE:
            name = "the rate of " * unknown.is_rate + text_of(place[-1] if unknown.is_rate else place)
            raise ValueError(f"an equation of the component {equation.component} is implicit in {name}")
        operator, *operands = side
        (side,) = path.intersection(operands)
        others = [operand for operand in operands if operand is not side]
        if tag(operator) == "minus" and not others:
            value = _applied("minus", value)
        elif tag(operator) in ("minus", "divide") and side is not operands[0]:
            # a - x = b gives x = a - b, and likewise for a / x
            value = _applied(tag(operator), *others, value)
        else:
            for other in others:
                value = _applied(_INVERSE[tag(operator)], value, other)
    equation.element[:] = equals, place, value


def _applied(operator: str, *operands: Element) -> Element:
    element = operands[0].makeelement(f"{_MATHML}apply")
    element.extend([element.makeelement(f"{_MATHML}{operator}"), *operands])
    return element
