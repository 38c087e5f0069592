"""A voxel grid for streamlines that have none, and whether streamlines fit the one they have."""

from collections.abc import Iterable

import numpy as np

from fcscale.formats.tractograms.base import Batch, Grid
from fcscale.kernels.tractometry.visits import count_leaving

MARGIN_VOXELS = 2  # a tracker's last step may end this far outside its image


def box_of(batches: Iterable[Batch]) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest finite coordinates; the origin if there are none."""
    low, high = np.full(3, np.inf), np.full(3, -np.inf)
    for batch in batches:
        points = batch.laid_out(0, 0)[0].reshape(-1, 3)
        for axis, values in enumerate(points.T):
            values = values[np.isfinite(values)]
            low[axis] = values.min(initial=low[axis])
            high[axis] = values.max(initial=high[axis])
    return (low, high) if np.isfinite(low).all() else (np.zeros(3), np.zeros(3))


class GridFit:
    """Counts the streamlines that leave a grid, and those that go past a margin around it."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.to_voxel, self.shape = np.linalg.inv(grid.affine), np.array(grid.shape, np.int64)
        self.seen = self.leaving = self.far = 0
        self._to_wider = self.to_voxel.copy()
        self._to_wider[:3, 3] += MARGIN_VOXELS

    def add(self, batch: Batch) -> None:
        self.seen += len(batch.counts)
        if leaving := count_leaving(*batch, self.to_voxel, self.shape):
            self.leaving += leaving
            self.far += count_leaving(*batch, self._to_wider, self.shape + 2 * MARGIN_VOXELS)

    def complaint(self) -> str | None:
        text = f"{self.leaving:,} of {self.seen:,} streamlines leave the voxel grid"
        return text if self.leaving else None
