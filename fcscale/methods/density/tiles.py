"""Partition the streamlines' sketches into spatial tiles, each with a tree in the scratch folder.

A sketch is in one tile only, and a search reads the tiles around it one at a time. So a task's
memory is bounded however crowded a place is. Tiles decide only the speed, never the result.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fcscale.compute.shuffle import KeyedRows, shuffle, stacked
from fcscale.kernels.search import sketch_tree
from fcscale.kernels.search.sketch_tree import SketchTree
from fcscale.kernels.search.sketches import FEATURES, PLACE, places_of, sketches_of
from fcscale.kernels.streamlines.hashing import content_hashes
from fcscale.methods.job import Job
from fcscale.places.location import Location
from fcscale.store.arrays import Array
from fcscale.store.layout import Rows

TILE_STREAMLINES = 131_072  # larger tiles are no faster, and share out worse among workers
_TASK_BYTES_PER_STREAMLINE = 256
_SAMPLE_PER_TILE = 256
_JITTER_MM = 0.01  # separates copies of one streamline, which would otherwise all fall in one tile

# In the shuffle, a key is a tile above a row, and the values are a sketch and then a content hash.
_ROW_BITS = 32
_COLUMNS = FEATURES + 2
_NO_SKETCHES = KeyedRows(np.empty(0, np.int64), np.empty((0, _COLUMNS), np.int32))


@dataclass(frozen=True)
class Tile:
    """One tile's files. Each array is a single chunk, so a search reads only the pages it needs."""

    place: Location
    size: int

    def _array(self, name: str, shape: tuple[int, ...], dtype: str) -> Array:
        return Array(self.place / name, shape, dtype, shape[0])

    def _tree_arrays(self) -> tuple[Array, Array]:
        leaves, boxes = sketch_tree.shapes(self.size)
        return self._array("leaves", leaves, "float32"), self._array("boxes", boxes, "float32")

    def write_tree(self, tree: SketchTree) -> None:
        for array, values in zip(self._tree_arrays(), (tree.leaves, tree.boxes), strict=True):
            array.place.make_dir()
            array.write_chunk(0, values)

    def tree(self) -> SketchTree:
        leaves, boxes = (array.read_chunk(0) for array in self._tree_arrays())
        return SketchTree(leaves, boxes, sketch_tree.level_starts(self.size))

    def write_column(self, name: str, values: np.ndarray) -> None:
        """Write an integer for each entry of the tile's tree."""
        array = self._array(name, (self.size,), "int64")
        array.place.make_dir()
        array.write_chunk(0, values)

    def column(self, name: str) -> np.ndarray:
        return self._array(name, (self.size,), "int64").read_chunk(0)


class Tiling(NamedTuple):
    """The tiles that are not empty."""

    numbers: np.ndarray
    sizes: np.ndarray
    boxes: np.ndarray  # (tiles, 2, 9): the lowest and the highest place in each

    def tiles(self, job: Job) -> list[Tile]:
        pairs = zip(self.numbers.tolist(), self.sizes.tolist(), strict=True)
        return [_tile(job.draft.scratch.place, number, size) for number, size in pairs]


def _tile(scratch: Location, number: int, size: int) -> Tile:
    return Tile(scratch / f"tile-{number}", size)


class _Cut(NamedTuple):
    """A k-d tree over places. A branch is another cut, or the number of a tile."""

    feature: int
    value: float
    below: "_Cut | int"
    above: "_Cut | int"


def _cuts(places: np.ndarray, tiles: range) -> _Cut | int:
    """Share a sample of places, (9, n), equally among some tiles."""
    if len(tiles) == 1 or places.shape[1] < 2:
        return tiles[0]
    feature, half = int(places.var(axis=1).argmax()), len(tiles) // 2
    value = float(np.quantile(places[feature], half / len(tiles)))
    below = places[feature] < value
    return _Cut(
        feature,
        value,
        _cuts(places[:, below], tiles[:half]),
        _cuts(places[:, ~below], tiles[half:]),
    )


