"""Refinement: merge across central labels, then assign every streamline to its nearest centroid."""

from functools import partial

import numpy as np

from fcscale.kernels.clustering.graph import components
from fcscale.kernels.clustering.pairing import merge_pairs
from fcscale.kernels.clustering.tallies import Clusters, joined, merged
from fcscale.kernels.search import tree
from fcscale.kernels.streamlines.geometry import MIDDLE, POINTS
from fcscale.kernels.streamlines.matches import NONE, followed, index_of, unturned
from fcscale.methods.assignment import assign
from fcscale.methods.ffclust.merging import batch_count, batches, close_pairs, within_limit
from fcscale.methods.job import Job
from fcscale.methods.labelled import numbers_of
from fcscale.methods.regions import Regions, write_matches
from fcscale.methods.spatial import (
    KdPartition,
    SharedCentroids,
    box_around,
    discard_shared_centroids,
    midpoints_of,
)

# In `job.kept`, unless the run has just resumed: what each candidate of Step 3 merged into, by its tag.
MERGED_CANDIDATES = "merged candidates"
PASSES = 3  # of pairing, in a round
CORE = 1.1  # thresholds
# Bundles are narrow in the middle and fan out at the ends, so for a core the middle counts more.
TRUNK_WEIGHTS = (1.5 - 0.5 * (np.arange(POINTS) / MIDDLE - 1) ** 2).astype(np.float32)[:, None]


def _by_midpoint(midpoints: np.ndarray, count: int) -> list[np.ndarray]:
    """Split rows into about `count` parts of space, each part's rows sorted."""
    partition = KdPartition.of(midpoints, count)
    cells = partition.cell_of(midpoints)
    return [rows for cell in range(partition.cells) if len(rows := np.flatnonzero(cells == cell))]


def _uncovered(
    known: SharedCentroids, proposed: SharedCentroids, radius_mm: float, rows: np.ndarray
) -> np.ndarray:
    lines = proposed.take(rows)
    near = known.near(box_around(midpoints_of(lines))[None], radius_mm)
    return rows[tree.nearest(tree.build(known.take(near)), lines, radius_mm)[0] == NONE]


def with_proposals(job: Job, clusters: Clusters, proposed: Clusters) -> Clusters:
    """Add the centroids that noise proposes, where no cluster is within reach."""
    shared = (
        SharedCentroids.of(job, clusters.centroids),
        SharedCentroids.of(job, proposed.centroids),
    )
    search = partial(_uncovered, *shared, job.parameters.reach * job.parameters.threshold)
    parts = _by_midpoint(
        midpoints_of(proposed.centroids), batch_count(job.engine, len(clusters.sizes))
    )
    novel = np.concatenate([np.empty(0, np.int64), *job.engine.map("proposals", search, parts)])
    return joined(clusters, proposed.take(np.sort(novel)))


def _pairs_from(centroids: SharedCentroids, radius_mm: float, rows: np.ndarray) -> np.ndarray:
    """The close pairs whose first centroid is one of these rows."""
    near = centroids.near(box_around(centroids.midpoints().take(rows, axis=1))[None], radius_mm)
    pairs = close_pairs(centroids.take(near), radius_mm, np.isin(near, rows, kind="table"))
    return near.astype(np.int32)[pairs]


def _pair_batch(
    centroids: SharedCentroids, radius_mm: float, batch: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> np.ndarray:
    rows, sizes, edges = batch
    return merge_pairs(centroids.take(rows), sizes, edges, tree.squared_limit(radius_mm), PASSES)


def merge_all(job: Job, clusters: Clusters, radius_mm: float) -> np.ndarray:
    """Match each cluster with what it merges into, whatever its central label."""
    engine, count = job.engine, len(clusters.sizes)
    shared = SharedCentroids.of(job, clusters.centroids)
    parts = _by_midpoint(midpoints_of(clusters.centroids), batch_count(engine, count))
    by_part = engine.map("close pairs", partial(_pairs_from, shared, radius_mm), parts)
    pairs = within_limit(np.concatenate([np.empty((0, 2), np.int32), *by_part]), radius_mm)
    jobs = []
    for some in batches(engine, components(count, pairs)[pairs[:, 0]]):
        rows, edges = np.unique(pairs[some], return_inverse=True)
        jobs.append((rows, clusters.sizes[rows], edges.reshape(-1, 2)))
    matches = unturned(np.arange(count))
    paired = engine.map("merge", partial(_pair_batch, shared, radius_mm), jobs)
    for (rows, _, _), within in zip(jobs, paired, strict=True):
        matches[rows] = followed(within, unturned(rows))
    return matches


def _without_gaps(matches: np.ndarray) -> np.ndarray:
    """Renumber the clusters of these matches as `merged` does, without gaps."""
    leaders = np.flatnonzero(np.bincount(index_of(matches)))
    return followed(matches, unturned(numbers_of(leaders, len(matches))))


def refine(job: Job, regions: Regions, clusters: Clusters, number: int) -> Clusters:
    """Run round `number`, from 1. A cluster that has become noise keeps its place, with size 0.

    Between the first round and the last, only a cluster's core moves its centroid, so that the
    fringe of a neighbouring bundle cannot drag it away.
    """
    parameters = job.parameters
    discard_shared_centroids(job)
    alive = np.flatnonzero(clusters.sizes > 0)
    successors: np.ndarray | None = None
    count, clusters = len(clusters.sizes), clusters.take(alive)
    merged_into = merge_all(job, clusters, parameters.merge_threshold)
    centroids = merged(clusters, merged_into).centroids
    earlier = unturned(np.arange(count)) if number > 1 else job.kept.pop(MERGED_CANDIDATES, None)
    if earlier is not None:
        surviving = followed(earlier, unturned(numbers_of(alive, count)))
        successors = followed(surviving, _without_gaps(merged_into))
    if 1 < number < parameters.refine:
        cores = assign(
            job, regions, centroids, CORE * parameters.threshold, number, successors, TRUNK_WEIGHTS
        )
        few = cores.sizes < parameters.smallest
        cores.centroids[few], cores.sizes[few] = centroids[few], 1
        return cores
    refined = assign(
        job, regions, centroids, parameters.reach * parameters.threshold, number, successors
    )
    refined.sizes[refined.sizes < parameters.smallest] = 0
    if number == parameters.refine:
        write_matches(job, regions, number)
    return refined
