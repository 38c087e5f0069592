"""Refinement: merge across central labels, then give every streamline to its nearest centroid."""

from functools import partial
from typing import Any

import numpy as np

from fcscale.kernels.backend import Backend
from fcscale.kernels.tallies import Clusters, clusters_of, merged
from fcscale.methods.ffclust.merging import merge_all
from fcscale.methods.ffclust.reassignment import SMALLEST
from fcscale.methods.job import Job, tally

REACH = 2  # times the threshold


def _nearest(
    backend: Backend, chunk: int, lines: Any, usable: np.ndarray, index: Any
) -> np.ndarray:
    return backend.nearest(index, lines, usable)


def refine(job: Job, clusters: Clusters) -> Clusters:
    """One round. A cluster that has become noise keeps its place, with a size of 0."""
    engine, parameters, backend = job.engine, job.parameters, job.engine.backend
    clusters = clusters.take(clusters.sizes > 0)
    centroids = merged(clusters, merge_all(engine, clusters, parameters.merge_threshold)).centroids
    index = engine.task("index", partial(backend.index, centroids, REACH * parameters.threshold))
    matcher = partial(_nearest, backend)
    sums = tally(
        engine,
        "refinement",
        job.rows,
        len(centroids),
        matcher,
        index,
        keep=job.matches,
        backend=backend,
    )
    refined = clusters_of(sums)
    refined.sizes[refined.sizes < SMALLEST] = 0
    return refined
