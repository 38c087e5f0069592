"""Writing VTK's XML PolyData: appended raw arrays, with the field SPACE that 3D Slicer reads."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from fcscale.formats.tractograms.attached_data import BatchWithData, Column
from fcscale.formats.tractograms.base import BLOCK_BYTES
from fcscale.formats.tractograms.spool import Spool
from fcscale.formats.tractograms.writing import LABEL, Writer, free_names

_LABELS = Column(LABEL, False, np.dtype("<i4"), 1, "Scalars")
_POINTS = Column("Points", True, np.dtype("<f4"), 3)
_CONNECTIVITY = Column("connectivity", True, np.dtype("<i8"), 1)
_ENDS = Column("offsets", False, np.dtype("<i8"), 1)
_NEAREST_TYPE = {"float16": "<f4", "bool": "u1"}  # for those that VTK lacks
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}
_OPENING = b'\n<AppendedData encoding="raw">\n_'
_LARGEST_NUMBER = 2**63


def _sanitised(_: Column, name: str) -> str:
    """XML has no way to write a control character."""
    return re.sub(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff]", "_", name)


def _quoted(text: str) -> str:
    return '"{}"'.format(re.sub(r"[&<>\"']", lambda sign: f"&#{ord(sign[0])};", text))


def _tag(column: Column, offset: int) -> str:
    kind = f"{_KINDS[column.dtype.kind]}{8 * column.dtype.itemsize}"
    return (
        f'<DataArray format="appended" type="{kind}" Name={_quoted(column.name)} '
        f'NumberOfComponents="{column.width}" offset="{offset}"/>'
    )


def _section(tag: str, offsets: dict[Column, int]) -> str:
    """PointData or CellData. The first array of each role is the one that viewers use."""
    roles = {column.role: column.name for column in reversed(offsets) if column.role}
    active = "".join(f" {role}={_quoted(name)}" for role, name in roles.items())
    arrays = "\n".join(_tag(column, offset) for column, offset in offsets.items())
    return f"<{tag}{active}>{arrays}</{tag}>"


class VtpWriter(Writer):
    title = "VTP"

    @classmethod
    def places_for(cls, columns: Sequence[Column]) -> dict[Column, str]:
        return free_names(columns, _sanitised)

    def begin(self) -> None:
        self.written_as = {
            column: column._replace(
                name=name, dtype=np.dtype(_NEAREST_TYPE.get(column.dtype.name, column.dtype))
            )
            for column, name in self.columns.items()
        }
        self.ends = Spool(self.stack, _ENDS.dtype)
        self.values = {c: Spool(self.stack, c.dtype) for c in (_LABELS, *self.written_as.values())}
        self.points = 0
        # The XML comes first but is known last, so it gets room for the longest numbers.
        most = _LARGEST_NUMBER
        self.room = len(self._xml(most, most, most, most, dict.fromkeys(self.values, most)))
        self.out.write(bytes(self.room + len(_OPENING) + 8))

    def write(self, data: BatchWithData, labels: np.ndarray) -> None:
        self.out.write(data.batch.laid_out(0, 0)[0].data)
        self.ends.append(self.points + np.cumsum(data.batch.counts))
        self.values[_LABELS].append(labels)
        for column, written in self.written_as.items():
            self.values[written].append(data.values[column])
        self.points += int(data.batch.counts.sum())

    def _indices(self) -> Iterator[np.ndarray]:
        for begin in range(0, self.points, BLOCK_BYTES):
            yield np.arange(begin, min(begin + BLOCK_BYTES, self.points), dtype="<i8")

    def _append(self, size: int, blocks: Iterable[np.ndarray]) -> int:
        """Return the array's offset."""
        offset = self.out.tell() - self.room - len(_OPENING)
        self.out.write(size.to_bytes(8, "little"))
        for block in blocks:
            self.out.write(block.data)
        return offset

    @staticmethod
    def _xml(
        points: int, lines: int, indices_at: int, ends_at: int, offsets: dict[Column, int]
    ) -> bytes:
        of_points = {column: offset for column, offset in offsets.items() if column.per_point}
        of_lines = {column: offset for column, offset in offsets.items() if not column.per_point}
        return f"""<?xml version="1.0"?>
<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">
<PolyData>
<FieldData><Array type="String" Name="SPACE" NumberOfTuples="1" format="ascii">82 65 83 0
</Array></FieldData>
<Piece NumberOfPoints="{points}" NumberOfLines="{lines}">
{_section("PointData", of_points)}
{_section("CellData", of_lines)}
<Points>{_tag(_POINTS, 0)}</Points>
<Lines>{_tag(_CONNECTIVITY, indices_at)}
{_tag(_ENDS, ends_at)}</Lines>
</Piece>
</PolyData>""".encode()

    def finish(self) -> None:
        indices_at = self._append(8 * self.points, self._indices())
        ends_at = self._append(self.ends.nbytes, self.ends.blocks())
        offsets = {
            column: self._append(spool.nbytes, spool.blocks())
            for column, spool in self.values.items()
        }
        self.out.write(b"\n</AppendedData>\n</VTKFile>\n")
        self.out.seek(0)
        xml = self._xml(self.points, self.count, indices_at, ends_at, offsets)
        self.out.write(xml.ljust(self.room) + _OPENING)
        self.out.write((12 * self.points).to_bytes(8, "little"))
