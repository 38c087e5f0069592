"""Ingest without an index: threads take turns to read, and resample and write side by side."""

import threading
from collections.abc import Generator, Sequence

from fcscale.compute.engine import Engine
from fcscale.formats.tractograms.base import Batch, Reader
from fcscale.ingestion.chunk_writer import ChunkWriter

# Reading is a quarter of an ingest. More threads would wait for their turn, and so gain by an index.
MOST_THREADS = 3
_TASK_BYTES = 64 << 20  # of points: progress, an interrupt and a memory check wait for a task


class _SharedReader:
    def __init__(self, readers: Sequence[Reader], writer: ChunkWriter) -> None:
        self.counts = [0] * len(readers)
        self._batches = self._numbered(readers)
        self._writer, self._lock = writer, threading.Lock()

    def _numbered(self, readers: Sequence[Reader]) -> Generator[tuple[int, Batch], None, None]:
        first = 0
        for part, reader in enumerate(readers):
            for batch in reader.read():
                yield first, batch
                first += len(batch.counts)
                self.counts[part] += len(batch.counts)

    def ingest_some(self) -> bool:
        """Read and write a task's worth of batches. Return whether there may be more."""
        done = 0
        while done < _TASK_BYTES:
            with self._lock:
                numbered = next(self._batches, None)
            if numbered is None:
                return False
            self._writer.resample(*numbered)
            done += numbered[1].points.nbytes
        return True

    def close(self) -> None:
        self._batches.close()


def ingest_in_one_pass(engine: Engine, readers: Sequence[Reader], writer: ChunkWriter) -> list[int]:
    """Ingest files on an engine of threads. Return each reader's number of streamlines."""
    shared = _SharedReader(readers, writer)
    size = sum(file.size() for reader in readers for file in reader.files())
    tasks = size // _TASK_BYTES + engine.workers
    try:
        # A compressed file needs more tasks than its size suggests.
        while all(engine.repeat("ingest", shared.ingest_some, tasks)):
            pass
    finally:
        shared.close()
    writer.close()
    return shared.counts
