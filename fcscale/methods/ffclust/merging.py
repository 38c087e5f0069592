"""Step 4: centroids that are all within the threshold of each other merge."""

from functools import partial

import numpy as np

from fcscale import limits
from fcscale.compute.engine import Engine
from fcscale.errors import InputError
from fcscale.kernels.clustering.tallies import Clusters
from fcscale.kernels.search import tree
from fcscale.kernels.streamlines.geometry import match_references, planar
from fcscale.kernels.streamlines.matches import (
    flip_of,
    turned,
    unturned,
)
from fcscale.methods.ffclust.cliques import cover
from fcscale.methods.job import Job
from fcscale.methods.spatial import SharedCentroids

_CENTROIDS_PER_TASK = 50_000


def within_limit(pairs: np.ndarray | None, radius_mm: float) -> np.ndarray:
    """Refuse a graph that is past the limit, and return one that is not."""
    if pairs is None or len(pairs) > limits.CLOSE_PAIRS:
        raise InputError(
            f"Over {limits.CLOSE_PAIRS:,} pairs of centroids, the limit, are within {radius_mm:g} mm "
            "of each other. Lower the threshold."
        )
    return pairs


def close_pairs(
    centroids: np.ndarray, radius_mm: float, firsts: np.ndarray | None = None
) -> np.ndarray:
    index = tree.build(centroids)
    return within_limit(
        tree.close_pairs(index, radius_mm, limits.CLOSE_PAIRS, firsts=firsts), radius_mm
    )


def _as_matches(centroids: np.ndarray, leaders: np.ndarray) -> np.ndarray:
    """Number the cliques in the order of their leaders, and orient each member as its leader."""
    leads = leaders == np.arange(len(leaders))
    matches = unturned((np.cumsum(leads, dtype=np.int32) - 1)[leaders])
    others = np.flatnonzero(~leads)
    references = planar(centroids[leaders[others]])
    in_turn = np.arange(len(others), dtype=np.int32)
    with_leader = match_references(centroids[others], in_turn, references)[0]
    matches[others] = turned(matches[others], flip_of(with_leader))
    return matches


def batch_count(engine: Engine, centroids: int) -> int:
    rounds = -(-centroids // (_CENTROIDS_PER_TASK * engine.shares))
    return max(rounds, 1) * engine.shares


def batches(engine: Engine, owners: np.ndarray) -> list[np.ndarray]:
    """Split the indices of `owners` into a few batches, keeping each owner's together."""
    count = batch_count(engine, len(owners))
    batch = np.unique(owners, return_inverse=True)[1] % count
    return [rows for part in range(count) if len(rows := np.flatnonzero(batch == part))]


def _cover_labels(
    centroids: SharedCentroids, radius_mm: float, batch: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> np.ndarray:
    rows, sizes, central = batch
    pairs = close_pairs(centroids.take(rows), radius_mm)
    return cover(sizes, pairs[central[pairs[:, 0]] == central[pairs[:, 1]]])


def merge_by_label(
    job: Job, clusters: Clusters, central: np.ndarray, radius_mm: float
) -> np.ndarray:
    """Match each cluster with what it merges into, among those of the same central label."""
    members = batches(job.engine, central)
    jobs = [(rows, clusters.sizes[rows], central[rows]) for rows in members]
    task = partial(_cover_labels, SharedCentroids.of(job, clusters.centroids), radius_mm)
    leaders = np.arange(len(central))
    for rows, in_batch in zip(members, job.engine.map("merge", task, jobs), strict=True):
        leaders[rows] = rows[in_batch]
    return _as_matches(clusters.centroids, leaders)
