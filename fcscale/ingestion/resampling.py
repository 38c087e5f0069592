"""From a subject's input to the streamlines of a draft store."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from fcscale import limits
from fcscale.compute.engine import Engine
from fcscale.errors import InputError
from fcscale.formats.tables.text import per_streamline
from fcscale.formats.tractograms.base import Batch, Reader
from fcscale.formats.tractograms.memory import MemoryReader
from fcscale.ingestion.chunk_writer import ChunkWriter, check_count
from fcscale.ingestion.single_pass import MOST_THREADS, ingest_in_one_pass
from fcscale.ingestion.sources import Part, Source, fingerprint
from fcscale.ingestion.survey import survey
from fcscale.places.location import Location
from fcscale.spaces.coverage import coverage_notes
from fcscale.spaces.transform import Transform
from fcscale.store import layout
from fcscale.store.arrays import Appender
from fcscale.store.draft import Draft, Output
from fcscale.store.reading import Contents

_CHUNKS_PER_TASK = 4
_GROUP_CHUNK = 1 << 18


class _RowRange(NamedTuple):
    """Rows `begin` to `end` of a part, which lie within the pieces that `bounds` index."""

    part: Part
    begin: int
    end: int
    bounds: np.ndarray | None = None


class _Written(NamedTuple):
    read: list[tuple[int, Part]]  # each rows's count, and its reader with new notes
    coverage: np.ndarray


def _changed(name: object) -> InputError:
    return InputError(f"{name}: changed while it was being read. Run again once it is whole.")


def _batches(reader: Reader, rows: _RowRange) -> Iterator[Batch]:
    if rows.bounds is None:
        yield from reader.read()
        return
    row = int(rows.bounds[0, 0])
    for batch in reader.read_pieces(rows.bounds):
        yield batch.take(slice(max(rows.begin - row, 0), max(rows.end - row, 0)))
        row += len(batch.counts)
    if row != rows.bounds[-1, 0]:
        raise _changed(reader.file)


def _add(writer: ChunkWriter, first: int, rows: _RowRange, transform: Transform) -> int:
    """Write from row `first` on. Return the row after the last."""
    part, begin, end, _ = rows
    if isinstance(part, Reader):
        for batch in _batches(part, rows):
            writer.resample(first, batch)
            first += len(batch.counts)
        return first
    for block in part.rows.streamlines.blocks(begin, end):
        if transform:
            writer.resample(first, Batch.of(block))
        else:  # resampling again would move the points
            writer.copy(first, block, part.rows.lengths.read(slice(begin, begin + len(block))))
        first, begin = first + len(block), begin + len(block)
    return first


def _fill(
    root: Location, chunk: int, job: tuple[int, list[_RowRange]], transform: Transform
) -> _Written:
    """Write ranges of rows into the store, from the start of a chunk."""
    first_chunk, ranges = job
    writer, row, read = ChunkWriter(root, chunk, transform), first_chunk * chunk, []
    for rows in ranges:
        first, row = row, _add(writer, row, rows, transform)
        read.append((row - first, rows.part))
    writer.close()
    return _Written(read, writer.coverage)


def _within(wholes: list[_RowRange], begin: int, end: int) -> list[_RowRange]:
    """Rows `begin` to `end` of the parts laid end to end."""
    ranges = []
    for part, _, count, bounds in wholes:
        low, high = max(begin, 0), min(end, count)
        if low < high:
            if bounds is not None:
                first = np.searchsorted(bounds[:, 0], low, "right") - 1
                bounds = bounds[first : np.searchsorted(bounds[:, 0], high) + 1]
            ranges.append(_RowRange(part, low, high, bounds))
        begin, end = begin - count, end - count
    return ranges


def _whole(engine: Engine, part: Part) -> _RowRange:
    if isinstance(part, Contents):
        return _RowRange(part, 0, len(part.rows))
    bounds = part.index(partial(engine.map, "index"))
    return _RowRange(part, 0, -1 if bounds is None else int(bounds[-1, 0]), bounds)


def _is_local_file(part: Part) -> TypeGuard[Reader]:
    """Whether a part is a file on this machine. A URL is better read in parallel ranges."""
    return not isinstance(part, Contents | MemoryReader) and not part.file.is_url


def _write_streamlines(engine: Engine, root: Location, source: Source, chunk: int) -> _Written:
    local = [part for part in source.parts if _is_local_file(part)]
    if (
        len(local) == len(source.parts)
        and engine.workers <= MOST_THREADS
        and not engine.is_distributed
    ):
        writer = ChunkWriter(root, chunk, source.transform)
        counts = ingest_in_one_pass(engine, local, writer)
        return _Written(list(zip(counts, local, strict=True)), writer.coverage)
    wholes = [_whole(engine, part) for part in source.parts]
    if isinstance(source.parts[0], MemoryReader):  # sending it to a worker would cost more
        return _fill(root, chunk, (0, wholes), source.transform)
    fill, transform = partial(_fill, root, chunk), engine.shared(source.transform)
    if any(whole.end < 0 for whole in wholes):  # gzip and text can only be read from the front
        in_order = [w if isinstance(w.part, Contents) else w._replace(bounds=None) for w in wholes]
        return engine.map("ingest", fill, [(0, in_order)], transform)[0]
    count = sum(whole.end for whole in wholes)
    check_count(count, chunk)
    spans = engine.spans(range(-(-count // chunk)), max(_CHUNKS_PER_TASK, 4096 // chunk))
    jobs = [(span.start, _within(wholes, span.start * chunk, span.stop * chunk)) for span in spans]
    coverages = [written.coverage for written in engine.map("ingest", fill, jobs, transform)]
    return _Written([(whole.end, whole.part) for whole in wholes], np.sum(coverages, axis=0))


def _weights_of_parts(source: Source, counts: list[int], chunk: int) -> Iterator[np.ndarray]:
    """Yield blocks of weights, from one file for all the parts or from one for each."""
    if len(source.weights) == 1:
        counts = [sum(counts)]
    for file, count in zip(source.weights, counts, strict=True):
        yield from per_streamline(file, "weights", count, chunk)


def _write_weights(root: Location, source: Source, counts: list[int], chunk: int) -> list[str]:
    """Write the streamlines' weights, if there are any. Return the files that they came from."""
    stores = [
        part for part in source.parts if isinstance(part, Contents) and part.weights() is not None
    ]
    if source.weights:
        files = [file.recorded for file in source.weights]
        blocks = _weights_of_parts(source, counts, chunk)
    elif len(stores) == len(source.parts):
        listed = (store.attrs.get("weights_files") or [store.attrs["weights"]] for store in stores)
        files = list(dict.fromkeys(file for names in listed for file in names))
        blocks = (block for store in stores for block in store.column("weights").blocks())
    elif stores:
        raise InputError(
            f"{stores[0].place}: has weights, and another input has none. Give --weights for all."
        )
    else:
        return []
    _write(root, "weights", chunk, blocks)
    return files


