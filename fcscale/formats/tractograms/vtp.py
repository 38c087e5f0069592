"""VTK's XML PolyData: arrays inline or appended, as text, base64 or raw, compressed or not."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO
from xml.parsers import expat

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.streams import damaged, decoding
from fcscale.formats.tractograms.attached_data import MOST_COLUMNS, Column, Columns
from fcscale.formats.tractograms.base import BLOCK_BYTES
from fcscale.formats.tractograms.polydata import PolyDataReader, Polylines, between
from fcscale.formats.tractograms.spool import Spool
from fcscale.formats.tractograms.vtp_arrays import NUMBERS, ArrayDecoder, XmlArray

MAGIC = re.compile(rb"<VTKFile\s")
_APPENDED = re.compile(rb"<AppendedData[^>]{0,200}>\s{0,200}_")
_LOOK_BEHIND = 512  # longer than any match of _APPENDED
_DATA = ("PointData", "CellData")
_ROLES = ("Tensors", "Vectors", "Normals", "TCoords", "Scalars")
_Key = tuple[bool, str]  # whether an array is of the points, and its name


@dataclass
class _Piece:
    sizes: dict[str, str]
    geometry: dict[str, XmlArray] = field(default_factory=dict)
    attached: dict[_Key, XmlArray] = field(default_factory=dict)
    roles: dict[_Key, str] = field(default_factory=dict)

    def count(self, what: str) -> int:
        return int(self.sizes.get(f"NumberOf{what}", 0))

    def rows(self, per_point: bool) -> range:
        """The rows of an array that belong to the lines. Cells are numbered with the vertices first."""
        first = 0 if per_point else self.count("Verts")
        return range(first, first + self.count("Points" if per_point else "Lines"))


@dataclass
class _Outline:
    """The arrays that matter, and where their data start. No array is held in memory."""

    settings: dict[str, str] = field(default_factory=dict)
    pieces: list[_Piece] = field(default_factory=list)
    space: XmlArray | None = None
    fields: list[str] = field(default_factory=list)
    appended_at: int | None = None
    appended_raw: bool = False

    def columns(self, decoder: ArrayDecoder, into: Columns) -> dict[Column, _Key]:
        """Each as the first piece that has it describes it."""
        keys, seen = {}, set()
        for piece in self.pieces:
            for key, array in piece.attached.items():
                if key in seen:
                    continue
                seen.add(key)
                (per_point, name), kind = key, array.attributes.get("type", "")
                width = array.attributes.get("NumberOfComponents", "1").strip()
                if not (NUMBERS.fullmatch(kind) and re.fullmatch("[0-9]{1,9}", width)):
                    into.leave_out(name, "not an array of numbers")
                    continue
                role = piece.roles.get(key, "")
                column = Column(name, per_point, decoder.dtype(kind), int(width), role)
                if added := into.add(column):
                    keys[added] = key
        return keys

    def values(self, decoder: ArrayDecoder, column: Column, key: _Key) -> Iterator[np.ndarray]:
        for piece in self.pieces:
            if rows := piece.rows(column.per_point):
                begin, end = rows.start * column.width, rows.stop * column.width
                yield from between(decoder.blocks(piece.attached[key]), begin, end)


class VtpReader(PolyDataReader):
    format = "vtp"

    @contextmanager
    def _decoding(self, stream: IO[bytes]) -> Iterator[tuple[_Outline, ArrayDecoder]]:
        try:
            outline = self._outline(stream)
            decoder = ArrayDecoder(
                self.file, stream, outline.settings, outline.appended_at, outline.appended_raw
            )
            if outline.space:
                text = bytes(next(decoder.blocks(outline.space), np.zeros(0))[:3].astype(np.uint8))
                self.declared = {b"RAS": "ras", b"LPS": "lps"}.get(text.upper())
            yield outline, decoder
        except expat.ExpatError as error:
            raise damaged(self.file, f"its XML is not whole ({error})") from error
        except InputError:
            raise
        except (KeyError, ValueError, OverflowError) as error:
            raise damaged(self.file, f"an array is missing or malformed ({error})") from error

    def parse(self, stream: IO[bytes], into: Polylines) -> None:
        with self._decoding(stream) as (outline, decoder):
            into.offsets.append(np.zeros(1))
            for piece in outline.pieces:
                self._add_piece(piece, decoder, into)
            keys = outline.columns(decoder, Columns()) if into.values else {}
            for column, spool in into.values.items():
                for block in outline.values(decoder, column, keys[column]):
                    spool.append(block)

    def survey(self, stream: IO[bytes], into: Columns) -> None:
        with self._decoding(stream) as (outline, decoder):
            for name in outline.fields:
                into.leave_out(name, "a field of the whole file")
            for column, key in outline.columns(decoder, into).items():
                rows = sum(len(piece.rows(column.per_point)) for piece in outline.pieces)
                try:
                    with decoding(self.file):
                        counted = sum(map(len, outline.values(decoder, column, key)))
                except (InputError, KeyError, ValueError):  # the streamlines may yet be whole
                    counted = -1
                if counted != rows * column.width:
                    into.withdraw(column, "damaged")

    def _add_piece(self, piece: _Piece, decoder: ArrayDecoder, into: Polylines) -> None:
        points, lines, arrays = piece.count("Points"), piece.count("Lines"), piece.geometry
        first_point, first_index = into.coordinates.count // 3, into.connectivity.count
        if points:
            self._copy(decoder.blocks(arrays["points"]), into.coordinates, 0, 3 * points)
        if lines:
            self._copy(decoder.blocks(arrays["connectivity"]), into.connectivity, first_point, None)
            self._copy(decoder.blocks(arrays["offsets"]), into.offsets, first_index, lines)

    def _copy(self, blocks: Iterable[np.ndarray], to: Spool, shift: int, count: int | None) -> None:
        before = to.count
        for block in blocks:
            to.append(block.astype(np.int64) + shift if shift else block)
            if count is not None and to.count - before > count:
                break
        if count is not None and to.count - before != count:
            raise damaged(self.file, f"an array does not hold the {count:,} values that it should")

    def _outline(self, stream: IO[bytes]) -> _Outline:
        outline = _Outline()
        parser = expat.ParserCreate()
        path: list[tuple[str, XmlArray | None]] = []

        def start(tag: str, attributes: dict[str, str]) -> None:
            parent = path[-1][0] if path else ""
            array = XmlArray(attributes) if tag in ("DataArray", "Array") else None
            path.append((tag, array))
            if len(path) > 64 or len(outline.pieces) > limits.PARTS:
                raise damaged(self.file, "its XML has far too many levels or pieces")
            if tag == "VTKFile":
                outline.settings = attributes
                if attributes.get("type") != "PolyData":
                    raise InputError(
                        f"{self.file}: holds {attributes.get('type')}, not PolyData with lines. "
                        "Give a tractogram."
                    )
            elif tag == "Piece":
                outline.pieces.append(_Piece(attributes))
            elif array and parent in ("Points", "Lines") and outline.pieces:
                name = "points" if parent == "Points" else attributes.get("Name", "")
                outline.pieces[-1].geometry.setdefault(name, array)
            elif tag in _DATA and outline.pieces:
                for role in _ROLES:
                    if role in attributes:
                        key = (tag == "PointData", attributes[role])
                        outline.pieces[-1].roles.setdefault(key, role)
            elif array and parent in _DATA and outline.pieces:
                attached = outline.pieces[-1].attached
                name = attributes.get("Name") or f"unnamed_{len(attached)}"
                if len(attached) <= 2 * MOST_COLUMNS:
                    attached.setdefault((parent == "PointData", name), array)
            elif array and parent == "FieldData" and attributes.get("Name") == "SPACE":
                outline.space = array
            elif array and parent == "FieldData" and len(outline.fields) < MOST_COLUMNS:
                outline.fields.append(attributes.get("Name", ""))

        def text(content: str) -> None:
            array = path[-1][1]
            if array and array.text_at is None and not content.isspace():
                array.text_at = parser.CurrentByteIndex

        def refuse_doctype(*_: object) -> None:
            raise damaged(self.file, "it has a DOCTYPE, which VTK never writes")

        parser.StartElementHandler, parser.CharacterDataHandler = start, text
        parser.EndElementHandler = lambda _: path.pop()
        parser.StartDoctypeDeclHandler = refuse_doctype
        # Raw appended data are not XML, so the parser must stop before them.
        held, position = b"", 0
        while block := stream.read(BLOCK_BYTES):
            held += block
            if appended := _APPENDED.search(held):
                parser.Parse(held[: appended.start()] + b"</VTKFile>", True)
                outline.appended_at = position + appended.end()
                outline.appended_raw = b"raw" in appended[0]
                return outline
            parsed, held = held[:-_LOOK_BEHIND], held[-_LOOK_BEHIND:]
            parser.Parse(parsed)
            position += len(parsed)
        parser.Parse(held, True)
        return outline
