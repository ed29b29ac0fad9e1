"""A mesh from the caller's own arrays, which then takes the same way as one from a file."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from ..case.schema import Case, MeshTable
from ..errors import InputError
from ..linalg.comm import SERIAL, Communicator
from ..mesh import mesh as meshes
from ..mesh.formats.mesh_slices import checked
from ..mesh.formats.xdmf import TOPOLOGIES
from ..mesh.shapes import SHAPES, linear_kind
from ..mesh.tags import is_whole
from .nodal_values import real_numbers

_KEYS_OF_A_SOURCE = ("shape", "file", "size", "elements", "cells", "cell_size", "tag_array", "surface_array")


class Mesh:
    """It copies its arrays. Under MPI the first rank's counts, and the others need none.

    points   (nodes, 1 to 3)
    cells    {kind: (elements, nodes of one)}, with meshio's names, VTK's order, and nodes that count from 0
    unit     of the points, such as "mm", "um" or "0.5 mm"
    tags     (elements,) whole numbers
    fibres   (3,) for all, (elements, 3) or (nodes, 3); the same for `sheets`
    arrays   {name: (elements,) or (nodes,)}, for a case to name

    Elements count through the kinds in turn. All but the first three may also be {kind: array}, like `cells`.
    """

    def __init__(
        self,
        points: Any,
        cells: Mapping[str, Any],
        unit: str | float,
        tags: Any = None,
        fibres: Any = None,
        sheets: Any = None,
        arrays: Mapping[str, Any] | None = None,
    ) -> None:
        self.points = _numbers(points, "points").astype(float)
        if self.points.ndim == 1:
            self.points = self.points[:, None]
        if self.points.ndim != 2 or not 1 <= self.points.shape[1] <= 3:
            raise InputError(f"the mesh's points need the shape (nodes, 1 to 3), and have {self.points.shape}")
        if not isinstance(cells, Mapping):
            raise InputError('the mesh\'s cells must be a dict, such as {"tetra": array}')
        self.cells = {kind: _connectivity(kind, nodes) for kind, nodes in cells.items()}
        self.unit = _in_cm(unit)

        self._of_elements: dict[str, np.ndarray] = {}
        self._of_nodes: dict[str, np.ndarray] = {}
        if tags is not None:
            self._of_elements["tag"] = self._tags(tags)
        for role, given in (("fibre", fibres), ("sheet", sheets)):
            if given is not None:
                self._add_directions(role, given)
        for name, given in (arrays or {}).items():
            self._add_array(name, given)
        if sheets is not None and fibres is None:
            raise InputError("the mesh has sheets but no fibres")
        self._whole()  # refuses nodes that do not exist

    @property
    def _element_count(self) -> int:
        return sum(map(len, self.cells.values()))

    def _in_turn(self, given: Any, what: str, dimensions: int) -> np.ndarray:
        """A row for each element or node. A row has so many `dimensions`, and a single one stands for all elements."""

        def rows(values: Any, count: int) -> np.ndarray:
            values = _numbers(values, what)
            return np.broadcast_to(values, (count, *values.shape)) if values.ndim == dimensions else values

        if not isinstance(given, Mapping):
            return rows(given, self._element_count)
        parts = [rows(given[kind], len(nodes)) for kind, nodes in self.cells.items() if kind in given]
        counts = [len(nodes) for nodes in self.cells.values()]
        fit = [part.shape for part in parts] == [(count, *parts[0].shape[1:]) for count in counts if parts]
        if given.keys() != self.cells.keys() or not fit:
            raise InputError(f"the mesh's {what} need an entry for each kind in its cells, with {counts} like rows")
        return np.concatenate(parts)

    def _tags(self, given: Any) -> np.ndarray:
        tags = self._in_turn(given, "tags", 0)
        if tags.shape not in ((self._element_count,), (self._element_count, 1)):
            raise InputError(f"the mesh has {self._element_count} elements, but its tags have the shape {tags.shape}")
        if not _are_whole(tags):
            raise InputError("the mesh's tags must be whole numbers, below 2^31 in size")
        return tags.astype(np.int32).ravel()

    def _add_directions(self, role: str, given: Any) -> None:
        """As many rows as both elements and nodes count as the elements'."""
        vectors = self._in_turn(given, f"{role}s", 1).astype(float)
        if vectors.shape[1:] not in ((2,), (3,)) or len(vectors) not in (self._element_count, len(self.points)):
            counts = f"{self._element_count} elements or {len(self.points)} nodes"
            raise InputError(f"the mesh's {role}s need one vector, or one for each of {counts}, not {vectors.shape}")
        arrays = self._of_elements if len(vectors) == self._element_count else self._of_nodes
        arrays[role] = vectors

    def _add_array(self, name: str, given: Any) -> None:
        if not isinstance(name, str) or name in ("tag", "fibre", "sheet", "number"):
            raise InputError(f"{name!r} cannot be the name of one of the mesh's arrays")
        values = self._in_turn(given, f"array {name!r}", 0).astype(float)
        if values.shape not in ((self._element_count,), (len(self.points),)):
            counts = f"{self._element_count} elements or {len(self.points)} nodes"
            raise InputError(f"the mesh's array {name!r} needs a number for each of {counts}, not {values.shape}")
        (self._of_elements if len(values) == self._element_count else self._of_nodes)[name] = values

    def _whole(self) -> meshes.Mesh:
        """A new one each time, since the set-up changes it."""
        blocks = [meshes.Block(kind, nodes.copy()) for kind, nodes in self.cells.items()]
        whole = meshes.Mesh(self.points.copy(), blocks, point_data=dict(self._of_nodes))
        for name, values in self._of_elements.items():
            whole.set_column(name, values.copy())
        return checked(whole, "the mesh", SERIAL)

    def _checksum(self) -> str:
        arrays = {"points": self.points, **self.cells, **self._of_elements, **self._of_nodes}
        digest = hashlib.sha256(repr({name: each.shape for name, each in arrays.items()}).encode())
        for each in arrays.values():
            digest.update(np.ascontiguousarray(each).data.cast("B") if each.size else b"")
        return digest.hexdigest()


