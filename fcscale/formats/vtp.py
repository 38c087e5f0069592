"""VTK's XML PolyData: arrays inline or appended, as text, base64 or raw, compressed or not."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO
from xml.parsers import expat

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.base import BLOCK_BYTES, Batch, Writer
from fcscale.formats.spool import Polylines, Spool
from fcscale.formats.streams import damaged
from fcscale.formats.vtk import PolyDataReader
from fcscale.formats.vtp_arrays import Array, ArrayDecoder

MAGIC = re.compile(rb"<VTKFile\s")
_APPENDED = re.compile(rb"<AppendedData[^>]{0,200}>\s{0,200}_")
_LOOK_BEHIND = 512  # longer than any match of _APPENDED


@dataclass
class _Outline:
    """The arrays that matter, and where their data start. No array is held in memory."""

    settings: dict[str, str] = field(default_factory=dict)
    pieces: list[tuple[dict[str, str], dict[str, Array]]] = field(default_factory=list)
    space: Array | None = None
    appended_at: int | None = None
    appended_raw: bool = False


class VtpReader(PolyDataReader):
    format = "vtp"

    def parse(self, stream: IO[bytes], into: Polylines) -> None:
        try:
            outline = self._outline(stream)
            decoder = ArrayDecoder(
                self.file, stream, outline.settings, outline.appended_at, outline.appended_raw
            )
            if outline.space:
                text = bytes(next(decoder.blocks(outline.space), np.zeros(0))[:3].astype(np.uint8))
                self.declared = {b"RAS": "ras", b"LPS": "lps"}.get(text.upper())
            into.offsets.append(np.zeros(1))
            for sizes, arrays in outline.pieces:
                self._add_piece(sizes, arrays, decoder, into)
        except expat.ExpatError as error:
            raise damaged(self.file, f"its XML is not whole ({error})") from error
        except InputError:
            raise
        except (KeyError, ValueError) as error:
            raise damaged(self.file, f"an array is missing or malformed ({error})") from error

    def _add_piece(
        self,
        sizes: dict[str, str],
        arrays: dict[str, Array],
        decoder: ArrayDecoder,
        into: Polylines,
    ) -> None:
        points, lines = int(sizes.get("NumberOfPoints", 0)), int(sizes.get("NumberOfLines", 0))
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
        path: list[tuple[str, Array | None]] = []

        def start(tag: str, attributes: dict[str, str]) -> None:
            parent = path[-1][0] if path else ""
            array = Array(attributes) if tag in ("DataArray", "Array") else None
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
                outline.pieces.append((attributes, {}))
            elif array and parent in ("Points", "Lines") and outline.pieces:
                name = "points" if parent == "Points" else attributes.get("Name", "")
                outline.pieces[-1][1].setdefault(name, array)
            elif array and parent == "FieldData" and attributes.get("Name") == "SPACE":
                outline.space = array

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
            if found := _APPENDED.search(held):
                parser.Parse(held[: found.start()] + b"</VTKFile>", True)
                outline.appended_at, outline.appended_raw = (
                    position + found.end(),
                    b"raw" in found[0],
                )
                return outline
            parsed, held = held[:-_LOOK_BEHIND], held[-_LOOK_BEHIND:]
            parser.Parse(parsed)
            position += len(parsed)
        parser.Parse(held, True)
        return outline


class VtpWriter(Writer):
    """Appended raw arrays, with the field SPACE that 3D Slicer reads."""

    _HEADER_BYTES = 1536

    def begin(self) -> None:
        self.ends, self.labels = Spool(self.stack, "<i8"), Spool(self.stack, "<i4")
        self.points = 0
        self.out.write(bytes(self._HEADER_BYTES + 8))

    def write(self, batch: Batch, labels: np.ndarray) -> None:
        self.out.write(batch.laid_out(0, 0)[0].data)
        self.ends.append(self.points + np.cumsum(batch.counts))
        self.labels.append(labels)
        self.points += int(batch.counts.sum())

    def _indices(self) -> Iterator[np.ndarray]:
        for begin in range(0, self.points, BLOCK_BYTES):
            yield np.arange(begin, min(begin + BLOCK_BYTES, self.points), dtype="<i8")

    def finish(self) -> None:
        offsets = []
        for size, blocks in (
            (8 * self.points, self._indices()),
            (self.ends.nbytes, self.ends.blocks()),
            (self.labels.nbytes, self.labels.blocks()),
        ):
            offsets.append(self.out.tell() - self._HEADER_BYTES)
            self.out.write(size.to_bytes(8, "little"))
            for block in blocks:
                self.out.write(block.data)
        self.out.write(b"\n</AppendedData>\n</VTKFile>\n")
        array = (
            '<DataArray format="appended" type="{}" Name="{}" NumberOfComponents="{}" offset="{}"/>'
        )
        xml = f"""<?xml version="1.0"?>
<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">
<PolyData>
<FieldData><Array type="String" Name="SPACE" NumberOfTuples="1" format="ascii">82 65 83 0
</Array></FieldData>
<Piece NumberOfPoints="{self.points}" NumberOfLines="{self.count}">
<CellData Scalars="cluster">{array.format("Int32", "cluster", 1, offsets[2])}</CellData>
<Points>{array.format("Float32", "Points", 3, 0)}</Points>
<Lines>{array.format("Int64", "connectivity", 1, offsets[0])}
{array.format("Int64", "offsets", 1, offsets[1])}</Lines>
</Piece>
</PolyData>"""
        opening = '\n<AppendedData encoding="raw">\n_'
        self.out.seek(0)
        self.out.write((xml.ljust(self._HEADER_BYTES - len(opening)) + opening).encode())
        self.out.write((12 * self.points).to_bytes(8, "little"))
