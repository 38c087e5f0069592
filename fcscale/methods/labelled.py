"""Passes over streamlines that already have labels: their means, radii and diameters."""

from collections.abc import Callable
from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.compute.shuffle import KeyedRows, shuffle, stacked
from fcscale.kernels.clustering.diameter import run_diameters
from fcscale.kernels.clustering.tallies import Clusters, clusters_of, run_bounds
from fcscale.kernels.streamlines.geometry import (
    COORDINATES,
    POINTS,
    canonical,
    match_references,
    planar,
)
from fcscale.kernels.streamlines.hashing import content_hashes, scramble
from fcscale.methods.job import tally
from fcscale.store.arrays import Array
from fcscale.store.layout import Rows
from fcscale.store.reading import Contents

# Gives the labels of a chunk of streamlines, as int32. It is sent to workers.
Labels = Callable[[int], np.ndarray]

# A larger cluster's diameter is that of about this many of its members, chosen by their content.
EXACT_DIAMETER_MEMBERS = 100_000
_ORIENTING_ROUNDS = 2
_UNSEEN = np.iinfo(np.int64).max
_NO_ROWS = KeyedRows(np.empty(0, np.int64), np.empty((0, COORDINATES), np.float32))


def _span_firsts(rows: Rows, labels: Labels, count: int, by_row: bool, span: range) -> KeyedRows:
    firsts = KeyedRows(np.full(count, _UNSEEN), np.full((count, POINTS, 3), np.nan, np.float32))
    for index in span:
        lines, clusters = rows.streamlines.read_chunk(index), labels(index)
        members = np.flatnonzero(clusters >= 0)
        ranks = (
            members + index * rows.streamlines.chunk
            if by_row
            else content_hashes(lines, 0)[members]
        )
        np.minimum.at(firsts.keys, clusters[members], ranks)
        first = members[firsts.keys[clusters[members]] == ranks]
        firsts.values[clusters[first]] = lines[first] if by_row else canonical(lines[first])
    return firsts


def _earlier(a: KeyedRows, b: KeyedRows) -> KeyedRows:
    return KeyedRows(
        np.minimum(a.keys, b.keys), np.where((a.keys <= b.keys)[:, None, None], a.values, b.values)
    )


def _turned(
    labels: Labels, index: int, lines: np.ndarray, usable: np.ndarray, references: np.ndarray
) -> np.ndarray:
    return match_references(lines, labels(index), references)[0]


def means(engine: Engine, rows: Rows, labels: Labels, count: int, by_row: bool = False) -> Clusters:
    """Each cluster's mean, with its members oriented as one of them, and then as their mean.

    That one is the first in the file if `by_row`, and is otherwise chosen by its coordinates.
    """
    task = partial(_span_firsts, rows, labels, count, by_row)
    centroids = engine.fold("centroids", task, engine.spans(rows.chunks), combine=_earlier).values
    for _ in range(_ORIENTING_ROUNDS):
        references = engine.task("references", partial(planar, centroids))
        centroids, sizes = clusters_of(
            tally(engine, "centroids", rows, count, partial(_turned, labels), references)
        )
    return Clusters(centroids, sizes)


def _span_members(rows: Rows, labels: Labels, span: range, strides: np.ndarray) -> KeyedRows:
    tables = [_NO_ROWS]
    for index in span:
        lines, clusters = rows.streamlines.read_chunk(index), labels(index)
        members = np.flatnonzero(clusters >= 0)
        if strides.max(initial=1) > 1:
            members = members[content_hashes(lines, 0)[members] % strides[clusters[members]] == 0]
        tables.append(
            KeyedRows(clusters[members].astype(np.int64), lines.reshape(-1, COORDINATES)[members])
        )
    return stacked(tables)


