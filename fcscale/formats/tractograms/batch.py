"""Streamlines in memory, as readers give them and writers take them."""

from typing import NamedTuple

import numpy as np

from fcscale.kernels.streamlines import parsing


class Batch(NamedTuple):
    """Consecutive streamlines: number i is points[starts[i] : starts[i] + counts[i]]."""

    points: np.ndarray  # (p, 3) float32, RAS mm
    starts: np.ndarray  # (n,) int64
    counts: np.ndarray  # (n,) int64

    @classmethod
    def packed(cls, points: np.ndarray, counts: np.ndarray) -> "Batch":
        counts = counts.astype(np.int64)
        points = np.require(points, np.float32, ["C", "A", "W"]).reshape(-1, 3)
        return cls(points, np.cumsum(counts) - counts, counts)

    @classmethod
    def of(cls, lines: np.ndarray) -> "Batch":
        """A batch of streamlines that are given as (n, points, 3)."""
        return cls.packed(lines, np.full(len(lines), lines.shape[1]))

    def take(self, rows: slice | np.ndarray) -> "Batch":
        return Batch(self.points, self.starts[rows], self.counts[rows])

    def laid_out(self, before: int, after: int) -> tuple[np.ndarray, np.ndarray]:
        """Flat float32 records with room around each streamline's points, and where each starts."""
        sizes = before + 3 * self.counts + after
        firsts = np.cumsum(sizes) - sizes
        out = np.empty(sizes.sum(), np.float32)
        parsing.scatter_points(self.points, self.starts, self.counts, firsts + before, out)
        return out, firsts
