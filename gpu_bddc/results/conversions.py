"""A run's results as the objects of other libraries, which are imported only here."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError

if TYPE_CHECKING:
    from .reader import Results

_VTK_TYPES = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13, "pyramid": 14}
_UNITS = {"v": "mV", "ue": "mV", "ui": "mV", "activation": "ms", "repolarisation": "ms", "apd": "ms", "velocity": "m/s"}


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(f"to_{name} needs {name}: pip install 'gpu-bddc[{name}]'") from error


def pyvista_grid(results: "Results", frame: int | None, field: str) -> Any:
    elements = results.elements(field)
    cells = np.concatenate([np.insert(nodes, 0, nodes.shape[1], axis=1).ravel() for nodes in elements.values()])
    types = np.repeat([_VTK_TYPES[kind] for kind in elements], [len(nodes) for nodes in elements.values()])

    grid = _library("pyvista").UnstructuredGrid(cells, types.astype(np.uint8), results.points(field))
    grid.cell_data["tag"] = np.concatenate(list(results.tags(field).values()))
    if results.grid_of(field) == results.grid_of("v"):
        grid.point_data.update(results.maps | results.anatomy)
    if frame is not None:
        names = [name for name in results.fields if results.grid_of(name) == results.grid_of(field)]
        grid.point_data.update({name: results.field(name, frame) for name in names})
        grid.field_data["time_ms"] = [results.times[frame]]
    return grid


def xarray_dataset(results: "Results") -> Any:
    def nodes_of(name: str) -> str:
        return "node" if results.grid_of(name) == results.grid_of("v") else "volume_node"

    def labelled(name: str, dimensions: tuple[str, ...], values: np.ndarray) -> tuple:
        return dimensions, values, {"units": _UNITS[name]} if name in _UNITS else {}

    variables = {name: labelled(name, ("node",), values) for name, values in results.maps.items()}
    coordinates = {"time": ("time", results.times, {"units": "ms"})}
    for name in ("v", *results.fields):
        prefix = nodes_of(name).removesuffix("node")
        for axis, values in zip("xyz", results.points(name).T):
            coordinates[prefix + axis] = nodes_of(name), values, {"units": "cm"}

    # A cell's variable may be called x or time too.
    for name in results.fields:
        key = f"cell_{name}" if name in {*coordinates, *variables, "node", "volume_node"} else name
        variables[key] = labelled(name, ("time", nodes_of(name)), results.field(name))
    return _library("xarray").Dataset(variables, coordinates)
