"""Step 1: k-means on five points of every streamline, whose labels make its key."""

from functools import partial

import numpy as np

from fcscale.compute.engine import Engine, add_each
from fcscale.kernels.backend import Backend
from fcscale.kernels.clustering.codebook import first_codewords
from fcscale.kernels.clustering.histogram import Histogram
from fcscale.kernels.clustering.keys import oriented_keys
from fcscale.methods.job import Job
from fcscale.methods.parameters import INITS, PAPER_K, Parameters
from fcscale.store.arrays import Array
from fcscale.store.layout import Rows

LLOYD_ROUNDS = 15
STREAMLINES_PER_CODEWORD = 40  # with fewer, too few groups would reach six


def _span_histograms(backend: Backend, rows: Rows, cell_mm: float, span: range) -> list[Histogram]:
    return backend.histograms(rows.each(span), cell_mm)


def histograms(engine: Engine, rows: Rows, cell_mm: float, blind: bool) -> list[Histogram]:
    """Histograms of the five marked points; or three if `blind`, with opposite points pooled."""
    task = partial(_span_histograms, engine.backend, rows, cell_mm)
    marks = engine.fold("histograms", task, engine.spans(rows.chunks), combine=add_each, gpu=True)
    return [marks[0] + marks[4], marks[1] + marks[3], marks[2]] if blind else marks


def auto_k(histogram: Histogram, mark: int, streamlines: int) -> int:
    """Choose K: a codeword for each occupied cell of 2T, up to the paper's K and what the data bear.

    There is at least one for each cell of 4T, or bundles that lie far apart would share a key.
    """
    most, least = (
        len(histogram.coarser(max(0, level - histogram.doublings)).keys) for level in (2, 3)
    )
    return min(PAPER_K[mark], most, max(least, streamlines // STREAMLINES_PER_CODEWORD))


def fit_codebook(
    backend: Backend,
    parameters: Parameters,
    cell_mm: float,
    job: tuple[Histogram, int, int],
    trials: int = 1,
) -> np.ndarray:
    """Fit (k, 3) codewords in mm to a (histogram, k, mark), by k-means on the weighted cells."""
    histogram, k, mark = job
    if len(histogram.keys) == 0:
        return np.zeros((1, 3), np.float32)
    cells, weights = histogram.cells().astype(np.float32), histogram.counts
    init, seed = INITS.index(parameters.init), parameters.seed ^ (mark << 56)
    first = cells.T[first_codewords(cells, weights, min(k, len(weights)), init, seed, trials)]
    centre = first.mean(axis=0, dtype=np.float64)
    codewords = np.ascontiguousarray(first + parameters.retraction * (centre - first), np.float32)
    on_device = backend.upload(cells), backend.upload(weights)
    for _ in range(LLOYD_ROUNDS):
        sums = backend.lloyd_sums(*on_device, codewords)
        used = sums[:, 3] > 0
        codewords[used] = sums[used, :3] / sums[used, 3:]
    return ((codewords + 0.5) * (cell_mm * 2**histogram.doublings)).astype(np.float32)


def _write_keys(
    backend: Backend, rows: Rows, keys: Array, codebooks: list[np.ndarray], blind: bool, span: range
) -> None:
    label = backend.labeller(codebooks, len(span) * keys.chunk)
    for index in span:
        lines, usable = rows.chunk(index)
        labels = label(backend.upload(lines))
        keys.write_chunk(index, oriented_keys(lines, labels, usable, blind))


def label_points(job: Job, keys: Array) -> list[np.ndarray]:
    """Write each streamline's key, and return the five codebooks."""
    engine, parameters = job.engine, job.parameters
    cell_mm, blind = parameters.threshold / 2, not parameters.published
    counted = histograms(engine, job.rows, cell_mm, blind)
    count = int(counted[2].counts.sum())
    fits = [
        (histogram, parameters.k[mark] if parameters.k else auto_k(histogram, mark, count), mark)
        for mark, histogram in enumerate(counted)
    ]
    fit = partial(fit_codebook, engine.backend, parameters, cell_mm)
    codebooks = engine.map("codebooks", fit, fits, gpu=True)
    if blind:
        codebooks += codebooks[1::-1]
    write = partial(_write_keys, engine.backend, job.rows, keys, codebooks, blind)
    engine.map("point labels", write, job.spans, gpu=True)
    return codebooks
