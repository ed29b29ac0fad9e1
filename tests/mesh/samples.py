"""Small mesh files in many dialects, all of one box of 12 tetrahedra with the volume 2. bench.fuzz mutates them too."""

import base64
import lzma
import zlib

import lz4.block
import numpy as np

from gpu_bddc.mesh.grids import slab

BOX = slab([2, 1, 1], [2, 1, 1], (0, 0), simplices=True).whole()
POINTS = BOX.points
TETRA = BOX.blocks[0].nodes.astype(np.int64)
TAGS = np.repeat([3, 200], 6)
END_FACE = np.array([[0, 3, 9], [0, 9, 6]])  # at x = 0
COMPRESSORS = {"ZLib": zlib.compress, "LZMA": lzma.compress, "LZ4": lambda x: lz4.block.compress(x, store_size=False)}


def rows(table, start=""):
    return "".join(f"{start.format(k)}{' '.join(map(str, row))}\n" for k, row in enumerate(np.asarray(table).tolist()))


def opencarp():
    return {
        "m.pts": "12\n" + rows(POINTS),
        "m.elem": "12\n" + rows(TETRA, "Tt "),
        "m.lon": "1\n" + rows([[0, 2, 0]] * 12),
    }


def opencarp_mixed():
    """Of another volume: its hexahedron is in openCARP's own order."""
    return {"m.pts": "12\n" + rows(POINTS), "m.elem": "3\nHx 0 1 4 3 6 9 10 7 1.0\nPr 1 2 5 7 8 11 2\nPy 1 5 11 7 4\n"}


def opencarp_binary():
    def binary(header, array, kind):
        return header.encode().ljust(1024, b"\0") + np.asarray(array, kind).tobytes()

    return {
        "m.bpts": binary("12 0 666", POINTS, "<f4"),
        "m.belem": binary("12 1 666", np.column_stack([[0] * 12, TETRA, [7] * 12]), ">i4"),
        "m.blon": binary("1 12 0 666", [[0, 2, 0]] * 12, "<f4"),
    }


def tetgen():
    return {"m.node": "12 3 0 0\n" + rows(POINTS, "{} "), "m.ele": "12 4 0\n" + rows(TETRA, "{} ")}


def gmsh(version, binary=False, partitioned=False):
    """The left cube is in the groups `all` (1) and `scar` (2), and the right in `all`. The surface `endo` is 1 too."""
    size = "i" if version < 4.1 else "q"

    def numbers(*parts):
        """Of pairs of a type and values."""
        if binary:
            return b"".join(np.asarray(values, kind).tobytes() for kind, values in parts)
        return " ".join(str(x) for kind, values in parts for x in np.ravel(np.asarray(values, kind))).encode() + b"\n"

    def section(name, body):
        return f"${name}\n".encode() + body + b"\n" * binary + f"$End{name}\n".encode()

    def heading(dimension, entity, code, count):
        return numbers(("i", [dimension, entity, code] if version > 4 else [entity, dimension, code]), ("q", count))

    node_numbers = 10 + 2 * np.arange(12)
    parts = [(2, 1, 2, END_FACE, [1]), (3, 1, 4, TETRA[:6], [1, 2]), (3, 2, 4, TETRA[6:], [1])]
    numbered_nodes = b"".join(numbers(("i", n), ("d", x)) for n, x in zip(node_numbers, POINTS))
    text = section("MeshFormat", f"{version} {int(binary)} 8\n".encode() + (numbers(("i", 1)) if binary else b""))
    text += section("PhysicalNames", b'3\n2 1 "endo"\n3 1 "all"\n3 2 "scar"\n')
    if version < 4:
        listed = [(code, tag, entity, row) for _, entity, code, table, tags in parts for row in table for tag in tags]
        elements = b"".join(
            numbers(("i", [*([code, 1, 2, n] if binary else [n, code, 2]), tag, entity, *node_numbers[row]]))
            for n, (code, tag, entity, row) in enumerate(listed, 1)
        )
        return text + section("Nodes", b"12\n" + numbered_nodes) + section("Elements", b"%d\n" % len(listed) + elements)

    if partitioned:  # with a surface between the partitions, which has its volume's groups
        parts.insert(1, (2, 9, 2, END_FACE + 1, [1]))
    entities = numbers(("q", [2, 0])) * partitioned + numbers(("q", [0, 0, len(parts) - 2, 2]))
    for dimension, entity, _, _, tags in parts:
        parent = [("i", [3 if entity == 9 else dimension, 1]), ("q", 1), ("i", 1)] * partitioned
        entities += numbers(("i", entity), *parent, ("d", np.zeros(6)), ("q", len(tags)), ("i", tags), ("q", 0))

    counts = 4 if version > 4 else 2
    nodes = numbers(("q", [1, 12, 10, 32][:counts])) + heading(3, 1, 0, 12)
    nodes += numbers(("q", node_numbers), ("d", POINTS)) if version > 4 else numbered_nodes
    elements = numbers(("q", [len(parts), 14, 1, 400][:counts]))
    for k, (dimension, entity, code, table, _) in enumerate(parts):
        numbered = np.column_stack([100 * k + 1 + np.arange(len(table)), node_numbers[table]])
        elements += heading(dimension, entity, code, len(table)) + numbers((size, numbered))
    fibres = b"".join(numbers(("i", n), ("d", [0, n, 0])) for n in node_numbers[::-1])
    text += section("PartitionedEntities" if partitioned else "Entities", entities)
    text += section("Nodes", nodes) + section("Elements", elements)
    return text + section("NodeData", b'1\n"fibre"\n1\n0.0\n3\n0\n3\n12\n' + fibres)


