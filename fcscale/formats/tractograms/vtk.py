"""VTK's legacy format, ASCII or binary, versions 1 to 5.1."""

import re
from collections.abc import Iterator
from typing import IO
from urllib.parse import unquote

import numpy as np

from fcscale.errors import InputError
from fcscale.formats.streams import damaged
from fcscale.formats.tractograms.attached_data import Column, Columns
from fcscale.formats.tractograms.polydata import PolyDataReader, Polylines, between
from fcscale.formats.tractograms.vtk_sections import LONGEST_LINE, STRINGS, TYPES, Body, skip
from fcscale.places.location import Location

MAGIC = re.compile(rb"\s*# vtk DataFile", re.IGNORECASE)
_CELLS = ("LINES", "VERTICES", "POLYGONS", "TRIANGLE_STRIPS")
_DATA = ("POINT_DATA", "CELL_DATA")
_ATTRIBUTES = {  # keyword: (role, width), for those whose heading is a name and a type
    "VECTORS": ("Vectors", 3),
    "NORMALS": ("Normals", 3),
    "TENSORS": ("Tensors", 9),
    "TENSORS6": ("Tensors", 6),
    "GLOBAL_IDS": ("", 1),
    "PEDIGREE_IDS": ("", 1),
    "EDGE_FLAGS": ("", 1),
}
_Found = tuple[Column, Iterator[np.ndarray]]  # the values must be read before the next is asked for


class VtkReader(PolyDataReader):
    format = "vtk"

    def parse(self, stream: IO[bytes], into: Polylines) -> None:
        walk = _CellWalk(self.file, stream, Columns())
        try:
            walk.geometry(into, whole=bool(into.values))
            waiting = dict(into.values)
            for column, blocks in walk.arrays() if waiting else ():
                spool = waiting.pop(column, None)
                for block in blocks:
                    if spool:
                        spool.append(block)
                if not waiting:
                    break
        except InputError:
            raise
        except (IndexError, ValueError) as error:
            raise damaged(self.file, "a section's heading is not complete") from error
        self.declared = walk.space

    def survey(self, stream: IO[bytes], into: Columns) -> None:
        walk, reading = _CellWalk(self.file, stream, into), None
        try:
            walk.geometry(None, whole=True)
            for reading, blocks in walk.arrays():
                skip(blocks)
                reading = None
        except (InputError, IndexError, ValueError):  # the streamlines may yet be whole
            if reading:
                into.withdraw(reading, "damaged")
            into.leave_out("the end of the file", "damaged")
        self.declared = walk.space


