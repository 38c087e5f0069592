"""Streamlines by cluster, in bounded memory: sorted runs go to temporary files, and are merged."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack

import numpy as np

from fcscale.formats.tractograms.attached_data import BatchWithData, Column
from fcscale.formats.tractograms.base import Batch
from fcscale.formats.tractograms.spool import Spool
from fcscale.kernels.clustering.tallies import run_bounds
from fcscale.results.originals import Run

_RUN_POINTS = 4_000_000  # if they carry no values


def _joined(runs: list[Run]) -> Run:
    """Concatenate packed runs of streamlines."""
    batches = [run.data.batch for run in runs]
    batch = Batch.packed(
        np.concatenate([batch.points for batch in batches]),
        np.concatenate([batch.counts for batch in batches]),
    )
    values = {
        column: np.concatenate([run.data.values[column] for run in runs])
        for column in runs[0].data.values
    }
    labels = np.concatenate([run.labels for run in runs])
    return Run(BatchWithData(batch, values), labels, np.concatenate([run.rows for run in runs]))


def _long_runs(runs: Iterable[Run]) -> Iterator[Run]:
    held, size = [], 0
    for run in runs:
        data = run.data.packed()
        held.append(run._replace(data=data))
        numbers = sum(values.size for values in data.values.values())
        size += len(data.batch.points) + len(run.rows) + numbers // 3
        if size > _RUN_POINTS:
            yield _joined(held)
            held, size = [], 0
    if size:
        yield _joined(held)


class ByCluster:
    """Reads all the runs, and then gives any cluster's. The stack deletes its files."""

    def __init__(self, stack: ExitStack, runs: Iterable[Run], columns: Sequence[Column]) -> None:
        self._points = Spool(stack, "<f4")
        self._counts, self._rows = Spool(stack, "<i8"), Spool(stack, "<i8")
        self._values = {column: Spool(stack, column.dtype) for column in columns}
        index = [np.empty((0, 5), np.int64), *map(self._add, _long_runs(runs))]
        pieces = np.concatenate(index)
        self._pieces = pieces[np.argsort(pieces[:, 0], kind="stable")]
        self._owners = self._pieces[:, 0].copy()

    def _add(self, run: Run) -> np.ndarray:
        """Return a row for each label: the label, its first line and point, and their ends."""
        run = run.take(np.argsort(run.labels, kind="stable"))
        batch, values = run.data.packed()
        bounds = run_bounds(run.labels)
        points = np.r_[batch.starts, len(batch.points)][bounds]
        edges = np.c_[bounds + self._counts.count, points + self._points.count // 3]
        self._points.append(batch.points)
        self._counts.append(batch.counts)
        self._rows.append(run.rows)
        for column, spool in self._values.items():
            spool.append(values[column])
        return np.c_[run.labels[bounds[:-1]], edges[:-1], edges[1:]]

    def runs(self, label: int) -> Iterator[Run]:
        """Yield a cluster's runs of streamlines, in the order of the source."""
        pieces = self._pieces[slice(*np.searchsorted(self._owners, [label, label + 1]))]
        for _, first, begin, after, end in pieces.tolist():
            values = {}
            for column, spool in self._values.items():
                low, high = (begin, end) if column.per_point else (first, after)
                flat = spool.slice(low * column.width, high * column.width)
                values[column] = flat.reshape(-1, column.width)
            points = self._points.slice(3 * begin, 3 * end)
            data = BatchWithData(Batch.packed(points, self._counts.slice(first, after)), values)
            labels = np.full(after - first, label, np.int32)
            yield Run(data, labels, self._rows.slice(first, after))
