"""Spatial partitions, and the centroids that are near a partition.

A streamline is located by its midpoint, which is the same in either direction. Two that are
within some dME of each other have midpoints that are no farther apart.
"""

import uuid
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcscale.kernels.streamlines.geometry import MIDDLE
from fcscale.methods.job import Job
from fcscale.places.location import Location
from fcscale.store.arrays import Array

_MARGIN = 1.001  # on a radius: far more than float32 can round a distance
_SAMPLE_PER_CELL = 256
_SHARED_CHUNK = 16_384  # rows: a task maps one chunk at a time


def midpoints_of(lines: np.ndarray) -> np.ndarray:
    """The midpoints of (n, 21, 3) streamlines, as (3, n)."""
    return np.ascontiguousarray(lines[:, MIDDLE].T)


def box_around(midpoints: np.ndarray) -> np.ndarray:
    """The low and high corner of (3, n) midpoints, as (2, 3). Nothing is near an empty box."""
    return np.stack([midpoints.min(axis=1, initial=np.inf), midpoints.max(axis=1, initial=-np.inf)])


def _within(midpoints: np.ndarray, box: np.ndarray, radius_mm: float) -> np.ndarray:
    gaps = np.maximum(box[0, :, None] - midpoints, midpoints - box[1, :, None]).clip(min=0)
    return np.square(gaps).sum(axis=0) <= np.float64(radius_mm * _MARGIN) ** 2


class KdPartition(NamedTuple):
    """A k-d tree of median splits: its cells hold equally many midpoints.

    Cut 1 is the first, and the halves of cut i are cut by 2i and 2i + 1.
    """

    axes: np.ndarray
    planes: np.ndarray

    @classmethod
    def of(cls, midpoints: np.ndarray, cells: int) -> "KdPartition":
        """Partition (3, n) midpoints into `cells` cells, rounded up to a power of two."""
        cells = 1 << (cells - 1).bit_length()
        axes, planes = np.zeros(cells, np.int64), np.zeros(cells, np.float32)
        held = {1: midpoints[:, :: midpoints.shape[1] // (cells * _SAMPLE_PER_CELL) + 1]}
        for cut in range(1, cells):
            some = held.pop(cut)
            if some.size:
                axes[cut] = np.argmax(some.var(axis=1))
                planes[cut] = np.sort(some[axes[cut]])[some.shape[1] // 2]
            above = some[axes[cut]] >= planes[cut]
            held[2 * cut], held[2 * cut + 1] = some[:, ~above], some[:, above]
        return cls(axes, planes)

    @property
    def cells(self) -> int:
        return len(self.axes)

    def cell_of(self, midpoints: np.ndarray) -> np.ndarray:
        """The cell of each of (3, n) midpoints. Cells with close numbers lie close together."""
        columns = np.arange(midpoints.shape[1])
        cuts = np.ones(len(columns), np.int64)
        for _ in range(self.cells.bit_length() - 1):
            cuts = 2 * cuts + (midpoints[self.axes[cuts], columns] >= self.planes[cuts])
        return cuts - self.cells


def _folder(job: Job) -> Location:
    return job.draft.scratch.place / "centroids"


def discard_shared_centroids(job: Job) -> None:
    """Free the scratch disk of every `SharedCentroids` so far."""
    if job.engine.is_distributed:
        _folder(job).remove()


def _written(job: Job, values: np.ndarray) -> Array:
    place = _folder(job) / uuid.uuid4().hex
    array = Array(place, values.shape, values.dtype.name, min(max(len(values), 1), _SHARED_CHUNK))
    place.make_dir()
    for index in array.chunks:
        array.write_chunk(index, values[array.rows_of(index)])
    return array


@dataclass(frozen=True)
class SharedCentroids:
    """Centroids from which any task can read the few that it needs.

    Threads share them in memory. Workers find them in the store, so none passes the scheduler.
    """

    _centroids: np.ndarray | Array
    _midpoints: np.ndarray | Array  # (c, 3)

    @classmethod
    def of(cls, job: Job, centroids: np.ndarray) -> "SharedCentroids":
        midpoints = np.ascontiguousarray(centroids[:, MIDDLE])
        if job.engine.is_distributed:
            return cls(_written(job, centroids), _written(job, midpoints))
        return cls(centroids, midpoints)

    def __len__(self) -> int:
        return len(self._centroids)

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Read the centroids of these rows, which must be sorted."""
        if isinstance(self._centroids, Array):
            return self._centroids.take(rows)
        return self._centroids.take(rows, axis=0)

    def midpoints(self) -> np.ndarray:
        held = self._midpoints.read() if isinstance(self._midpoints, Array) else self._midpoints
        return np.ascontiguousarray(held.T)

    def near(self, boxes: np.ndarray, radius_mm: float) -> np.ndarray:
        """The sorted rows that may be within a dME of anything with a midpoint in (b, 2, 3) boxes.

        They keep their order, so a search among them breaks ties as one among all would.
        """
        midpoints = self.midpoints()
        around_all = np.stack([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])
        rows = np.flatnonzero(_within(midpoints, around_all, radius_mm))
        midpoints = midpoints.take(rows, axis=1)
        return rows[np.any([_within(midpoints, box, radius_mm) for box in boxes], axis=0)]
