"""Zarr v3 arrays and groups, chunked by rows and uncompressed.

This is written by hand because a chunk can then be mapped, not decoded, on each of the pipeline's
passes, and because importing zarr takes as long as a whole step. An array that another tool has
compressed or rechunked is read through zarr itself.
"""

import math
import mmap
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.store.metadata import (
    METADATA,
    damaged,
    missing_chunk,
    read_metadata,
    write_metadata,
)

_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}]
_KEYS = {"name": "default", "configuration": {"separator": "."}}
# No real row holds these, so a chunk lost in a copy cannot pass for data in another reader.
_FILLS = {"float32": "NaN", "float64": "NaN", "int32": -(2**31), "int64": -(2**63)}
_ROWS_PER_CHUNK = 1 << 18  # for arrays with a row per cluster
CHUNK_BYTES = 1 << 30  # decoded, in an array that another tool has written


def _grids(metadata: dict[str, Any]) -> list[tuple[int, ...]]:
    """The shape of a file of an array; and, if that is a shard, of the chunks that are read from it."""
    shapes = [metadata["chunk_grid"]["configuration"]["chunk_shape"]]
    codecs = metadata["codecs"]
    if len(codecs) == 1 and codecs[0]["name"] == "sharding_indexed":
        shapes.append(codecs[0]["configuration"]["chunk_shape"])
    return [tuple(int(size) for size in shape) for shape in shapes]


def _check_grids(
    place: Location, shape: tuple[int, ...], dtype: str, grids: list[tuple[int, ...]]
) -> None:
    file, chunk = grids[0], grids[-1]
    if math.prod(chunk) * np.dtype(dtype).itemsize > CHUNK_BYTES:
        fault = f"has chunks of over {CHUNK_BYTES >> 30} GiB, the limit. Write it with smaller ones"
    elif max(shape[0] / file[0], math.prod(file) / math.prod(chunk)) > limits.CHUNKS:
        fault = f"has over {limits.CHUNKS:,} chunks, the limit. Write it with larger ones"
    else:
        return
    raise InputError(f"{place}: {fault}.")


