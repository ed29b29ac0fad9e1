"""A VTK XML file and its arrays: as text, in base64 or appended, and plain or compressed."""

import base64
import lzma
import re
import zlib
from bisect import bisect_right
from pathlib import Path
from typing import Literal
from xml.etree.ElementTree import Element, XMLParser

import lz4.block
import numpy as np

from ...errors import InputError
from ...linalg.indexing import round_up_divide
from ...memory import require_memory
from ...text import decode, read_bytes, without_xml_declaration
from .tables import numbers_in

Arrays = dict[str, np.ndarray]

_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
_BASE64_RUN = re.compile(rb"[^=]+=*")  # a header and its data may each be encoded, and padded, on their own
_NUMBER_TYPE = re.compile(r"(u?int(8|16|32|64)|float(32|64))")
_PARSED_AT_ONCE = 1 << 20  # characters
_LZ4_BEST_RATIO = 256
_LZMA_MEMORY = 1 << 27  # bytes; its strongest preset needs half of this


def _from_lz4(block: bytes, size: int) -> bytes:
    return lz4.block.decompress(block, min(size, _LZ4_BEST_RATIO * len(block)))


_DECOMPRESSORS = {
    "vtkzlibdatacompressor": lambda block, size: zlib.decompressobj().decompress(block, size + 1),
    "vtklzmadatacompressor": lambda block, size: lzma.LZMADecompressor(memlimit=_LZMA_MEMORY).decompress(
        block, size + 1
    ),
    "vtklz4datacompressor": _from_lz4,
}


class XmlFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._appended = b""
        self._appended_is_raw = False
        self.root = self._parsed()
        self._order: Literal["<", ">"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self._header_type = self._type(self.root.get("header_type", "UInt32"))
        self._compressor = self.root.get("compressor", "").lower()
        starts = [int(item.attrib["offset"]) for item in self.root.iter() if "offset" in item.attrib]
        self._ends = sorted({*starts, len(self._appended)})

    def _parsed(self) -> Element:
        """Each copy of the file is let go as soon as the next is made."""
        raw = read_bytes(self.path)
        if appended := _APPENDED.search(raw):
            self._appended = raw[appended.end() : max(raw.rfind(b"</AppendedData>"), 0)]
            self._appended_is_raw = b"raw" in appended[1]
            raw = raw[: appended.start()] + b"</VTKFile>"
        text = decode(raw, self.path)
        del raw, appended

        parts = [text[start : start + _PARSED_AT_ONCE] for start in range(0, len(text), _PARSED_AT_ONCE)][::-1]
        del text
        parser = XMLParser()
        parser.feed(without_xml_declaration(parts.pop() if parts else ""))
        while parts:
            parser.feed(parts.pop())
        return parser.close()

    def child(self, piece: Element, route: str) -> Element:
        found = piece.find(route)
        if found is None:
            raise InputError(f"{self.path}: a piece has no {route}")
        return found

    def points(self, piece: Element, count: int) -> np.ndarray:
        return self.array(self.child(piece, "Points/DataArray"), count).reshape(count, -1)

    def arrays(self, piece: Element, section: str, rows: int) -> Arrays:
        items = [item for item in piece.findall(f"{section}/DataArray") if item.get("type") != "String"]
        return {item.get("Name", ""): self.array(item, rows) for item in items}

    def array(self, item: Element, rows: int | None = None) -> np.ndarray:
        """(rows, components), or (rows,) if it has only one. Without `rows`, as many as there are. Read each once."""
        name = item.get("Name", "")
        width = int(item.get("NumberOfComponents") or 1)
        if item.get("format", "ascii").lower() == "ascii":
            values = numbers_in(_taken_text(item), f"{self.path}, array {name!r}")
            if item.get("type") == "Float32":
                values = values.astype(np.float32)
        elif item.get("type") == "Bit" and rows is not None:
            packed = np.frombuffer(self._bytes(item), np.uint8)
            values = np.unpackbits(packed[: round_up_divide(rows * width, 8)])[: rows * width]
        else:
            dtype = self._type(item.get("type", ""))
            values = np.frombuffer(self._bytes(item), dtype).astype(dtype.newbyteorder("="))

        if rows is not None and (len(values) != rows * width or width < 1):
            raise InputError(
                f"{self.path}: the array {name!r} should have {rows * width} values, and has {len(values)}"
            )
        return values.reshape(-1, width) if width > 1 else values

    def _type(self, name: str) -> np.dtype:
        if not _NUMBER_TYPE.fullmatch(name.lower()):
            raise InputError(f"{self.path} has numbers of the unknown type {name[:30]!r}")
        return np.dtype(name.lower()).newbyteorder(self._order)

    def _bytes(self, item: Element) -> bytes:
        if item.get("format", "").lower() != "appended":
            return self._unpacked(_from_base64(_taken_text(item).encode()))
        start = int(item.attrib["offset"])
        end = self._ends[min(bisect_right(self._ends, start), len(self._ends) - 1)]
        stored = self._appended[start:end]
        return self._unpacked(stored if self._appended_is_raw else _from_base64(stored))

    def _unpacked(self, stored: bytes) -> bytes:
        """The header is the size; or the blocks' number, a full one's size, the last one's, and each as stored."""
        word = self._header_type.itemsize
        if not self._compressor:
            (size,) = np.frombuffer(stored, self._header_type, 1).tolist()
            return stored[word : word + size]
        if self._compressor not in _DECOMPRESSORS:
            raise InputError(f"{self.path} is compressed by the unknown {self._compressor[:30]!r}")

        count, full_size, last_size = np.frombuffer(stored, self._header_type, 3).tolist()
        stored_sizes = np.frombuffer(stored, self._header_type, count, 3 * word).tolist()
        sizes = [*[full_size] * (count - 1), last_size or full_size]
        require_memory(sum(sizes[:count]), f"an array of {self.path}", "is the file damaged?")

        blocks = []
        start = (3 + count) * word
        for stored_size, size in zip(stored_sizes, sizes):
            blocks.append(_DECOMPRESSORS[self._compressor](stored[start : start + stored_size], size))
            start += stored_size
        return b"".join(blocks)


def concatenated(path: Path, pieces: list[tuple[Arrays, int]]) -> Arrays:
    """From each piece's arrays and its number of rows. Only one without ghosts may lack an array."""
    whole = {}
    for name in dict.fromkeys(name for arrays, _ in pieces for name in arrays):
        if not name.startswith("vtkGhost") and not all(name in arrays for arrays, _ in pieces):
            raise InputError(f"{path}: only some of its pieces have the array {name!r}")
        whole[name] = np.concatenate([arrays.get(name, np.zeros(rows, np.uint8)) for arrays, rows in pieces])
    return whole


def _taken_text(item: Element) -> str:
    """Before and after the notes that VTK keeps within an array. The item lets go of it."""
    text = " ".join([item.text or "", *(note.tail or "" for note in item)])
    item.text = None
    return text


def _from_base64(text: bytes) -> bytes:
    return b"".join(map(base64.b64decode, _BASE64_RUN.findall(text)))
