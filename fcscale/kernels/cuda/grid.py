"""The index that `search.cu` reads: centroids in both directions, by the cell of their first point."""

from typing import NamedTuple

import numpy as np

from fcscale.kernels.search.tree import probes_both_ways, squared_limit

_MOST_CELLS = 128  # along an axis; past this the cells grow
_SLACK = 1.01  # so that rounding cannot put a match two cells away


class CellGrid(NamedTuple):
    centroids: np.ndarray
    entries: np.ndarray
    probes: np.ndarray
    starts: np.ndarray
    frame: np.ndarray
    shape: np.ndarray
    limit: np.float32


def build(centroids: np.ndarray, radius_mm: float) -> CellGrid:
    probes = probes_both_ways(centroids)
    heads = probes[:3] if len(centroids) else np.zeros((3, 1), np.float32)
    corner = heads.min(axis=1)
    per_mm = np.float32(
        1 / max(radius_mm * _SLACK, float(np.ptp(heads, axis=1).max()) / _MOST_CELLS)
    )
    places = np.floor((heads - corner[:, None]) * per_mm).astype(np.int64)
    shape = places.max(axis=1) + 1
    cells = np.ravel_multi_index(tuple(places), tuple(shape))[: probes.shape[1]]
    entries = np.argsort(cells, kind="stable")
    starts = np.searchsorted(cells[entries], np.arange(shape.prod() + 1))
    return CellGrid(
        centroids,
        entries.astype(np.int32),
        np.take(probes, entries, axis=1),
        starts.astype(np.int32),
        np.append(corner, per_mm),
        shape.astype(np.int32),
        squared_limit(radius_mm),
    )
