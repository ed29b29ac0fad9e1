"""A CellML model with its imports, flattened by libcellml. It is handed the texts, and so fetches nothing."""

import re
from collections.abc import Callable, Mapping
from functools import cache
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from lxml import etree
from myokit.formats.cellml import NS_MATHML
from myokit.formats.cellml.v1 import Units

from ..errors import InputError, one_line
from ..text import read_text
from .cellml_xml import Element, children, connected_variables, parse_xml

_HREF = "{http://www.w3.org/1999/xlink}href"
_URL = re.compile(r"[a-zA-Z][\w+.-]+:|//")
_IMPORT = re.compile(r"<(\w+:)?import\b")


def with_imports(path: Path, text: str) -> dict[Path, str]:
    """The texts of this file and then of all that it imports, directly or not."""
    texts = {path: text}

    def follow(chain: list[Path]) -> None:
        file = chain[-1]
        for element in children(_tree(file, texts[file]), "import"):
            target = _target(file, element.get(_HREF, ""))
            if any(target.samefile(earlier) for earlier in chain):
                circle = " imports ".join(each.name for each in [*chain, target])
                raise InputError(f"the imports of {path} form a cycle: {circle}")
            if target not in texts:
                texts[target] = read_text(target)
                follow([*chain, target])

    if _IMPORT.search(text):
        follow([path])
    return texts


def _tree(path: Path, text: str) -> Element:
    try:
        return parse_xml(text)
    except etree.XMLSyntaxError as error:
        raise InputError(f"{path} is not a valid cell model: {one_line(error)}") from error


def _target(importer: Path, href: str) -> Path:
    if _URL.match(href.strip()):
        raise InputError(f"{importer} imports the URL {href}, which is never fetched: save it, and give its path")
    target = importer.parent / unquote(href.strip())
    if not target.is_file():
        raise InputError(f"{importer} imports {href!r}, but there is no file {target}")
    return target.resolve()


def flattened(texts: Mapping[Path, str]) -> Element:
    """The first of these files as CellML 2.0 without imports."""
    import libcellml  # which only models with imports need

    importer = libcellml.Importer(False)  # not strict, so that it takes CellML 1

    @cache
    def flat_text(path: Path) -> str:
        """One file at a time, since libcellml loses the connections of a component that is imported twice over."""
        tree = _tree(path, texts[path])
        if any(children(component, "reaction") for component in children(tree, "component")):  # libcellml skips them
            raise InputError(f"{path} has reactions, which are not supported")
        _prepare(tree)
        _require_sound_units(tree, path)
        model = parsed(etree.tostring(tree, encoding="unicode"), path)
        _link_imports(path, model, flat_model)
        flat = importer.flattenModel(model)
        _require_no_errors(importer, path)
        flat.fixVariableInterfaces()
        printer = libcellml.Printer()
        text = printer.printModel(flat)
        _require_no_errors(printer, path)
        _require_connections(tree, parse_xml(text), path)
        return text

    @cache
    def flat_model(path: Path) -> Any:
        model = parsed(flat_text(path), path)
        importer.addModel(model, str(path))
        return model

    def parsed(text: str, path: Path) -> Any:
        parser = libcellml.Parser(False)
        model = parser.parseModel(text)
        _require_no_errors(parser, path)
        return model

    return parse_xml(flat_text(next(iter(texts))))


def _prepare(model: Element) -> None:
    """In place, for what CellML 1 allows and libcellml would lose."""
    for component in children(model, "component"):
        # A component's units hide the model's of the same name.
        for units in children(component, "units"):
            old, new = units.get("name"), f"{units.get('name')}_of_{component.get('name')}"
            units.set("name", new)
            for element in component.iter():
                element.attrib.update({key: new for key, name in _units_of(element).items() if name == old})
    # Equations cannot be printed with metadata on them.
    for element in model.iter(f"{{{NS_MATHML}}}*"):
        for key in set(element.keys()) - set(_units_of(element)):
            if key.startswith("{"):
                del element.attrib[key]
    # CellML 2 has no degrees Celsius. As a base unit they are never converted.
    if any("celsius" in _units_of(element).values() for element in model.iter()):
        etree.SubElement(model, f"{{{etree.QName(model).namespace}}}units", name="celsius", base_units="yes")


def _require_connections(model: Element, flat: Element, path: Path) -> None:
    """libcellml drops one to a variable that an imported component does not have."""
    kept = connected_variables(flat)
    for ends in connected_variables(model).subsets():
        if lost := [".".join(end) for end in sorted(ends) if end not in kept]:
            raise InputError(f"{path} connects {' and '.join(lost)}, of which one does not exist")


def _require_sound_units(model: Element, path: Path) -> None:
    """libcellml crashes on units that are defined in a circle, and does not say which ones are missing."""
    parts = {units.get("name"): [each.get("units") for each in units] for units in model.iter("{*}units")}
    try:
        TopologicalSorter(parts).prepare()
    except CycleError as error:
        raise InputError(f"{path} defines units in a circle: {', '.join(error.args[1])}") from None
    used = {name for element in model.iter("{*}unit", "{*}variable", "{*}cn") for name in _units_of(element).values()}
    if missing := used - {*parts, *Units.si_unit_names()}:
        raise InputError(f"{path} does not define the units {min(missing)!r}")


def _units_of(element: Element) -> dict[str, str]:
    """Its attribute `units`, which on a number has a namespace."""
    return {key: value for key, value in element.items() if key.rpartition("}")[2] == "units"}


def _link_imports(path: Path, model: Any, model_of: Callable[[Path], Any]) -> None:
    units = [(model.units(k), "units", "hasUnits") for k in range(model.unitsCount())]
    components = [(each, "component", "containsComponent") for each in _components(model)]
    for item, kind, has in units + components:
        if item.isImport():
            source = item.importSource()
            target = _target(path, source.url())
            if not getattr(model_of(target), has)(item.importReference()):
                raise InputError(f"{path} imports the {kind} {item.importReference()!r}, which {target} does not have")
            source.setModel(model_of(target))


def _components(parent: Any) -> list[Any]:
    """At any depth of encapsulation."""
    own = [parent.component(k) for k in range(parent.componentCount())]
    return own + [inner for each in own for inner in _components(each)]


def _require_no_errors(logger: Any, path: Path) -> None:
    if logger.errorCount():
        raise InputError(f"{path} is not a valid cell model: {logger.error(0).description()}")