def with_mesh(case: Case, mesh: Mesh | None, comm: Communicator) -> Case:
    """The root's `mesh` in place of the case's own, whose other keys hold for it, such as `refine`. Collective."""
    keys = comm.broadcast({"unit": mesh.unit, "checksum": mesh._checksum()} if mesh and comm.is_root else None)
    if keys is None:
        if comm.any(mesh is not None):
            raise InputError("it is the first rank's `mesh` that counts, and that rank has none")
        return case

    table = case.mesh
    if not (table.file or table.checksum) and table.unit not in (None, keys["unit"]):
        raise InputError(f"the case's mesh.unit is {table.unit:g} cm, but that of the mesh is {keys['unit']:g} cm")
    table = MeshTable.model_validate(table.model_dump(exclude=set(_KEYS_OF_A_SOURCE)) | keys)
    return case.model_copy(update={"mesh": table.with_reader(mesh._whole) if mesh else table})


def _numbers(given: Any, what: str) -> np.ndarray:
    return real_numbers(given, f"the mesh's {what}")


def _are_whole(values: np.ndarray) -> bool:
    return bool(is_whole(values.astype(float)).all())


def _connectivity(kind: str, given: Any) -> np.ndarray:
    if kind not in TOPOLOGIES and not (isinstance(kind, str) and linear_kind(kind)):
        raise InputError(f"the mesh's cells have the unknown kind {kind!r}; the kinds are {', '.join(SHAPES)}")
    nodes = _numbers(given, f"{kind} cells")
    size = TOPOLOGIES[kind].nodes if kind in TOPOLOGIES else int(kind.removeprefix(str(linear_kind(kind))))
    if nodes.ndim != 2 or nodes.shape[1] != size or not _are_whole(nodes):
        raise InputError(
            f"the mesh's {kind} cells need whole numbers in the shape (elements, {size}), not {nodes.shape}"
        )
    return nodes.astype(np.int64)


def _in_cm(unit: str | float) -> float | None:
    try:
        return MeshTable.model_validate({"unit": unit or ""}).unit
    except ValidationError:
        raise InputError(f"the mesh's unit must be a length, such as 'mm' or '0.5 um', not {unit!r:.60}") from None
