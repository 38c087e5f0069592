"""A map of a bundle: how many of its streamlines visit each voxel."""

import math
from collections.abc import Iterable

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.exporting.grids import GridFit, box_of
from fcscale.exporting.row_values import WEIGHTS
from fcscale.formats.images.nifti_writing import write_volume
from fcscale.formats.tractograms.base import Batch, Grid
from fcscale.kernels.tractometry.visits import STEP_IN_VOXELS, add_visits
from fcscale.places.location import Location
from fcscale.results.originals import Run

_SMALL_BRAIN_MM, _SMALL_VOXEL_MM = 30.0, 0.1  # a mouse's would be a dozen voxels long at 1 mm


def grid_around(batches: Iterable[Batch]) -> Grid:
    low, high = box_of(batches)
    small = 0 < np.max(high - low) < _SMALL_BRAIN_MM
    return Grid.around(low, high, _SMALL_VOXEL_MM if small else 1.0)


class DensityMaps:
    """Writes maps on one grid."""

    def __init__(self, grid: Grid) -> None:
        self.voxels = math.prod(grid.shape)
        if self.voxels > limits.MAP_VOXELS:
            raise InputError(
                f"--density would have maps of {self.voxels:,} voxels, and the limit is "
                f"{limits.MAP_VOXELS:,}. Give a smaller or coarser image as --reference."
            )
        self.fit = GridFit(grid)
        sides = np.linalg.norm(np.array(grid.affine)[:3, :3], axis=0)
        self._step_mm = STEP_IN_VOXELS * float(sides.min())
        self._last_marks = np.zeros(self.voxels, np.int32)

    def write(self, file: Location, runs: Iterable[Run]) -> None:
        sums, weighted, fit = np.zeros(self.voxels), False, self.fit
        for run in runs:
            batch, values = run.data
            weighted = WEIGHTS in values
            weights = values[WEIGHTS].ravel() if weighted else np.ones(len(run.rows))
            marks = (run.rows + 1).astype(np.int32)
            place = fit.to_voxel, fit.shape, self._step_mm
            add_visits(*batch, weights, marks, *place, sums, self._last_marks)
            fit.add(batch)
        description = "summed weights of streamlines" if weighted else "number of streamlines"
        write_volume(file, fit.grid, sums, description)
