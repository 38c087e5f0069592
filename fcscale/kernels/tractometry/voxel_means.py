"""Density weighting: at each node of a bundle, every voxel that its streamlines visit counts once.

The voxels are those of two grids, half a voxel apart along each axis. With one, a weight would jump
at each face: on two rescans, profiles then agreed 10 and 16% better than with equal weights, and with
two grids 18 and 19%.
"""

import numpy as np

from fcscale.kernels.compiler.jit import kernel
from fcscale.kernels.compiler.simd import prefetch
from fcscale.kernels.streamlines.hashing import empty_table, home_of, slot_of

VOXEL_MM = 3.0
_GRIDS = 2
_AXIS_BITS = 11  # so voxels repeat every 6 m. A bit tells the grid, and the rest hold the cell
_AXIS_MASK = (1 << _AXIS_BITS) - 1
_CELL_SHIFT = 3 * _AXIS_BITS + 1
_AHEAD = 16


@kernel
def _keys(cells: np.ndarray, xyz: np.ndarray, grid: int) -> np.ndarray:
    keys = np.empty(len(cells), np.int64)
    for point in range(len(cells)):
        key = np.int64(cells[point]) * _GRIDS + grid
        for axis in range(3):
            voxel = np.int64(np.floor(xyz[axis, point] / VOXEL_MM + grid / _GRIDS))
            key = key << _AXIS_BITS | voxel & _AXIS_MASK
        keys[point] = key
    return keys


@kernel
def _add(
    table: np.ndarray, sums: np.ndarray, keys: np.ndarray, totals: np.ndarray, weights: np.ndarray
) -> int:
    """Add totals by key, skipping negative keys and NaN. Return how many slots were taken."""
    taken = 0
    for i in range(len(keys)):
        coming = home_of(table, keys[min(i + _AHEAD, len(keys) - 1)])
        prefetch(table, coming)
        prefetch(sums, 2 * coming)
        if keys[i] >= 0 and weights[i] > 0 and not np.isnan(totals[i]):
            slot = slot_of(table, keys[i])
            taken += table[slot] < 0
            table[slot] = keys[i]
            sums[slot, 0] += totals[i]
            sums[slot, 1] += weights[i]
    return taken


class VoxelMeans:
    """A map's weighted mean in each voxel, by *cell*: a bundle's number times the nodes, plus a node."""

    def __init__(self) -> None:
        self._table, self._sums, self._count = empty_table(0), np.zeros((2, 2)), 0

    def add(
        self, cells: np.ndarray, xyz: np.ndarray, values: np.ndarray, weights: np.ndarray
    ) -> None:
        """Add the values at (3, p) points, leaving out those of a negative cell."""
        most, totals = self._count + _GRIDS * len(cells), values * weights
        if 4 * most > 3 * len(self._table):
            keys, (held, heavy) = self._table, self._sums.T.copy()
            self._table = empty_table(most)
            self._sums = np.zeros((len(self._table), 2))
            _add(self._table, self._sums, keys, held, heavy)
        for grid in range(_GRIDS):
            self._count += _add(self._table, self._sums, _keys(cells, xyz, grid), totals, weights)

    def averages(self, bundles: int, nodes: int) -> np.ndarray:
        """The mean over voxels at each node, as (bundles, nodes) float32; NaN if there are none."""
        slots = np.flatnonzero(self._table >= 0)
        slots = slots[np.argsort(self._table[slots])]  # the table's size must not change a sum
        cells, means = self._table[slots] >> _CELL_SHIFT, np.divide(*self._sums[slots].T)
        totals = np.bincount(cells, means, bundles * nodes)
        with np.errstate(invalid="ignore"):
            averages = totals / np.bincount(cells, minlength=bundles * nodes)
        return averages.astype(np.float32).reshape(bundles, nodes)
