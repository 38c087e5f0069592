"""Sparse histograms of points on a cubic grid. They hold integers, so they add up exactly."""

from dataclasses import dataclass

import numpy as np

from fcscale.kernels.compiler.jit import kernel
from fcscale.kernels.compiler.simd import WIDTH, prefetch
from fcscale.kernels.streamlines.geometry import COORDINATES, MARKED
from fcscale.kernels.streamlines.hashing import home_of, slot_of

CELL_BITS = 21  # per axis, so that a cell is one 64-bit key
HALF_RANGE = 1 << (CELL_BITS - 1)
# A human brain has about 60,000 cells of 3 mm. Past this many the cells double in size, which
# bounds the cost of k-means however small the threshold is.
MAX_CELLS = 250_000
_AHEAD = 12  # streamlines, or slots, that are on their way from memory


@dataclass(frozen=True)
class Histogram:
    keys: np.ndarray  # (cells,) int64, rising
    counts: np.ndarray  # (cells,) int64
    doublings: int = 0  # how often the cells have doubled in size

    @classmethod
    def of(cls, keys: np.ndarray, counts: np.ndarray, doublings: int = 0) -> "Histogram":
        """Make a histogram from keys in any order, with repeats."""
        summed = cls(*sum_by_key(keys, counts), doublings)
        return summed.coarser(1) if len(summed.keys) > MAX_CELLS else summed

    def cells(self) -> np.ndarray:
        """The cells' indices, as (3, cells) int64. Index i spans i to i + 1 cell sizes."""
        shifts = np.array([[2 * CELL_BITS], [CELL_BITS], [0]])
        return ((self.keys >> shifts) & (2 * HALF_RANGE - 1)) - HALF_RANGE

    def coarser(self, doublings: int) -> "Histogram":
        if doublings == 0:
            return self
        x, y, z = (self.cells() >> doublings) + HALF_RANGE
        keys = (x << 2 * CELL_BITS) | (y << CELL_BITS) | z
        return Histogram.of(keys, self.counts, self.doublings + doublings)

    def __add__(self, other: "Histogram") -> "Histogram":
        level = max(self.doublings, other.doublings)
        a, b = self.coarser(level - self.doublings), other.coarser(level - other.doublings)
        return Histogram.of(np.r_[a.keys, b.keys], np.r_[a.counts, b.counts], level)


def sum_by_key(keys: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys, rising, and the sum of the counts of each."""
    if len(keys) == 0:
        return keys, counts
    order = np.argsort(keys)
    keys = keys[order]
    firsts = np.flatnonzero(np.r_[True, keys[1:] != keys[:-1]])
    return keys[firsts], np.add.reduceat(counts[order], firsts)


@kernel
def count_cells(
    lines: np.ndarray, usable: np.ndarray, per_mm: np.float32, keys: np.ndarray, counts: np.ndarray
) -> int:
    """Add the five marked points to five hash tables. Return the most new cells in any one."""
    added = np.zeros(len(MARKED), np.int64)
    low, high = np.float32(-HALF_RANGE), np.float32(HALF_RANGE - 1)
    cells = np.empty((len(MARKED), len(lines)), np.int64)
    rows = 0
    for row in range(len(lines)):
        for offset in range(0, COORDINATES + 1, WIDTH):
            prefetch(lines, (row + _AHEAD) * COORDINATES + offset)
        if usable[row]:
            for mark in range(len(MARKED)):
                key = 0
                for axis in range(3):
                    cell = min(max(np.floor(lines[row, MARKED[mark], axis] * per_mm), low), high)
                    key = (key << CELL_BITS) | (int(cell) + HALF_RANGE)
                cells[mark, rows] = key
            rows += 1
    # One table at a time, so that it stays in the cache.
    for mark in range(len(MARKED)):
        table = keys[mark]
        for row in range(rows):
            coming = mark * len(table) + home_of(table, cells[mark, min(row + _AHEAD, rows - 1)])
            prefetch(keys, coming)
            prefetch(counts, coming)
            key = cells[mark, row]
            slot = slot_of(table, key)
            added[mark] += table[slot] == -1
            table[slot] = key
            counts[mark, slot] += 1
    most = 0
    for count in added:
        most = max(most, int(count))
    return most
