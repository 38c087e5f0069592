"""`--adopt-short`: short streamlines join the clusters they lie along (Garyfallidis et al. 2012)."""

from functools import partial
from operator import add

import numpy as np

from fcscale.kernels.search import adoption
from fcscale.kernels.streamlines.ordering import z_order
from fcscale.methods.job import Job
from fcscale.methods.labelled import Labels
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