def _partition_diameters(
    partition: KeyedRows, centroids: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    lines = partition.values.reshape(-1, POINTS, 3)
    radii = match_references(lines, partition.keys.astype(np.int32), centroids)[1]
    order = np.argsort(
        partition.keys << 32 | ~radii.view(np.uint32)
    )  # outermost first in each cluster
    bounds = run_bounds(partition.keys[order])
    return partition.keys[order[bounds[:-1]]], run_diameters(lines, radii, order, bounds)


def diameters(engine: Engine, rows: Rows, labels: Labels, clusters: Clusters) -> np.ndarray:
    """The largest dME between two members of each cluster."""
    strides = np.maximum(-(-clusters.sizes // EXACT_DIAMETER_MEMBERS), 1)
    spans = engine.spans(
        rows.chunks, engine.partition_bytes // (4 * COORDINATES * rows.streamlines.chunk)
    )
    pieces = engine.each(
        "members", partial(_span_members, rows, labels), spans, engine.shared(strides)
    )
    partitions = shuffle(
        engine, "by cluster", pieces, _NO_ROWS, 0, int((clusters.sizes // strides).sum())
    )
    centroids = engine.task("references", partial(planar, clusters.centroids))
    widths = np.zeros(len(strides), np.float32)
    for which, values in engine.map("diameters", _partition_diameters, partitions, centroids):
        widths[which] = values
    return widths


class _Sample(NamedTuple):
    ranks: np.ndarray  # rising
    lines: np.ndarray
    labels: np.ndarray


def _span_sample(rows: Rows, labels: Labels, count: int, seed: int, span: range) -> _Sample:
    drawn = _Sample(
        np.empty(0, np.int64), np.empty((0, POINTS, 3), np.float32), np.empty(0, np.int32)
    )
    for index in span:
        clusters = labels(index)
        members = np.flatnonzero(clusters >= 0)
        ranks = scramble(scramble(members + index * rows.streamlines.chunk) ^ seed)
        if len(drawn.ranks) == count:
            members, ranks = members[ranks < drawn.ranks[-1]], ranks[ranks < drawn.ranks[-1]]
        drawn = _lowest(
            count,
            drawn,
            _Sample(ranks, rows.streamlines.read_chunk(index)[members], clusters[members]),
        )
    return drawn


def _lowest(count: int, a: _Sample, b: _Sample) -> _Sample:
    order = np.argsort(np.r_[a.ranks, b.ranks])[:count]
    return _Sample(*(np.concatenate(column)[order] for column in zip(a, b, strict=True)))


def random_members(
    engine: Engine, rows: Rows, labels: Labels, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` streamlines that are not noise, in a random order, and their labels."""
    task = partial(_span_sample, rows, labels, count, seed)
    return engine.fold("sample", task, engine.spans(rows.chunks), combine=partial(_lowest, count))[
        1:
    ]


def numbers_of(order: np.ndarray, count: int) -> np.ndarray:
    """A table from an old label to its place in `order`. Its last entry takes -1 to -1."""
    numbers = np.full(count + 1, -1, np.int32)
    numbers[order] = np.arange(len(order))
    return numbers


def _stored(store: Contents, labels: Array, numbers: np.ndarray, index: int) -> np.ndarray:
    return numbers[store.checked(store.rows.beside(labels, index), len(numbers) - 1)]


def stored_labels(store: Contents, chosen: np.ndarray | None = None) -> Labels:
    """A store's labels; or their places in `chosen`, with all other clusters as noise."""
    count = len(store.array("sizes"))
    numbers = numbers_of(np.arange(count) if chosen is None else chosen, count)
    return partial(_stored, store, store.column("labels"), numbers)


class ClusterTotals(NamedTuple):
    """Sums over each cluster's members."""

    sizes: np.ndarray
    radii: np.ndarray  # dME to the centroid, mm
    lengths: np.ndarray  # mm
    weights: np.ndarray


def _span_totals(
    rows: Rows, labels: Labels, weights: Array | None, span: range, centroids: np.ndarray
) -> np.ndarray:
    sums = np.zeros((len(ClusterTotals._fields), len(centroids)))
    for index in span:
        clusters = labels(index)
        radii = match_references(rows.streamlines.read_chunk(index), clusters, centroids)[1]
        columns = [np.ones(len(clusters)), radii, rows.beside(rows.lengths, index)]
        columns += [] if weights is None else [rows.beside(weights, index)]
        for total, column in zip(sums, columns, strict=False):
            total += np.bincount(clusters + 1, column, len(centroids) + 1)[1:]
    return sums


def totals(
    engine: Engine, rows: Rows, labels: Labels, centroids: np.ndarray, weights: Array | None = None
) -> ClusterTotals:
    references = engine.task("references", partial(planar, centroids))
    task = partial(_span_totals, rows, labels, weights)
    return ClusterTotals(
        *engine.fold("totals", task, engine.spans(rows.chunks), references, combine=add)
    )
