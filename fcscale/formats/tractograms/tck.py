"""MRtrix's TCK: a text header, then points, with a NaN after each streamline and a final infinity."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.streams import damaged, opened, read_bytes
from fcscale.formats.tractograms.attached_data import BatchWithData
from fcscale.formats.tractograms.base import (
    Batch,
    Mapper,
    Reader,
    as_points,
    too_long,
    whole_values,
)
from fcscale.formats.tractograms.writing import Writer
from fcscale.kernels.streamlines.parsing import find_delimiters
from fcscale.places.location import Location

MAGIC = b"mrtrix tracks"
_TYPES = {"float32le": "<f4", "float32be": ">f4", "float64le": "<f8", "float64be": ">f8"}
_LAYOUT_KEYS = ("datatype", "file", "count", "")  # of the file, and not of its streamlines
KEPT_HEADER_BYTES = 1 << 20  # of the keys that an export copies; tckgen writes about 1 KiB
_NOT_FINITE = "points that are not finite are left out: in a TCK they would end their streamline."
BLOCK_BYTES = 4 << 20  # read at a time: with less, Python's own steps are a tenth of an ingest
_BLOCKS_PER_TASK = 24
_Block = tuple[int, int, int]  # its delimiters, the row after the last, the terminator's row or -1


def _text(raw: bytes) -> str:
    try:
        return raw.decode().strip()
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip()


class TckReader(Reader):
    format = "tck"

    def __init__(self, file: Location, gzipped: bool) -> None:
        super().__init__(file)
        self.gzipped = gzipped
        fields, header_end = self._header()
        self.header_end = header_end
        datatype = fields.get("datatype", "").lower()
        if datatype in ("float32", "float64"):  # MRtrix reads these in the machine's byte order
            datatype += "le"
        if datatype not in _TYPES:
            raise damaged(file, f"its datatype {datatype[:40]!r} is not Float32 or Float64")
        self.dtype = np.dtype(_TYPES[datatype])
        self.row_bytes = 3 * self.dtype.itemsize
        place = re.fullmatch(r"\.\s+([0-9]{1,15})", fields.get("file", f". {header_end}"))
        if not place:
            raise InputError(
                f"{file}: its header does not place the data in the file itself. "
                "Rewrite it with MRtrix's tckconvert."
            )
        self.offset = int(place[1])
        # MRtrix counts the line END but not always its line break.
        if self.offset < header_end - 2 or (not gzipped and self.offset > file.size()):
            raise damaged(file, f"its data offset {self.offset:,} lies outside the data")
        count = fields.get("count", "")
        self.claimed = int(count) if re.fullmatch(r"[0-9]{1,18}", count) else None

    def _header(self) -> tuple[dict[str, str], int]:
        fields: dict[str, str] = {}
        with opened(self.file, self.gzipped) as stream:
            while stream.tell() < limits.HEADER_BYTES:
                line = stream.readline(limits.HEADER_BYTES)
                if not line:
                    break
                if line.strip() == b"END":
                    return fields, stream.tell()
                key, _, value = line.decode("latin-1").partition(":")
                fields[key.strip().lower()] = value.strip()
        raise damaged(self.file, "its header has no END line")

    def header_keys(self) -> list[tuple[str, str]]:
        with opened(self.file, self.gzipped) as stream:
            lines = stream.read(min(self.header_end, KEPT_HEADER_BYTES)).split(b"\n")[1:]
        keys: list[tuple[str, list[str]]] = []
        for line in map(_text, lines):
            key, colon, value = line.partition(":")
            if line == "END":
                break
            if colon:
                keys.append((key.strip(), [value.strip()]))
            elif line and keys:  # nibabel writes a value of several lines like this
                keys[-1][1].append(line)
        else:
            del keys[-1:]  # it is cut short
            self.attached.leave_out("the header's last keys", "past the limit of 1 MiB")
        return [(key, "\n".join(value)) for key, value in keys if key.lower() not in _LAYOUT_KEYS]

    def _points(self, data: np.ndarray) -> np.ndarray:
        return as_points(whole_values(data, self.dtype, 3))

    def _scan(self, blocks: range) -> list[_Block]:
        rows = BLOCK_BYTES // self.row_bytes
        scanned = []
        with opened(self.file, False, self.offset + blocks[0] * rows * self.row_bytes) as stream:
            for block in blocks:
                ends, stop = find_delimiters(
                    self._points(read_bytes(stream, rows * self.row_bytes))
                )
                after = block * rows + (ends[-1] + 1 if len(ends) else 0)
                scanned.append((len(ends), after, block * rows + stop if stop >= 0 else -1))
        return scanned

    def index(self, run: Mapper) -> np.ndarray | None:
        if self.gzipped:
            return None
        rows, spare_bytes = divmod(self.file.size() - self.offset, self.row_bytes)
        blocks = range(-(-rows // (BLOCK_BYTES // self.row_bytes)))
        tasks = [blocks[begin : begin + _BLOCKS_PER_TASK] for begin in blocks[::_BLOCKS_PER_TASK]]
        bounds, stop = [(0, 0)], -1
        for count, after, stop in (
            block for scanned in run(self._scan, tasks) for block in scanned
        ):
            if count:
                bounds.append((bounds[-1][0] + count, after))
            if stop >= 0:
                break
        count, after = bounds[-1]
        if self._ending(count, (stop if stop >= 0 else rows) - after, stop >= 0, spare_bytes):
            bounds.append((count + 1, stop))
        index = np.array(bounds, np.int64)
        if np.diff(index[:, 1]).max(initial=0) > limits.POINTS_PER_STREAMLINE + BLOCK_BYTES:
            raise too_long(self.file)
        return index

    def _ending(self, count: int, spare_rows: int, terminated: bool, spare_bytes: int) -> bool:
        """Check how the data end. Return whether the rows after the last delimiter are a streamline."""
        if not terminated and spare_bytes:
            raise damaged(self.file, "it ends inside a point")
        if not terminated:
            self.note(
                "it has no end marker, as when tracking is stopped early. "
                f"Reading its {count:,} whole streamlines."
            )
            return False
        if spare_rows:
            self.note("its last streamline has no delimiter. Keeping it, though MRtrix would not.")
        self.check_count(self.claimed, count + bool(spare_rows))
        return bool(spare_rows)

    def _batch(self, points: np.ndarray, ends: np.ndarray) -> Batch:
        starts = np.r_[0, ends + 1][:-1]
        if len(points) > limits.POINTS_PER_STREAMLINE < (ends - starts).max(initial=0):
            raise too_long(self.file)
        return Batch(points, starts, ends - starts)

    def read_pieces(self, bounds: np.ndarray) -> Iterator[Batch]:
        with opened(self.file, False, self.offset + int(bounds[0, 1]) * self.row_bytes) as stream:
            for (first, begin), (after, end) in pairwise(bounds.tolist()):
                points = self._points(read_bytes(stream, (end - begin) * self.row_bytes))
                ends = find_delimiters(points)[0]
                if len(ends) == 0 and after - first == 1:
                    ends = np.array([len(points)])
                yield self._batch(points, ends)

    def read(self) -> Iterator[Batch]:
        count, carried = 0, np.empty(0, np.uint8)
        with opened(self.file, self.gzipped, self.offset) as stream:
            while True:
                data = read_bytes(stream, max(BLOCK_BYTES, len(carried)), carried)
                points = self._points(data)
                ends, stop = find_delimiters(points)
                yield self._batch(points, ends)
                count += len(ends)
                used = ends[-1] + 1 if len(ends) else 0
                if stop >= 0 or len(data) == len(carried):
                    break
                carried = data[used * self.row_bytes :]
                if len(points) - used > limits.POINTS_PER_STREAMLINE:
                    raise too_long(self.file)
            while self.gzipped and stream.read(BLOCK_BYTES):  # the checksum is at the end
                pass
        spare_rows = (stop if stop >= 0 else len(points)) - used
        if self._ending(count, spare_rows, stop >= 0, len(data) % self.row_bytes):
            yield Batch.packed(points[used:stop], np.array([spare_rows]))


class TckWriter(Writer):
    """TCK has no place for a value per streamline, so the labels are not written."""

    title = "TCK"
    keeps_keys = True

    def _header(self) -> bytes:
        keys = "".join(f"{key}: {value}\n" for key, value in self.keys)
        text = f"mrtrix tracks\n{keys}datatype: Float32LE\ncount: {self.count:010d}\n".encode()
        offset = len(text) + len("file: . 1234567890\nEND\n")
        offset += -offset % 4
        return (text + f"file: . {offset}\nEND\n".encode()).ljust(offset, b"\0")

    def begin(self) -> None:
        self.out.write(self._header())

    def write(self, data: BatchWithData, labels: np.ndarray) -> None:
        values, firsts = data.batch.laid_out(0, 3)
        rows, ends = values.reshape(-1, 3), firsts // 3 + data.batch.counts
        rows[ends] = np.nan
        finite = np.isfinite(rows)
        if np.count_nonzero(finite) < 3 * (len(rows) - len(ends)):
            kept = finite.all(axis=1)
            kept[ends] = True
            rows, self.notes = rows[kept], [_NOT_FINITE]
        self.out.write(rows.ravel().data)

    def finish(self) -> None:
        self.out.write(np.full(3, np.inf, "<f4").data)
        self.out.seek(0)
        self.out.write(self._header())