def _route(cut: _Cut | int, places: np.ndarray, which: np.ndarray, tiles: np.ndarray) -> None:
    """Set tiles[which] to the tile into which each of those places falls."""
    if not isinstance(cut, _Cut):
        tiles[which] = cut
    elif len(which):
        below = places[cut.feature].take(which) < cut.value
        _route(cut.below, places, which.compress(below), tiles)
        _route(cut.above, places, which.compress(~below), tiles)


def _jittered_places(sketches: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return places_of(sketches) + rng.uniform(0, _JITTER_MM, len(sketches))


def _span_places(rows: Rows, share: float, span: range) -> np.ndarray:
    places, rng = [np.empty((PLACE, 0))], np.random.default_rng(span.start)
    for lines, usable in rows.each(span):
        drawn = np.flatnonzero(usable & (rng.random(len(lines)) < share))
        places.append(_jittered_places(sketches_of(lines, drawn), rng))
    return np.concatenate(places, axis=1)


def _span_sketches(rows: Rows, span: range, cuts: _Cut | int) -> KeyedRows:
    tables, rng = [_NO_SKETCHES], np.random.default_rng(span.start)
    for index in span:
        lines, usable = rows.chunk(index)
        chosen = np.flatnonzero(usable)
        sketches, tiles = sketches_of(lines, chosen), np.empty(len(chosen), np.int64)
        _route(cuts, _jittered_places(sketches, rng), np.arange(len(chosen)), tiles)
        hashes = content_hashes(lines, 0)[chosen, None]
        keys = tiles << _ROW_BITS | (chosen + index * rows.streamlines.chunk)
        tables.append(KeyedRows(keys, np.hstack([sketches.view(np.int32), hashes.view(np.int32)])))
    return stacked(tables)


def _write_tiles(scratch: Location, partition: KeyedRows) -> list[tuple[int, int, np.ndarray]]:
    """Write the tiles of a partition. Return each one's number, size and box."""
    numbers, written = partition.keys >> _ROW_BITS, []
    for number in np.flatnonzero(np.bincount(numbers)).tolist():
        members = np.flatnonzero(numbers == number)
        # By row, so that a task that runs twice writes the same bytes.
        members = members[np.argsort(partition.keys[members], kind="stable")]
        values = partition.values.take(members, axis=0)
        tree, order = sketch_tree.build(values[:, :FEATURES].copy().view(np.float32))
        tile = _tile(scratch, number, len(members))
        tile.write_tree(tree)
        tile.write_column("rows", partition.keys[members[order]] % (1 << _ROW_BITS))
        tile.write_column("hashes", values[:, FEATURES:].copy().view(np.int64)[order, 0])
        written.append((number, len(members), sketch_tree.outer_box(tree)))
    return written


def build_tiles(job: Job) -> Tiling:
    engine, rows = job.engine, job.rows
    most = min(TILE_STREAMLINES, engine.partition_bytes // _TASK_BYTES_PER_STREAMLINE)
    count = max(1, -(-len(rows) // (most * engine.shares))) * engine.shares
    share = _SAMPLE_PER_TILE * count / max(len(rows), 1)
    sample = engine.map("places", partial(_span_places, rows, share), job.spans)
    cuts = engine.shared(_cuts(np.concatenate(sample, axis=1), range(count)))
    spans = engine.spans(rows.chunks, 4 * most // rows.streamlines.chunk)
    pieces = engine.each("sketches", partial(_span_sketches, rows), spans, cuts)
    partitions = shuffle(engine, "by place", pieces, _NO_SKETCHES, _ROW_BITS, len(rows))
    write = partial(_write_tiles, job.draft.scratch.place)
    written = [tile for some in engine.map("tiles", write, partitions) for tile in some]
    numbers, sizes, boxes = (np.array([tile[field] for tile in written]) for field in range(3))
    return Tiling(numbers, sizes, boxes.reshape(-1, 2, PLACE))
