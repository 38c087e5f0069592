"""Step 2: streamlines with the same five labels form a group.

Keys and counts are shuffled, which finds the large groups and shows where the streamlines lie.
These are then sorted into regions by their keys, so that each group is whole in one region.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fcscale.compute.shuffle import KeyedRows, shuffle
from fcscale.kernels.backend import Backend
from fcscale.kernels.clustering.histogram import sum_by_key
from fcscale.kernels.clustering.keys import CENTRAL_SHIFT, COARSE_SHIFT, KeyTable
from fcscale.kernels.clustering.tallies import SomeTallies, add_some, no_tallies
from fcscale.kernels.streamlines.matches import followed, index_of, unturned
from fcscale.methods.job import Job
from fcscale.methods.regions import (
    SAMPLE_PER_REGION,
    Part,
    Regions,
    region_count,
    sort_into_regions,
)
from fcscale.methods.spatial import KdPartition
from fcscale.store.arrays import Array

LARGE = 6  # streamlines in a group that takes in smaller ones
GROUPED = -1  # the pass under which regions keep each streamline's large group
_NO_COUNTS = KeyedRows(np.empty(0, np.int64), np.empty((0, 1), np.int64))
_MOST_CELLS = 64  # of central labels; a label is never divided between cells


class Groups(NamedTuple):
    keys: np.ndarray  # (large,) rising
    tallies: np.ndarray  # (large, 64)


def _count_keys(keys: Array, span: range) -> KeyedRows:
    directed = keys.read_span(span)
    distinct, counts = np.unique(index_of(directed[directed >= 0]), return_counts=True)
    return KeyedRows(distinct, counts[:, None])


def _large_and_sample(stride: int, partition: KeyedRows) -> tuple[np.ndarray, np.ndarray]:
    """The keys of the large groups, and the key of one streamline in every `stride`."""
    keys, counts = sum_by_key(partition.keys, partition.values[:, 0])
    sampled = np.arange(0, counts.sum(), stride)
    return keys[counts >= LARGE], keys[np.searchsorted(np.cumsum(counts), sampled, "right")]


class _Borders(NamedTuple):
    """Regions as ranges of keys, with the central labels in an order that follows space.

    A border may run through a crowded central label, but keys that share the end labels too are
    never separated.
    """

    ranks: np.ndarray  # of each central label
    starts: np.ndarray  # of each region but the first

    @classmethod
    def of(cls, codebook: np.ndarray, sample: np.ndarray, regions: int) -> "_Borders":
        """Draw the borders of about so many regions. None spans two cells, so each has a tight box."""
        central = sample >> CENTRAL_SHIFT
        cells = KdPartition.of(codebook[central].T, min(regions, _MOST_CELLS)).cell_of(codebook.T)
        ranks = np.argsort(np.argsort(cells, kind="stable"))
        ranked, starts = cls._ranked(ranks, sample), []
        for cell in np.unique(cells[central]):
            in_cell = np.sort(ranked[cells[central] == cell])
            pieces = max(1, round(regions * len(in_cell) / len(sample)))
            starts.append(ranks[cells == cell].min() << CENTRAL_SHIFT - COARSE_SHIFT)
            starts.extend(in_cell[np.arange(1, pieces) * len(in_cell) // pieces])
        return cls(ranks, np.array(starts[1:], np.int64))

    @staticmethod
    def _ranked(ranks: np.ndarray, keys: np.ndarray) -> np.ndarray:
        other_labels = keys & ((1 << CENTRAL_SHIFT) - 1)
        return (ranks[keys >> CENTRAL_SHIFT] << CENTRAL_SHIFT | other_labels) >> COARSE_SHIFT

    def region_of(self, keys: np.ndarray) -> np.ndarray:
        lowest = np.arange(len(self.ranks)) << CENTRAL_SHIFT
        first, last = self._search(lowest), self._search(lowest + (1 << CENTRAL_SHIFT) - 1)
        # Only a central label that a border runs through needs the rest of the key.
        regions = np.where(first == last, first, -1)[keys >> CENTRAL_SHIFT]
        divided = np.flatnonzero(regions < 0)
        regions[divided] = self._search(keys[divided])
        return regions

    def _search(self, keys: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, self._ranked(self.ranks, keys), "right")


def _by_key(keys: Array, borders: _Borders, index: int) -> np.ndarray:
    directed = keys.read_chunk(index)
    return np.where(directed >= 0, borders.region_of(index_of(directed)), -1)


def _sum_part(backend: Backend, job: tuple[Part, np.ndarray, np.ndarray]) -> SomeTallies:
    part, numbers, keys = job
    table, sums = KeyTable(keys, unturned(np.arange(len(keys)))), backend.no_tallies(len(keys))
    for region in part:
        matches = table.matches(region.keys())
        for rows, lines in region.batches():
            backend.add_members(backend.upload(lines), matches[rows], sums)
        region.save_matches(GROUPED, followed(matches, unturned(numbers)))
    return SomeTallies(numbers, backend.download(sums))


def large_groups(job: Job, keys: Array, central_codebook: np.ndarray) -> list[np.ndarray]:
    """Group the streamlines by key. Return the arrays of `Groups`, then those of `Regions`."""
    engine, count = job.engine, region_count(job)
    counted = engine.each("count keys", partial(_count_keys, keys), job.spans)
    # By the whole key, not the central label alone, so that a crowded label overloads no partition.
    partitions = shuffle(engine, "group", counted, _NO_COUNTS, 0, len(keys))
    stride = len(keys) // (count * SAMPLE_PER_REGION) + 1
    summed = engine.map("groups", partial(_large_and_sample, stride), partitions)
    large, sample = (np.sort(np.concatenate(column)) for column in zip(*summed, strict=True))

    borders = _Borders.of(central_codebook, sample, count)
    layout = sort_into_regions(job, partial(_by_key, keys, borders), len(borders.starts) + 1, keys)
    homes, jobs = borders.region_of(large), []
    for part in Regions.of(job, layout).parts(engine):
        in_part = np.flatnonzero((homes >= part[0].number) & (homes <= part[-1].number))
        jobs.append((part, in_part, large[in_part]))
    sums = engine.map("group sums", partial(_sum_part, engine.backend), jobs, gpu=True)
    return [large, add_some(no_tallies(len(large)), sums), *layout]
