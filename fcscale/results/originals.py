"""A store's streamlines at full resolution, read again from the files that they came from."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fcscale.errors import InputError
from fcscale.formats.tractograms.attached_data import BatchWithData, Column
from fcscale.formats.tractograms.base import Batch, Reader
from fcscale.formats.tractograms.detection import open_tractogram
from fcscale.ingestion.sources import fingerprint
from fcscale.kernels.streamlines.geometry import POINTS
from fcscale.kernels.streamlines.resample import resampled_runs
from fcscale.places.location import HIDDEN, MISSING, Location
from fcscale.results.columns import SharedColumns, as_shared
from fcscale.results.subject import LabelledSubject
from fcscale.spaces.stored import source_transform
from fcscale.spaces.transform import Transform
from fcscale.store import layout
from fcscale.store.arrays import Array
from fcscale.store.reading import Contents

_SAME_POINT_MM = 0.002
_STORED_AT_A_TIME = 4096


class Cursor:
    """Reads an array from front to back in pieces of any size, each chunk once."""

    def __init__(self, array: Array, begin: int, end: int) -> None:
        self._blocks = array.blocks(begin, end)
        self._held = np.empty((0, *array.shape[1:]), array.dtype)

    def take(self, count: int) -> np.ndarray:
        pieces = [self._held]
        while sum(map(len, pieces)) < count:
            pieces.append(np.array(next(self._blocks)))
        joined = np.concatenate(pieces) if pieces[1:] else self._held
        self._held = joined[count:]
        return joined[:count]


class _StoredPoints:
    """One source's resampled points, or in a pruned store their checksum, to compare a file with."""

    def __init__(self, store: Contents, part: int) -> None:
        source, self._found = store.attrs["sources"][part], 0
        self._wanted = store.pruned[part] if store.pruned else None
        self._lines = Cursor(store.rows.streamlines, source["start"], source["stop"])

    def continue_with(self, lines: np.ndarray) -> bool:
        if self._wanted is None:
            return np.allclose(
                lines, self._lines.take(len(lines)), 0, _SAME_POINT_MM, equal_nan=True
            )
        self._found = zlib.crc32(lines.ravel().data, self._found)
        return True

    def are_matched(self) -> bool:
        return self._wanted in (None, self._found)


class Run(NamedTuple):
    """Consecutive original streamlines of one source, with their labels and rows."""

    data: BatchWithData
    labels: np.ndarray
    rows: np.ndarray  # in the store, and so in its sources laid end to end
    part: int = 0  # the number of their source

    def take(self, some: np.ndarray) -> "Run":
        return Run(self.data.take(some), self.labels[some], self.rows[some], self.part)


def as_given(file: Location, links: Sequence[Location]) -> Location:
    """A recorded file as the user gave it now, since a store keeps no signature of a URL."""
    return next((link for link in links if link.recorded == file.recorded), file)


def _require_source(store: Contents, file: Location, way_out: str) -> None:
    kind = file.status().kind
    if kind == HIDDEN:
        raise InputError(
            f"{file}: the source of {store.place} is denied, or is gone. A store keeps no password "
            f"or signature. Download it, and {way_out}."
        )
    if kind == MISSING:
        raise InputError(
            f"{file}: the source of {store.place} has moved or been deleted. Put it back, or {way_out}."
        )


