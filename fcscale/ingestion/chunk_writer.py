"""Transform and resample batches of streamlines into a store's chunks, in any order."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.tractograms.base import Batch
from fcscale.kernels.streamlines.resample import resample
from fcscale.places.location import Location
from fcscale.spaces.coverage import CountingMover
from fcscale.spaces.transform import Transform
from fcscale.store import layout
from fcscale.store.arrays import Appender


def check_count(count: int, chunk: int) -> None:
    if count > limits.STREAMLINES:
        raise InputError(
            f"The input has over {limits.STREAMLINES:,} streamlines, the limit. Split it."
        )
    if count > chunk * limits.CHUNKS:
        raise InputError(
            f"--chunk-size {chunk:,} makes over {limits.CHUNKS:,} chunks, the limit. Raise it."
        )


@dataclass
class _OpenChunk:
    lines: Appender
    lengths: Appender
    filled: int = 0

    def write(self) -> None:
        for appender in (self.lines, self.lengths):
            appender.advance(self.filled)
            appender.close()


class ChunkWriter:
    """A writer that threads may share. A chunk is written by the thread that fills its last row."""

    def __init__(self, root: Location, chunk: int, transform: Transform) -> None:
        self._arrays = [layout.new_array(root, n, 0, chunk) for n in ("streamlines", "lengths")]
        self._chunk, self._transform = chunk, transform
        self._open: dict[int, _OpenChunk] = {}
        self._lock = threading.Lock()
        self.coverage = CountingMover(transform).counts

    def _slots(self, first: int, count: int) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield, for each chunk that these rows touch, which of them it takes and its buffers."""
        check_count(first + count, self._chunk)
        done = 0
        while done < count:
            index, begin = divmod(first + done, self._chunk)
            rows = min(count - done, self._chunk - begin)
            with self._lock:
                if index not in self._open:
                    lines, lengths = (Appender(array, index) for array in self._arrays)
                    self._open[index] = _OpenChunk(lines, lengths)
                chunk, slots = self._open[index], slice(begin, begin + rows)
            yield slice(done, done + rows), chunk.lines.room()[slots], chunk.lengths.room()[slots]
            with self._lock:
                chunk.filled += rows
                is_full = chunk.filled == self._chunk
            if is_full:
                self._open.pop(index).write()
            done += rows

    def _transformed(self, batch: Batch) -> Batch:
        if not self._transform.fields:
            return batch._replace(points=self._transform(batch.points))
        # A batch's array also holds separators and other tasks' points, which must not be counted.
        packed = Batch.packed(batch.laid_out(0, 0)[0], batch.counts)
        coverage = CountingMover(self._transform)
        moved = coverage.move(packed.points)
        with self._lock:
            self.coverage += coverage.counts
        return packed._replace(points=moved)

    def resample(self, first: int, batch: Batch) -> None:
        """Fill the store's rows from `first` on."""
        points, starts, counts = self._transformed(batch)
        for rows, lines, lengths in self._slots(first, len(starts)):
            resample(points, starts[rows], counts[rows], lines, lengths)

    def copy(self, first: int, streamlines: np.ndarray, lengths_mm: np.ndarray) -> None:
        """Fill the rows from `first` on with streamlines that are resampled already."""
        for rows, lines, lengths in self._slots(first, len(streamlines)):
            lines[:], lengths[:] = streamlines[rows], lengths_mm[rows]

    def close(self) -> None:
        """Write the store's last chunk, which may not be full."""
        for chunk in self._open.values():
            chunk.write()