def _rows_at_a_time(grids: list[tuple[int, ...]]) -> int:
    """A file's rows; or, of a large shard, those of some of its chunks."""
    file, chunk = grids[0][0], grids[-1][0]
    return min(file, chunk * max(_ROWS_PER_CHUNK // chunk, 1), limits.CHUNK_STREAMLINES)


@dataclass(frozen=True)
class Array:
    place: Location
    shape: tuple[int, ...]
    dtype: str
    chunk: int  # rows
    plain: bool = True  # laid out as this module writes
    dimensions: tuple[str, ...] = ()  # their names, which xarray needs
    opening: str = field(default="", compare=False)  # differs each time that the array is opened

    @classmethod
    def open(cls, place: Location, dtype: str, row: tuple[int, ...] = ()) -> "Array":
        """An existing array, which must have this type and this shape of row."""
        if not (place / METADATA).exists():
            raise damaged(place.parent, f"it has no array `{place.name}`")
        metadata = read_metadata(place)
        try:
            shape = tuple(int(size) for size in metadata["shape"])
            grids = _grids(metadata)
            sound = metadata["data_type"] == dtype and shape[1:] == row
            sound &= 0 <= shape[0] <= limits.STREAMLINES
            sound &= all(len(grid) == len(shape) and min(grid) > 0 for grid in grids)
            layout = metadata["codecs"], metadata["chunk_key_encoding"], grids[0][1:]
        except (KeyError, TypeError, ValueError, IndexError, OverflowError):
            sound = False
        if not sound:
            raise damaged(place, f"is not {dtype} with rows of shape {row}, within the limits")
        _check_grids(place, shape, dtype, grids)
        plain = layout == (_CODECS, _KEYS, row) and grids[0][0] <= limits.CHUNK_STREAMLINES
        return cls(place, shape, dtype, _rows_at_a_time(grids), plain, opening=os.urandom(8).hex())

    @classmethod
    def of(cls, place: Location, values: np.ndarray, dimensions: tuple[str, ...] = ()) -> "Array":
        """Write an array that is held whole."""
        chunk = min(max(len(values), 1), _ROWS_PER_CHUNK)
        array = cls(place, values.shape, values.dtype.name, chunk, dimensions=dimensions).create()
        for index in array.chunks:
            array.write_chunk(index, values[array.rows_of(index)])
        return array

    def create(self) -> "Array":
        grid = {"name": "regular", "configuration": {"chunk_shape": [self.chunk, *self.shape[1:]]}}
        fields = {"shape": self.shape, "data_type": self.dtype, "fill_value": _FILLS[self.dtype]}
        layout = {"chunk_grid": grid, "chunk_key_encoding": _KEYS, "codecs": _CODECS}
        # xarray wants one size for each name in a group, so an unnamed dimension is the array's own.
        unnamed = [f"{self.place.name}_{axis}" for axis in range(len(self.shape))]
        labels: dict[str, Any] = {"dimension_names": self.dimensions or unnamed, "attributes": {}}
        write_metadata(self.place, "array", fields | layout | labels)
        return self

    def like(self, place: Location, dtype: str) -> "Array":
        """An array, not yet created, with one value for each row of this one and its chunks."""
        return Array(place, self.shape[:1], dtype, self.chunk)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def chunks(self) -> range:
        return range(-(-len(self) // self.chunk))

    def rows_of(self, index: int) -> slice:
        return slice(index * self.chunk, min((index + 1) * self.chunk, len(self)))

    def _file(self, index: int) -> Location:
        return self.place / f"c.{index}{'.0' * (len(self.shape) - 1)}"

    @property
    def _row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * np.dtype(self.dtype).itemsize

    def is_whole(self) -> bool:
        """Whether every chunk is there, and of its size. Another tool's are checked as they are read."""
        chunks, size = [self._file(index) for index in self.chunks], self.chunk * self._row_bytes
        if self.place.is_url:  # one listing, in place of a request for each
            return not self.plain or {file.name for file in chunks} <= set(self.place.names())
        return not self.plain or all(file.size() == size for file in chunks)

    def write_chunk(self, index: int, values: np.ndarray) -> None:
        data = np.ascontiguousarray(values, self.dtype)
        self._file(index).write(data.data, bytes((self.chunk - len(data)) * self._row_bytes))

    def read_chunk(self, index: int) -> np.ndarray:
        """A writable array, whose changes do not reach the store."""
        rows = self.rows_of(index)
        if not self.plain:
            return self._decode(rows)
        file = self._file(index)
        try:
            if file.is_url:
                data: Any = bytearray(file.read())
            else:
                with file.open() as stream:
                    data = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
        except InputError:
            raise
        except (FileNotFoundError, ValueError) as error:
            raise damaged(self.place, f"chunk {index} is missing or empty") from error
        if len(data) != self.chunk * self._row_bytes:
            raise damaged(self.place, f"chunk {index} has the wrong size")
        values = np.frombuffer(data, self.dtype).reshape(self.chunk, *self.shape[1:])
        return values[: rows.stop - rows.start]

    def as_zarr(self) -> Any:
        from fcscale.store import reencoded

        return reencoded.open_read_only(self.place, self.plain)

    def _decode(self, rows: slice) -> np.ndarray:
        from fcscale.store import missing_chunks, reencoded

        values, absent = reencoded.decoded(self.place, rows)
        if absent:
            siblings = missing_chunks.Siblings(self.place.parent, Array.open, self.opening)
            if not missing_chunks.are_harmless(
                siblings, self.place.name, rows, values, absent.fill
            ):
                raise missing_chunk(self.place, absent.key)
        return np.require(values, self.dtype, ["C", "A", "W"])

    def blocks(self, begin: int = 0, end: int | None = None) -> Iterator[np.ndarray]:
        """Rows `begin` to `end`, a chunk at a time."""
        end = len(self) if end is None else end
        for index in range(begin // self.chunk, -(-end // self.chunk)):
            first = index * self.chunk
            yield self.read_chunk(index)[max(begin - first, 0) : end - first]

    def read(self, rows: slice | None = None) -> np.ndarray:
        begin, end = (0, len(self)) if rows is None else (rows.start, rows.stop)
        # Copied one by one, because each map holds a file open.
        blocks = [np.array(block) for block in self.blocks(begin, end)]
        if len(blocks) == 1:
            return blocks[0]
        return np.concatenate([np.empty((0, *self.shape[1:]), self.dtype), *blocks])

    def read_span(self, span: range) -> np.ndarray:
        return self.read(slice(span.start * self.chunk, min(span.stop * self.chunk, len(self))))

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Rows that rise."""
        out = np.empty((len(rows), *self.shape[1:]), self.dtype)
        chunks = rows // self.chunk
        for begin, end in pairwise(np.flatnonzero(np.diff(chunks, prepend=-1, append=-1))):
            within = rows[begin:end] % self.chunk
            np.take(self.read_chunk(int(chunks[begin])), within, 0, out[begin:end], "clip")
        return out


class Appender:
    """Writes rows to an array in order, from the start of a chunk."""

    def __init__(self, array: Array, first_chunk: int = 0) -> None:
        array.place.make_dir()
        self._array, self._index, self._held = array, first_chunk, 0
        self._buffer = np.empty((array.chunk, *array.shape[1:]), array.dtype)

    @property
    def count(self) -> int:
        return self._index * self._array.chunk + self._held

    def room(self) -> np.ndarray:
        """The rest of the current chunk. Fill the start of it, then call `advance`."""
        return self._buffer[self._held :]

    def advance(self, rows: int) -> None:
        self._held += rows
        if self._held == len(self._buffer):
            self._array.write_chunk(self._index, self._buffer)
            self._index, self._held = self._index + 1, 0

    def append(self, values: np.ndarray) -> None:
        while len(values):
            room = self.room()[: len(values)]
            room[:] = values[: len(room)]
            self.advance(len(room))
            values = values[len(room) :]

    def close(self) -> Array:
        """Write the last chunk. Return the array as it is if these rows end it."""
        chunk = min(self._array.chunk, max(self.count, 1))
        array = replace(self._array, shape=(self.count, *self._array.shape[1:]), chunk=chunk)
        if self._held:
            array.write_chunk(self._index, self._buffer[: self._held])
        return array