@dataclass(frozen=True)
class Originals:
    store: Contents
    labels: Array
    readers: list[Reader | None]  # for each source; None if it was given in memory
    onward: Transform  # a further transform, into an atlas's space
    way_out: str  # what to do, other than put it back, about a source that has moved or changed
    verify: bool = False  # compare the points even if the sources look unchanged

    @classmethod
    def open(
        cls,
        subject: LabelledSubject,
        moved_to: Sequence[Location] | None = None,
        onward: Transform | None = None,
        links: Sequence[Location] = (),
    ) -> "Originals":
        """Open a subject's sources. `moved_to` is `--source`, or None if the command has no such
        option."""
        store = subject.store()
        sources = store.attrs["sources"]
        if moved_to and len(moved_to) != len(sources):
            raise InputError(
                f"{store.place}: has {len(sources)} sources, and --source names {len(moved_to)}."
            )
        way_out = "give its place with --source"
        if moved_to is None:
            command = "segment" if store.kind == layout.SEGMENTATION else "cluster"
            way_out = f"{command} it again from where it is now"
        readers: list[Reader | None] = []
        for number, source in enumerate(sources):
            file = source["path"] and as_given(Location.of(source["path"]), links)
            if file := moved_to[number] if moved_to else file:
                _require_source(store, file, way_out)
            readers.append(open_tractogram(file, source["space"]) if file else None)
        return cls(store, subject.labels_of(store), readers, onward or Transform(), way_out)

    def files(self) -> list[Location]:
        return [file for reader in self.readers if reader for file in reader.files()]

    def are_unchanged(self) -> bool:
        """Whether every source is a file, and is by its fingerprint the one that was read."""
        pairs = zip(self.readers, self.store.attrs["sources"], strict=True)
        return all(
            reader and fingerprint(reader) == source["fingerprint"] for reader, source in pairs
        )

    @cached_property
    def shared(self) -> SharedColumns:
        return SharedColumns(self.readers)

    def columns(self) -> list[Column]:
        """The arrays that any source attaches. Where another lacks one, its values are NaN."""
        return self.shared.columns

    def _stored(self, source: dict[str, Any], native: bool) -> Iterator[BatchWithData]:
        """The 21 points of a source that was given in memory."""
        move = source_transform(self.store, source).inverse() if native else self.onward
        for block in self.store.rows.streamlines.blocks(source["start"], source["stop"]):
            for some in np.split(block, range(_STORED_AT_A_TIME, len(block), _STORED_AT_A_TIME)):
                batch = Batch.of(some)
                counts = np.where(np.isnan(some[:, 0, 0]), 0, POINTS)
                yield BatchWithData(Batch(move(batch.points), batch.starts, counts), {})

    def _reread(
        self, part: int, reader: Reader, columns: list[Column], native: bool
    ) -> Iterator[BatchWithData]:
        source = self.store.attrs["sources"][part]
        changed = InputError(
            f"{reader.file}: has changed since {self.store.place} was made from it. Put the "
            f"original back, or {self.way_out}."
        )
        # A copy has a new time, so a new fingerprint only means that the points must be compared.
        doubtful = self.verify or fingerprint(reader) != source["fingerprint"]
        stored = _StoredPoints(self.store, part) if doubtful else None
        transform = source_transform(self.store, source) if stored or not native else Transform()
        remaining = source["stop"] - source["start"]
        for data in reader.read_with(columns):
            if (remaining := remaining - len(data.batch.counts)) < 0:
                raise changed
            moved = data.batch._replace(points=transform(data.batch.points))
            if stored and not stored.continue_with(resampled_runs(*moved, POINTS)):
                raise changed
            if native:
                yield data
            else:
                yield BatchWithData(moved._replace(points=self.onward(moved.points)), data.values)
        if remaining or (stored and not stored.are_matched()):
            raise changed

    def read(self, columns: Sequence[Column] = (), native: bool = False) -> Iterator[Run]:
        """All the streamlines, in order, with the values of some of `columns()`.

        They are in the store's space and then moved by `onward`; or, if `native`, as the sources
        have them.
        """
        labels, row = Cursor(self.labels, 0, len(self.labels)), 0
        for part, source in enumerate(self.store.attrs["sources"]):
            of_part = self.shared.of_part(part, columns) if columns else {}
            if reader := self.readers[part]:
                batches = self._reread(part, reader, list(of_part.values()), native)
            else:
                batches = self._stored(source, native)
            for data in batches:
                count = len(data.batch.counts)
                rows = np.arange(row, row := row + count)
                yield Run(as_shared(data, columns, of_part), labels.take(count), rows, part)

    def __iter__(self) -> Iterator[tuple[Batch, np.ndarray]]:
        """The batches of `read()`, with their labels."""
        return ((run.data.batch, run.labels) for run in self.read())