def vtu(encoding="ascii", compressor=None, header="<u4", pieces=(slice(None),), ghosts=False):
    """Each piece has all the points. With `ghosts` it has all the cells too, and marks those of the others."""
    appended = []

    def array(name, values, kind):
        values = np.asarray(values, np.dtype(kind.lower()).newbyteorder(header[0]))
        start = f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{values[0].size}"'
        if encoding == "ascii":
            return f'{start} format="ascii">{rows([values.ravel()])}<InformationKey name="k"/></DataArray>'
        raw = values.tobytes()
        blocks = [COMPRESSORS[compressor](raw[k : k + 64]) for k in range(0, len(raw), 64)] if compressor else [raw]
        sizes = [len(blocks), 64, len(raw) % 64, *map(len, blocks)] if compressor else [len(raw)]
        parts = [np.asarray(sizes, header).tobytes(), b"".join(blocks)]
        stored = b"".join(parts if encoding == "raw" else map(base64.b64encode, parts))
        if encoding == "binary":
            return f'{start} format="binary">\n{stored.decode()}\n</DataArray>'
        appended.append(stored)
        return f'{start} format="appended" offset="{sum(map(len, appended[:-1]))}"/>'

    order = {"<": "LittleEndian", ">": "BigEndian"}[header[0]]
    text = f'<VTKFile type="UnstructuredGrid" version="2.3" byte_order="{order}" header_type="UInt{8 * int(header[2])}"'
    text += f' compressor="vtk{compressor}DataCompressor">' if compressor else ">"
    text += "<UnstructuredGrid>\n"
    for own in pieces:
        cells = np.arange(12) if ghosts else np.arange(12)[own]
        text += f'<Piece NumberOfPoints="12" NumberOfCells="{len(cells)}">\n<CellData>'
        text += '<Array type="String" Name="names" format="ascii">97 0</Array>' + array("tag", TAGS[cells], "UInt8")
        text += array("vtkGhostType", ~np.isin(cells, cells[own]), "UInt8") if ghosts else ""
        text += f"</CellData>\n<Points>{array('Points', POINTS, 'Float32')}</Points>\n<Cells>"
        text += array("connectivity", TETRA[cells].ravel(), "Int64") + array("types", [10] * len(cells), "UInt8")
        text += array("offsets", 4 + 4 * np.arange(len(cells)), "Int32") + "</Cells></Piece>\n"
    data = f'<AppendedData encoding="{encoding}">\n _'.encode() + b"".join(appended) + b"\n</AppendedData>"
    return f"{text}</UnstructuredGrid>\n".encode() + data * bool(appended) + b"</VTKFile>\n"


def vtp(**lists):
    """Polygonal data on the box's points, from lists such as Lines=[[0, 1, 2]]. Cell k has the tag k + 1."""

    def array(name, values, more=""):
        return f'<DataArray type="Int32" Name="{name}" format="ascii" {more}>{rows([np.ravel(values)])}</DataArray>'

    counts = " ".join(f'NumberOf{name}="{len(cells)}"' for name, cells in lists.items())
    text = f'<VTKFile type="PolyData"><PolyData><Piece NumberOfPoints="12" {counts}>'
    text += "<Points>" + array("Points", POINTS, 'NumberOfComponents="3"') + "</Points>"
    text += f"<CellData>{array('tag', 1 + np.arange(sum(map(len, lists.values()))))}</CellData>"
    for name, cells in lists.items():
        arrays = array("connectivity", np.concatenate(cells)) + array("offsets", np.cumsum(list(map(len, cells))))
        text += f"<{name}>{arrays}</{name}>"
    return f"{text}</Piece></PolyData></VTKFile>".encode()


def legacy_vtk(binary):
    """With the tags as VTK saves scalars of one byte, strings, and notes on an array."""

    def values(array, kind):
        return np.asarray(array, kind).tobytes() + b"\n" if binary else rows([np.ravel(array)]).encode()

    strings = b"\xc0\xc3a b" * 6 + b"\n" if binary else b"\na%20b\n" * 6
    return b"".join(
        [
            b"# vtk DataFile Version 4.2\nbox\n%s\nDATASET UNSTRUCTURED_GRID\n" % (b"BINARY" if binary else b"ASCII"),
            b"POINTS 12 float\n" + values(POINTS, ">f4"),
            b"METADATA\nCOMPONENT_NAMES\nx\n\n\nINFORMATION 0\n\n",
            b"CELLS 12 60\n" + values(np.column_stack([[4] * 12, TETRA]), ">i4"),
            b"CELL_TYPES 12\n" + values([10] * 12, ">i4"),
            b"CELL_DATA 12\nCOLOR_SCALARS Material%20Id 1\n" + values(TAGS if binary else (TAGS / 255).round(6), "u1"),
            b"FIELD FieldData 2\nnames 1 12 string\n" + strings,
            b"fibre 3 12 double\n" + values([[0, 1, 0]] * 12, ">f8"),
        ]
    )


