"""What VTK's legacy and XML formats share: points, lines of indices into them, and arrays."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import IO

import numpy as np

from fcscale.errors import InputError
from fcscale.formats.streams import damaged, opened
from fcscale.formats.tractograms.attached_data import BatchWithData, Column, Columns
from fcscale.formats.tractograms.base import Batch, Reader, piece_bounds
from fcscale.formats.tractograms.spool import Spool
from fcscale.places.location import Location


class Polylines:
    """A file's arrays, in temporary files. `values` has those of the columns that are wanted."""

    def __init__(self, stack: ExitStack, columns: Sequence[Column]) -> None:
        self.coordinates = Spool(stack, "<f4")
        self.connectivity = Spool(stack, "<i8")
        self.offsets = Spool(stack, "<i8")  # where each line starts in `connectivity`, then the end
        self.values = {column: Spool(stack, column.dtype) for column in columns}

    def _check(self, file: Location, lines: int) -> None:
        if self.offsets.slice(lines, lines + 1)[0] != self.connectivity.count:
            raise damaged(file, "its lines do not add up to its list of point indices")
        for column, spool in self.values.items():
            rows = self.coordinates.count // 3 if column.per_point else lines
            if spool.count != rows * column.width:
                raise damaged(file, f"its array {column.name!r} does not have {rows:,} rows")

    def batches(self, file: Location, lps: bool) -> Iterator[BatchWithData]:
        lines = self.offsets.count - 1
        if lines < 1:
            return
        self._check(file, lines)
        bounds = piece_bounds(file, self.offsets.blocks(), self.connectivity.count)
        for (first, begin), (after, end) in pairwise(bounds.tolist()):
            indices = self.connectivity.slice(begin, end)
            if (
                len(indices)
                and not 0 <= indices.min() <= indices.max() < self.coordinates.count // 3
            ):
                raise damaged(file, "a line uses a point that the file does not have")
            points = self.coordinates.rows(indices, 3)
            if lps:
                points[:, :2] *= -1
            counts = np.diff(self.offsets.slice(first, min(after, lines) + 1))
            line_numbers = np.arange(first, first + len(counts))
            values = {
                column: spool.rows(indices if column.per_point else line_numbers, column.width)
                for column, spool in self.values.items()
            }
            yield BatchWithData(Batch.packed(points, counts), values)


class PolyDataReader(Reader):
    """Lines, in a space that the file may not name."""

    def __init__(self, file: Location, gzipped: bool, space: str | None) -> None:
        super().__init__(file)
        self.gzipped, self.space = gzipped, space
        self.declared: str | None = None

    @abstractmethod
    def parse(self, stream: IO[bytes], into: Polylines) -> None:
        """Fill `into`, and set `declared` if the file names its space."""

    @abstractmethod
    def survey(self, stream: IO[bytes], into: Columns) -> None:
        """List the arrays that can be read whole, and set `declared`."""

    def find_columns(self, into: Columns) -> None:
        with opened(self.file, self.gzipped) as stream:
            self.survey(stream, into)

    def mirrors(self) -> bool:
        return (self.declared or self.space) == "lps"

    def read(self) -> Iterator[Batch]:
        return (data.batch for data in self.read_with(()))

    def read_with(self, columns: Sequence[Column]) -> Iterator[BatchWithData]:
        with ExitStack() as stack:
            lines = Polylines(stack, columns)
            with opened(self.file, self.gzipped) as stream:
                self.parse(stream, lines)
            if lines.coordinates.count and lines.offsets.count < 2:
                raise InputError(
                    f"{self.file}: has points but no lines, so it is a mesh or a point cloud. "
                    "Give a tractogram."
                )
            if self.declared is None and self.space is None:
                self.note("it does not say whether it is RAS or LPS. Assuming RAS; see --space.")
            elif self.declared and self.space and self.declared != self.space:
                self.note(f"it says that it is {self.declared.upper()}, so --space is not used.")
            yield from lines.batches(self.file, self.mirrors())


def numbers_in(file: Location, words: list[bytes], dtype: np.dtype) -> np.ndarray:
    widest = np.float64 if dtype.kind == "f" else np.uint64 if dtype.name == "uint64" else np.int64
    try:
        return np.array(words, widest)
    except (ValueError, OverflowError) as error:
        raise damaged(file, "an array holds text that is not a number") from error


def between(blocks: Iterator[np.ndarray], begin: int, end: int) -> Iterator[np.ndarray]:
    """The values from `begin` to `end` of an array that comes in blocks. All of it is read."""
    position = 0
    for block in blocks:
        yield block[max(begin - position, 0) : max(end - position, 0)]
        position += len(block)
