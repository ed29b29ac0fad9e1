"""CellML 1.0, 1.1 and 2.0 as a tree of XML elements."""

from typing import Any

from lxml import etree
from scipy.cluster.hierarchy import DisjointSet

from ..text import without_xml_declaration

Element = Any


def parse_xml(text: str) -> Element:
    parser = etree.XMLParser(remove_comments=True, remove_pis=True, no_network=True)
    return etree.fromstring(without_xml_declaration(text), parser)


def tag(element: Element) -> str:
    """Without its namespace."""
    return etree.QName(element).localname


def children(element: Element, name: str) -> list[Element]:
    """Those in the element's own namespace, since metadata may use the same names."""
    return element.findall(f"{{{etree.QName(element).namespace}}}{name}")


def text_of(element: Element) -> str:
    return (element.text or "").strip()


def connected_variables(model: Element) -> DisjointSet:
    """Each as the names of its component and of itself."""
    connected = DisjointSet()
    for connection in children(model, "connection"):
        components, *_ = *children(connection, "map_components"), connection  # CellML 1, or 2
        for pair in children(connection, "map_variables"):
            ends = [(components.get(f"component_{k}"), pair.get(f"variable_{k}")) for k in (1, 2)]
            for end in ends:
                connected.add(end)
            connected.merge(*ends)
    return connected


def time_names(component: Element) -> set[str]:
    """The variables with respect to which it takes derivatives."""
    return {text_of(ci) for ci in component.iterfind(".//{*}bvar/{*}ci")}
