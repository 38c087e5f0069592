"""Step 3: a small group joins the nearest large one within the threshold, or may be noise."""

from __future__ import annotations

from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.compute.shuffle import KeyedRows, shuffle
from fcscale.kernels.backend import Backend
from fcscale.kernels.clustering.keys import COARSE_SHIFT
from fcscale.kernels.clustering.tallies import (
    Clusters,
    SomeTallies,
    add_members,
    add_some,
    clusters_of,
    joined,
    no_tallies,
    pooled,
    run_bounds,
)
from fcscale.kernels.streamlines.geometry import POINTS
from fcscale.kernels.streamlines.matches import (
    NONE,
    flip_of,
    followed,
    index_of,
    match_of,
    unturned,
)
from fcscale.methods.ffclust.groups import GROUPED, Groups
from fcscale.methods.job import Job
from fcscale.methods.regions import Part, Region, Regions, boxes_of
from fcscale.methods.spatial import SharedCentroids

if TYPE_CHECKING:
    from dask.delayed import Delayed

REASSIGNED = 0  # the pass under which regions keep each streamline's candidate, by its tag
_NO_CLUSTERS = Clusters(np.empty((0, POINTS, 3), np.float32), np.empty(0, np.int64))
_NO_GAINS = KeyedRows(np.empty(0, np.int64), no_tallies(0))
_ROUNDING_MM = 0.02  # a mean may lie outside its members' box, by less than this


class Candidates(NamedTuple):
    """The large groups with what joined them, in their order, then the small ones that stay."""

    keys: np.ndarray
    centroids: np.ndarray
    sizes: np.ndarray
    proposed_centroids: np.ndarray  # from noise that agrees on its central and end labels
    proposed_sizes: np.ndarray
    tags: np.ndarray  # distinct numbers, which regions can give without asking each other


class _Settings(NamedTuple):
    backend: Backend
    large: SharedCentroids
    radius_mm: float
    smallest: int
    regions: int


class _Remainder(NamedTuple):
    """What joined no large group, in one region."""

    keys: np.ndarray
    tags: np.ndarray
    staying: Clusters
    proposed_keys: np.ndarray
    proposed: Clusters


def _proposals(
    keys: np.ndarray, groups: Clusters, noise: np.ndarray, smallest: int
) -> tuple[np.ndarray, Clusters]:
    bounds = run_bounds(keys[noise] >> COARSE_SHIFT)
    pools = pooled(groups, unturned(noise), bounds)
    enough = pools.sizes >= smallest
    return keys[noise[bounds[:-1]]][enough], pools.take(enough)


def _reassign_region(
    settings: _Settings, near: np.ndarray, index: Any, gained: np.ndarray, region: Region
) -> _Remainder:
    backend, candidates = settings.backend, region.matches(GROUPED)
    small = candidates == NONE
    batches = [lines for _, lines in region.batches(small)]
    lines = np.concatenate(batches) if batches[1:] else batches[0]
    directed = region.keys()[small]
    order = np.argsort(directed)
    bounds = run_bounds(index_of(directed[order]))
    keys = index_of(directed[order[bounds[:-1]]])
    singles = Clusters(lines, np.ones(len(lines), np.int64))
    groups = pooled(singles, match_of(order, flip_of(directed[order])), bounds)
    memberships = np.empty(len(lines), np.int64)
    memberships[order] = np.repeat(np.arange(len(keys)), groups.sizes)
    memberships = match_of(memberships, flip_of(directed))

    joins = backend.nearest(index, backend.upload(groups.centroids), np.ones(len(keys), bool))
    add_members(lines, followed(memberships, joins), gained)

    stays = (joins == NONE) & (groups.sizes >= settings.smallest)
    tags = len(settings.large) + np.arange(stays.sum()) * settings.regions + region.number
    destinations = followed(joins, unturned(near))
    destinations[stays] = unturned(tags)
    candidates[small] = followed(memberships, destinations)
    region.save_matches(REASSIGNED, candidates)
    proposals = _proposals(keys, groups, np.flatnonzero(destinations == NONE), settings.smallest)
    return _Remainder(keys[stays], tags, groups.take(stays), *proposals)


def _reassign_part(settings: _Settings, part: Part) -> tuple[KeyedRows, list[_Remainder]]:
    backend, large, radius_mm = settings[:3]
    near = large.near(boxes_of(part), radius_mm + _ROUNDING_MM)
    index = backend.upload(backend.index(large.take(near), radius_mm))
    gained = no_tallies(len(near))
    left = [_reassign_region(settings, near, index, gained, region) for region in part]
    return KeyedRows(*SomeTallies.of(near, gained)), left


def _sum_partition(partition: KeyedRows) -> SomeTallies:
    groups, rows = np.unique(partition.keys, return_inverse=True)
    return SomeTallies(
        groups, add_some(no_tallies(len(groups)), [SomeTallies(rows, partition.values)])
    )


def _gains_by_group(engine: Engine, gains: list[Delayed], groups: int) -> list[Delayed]:
    """Move the sums of reassigned streamlines to the worker that owns their new group.

    Threads need not: they share the memory in which the sums are added.
    """
    if not engine.is_distributed:
        return gains
    partitions = shuffle(engine, "reassignment", gains, _NO_GAINS, 0, 2 * groups)
    return engine.each("reassignment sums", _sum_partition, partitions)


def _concatenated(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, np.int64), *arrays])


def reassign(job: Job, regions: Regions, groups: Groups) -> Candidates:
    engine, parameters = job.engine, job.parameters
    large = SharedCentroids.of(job, clusters_of(groups.tallies).centroids)
    settings = _Settings(
        engine.backend,
        large,
        parameters.reassign_threshold,
        parameters.smallest,
        len(regions.boxes),
    )
    task = partial(_reassign_part, settings)
    parts = engine.persisted(engine.each("reassignment", task, regions.parts(engine), gpu=True))
    gains = _gains_by_group(engine, engine.each("gains", itemgetter(0), parts), len(large))
    results = engine.run("reassignment", gains + engine.each("remainder", itemgetter(1), parts))
    grown = clusters_of(add_some(groups.tallies.copy(), results[: len(gains)]))
    left = [one for some in results[len(gains) :] for one in some]

    keys = _concatenated([one.keys for one in left])
    tags = _concatenated([one.tags for one in left])
    order = np.argsort(keys)
    staying = joined(_NO_CLUSTERS, *(one.staying for one in left)).take(order)
    proposed_order = np.argsort(_concatenated([one.proposed_keys for one in left]))
    proposed = joined(_NO_CLUSTERS, *(one.proposed for one in left)).take(proposed_order)
    return Candidates(
        np.r_[groups.keys, keys[order]],
        *joined(grown, staying),
        *proposed,
        np.r_[np.arange(len(large)), tags[order]],
    )


def by_tag(candidates: Candidates, matches: np.ndarray) -> np.ndarray:
    """Arrange a match for each candidate by its tag, which is what the regions' matches index."""
    table = np.full(candidates.tags.max(initial=-1) + 1, NONE, np.int32)
    table[candidates.tags] = matches
    return table
