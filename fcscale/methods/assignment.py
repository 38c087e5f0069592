"""Assign every streamline to its nearest centroid, a part of the brain at a time."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fcscale.kernels.backend import Backend
from fcscale.kernels.clustering.tallies import (
    Clusters,
    SomeTallies,
    add_some,
    clusters_of,
    no_tallies,
)
from fcscale.kernels.streamlines.geometry import MIDDLE
from fcscale.kernels.streamlines.matches import followed, unturned
from fcscale.methods.job import Job
from fcscale.methods.labelled import numbers_of
from fcscale.methods.regions import Part, Regions, boxes_of
from fcscale.methods.spatial import SharedCentroids


class _Pass(NamedTuple):
    backend: Backend
    centroids: SharedCentroids
    radius_mm: float
    pass_number: int
    weights: np.ndarray | None


def _assign_part(given: _Pass, part: Part, successors: np.ndarray | None) -> SomeTallies:
    backend, centroids, radius_mm, pass_number, weights = given
    boxes = boxes_of(part) if weights is None else boxes_of(part) * weights[MIDDLE]
    near = centroids.near(boxes, radius_mm)
    index = backend.upload(backend.index(centroids.take(near), radius_mm))
    sums = backend.no_tallies(len(near))
    if successors is not None:
        successors = followed(successors, unturned(numbers_of(near, len(centroids))))
    for region in part:
        hints = (
            None if successors is None else followed(region.matches(pass_number - 1), successors)
        )
        matches, usable = np.empty(len(region), np.int32), np.ones(len(region), bool)
        for rows, lines in region.batches():
            on_device = backend.upload(lines)
            searched = on_device if weights is None else backend.upload(lines * weights)
            batch_hints = None if hints is None else hints[rows]
            matches[rows] = backend.nearest(index, searched, usable[rows], batch_hints)
            backend.add_members(on_device, matches[rows], sums)
        region.save_matches(pass_number, followed(matches, unturned(near)))
    del index  # before the sums are copied, which is a task's peak of memory
    return SomeTallies.of(near, backend.download(sums))


def assign(
    job: Job,
    regions: Regions,
    centroids: np.ndarray,
    radius_mm: float,
    pass_number: int,
    successors: np.ndarray | None,
    weights: np.ndarray | None = None,
) -> Clusters:
    """Assign each streamline to its nearest centroid. Return the new means and sizes.

    The regions keep the matches under `pass_number`. `successors`, if known, match each cluster of the pass
    before with the centroid that it has become, which only speeds the search up.
    (21, 1) `weights` scale each point's distance.
    """
    engine = job.engine
    shared = SharedCentroids.of(job, centroids if weights is None else centroids * weights)
    task = partial(_assign_part, _Pass(engine.backend, shared, radius_mm, pass_number, weights))
    sums = engine.map(
        "refinement", task, regions.parts(engine), engine.shared(successors), gpu=True
    )
    return clusters_of(add_some(no_tallies(len(centroids)), sums))
