"""The end of every method: number the clusters by falling size, and write the result."""

from functools import partial
from operator import add
from typing import Any

import numpy as np

from fcscale.kernels.clustering.tallies import Clusters
from fcscale.kernels.search import adoption
from fcscale.kernels.streamlines.geometry import canonical
from fcscale.kernels.streamlines.matches import index_of
from fcscale.kernels.streamlines.ordering import z_order
from fcscale.methods.job import Job
from fcscale.methods.labelled import Labels, diameters, numbers_of
from fcscale.places.location import Location
from fcscale.store import layout
from fcscale.store.arrays import Array
from fcscale.store.layout import Rows


def _adopt_span(
    rows: Rows, labels: Labels, out: Array, span: range, grid: adoption.PointGrid
) -> np.ndarray:
    counts = np.zeros(len(grid.centroids), np.int64)
    for index in span:
        lines, adopted = rows.streamlines.read_chunk(index), labels(index)
        # An unusable streamline has a length of NaN, and so is not short.
        short = np.flatnonzero(rows.beside(rows.lengths, index) < np.float32(rows.min_length))
        short = z_order(lines, short, float(grid.radius))
        adopted[short] = adoption.nearest(grid, lines, short)
        counts += np.bincount(adopted[short] + 1, minlength=len(counts) + 1)[1:]
        out.write_chunk(index, adopted)
    return counts


def adopt_short(job: Job, labels: Labels, centroids: np.ndarray) -> tuple[Labels, np.ndarray]:
    """Return the labels with the short streamlines adopted, and how many each cluster gained."""
    engine, out = job.engine, job.column("adopted", "int32")
    grid = engine.task("index", partial(adoption.build, centroids, job.parameters.threshold))
    task = partial(_adopt_span, job.rows, labels, out)
    spans = engine.spans(job.rows.chunks, 4)
    return out.read_chunk, engine.fold("adoption", task, spans, grid, combine=add)


def ranked(clusters: Clusters) -> tuple[np.ndarray, Clusters]:
    """Order the non-empty clusters by falling size, then by coordinates.

    Return their indices, and the clusters, each in the direction that its coordinates choose.
    """
    kept = np.flatnonzero(clusters.sizes > 0)
    centroids = canonical(clusters.centroids[kept])
    first_point, sizes = np.ascontiguousarray(centroids[:, 0].T), clusters.sizes[kept]
    order = np.lexsort((*first_point[::-1], -sizes))
    return kept[order], Clusters(centroids[order], clusters.sizes[kept[order]])


def _renumbered(labels: Labels, numbers: np.ndarray, index: int) -> np.ndarray:
    return numbers[labels(index)]


def _chosen(labels: Labels, order: np.ndarray, count: int) -> Labels:
    """Renumber the labels by their places in `order`, with all other clusters as noise."""
    return partial(_renumbered, labels, numbers_of(order, count))


def matched_labels(matches: Array, index: int) -> np.ndarray:
    return index_of(matches.read_chunk(index))


def _write_labels(out: Array, span: range, labels: Labels) -> None:
    for index in span:
        out.write_chunk(index, labels(index))


def write_result(job: Job, clusters: Clusters) -> tuple[dict[str, Any], int]:
    """Write the final clusters. Return their summary, and how many streamlines were adopted."""
    engine, root, count = job.engine, job.draft.place, len(clusters.sizes)
    matched: Labels = partial(matched_labels, job.matches)
    order, clusters = ranked(clusters)
    if job.parameters.max_diameter is not None:
        with job.draft.timed("diameters"):
            widths = diameters(engine, job.rows, _chosen(matched, order, count), clusters)
            narrow = widths <= job.parameters.max_diameter
            order, clusters = order[narrow], clusters.take(narrow)
    labels, adopted = _chosen(matched, order, count), 0
    if job.parameters.adopt_short and len(order):
        from fcscale.methods.numbering import adopt_short

        with job.draft.timed("adoption"):
            labels, gains = adopt_short(job, labels, clusters.centroids)
            order, clusters = ranked(Clusters(clusters.centroids, clusters.sizes + gains))
            labels, adopted = _chosen(labels, order, len(order)), int(gains.sum())
    with job.draft.timed("write"):
        out = layout.new_array(root, "labels", len(job.rows), job.rows.streamlines.chunk).create()
        engine.map("write", partial(_write_labels, out), job.spans, engine.shared(labels))
        return write_clusters(root, clusters, len(job.rows)), adopted


def write_clusters(root: Location, clusters: Clusters, streamlines: int) -> dict[str, Any]:
    layout.put_array(root, "centroids", clusters.centroids)
    layout.put_array(root, "sizes", clusters.sizes)
    kept = int(clusters.sizes.sum())
    return {
        "clusters": len(clusters.sizes),
        "kept": kept / max(streamlines, 1),
        "noise": streamlines - kept,
    }