class _CellWalk:
    """One pass over a file: its geometry, and then its arrays."""

    def __init__(self, file: Location, stream: IO[bytes], columns: Columns) -> None:
        self.file, self.columns, self.body = file, columns, Body(file, stream)
        version = re.search(r"([0-9]{1,3})\.[0-9]", " ".join(self.body.words()))
        self.split_cells = bool(version and int(version[1]) >= 5)
        space = re.search(rb"SPACE\s*=\s*(RAS|LPS)", stream.readline(LONGEST_LINE).upper())
        self.space = space[1].decode().lower() if space else None
        self.body.binary = self.body.keyword()[0] == "BINARY"
        dataset = " ".join(self.body.keyword()[1]).upper()
        if dataset != "POLYDATA":
            raise InputError(
                f"{file}: holds {dataset[:40] or 'no dataset'}, not POLYDATA with lines. "
                "Give a tractogram."
            )
        self.counts: dict[str, int] = {}  # of the points, and of each kind of cell
        self.heading: tuple[str, list[str]] = ("", [])

    def geometry(self, into: Polylines | None, whole: bool) -> None:
        """Read up to the arrays; or, unless `whole`, just until the points and lines are read."""
        while whole or not self._has_lines():
            keyword, rest = self.heading = self.body.keyword()
            if keyword in ("", *_DATA):
                return
            if keyword == "POINTS":
                target = None if self._has_lines() else into
                self.counts[keyword] = int(rest[0])
                for block in self.body.values(3 * int(rest[0]), rest[1]):
                    if target:
                        target.coordinates.append(block)
            elif keyword in _CELLS:
                target = into if keyword == "LINES" and not self._has_lines() else None
                self.counts[keyword] = max(int(rest[0]) - self.split_cells, 0)
                self.body.cells(int(rest[0]), int(rest[1]), self.split_cells, target)
            elif keyword == "FIELD":
                self._file_field(int(rest[1]))
            else:
                raise damaged(self.file, f"it has an unknown section {keyword[:40]!r}")

    def _has_lines(self) -> bool:
        return "POINTS" in self.counts and "LINES" in self.counts

    def _file_field(self, arrays: int) -> None:
        for name, width, rows, kind in self.body.field_headings(arrays):
            if name != "SPACE" or kind not in STRINGS:
                self.body.skip_values(width * rows, kind)
                self.columns.leave_out(unquote(name), "a field of the whole file")
                continue
            for _ in range(width * rows):
                text = self.body.string().strip().lower()
                if text in (b"ras", b"lps") and not self._has_lines():
                    self.space = text.decode()
        self.body.components = 3

    def arrays(self) -> Iterator[_Found]:
        keyword, rest = self.heading
        per_point, rows = True, 0
        while keyword:
            if keyword in _DATA:
                per_point, rows = keyword == "POINT_DATA", int(rest[0])
            elif keyword == "FIELD":
                for name, width, own_rows, kind in self.body.field_headings(int(rest[1])):
                    yield from self._array(name, per_point, own_rows, width, kind, "")
            elif keyword == "LOOKUP_TABLE":
                skip(self._colours(4 * int(rest[1])))
            else:
                width, kind, role = self._attribute(keyword, rest)
                self.body.components = width
                yield from self._array(rest[0], per_point, rows, width, kind.lower(), role)
            keyword, rest = self.body.keyword()

    def _attribute(self, keyword: str, rest: list[str]) -> tuple[int, str, str]:
        """Parse an attribute's header into its width, type and role."""
        if keyword == "SCALARS":
            if self.body.keyword()[0] != "LOOKUP_TABLE":
                raise damaged(self.file, "its SCALARS name no LOOKUP_TABLE")
            return int(rest[2]) if rest[2:] else 1, rest[1], "Scalars"
        if keyword == "COLOR_SCALARS":
            return int(rest[1]), "colour", "Scalars"
        if keyword == "TEXTURE_COORDINATES":
            return int(rest[1]), rest[2], "TCoords"
        if keyword not in _ATTRIBUTES:
            raise damaged(self.file, f"it has an unknown section {keyword[:40]!r}")
        role, width = _ATTRIBUTES[keyword]
        return width, rest[1], role

    def _colours(self, count: int) -> Iterator[np.ndarray]:
        """Bytes, which a text file gives as fractions of 255."""
        if self.body.binary:
            return self.body.values(count, "unsigned_char")
        return (np.rint(255 * block.clip(0, 1)) for block in self.body.values(count, "float"))

    def _array(
        self, name: str, per_point: bool, rows: int, width: int, kind: str, role: str
    ) -> Iterator[_Found]:
        name, colour = unquote(name), kind == "colour"
        if not colour and kind not in TYPES:
            self.body.skip_values(rows * width, kind)
            self.columns.leave_out(name, "not an array of numbers")
            return
        blocks = self._colours(rows * width) if colour else self.body.values(rows * width, kind)
        # Cells are numbered with the vertices first, then the lines, wherever the file has them.
        first = 0 if per_point else self.counts.get("VERTICES", 0)
        after = first + self.counts.get("POINTS" if per_point else "LINES", 0)
        dtype = np.dtype("u1" if colour else TYPES[kind])
        if rows < after or (per_point and rows > after):
            self.columns.leave_out(name, f"it does not have {after:,} rows")
        elif column := self.columns.add(Column(name, per_point, dtype, width, role)):
            yield column, between(blocks, first * width, after * width)
        skip(blocks)
