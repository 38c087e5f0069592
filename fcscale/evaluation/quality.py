"""Internal validity indices of a store's clusters, and the ground truth to score them against."""

from collections.abc import Iterator
from functools import partial
from operator import add
from typing import Any

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.errors import InputError
from fcscale.evaluation.silhouette import silhouette
from fcscale.formats.tables.text import per_streamline
from fcscale.kernels.clustering import validity
from fcscale.kernels.search import tree
from fcscale.kernels.streamlines import metrics
from fcscale.kernels.streamlines.geometry import MIDDLE, planar
from fcscale.kernels.streamlines.matches import (
    index_of,
)
from fcscale.methods import labelled
from fcscale.places.location import Location
from fcscale.store.layout import Rows
from fcscale.store.reading import Contents

SMALLEST = 3  # smaller clusters count as noise, so that all methods are measured alike
ADJACENT_MM = 10.0  # for coverage and overlap (Garyfallidis et al. 2012)
COVERAGE_SAMPLE = 250_000


def nearest_others(centroids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest other centroid to each of two or more, and its dME."""
    matches, distances = tree.nearest(
        tree.build(centroids), centroids, np.inf, skip=np.arange(len(centroids))
    )
    return index_of(matches), distances


def _ratio_sum(centroids: np.ndarray, spread: np.ndarray, known: np.ndarray, part: range) -> float:
    return validity.worst_ratios(
        centroids, planar(centroids), spread, known, part.start, part.stop
    ).sum()


def _separation(engine: Engine, centroids: np.ndarray, spread: np.ndarray) -> dict[str, Any]:
    if len(centroids) < 2:
        return {"davies_bouldin": None} | _summary("separation", np.empty(0), "_mm")
    order = np.argsort(centroids[:, MIDDLE, 0])
    centroids, spread = centroids[order], spread[order]
    others, distances = nearest_others(centroids)
    known = np.maximum((spread + spread[others]) / np.maximum(distances, 1e-3), 1e-6)
    parts = engine.spans(range(len(spread)), len(spread))
    total = engine.fold(
        "separation", partial(_ratio_sum, centroids, spread, known), parts, combine=add
    )
    return {"davies_bouldin": float(total / len(spread))} | _summary("separation", distances, "_mm")


def _summary(name: str, values: np.ndarray, unit: str = "") -> dict[str, float | None]:
    figures: dict[str, Any] = {"min": np.min, "median": np.median, "mean": np.mean, "max": np.max}
    return {
        f"{name}_{key}{unit}": float(of(values)) if len(values) else None
        for key, of in figures.items()
    }


def _span_fit(
    rows: Rows, labels: labelled.Labels, threshold: float, span: range, centroids: np.ndarray
) -> np.ndarray:
    """Inertia; then, of a sample, the streamlines, those covered, and their adjacent centroids."""
    sums, index_of_centroids = np.zeros(4), validity.halves(centroids)
    stride = -(-len(rows) // COVERAGE_SAMPLE)
    for index in span:
        (lines, usable), chunk_labels = rows.chunk(index), labels(index)
        members, theirs = (
            some.astype(np.float64)
            for some in (lines[chunk_labels >= 0], centroids[chunk_labels[chunk_labels >= 0]])
        )
        sums[0] += np.square(metrics.measure(members, theirs, metrics.HAUSDORFF, 1.0, True)).sum()
        sampled = usable & ((np.arange(len(lines)) + index * rows.streamlines.chunk) % stride == 0)
        counts = validity.adjacent_counts(index_of_centroids, lines[sampled], threshold)
        sums[1:] += np.array([len(counts), np.count_nonzero(counts), counts.sum()])
    return sums


def internal_scores(engine: Engine, store: Contents, threshold: float, seed: int) -> dict[str, Any]:
    rows, chosen = store.rows, np.flatnonzero(store.sizes() >= SMALLEST)
    labels = labelled.stored_labels(store, chosen)
    clusters = centroids, sizes = labelled.means(engine, rows, labels, len(chosen), by_row=True)
    if not np.array_equal(sizes, store.sizes()[chosen]) or not np.isfinite(centroids).all():
        raise InputError(f"{store.place}: its `sizes` do not count its `labels`. Compute it again.")
    radii = labelled.totals(engine, rows, labels, centroids).radii
    diameters = labelled.diameters(engine, rows, labels, clusters)
    task = partial(_span_fit, rows, labels, threshold)
    fit = engine.fold(
        "coverage", task, engine.spans(rows.chunks), engine.shared(centroids), combine=add
    )
    inertia, sampled, covered, adjacent = fit.tolist()
    mean_silhouette, silhouette_sample = silhouette(
        engine, rows, labels, clusters, radii / sizes, seed
    )
    return {
        "streamlines": len(rows),
        "clusters": len(sizes),
        "kept": int(sizes.sum()) / max(len(rows), 1),
        **_summary("size", sizes),
        "spread_mm": float(radii.sum() / sizes.sum()) if len(sizes) else None,
        **_summary("diameter", diameters, "_mm"),
        "diameter_p99_mm": float(np.percentile(diameters, 99)) if len(sizes) else None,
        **_separation(engine, centroids, radii / sizes),
        "silhouette": mean_silhouette,
        "silhouette_sample": silhouette_sample,
        "inertia_mm2": inertia,
        "coverage": covered / sampled if sampled else None,
        "overlap": adjacent / covered if covered else None,
        "coverage_sample": int(sampled),
        "adjacency_threshold_mm": threshold,
    }


def truth_and_labels(store: Contents, truth: Location) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    labels = store.column("labels")
    for index, true in enumerate(per_streamline(truth, "labels", len(labels), labels.chunk)):
        wrong = (true != np.rint(true)) | (abs(true) >= 2**31)
        if wrong.any():
            raise InputError(
                f"{truth}: has the label {true[wrong][0]:g}. Labels are 32-bit whole numbers."
            )
        yield true, labels.read_chunk(index)
