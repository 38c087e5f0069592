"""TRX: flat arrays, named by their type, in a zip file or a folder. Positions are already RAS."""

import json
import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import IO

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.streams import check_expansion, damaged, decoding, opened, read_bytes
from fcscale.formats.tractograms.attached_data import MOST_VALUES, BatchWithData, Column, Columns
from fcscale.formats.tractograms.base import (
    BLOCK_BYTES,
    Batch,
    Grid,
    Mapper,
    Reader,
    as_points,
    piece_bounds,
)
from fcscale.places.location import Location

MAGIC = b"PK"
_ENCRYPTED = 0x61  # a zip member's flags
_ARRAY = re.compile(r"(.+?)(?:\.([0-9]{1,9}))?\.(?:u?int(?:8|16|32|64)|float(?:16|32|64)|bit|bool)")


@dataclass(frozen=True)
class _Member:
    name: str
    size: int  # bytes
    header_at: int | None = None  # in the zip file, if the member is stored as it is

    @property
    def base(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def dtype(self) -> np.dtype:
        kind = self.name.rpartition(".")[2]
        return np.dtype("bool" if kind == "bit" else kind).newbyteorder("<")

    @property
    def count(self) -> int:
        return self.size // self.dtype.itemsize


class TrxReader(Reader):
    format = "trx"

    def __init__(self, file: Location) -> None:
        super().__init__(file)
        self.folder = file.is_dir()
        members = self._members()
        headers = [m for m in members if re.fullmatch(r"([^/]+/)?header\.json", m.name)]
        if not headers:
            raise InputError(f"{file}: has no header.json, so it is not TRX. Give a tractogram.")
        header = min(headers, key=lambda member: len(member.name))
        self.root = header.name.removesuffix("header.json")  # zipping a folder adds a level
        root = re.escape(self.root)

        def named(pattern: str) -> list[_Member]:
            return [m for m in members if re.fullmatch(root + pattern, m.name)]

        try:
            with self._open(header) as stream:
                fields = json.loads(stream.read(limits.HEADER_BYTES))
            claimed, vertices = int(fields["NB_STREAMLINES"]), int(fields["NB_VERTICES"])
        except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
            raise damaged(file, f"its header.json cannot be read ({error})") from error
        self.grid = Grid.checked(fields.get("DIMENSIONS"), fields.get("VOXEL_TO_RASMM"))
        self.group_members = named(r"groups/[^/]+\.u?int(8|16|32|64)")
        positions = named(r"positions\.3\.float(16|32|64)")
        offsets = named(r"offsets(\.1)?\.u?int(32|64)")
        self.count, self.vertices = claimed, vertices
        if claimed == vertices == 0:
            return
        if len(positions) != 1 or len(offsets) != 1:
            raise damaged(file, "it does not have one array of positions and one of offsets")
        self.positions, self.offsets = positions[0], offsets[0]
        if self.positions.size != 3 * vertices * self.positions.dtype.itemsize:
            counted = self.positions.count // 3
            raise damaged(file, f"its header counts {vertices:,} points but it holds {counted:,}")
        if claimed < 1 or self.offsets.count not in (claimed, claimed + 1):
            counted = self.offsets.count
            raise damaged(
                file, f"its header counts {claimed:,} streamlines but it has {counted:,} offsets"
            )

    def _members(self) -> list[_Member]:
        if self.folder:
            names = self.file.names() + [
                f"groups/{name}" for name in (self.file / "groups").names()
            ]
            return [_Member(name, (self.file / name).size()) for name in names]
        try:
            with opened(self.file, False) as stream, zipfile.ZipFile(stream) as archive:
                entries = archive.infolist()
        except (NotImplementedError, UnicodeDecodeError) as error:
            raise damaged(self.file, f"its list of members cannot be read ({error})") from error
        if any(
            entry.flag_bits & _ENCRYPTED or entry.compress_type not in (0, 8) for entry in entries
        ):
            raise InputError(
                f"{self.file}: is encrypted, or compressed other than by deflate. Unzip it."
            )
        if any(
            not 0 <= entry.header_offset < size for size in [self.file.size()] for entry in entries
        ):
            raise damaged(self.file, "a member lies outside it")
        check_expansion(self.file, self.file.size(), sum(entry.file_size for entry in entries))
        return [
            _Member(e.filename, e.file_size, e.header_offset if e.compress_type == 0 else None)
            for e in entries
        ]

    def _inside(self, folder: str) -> list[_Member]:
        """The members under a folder, without the hidden files that file managers leave."""
        if self.folder:
            place = self.file / folder
            names = [name for name in place.names() if not (place / name).is_dir()]
            members = [_Member(f"{folder}/{name}", (place / name).size()) for name in names]
        else:
            members = self._folders.get(self.root + folder, [])
        return [member for member in members if member.base and not member.base.startswith(".")]

    @cached_property
    def _folders(self) -> dict[str, list[_Member]]:
        folders: dict[str, list[_Member]] = {}
        for member in self._members():
            folders.setdefault(member.name.rpartition("/")[0], []).append(member)
        return folders

    def _column_members(self, into: Columns) -> dict[Column, _Member]:
        members = {}
        for folder, rows in (("dpv", self.vertices), ("dps", self.count)):
            for member in self._inside(folder):
                if not (parts := _ARRAY.fullmatch(member.base)):
                    into.leave_out(member.base, "not an array of numbers")
                    continue
                column = Column(parts[1], folder == "dpv", member.dtype, int(parts[2] or 1))
                if member.size != rows * column.width * column.dtype.itemsize:
                    into.leave_out(column.name, f"it does not have {rows:,} rows")
                elif added := into.add(column):
                    members[added] = member
        return members

    def find_columns(self, into: Columns) -> None:
        self._column_members(into)

    def read_with(self, columns: Sequence[Column]) -> Iterator[BatchWithData]:
        members = self._column_members(Columns()) if columns else {}
        with ExitStack() as stack:
            streams = {
                column: stack.enter_context(self._open(members[column])) for column in columns
            }
            for batch in self.read():
                values = {}
                for column, stream in streams.items():
                    rows = len(batch.points if column.per_point else batch.counts)
                    flat = self._take(stream, members[column], rows * column.width)
                    values[column] = flat.reshape(rows, column.width)
                yield BatchWithData(batch, values)

    def group_values(self, group: str) -> dict[str, np.ndarray]:
        values = {}
        for member in self._inside(f"dpg/{group}") if group.strip(".") else ():
            if (parts := _ARRAY.fullmatch(member.base)) and 0 < member.count <= MOST_VALUES:
                with self._open(member) as stream:
                    values[parts[1]] = self._take(stream, member, member.count)
        return values

    def files(self) -> list[Location]:
        if self.folder and self.count:
            return [self.file, self.file / self.positions.name, self.file / self.offsets.name]
        return [self.file]

    @contextmanager
    def _open(self, member: _Member, skip: int = 0) -> Iterator[IO[bytes]]:
        """A member, from `skip` bytes in. A stored one is read straight from the zip file."""
        with ExitStack() as stack:
            if self.folder:
                yield stack.enter_context(opened(self.file / member.name, False, skip))
                return
            stream = stack.enter_context(opened(self.file, False, member.header_at or 0))
            if member.header_at is None or member.name.endswith(".json"):
                stream = stack.enter_context(zipfile.ZipFile(stream).open(member.name))
                stream.seek(skip)
            else:
                # The local header's extra field differs from the one in the zip's directory.
                local = stream.read(30)
                if len(local) < 30 or not local.startswith(b"PK\3\4"):
                    raise damaged(self.file, f"its member {member.name} is not where it should be")
                stream.seek(sum(struct.unpack("<HH", local[26:])) + skip, 1)
            yield stream

    def _take(self, stream: IO[bytes], member: _Member, count: int) -> np.ndarray:
        with decoding(self.file):
            data = read_bytes(stream, count * member.dtype.itemsize)
        if len(data) != count * member.dtype.itemsize:
            raise damaged(self.file, f"it ends inside {member.name}")
        return data.view(member.dtype)

    def _integers(self, member: _Member, count: int) -> Iterator[np.ndarray]:
        with self._open(member) as stream:
            for begin in range(0, count, BLOCK_BYTES):
                yield self._take(stream, member, min(BLOCK_BYTES, count - begin)).astype(np.int64)

    def _bounds(self) -> np.ndarray:
        starts = self._integers(self.offsets, self.count) if self.count else ()
        bounds = piece_bounds(self.file, starts, self.vertices)
        if self.count and self.offsets.count > self.count:
            with self._open(self.offsets, self.count * self.offsets.dtype.itemsize) as stream:
                if self._take(stream, self.offsets, 1)[0] != self.vertices:
                    raise damaged(self.file, "its last offset is not its number of points")
        return bounds

    def index(self, run: Mapper) -> np.ndarray | None:
        deflated = not self.folder and self.count and self.positions.header_at is None
        return None if deflated else self._bounds()

    def read_pieces(self, bounds: np.ndarray) -> Iterator[Batch]:
        if len(bounds) < 2:
            return
        first, begin = bounds[0].tolist()
        with (
            self._open(self.offsets, first * self.offsets.dtype.itemsize) as offsets,
            self._open(self.positions, 3 * begin * self.positions.dtype.itemsize) as positions,
        ):
            for (first, begin), (after, end) in pairwise(bounds.tolist()):
                starts = self._take(offsets, self.offsets, after - first).astype(np.int64)
                counts = np.diff(starts, append=end)
                if starts[0] != begin or counts.min() < 0:
                    raise damaged(self.file, "its offsets changed while it was read")
                points = as_points(self._take(positions, self.positions, 3 * (end - begin)))
                yield Batch.packed(points, counts)

    def read(self) -> Iterator[Batch]:
        return self.read_pieces(self._bounds())

    def groups(self, count: int) -> Iterator[tuple[str, np.ndarray]]:
        for member in sorted(self.group_members, key=lambda member: member.name):
            name = member.base.rpartition(".")[0]
            if member.count <= 2 * count:
                rows = np.concatenate(
                    [np.empty(0, np.int64), *self._integers(member, member.count)]
                )
                if ((rows >= 0) & (rows < count)).all():
                    yield name, rows
                    continue
            self.note(
                f"its group {name!r} lists streamlines that it does not have. Leaving it out."
            )
