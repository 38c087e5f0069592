"""The mean silhouette under dME: of a sample of streamlines, each against all members."""

from functools import partial
from operator import add

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.kernels.clustering.tallies import Clusters
from fcscale.kernels.clustering.validity import add_distances, candidate_clusters
from fcscale.kernels.streamlines.geometry import planar
from fcscale.methods.labelled import Labels, random_members
from fcscale.store.layout import Rows

SAMPLE = 10_000
_LEAST_SAMPLE = 500
_DISTANCES = 300_000_000  # for each of the two passes; past this the sample shrinks


def _candidate_clusters(
    centroids: np.ndarray, spread: np.ndarray, probes: tuple[np.ndarray, np.ndarray]
) -> list[np.ndarray]:
    flat = planar(centroids)
    return [
        np.flatnonzero(candidate_clusters(*probes, flat, spread, row))
        for row in range(len(probes[1]))
    ]


def _span_sums(
    rows: Rows, labels: Labels, span: range, request: tuple[np.ndarray, ...]
) -> np.ndarray:
    probes, asked, bounds = request
    sums = np.zeros(len(asked))
    for index in span:
        add_distances(
            rows.streamlines.read_chunk(index), labels(index), probes, asked, bounds, sums
        )
    return sums


def silhouette(
    engine: Engine, rows: Rows, labels: Labels, clusters: Clusters, spread: np.ndarray, seed: int
) -> tuple[float | None, int]:
    """The mean, or None with under two clusters; and how many streamlines it is the mean of."""
    centroids, sizes = clusters
    if len(sizes) < 2:
        return None, 0
    count = min(int(sizes.sum()), int(np.clip(_DISTANCES // len(sizes), _LEAST_SAMPLE, SAMPLE)))
    lines, member_labels = random_members(engine, rows, labels, count, seed)
    parts = list(
        zip(
            np.array_split(lines, engine.workers),
            np.array_split(member_labels, engine.workers),
            strict=True,
        )
    )
    rivals = [
        row
        for part in engine.map("silhouette", partial(_candidate_clusters, centroids, spread), parts)
        for row in part
    ]
    costs = np.cumsum([sizes[some].sum() for some in rivals])
    rivals = rivals[: max(_LEAST_SAMPLE, int(np.searchsorted(costs, _DISTANCES)))]

    probe = np.repeat(np.arange(len(rivals)), list(map(len, rivals)))
    cluster = np.concatenate(rivals)
    order = np.argsort(cluster, kind="stable")
    probe, cluster = probe[order], cluster[order]
    request = engine.shared(
        (planar(lines), probe, np.searchsorted(cluster, np.arange(len(sizes) + 1)))
    )
    task = partial(_span_sums, rows, labels)
    sums = engine.fold("silhouette", task, engine.spans(rows.chunks), request, combine=add)

    is_own = cluster == member_labels[probe]
    means = sums / (sizes[cluster] - is_own)
    within, between = np.zeros(len(rivals)), np.full(len(rivals), np.inf)
    within[probe[is_own]] = means[is_own]
    np.minimum.at(between, probe[~is_own], means[~is_own])
    return float(np.mean((between - within) / np.maximum(np.maximum(within, between), 1e-30))), len(
        rivals
    )