def chaste_binary(attribute="<f8"):
    comment = b"#\n# Created by a test\n"
    elements = b"".join(
        np.asarray(row, "<u4").tobytes() + np.asarray(tag, attribute).tobytes() for row, tag in zip(TETRA, TAGS)
    )
    return {
        "m.node": b"12\t3\t0\t0\tBIN\n" + POINTS.tobytes() + comment,
        "m.ele": b"12\t4\t1\tBIN\n" + elements + comment,
        "m.axi": b"12\tBIN\n" + np.tile([0.0, 1, 0], 12).tobytes(),
    }


def chaste_hexahedra(order=(0, 1, 2, 3, 4, 5, 6, 7)):
    cubes = slab([2, 1, 1], [2, 1, 1], (0, 0)).whole().blocks[0].nodes[:, order]
    return {"m.node": "12 3 0 0 HEX\n" + rows(POINTS, "{} "), "m.ele": "2 8 0\n" + rows(cubes, "{} ")}


def abaqus():
    """Two instances of the left cube: one shifted, and one turned about the z axis."""
    nodes = rows(np.column_stack([np.arange(12) + 1, POINTS])).replace(" ", ", ")
    elements = rows(np.column_stack([np.arange(6) + 11, TETRA[:6] + 1])).replace(" ", ", ")
    return (
        f"*Heading\n** a comment\n*Part, name=Cube\n*Node\n{nodes}*Element, type=C3D4H, elset=All\n{elements}"
        "*Elset, elset=half, generate\n11, 15, 2\n*End Part\n*Assembly, name=A\n"
        "*Instance, name=one, part=Cube\n5., 0., 0.\n*End Instance\n"
        "*Instance, name=two, part=cube\n0., 0., 0.\n0., 0., 0., 0., 0., 1., 90.\n*End Instance\n"
        '*Elset, elset="the scar", instance=two\nhalf, 12,\n*End Assembly\n'
    )


def voxels():
    """Another box, in each of VTK's structured formats: 4 by 2 by 2 cubes of 0.2, with region 2 beyond x = 0.4."""
    regions = "1 1 2 2 " * 4
    axes = [rows([np.arange(count) / 5]).replace("0.0", "0") for count in (5, 3, 3)]
    points = rows(np.indices((3, 3, 5)).reshape(3, -1).T[:, ::-1] / 5)

    def array(values, more=""):
        return f'<DataArray type="Float64" format="ascii" {more}>{values}</DataArray>'

    def xml(kind, more="", body=""):
        data = "<CellData>" + array(regions, 'Name="region"') + "</CellData>"
        piece = f'<Piece Extent="0 4 0 2 0 2">{body}{data}</Piece>'
        return f'<VTKFile type="{kind}"><{kind} WholeExtent="0 4 0 2 0 2" {more}>{piece}</{kind}></VTKFile>'

    def legacy(kind, body):
        data = f"CELL_DATA 16\nSCALARS region float\nLOOKUP_TABLE default\n{regions}\n"
        return f"# vtk DataFile Version 3.0\nbox\nASCII\nDATASET {kind}\nDIMENSIONS 5 3 3\n{body}{data}"

    listed_axes = "".join(f"{name}_COORDINATES {len(x.split())} float\n{x}" for name, x in zip("XYZ", axes))
    return {
        "m.vti": xml("ImageData", 'Origin="0 0 0" Spacing="0.2 0.2 0.2" Direction="1 0 0 0 1 0 0 0 1"'),
        "m.vtr": xml("RectilinearGrid", body=f"<Coordinates>{''.join(map(array, axes))}</Coordinates>"),
        "m.vts": xml("StructuredGrid", body="<Points>" + array(points, 'NumberOfComponents="3"') + "</Points>"),
        "points.vtk": legacy("STRUCTURED_POINTS", "ORIGIN 0 1 1\nSPACING 0.2 0.2 0.2\n"),
        "axes.vtk": legacy("RECTILINEAR_GRID", listed_axes),
        "grid.vtk": legacy("STRUCTURED_GRID", f"POINTS 45 double\n{points}"),
    }


def fibre_points(points=POINTS, **arrays):
    """A legacy VTK file without cells, with these arrays of vectors."""
    text = f"# vtk DataFile Version 3.0\nfibres\nASCII\nDATASET POLYDATA\nPOINTS {len(points)} double\n{rows(points)}"
    vectors = "".join(f"VECTORS {name} double\n{rows(values)}" for name, values in arrays.items())
    return f"{text}POINT_DATA {len(points)}\n{vectors}"
