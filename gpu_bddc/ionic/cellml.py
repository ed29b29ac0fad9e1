"""CellML as a Myokit model. Myokit converts connected variables' units, but not in derivatives or initial values."""

import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import myokit
from lxml import etree
from myokit.formats import cellml
from myokit.formats.cellml import v1, v2
from scipy.cluster.hierarchy import DisjointSet

from .cellml_equations import make_assignments
from .cellml_imports import flattened
from .cellml_xml import Element, children, connected_variables, parse_xml, time_names
from .marks import IS_COPY, TIME_UNITS

_PARSERS = {
    cellml.NS_CELLML_1_0: v1.CellMLParser,
    cellml.NS_CELLML_1_1: v1.CellMLParser,
    cellml.NS_CELLML_2_0: v2.CellMLParser,
}


def parse_cellml(texts: Mapping[Path, str]) -> Any:
    """From a file and those that it imports."""
    trees = [parse_xml(text) for text in texts.values()]
    if any(etree.QName(tree).namespace not in _PARSERS for tree in trees):
        raise ValueError("it, or a file that it imports, is not CellML 1.0, 1.1 or 2.0")
    has_imports = len(trees) > 1
    tree = flattened(texts) if has_imports else trees[0]
    make_assignments(tree)
    try:
        stated = _PARSERS[etree.QName(tree).namespace]().parse(tree)
    except (v1.CellMLParsingError, v2.CellMLParsingError) as error:
        if has_imports:  # the line is none of the user's
            raise ValueError(re.sub(r"^Error on line \w+\. ", "", str(error))) from error
        raise

    model = stated.myokit_model()
    for variable in model.variables():
        if variable.rhs().references() and not stated[variable.parent().name()][variable.name()].is_local():
            variable.meta[IS_COPY] = "yes"
    if has_imports:
        _annotate(model, tree, trees)
    _convert_initial_values(model, stated, tree)
    if (time := model.time()) is not None:
        _unify_clocks(model, stated, connected_variables(tree), time)
        _convert_derivatives(model, _time_units(stated, tree))
    return model


def _annotate(model: Any, flat: Element, trees: Iterable[Element]) -> None:
    """Flattening drops the RDF that names the variables' roles, and keeps the ids that it refers to."""
    roles = {}
    for tree in trees:
        names = {each.get(f"{{{cellml.NS_CMETA}}}id"): each.get("name") for each in tree.iter("{*}variable")}
        for link in tree.iter(f"{{{cellml.NS_BQBIOL}}}is"):
            its_id = link.getparent().get(f"{{{cellml.NS_RDF}}}about", "").removeprefix("#")
            roles[its_id, names.get(its_id)] = link.get(f"{{{cellml.NS_RDF}}}resource", "").removeprefix(
                cellml.NS_OXMETA
            )
    for element in flat.iter("{*}variable"):
        name = f"{element.getparent().get('name')}.{element.get('name')}"
        if (role := roles.get((element.get("id"), element.get("name")))) and model.has_variable(name):
            model.get(name).meta["oxmeta"] = role


def _convert_initial_values(model: Any, stated: Any, tree: Element) -> None:
    """Of those that name a variable which comes from another component, and which no equation uses."""
    for component in children(tree, "component"):
        own = model[component.get("name")]
        units = {each.name(): each.units().myokit_unit() for each in stated[own.name()]}
        for element in children(component, "variable"):
            name, source = element.get("name"), element.get("initial_value", "").strip()
            if source not in units or source in own or name not in own:
                continue
            variable = own[name]
            value = variable.initial_value() if variable.is_state() else variable.rhs()
            if isinstance(value, myokit.Name):
                setter = variable.set_initial_value if variable.is_state() else variable.set_rhs
                setter(_times(value, _factor(value.var().unit(), units[source], variable.qname())))


def _time_units(stated: Any, tree: Element) -> dict[str, Any]:
    """For each component that takes derivatives."""
    units: dict[str, Any] = {}
    for component in children(tree, "component"):
        name = component.get("name")
        for time in time_names(component):
            unit = stated[name][time].units().myokit_unit()
            if units.setdefault(name, unit) != unit:
                raise ValueError(f"the component {name} takes derivatives in two units of time")
    return units


def _convert_derivatives(model: Any, time_units: dict[str, Any]) -> None:
    """From each component's own unit of time to the model's."""
    for name, unit in time_units.items():
        # dx/dt = dx/dt' dt'/dt, where t' is the component's time
        slope = _factor(model.time().unit(), unit, f"the time of {name}")
        for variable in model[name].variables():
            rates = [each for each in variable.rhs().references() if each.is_derivative()]
            rhs = variable.rhs().clone(subst={rate: _times(_of_state(rate), 1 / slope) for rate in rates})
            if rates or slope != 1:
                variable.set_rhs(_times(rhs, slope) if variable.is_state() else rhs)


def _unify_clocks(model: Any, stated: Any, connected: DisjointSet, old: Any) -> None:
    """In CellML 2 Myokit takes any one component's time. If their units differ, the ranks' round-off would too."""
    key = old.parent().name(), old.name()
    clocks = connected.subset(key) if key in connected else [key]
    units = [stated[component][name].units().myokit_unit() for component, name in clocks]
    names = {str(unit).strip("[]") for unit in units if myokit.Unit.can_convert(unit, myokit.units.ms)}
    if len(names) < 2:
        return
    model.meta[TIME_UNITS] = " and ".join(sorted(names))
    new = old.parent().add_variable_allow_renaming("time_in_ms")
    old.set_binding(None)
    old.set_rhs(_times(myokit.Name(new), _factor(myokit.units.ms, old.unit(), old.qname())))
    old.meta[IS_COPY] = "yes"
    new.set_binding("time")
    new.set_unit(myokit.units.ms)
    new.set_rhs(0)


def _of_state(rate: Any) -> Any:
    """d(f x)/dt = f dx/dt."""
    if IS_COPY not in rate.var().meta:
        return rate
    state, factor = rate.var().rhs()
    return myokit.Multiply(myokit.Derivative(state), factor)


def _factor(unit: Any, to: Any, what: str) -> float:
    if myokit.Unit.can_convert(unit, to):
        return float(myokit.Unit.conversion_factor(unit, to))
    warnings.warn(f"Unable to determine unit conversion factor for {what}, from {unit} to {to}.", stacklevel=1)
    return 1.0


def _times(expression: Any, factor: float) -> Any:
    return expression if factor == 1 else myokit.Multiply(expression, myokit.Number(factor))