def _write(root: Location, name: str, chunk: int, blocks: Iterable[np.ndarray]) -> None:
    appender = Appender(layout.new_array(root, name, 0, chunk))
    for block in blocks:
        appender.append(block)
    appender.close().create()


def _write_groups(root: Location, read: list[tuple[int, Part]]) -> list[str]:
    names, offsets, start = [], [0], 0
    members = None
    for count, part in read:
        for name, rows in part.groups() if isinstance(part, Contents) else part.groups(count):
            members = members or Appender(layout.new_array(root, "group_members", 0, _GROUP_CHUNK))
            members.append(rows.astype(np.int64) + start)
            names.append(name)
            offsets.append(members.count)
        start += count
    if members:
        members.close().create()
        layout.put_array(root, "group_offsets", np.array(offsets))
    return names


def _ingest(engine: Engine, root: Location, source: Source, chunk: int) -> dict[str, Any]:
    read, coverage = _write_streamlines(engine, root, source, chunk)
    for part, mark in zip(source.parts, source.fingerprints, strict=True):
        if not isinstance(part, MemoryReader) and fingerprint(part) != mark:
            raise _changed(source)
    counts = [count for count, _ in read]
    count = sum(counts)
    unusable, figures = survey(engine, layout.Rows.create(root, count, chunk))
    weights = _write_weights(root, source, counts, chunk)
    attributes = {
        "streamlines": count,
        "sources": source.records(root, counts),
        "weights": weights[0] if weights else None,
        "group_names": _write_groups(root, read),
    }
    if weights[1:]:
        attributes["weights_files"] = weights
    notes = [note for _, part in read if isinstance(part, Reader) for note in part.notes]
    notes += coverage_notes(source.transform, coverage)
    if unusable:
        notes.append(
            f"{source}: {unusable:,} streamlines have no point, or one that is not finite or is "
            f"past {limits.COORDINATE_MM:,.0f} mm. They keep their rows, as NaN, and join no cluster."
        )
    return {"attributes": attributes | figures, "notes": notes}


def ingest_into(
    engine: Engine, draft: Draft, source: Source, chunk_size: int | None
) -> dict[str, Any]:
    """Write the streamlines, or find them from an earlier run. Return the attributes that describe them."""
    chunk = chunk_size or engine.chunk_size
    for (
        warning
    ) in source.transform_warnings():  # before the work, and not from a checkpoint of other options
        draft.warn(warning)
    ingested = draft.json_stage("ingest", lambda: _ingest(engine, draft.place, source, chunk))
    for note in ingested["notes"]:
        draft.warn(note)
    files = source.recorded_transform_files()
    return ingested["attributes"] | ({"transform_files": files} if files else {})


@contextmanager
def rows_of(engine: Engine, source: Source, chunk_size: int | None) -> Iterator[layout.Rows]:
    """A source's streamlines, for a command that keeps no store."""
    if isinstance(source.parts[0], Contents) and len(source.parts) == 1:
        yield source.parts[0].rows
    elif engine.scheduler == "distributed":
        raise InputError(
            f"{source}: a scheduler's workers need a store here. Make one with `fcscale ingest`."
        )
    else:
        target = Output(None, force=False)
        with target.drafting(layout.STREAMLINES, None) as draft:
            ingest_into(engine, draft, source, chunk_size)
            yield layout.Rows.open(draft.place)
