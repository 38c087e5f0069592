"""The conversion of an image of displacements or positions to a transform."""

import math
from collections.abc import Sequence
from typing import IO

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.streams import damaged, read_bytes
from fcscale.kernels.streamlines.resample import transformed
from fcscale.places.location import Location
from fcscale.spaces.coverage import GivenField
from fcscale.spaces.files.parsed import affine_of, is_invertible
from fcscale.spaces.transform import Transform

# Positions change by about a millimetre per millimetre in every direction. Displacements change by
# about nothing in one at least, which is the axis of whatever rotation they hold.
POSITIONS_SLOPE = 0.5
_BLOCK_VALUES = 1 << 20
_FITTED_VOXELS = 20_000


def check_size(file: Location, shape: Sequence[int]) -> None:
    if min(shape) < 2:
        sides = "×".join(map(str, shape))
        raise InputError(f"{file}: its grid of {sides} is not a volume. Give a 3-D registration.")
    check_voxels(file, math.prod(shape))


def check_voxels(file: Location, voxels: int) -> None:
    if voxels > limits.FIELD_VOXELS:
        raise InputError(
            f"{file}: takes the fields of the chain past {limits.FIELD_VOXELS:,} voxels, the limit. "
            "Resample it to a coarser grid."
        )


def read_values(
    file: Location, stream: IO[bytes], dtype: np.dtype, count: int, scale: float, offset: float
) -> np.ndarray:
    """Read `count` scaled values as float32, in blocks, so that a false count allocates nothing."""
    blocks = []
    for start in range(0, count, _BLOCK_VALUES):
        size = min(_BLOCK_VALUES, count - start) * dtype.itemsize
        data = read_bytes(stream, size)
        if len(data) < size:
            raise damaged(file, "it ends before its last voxel")
        with np.errstate(all="ignore"):  # what overflows is then a voxel without a vector
            blocks.append((data.view(dtype) * scale + offset).astype(np.float32, copy=False))
    stream.read(1)  # gzip compares its checksum only at the end
    return np.concatenate(blocks)


def flip_lps(vectors: np.ndarray) -> None:
    with np.errstate(invalid="ignore"):
        vectors[..., :2] *= -1


class VectorImage:
    """A deformation or a displacement field, on the fixed image's grid."""

    def __init__(self, file: Location, vectors: np.ndarray, grid: np.ndarray) -> None:
        """Take over the (i, j, k, 3) `vectors`, which are in the space that `grid` leads to."""
        self.file, self.grid = file, grid
        self.vectors = np.require(vectors, np.float32, ["C", "A", "W"])
        self.defined = np.stack(
            [_all_three(abs(slab) < limits.COORDINATE_MM) for slab in self.vectors]
        )
        self.zero = np.stack([_all_three(slab == 0) for slab in self.vectors])

    def _trend(self, voxels: np.ndarray) -> np.ndarray:
        """The affine of position that best fits the vectors of these voxels."""
        chosen = np.flatnonzero(voxels)
        if len(chosen) > _FITTED_VOXELS:
            chosen = chosen[np.random.default_rng(0).integers(len(chosen), size=_FITTED_VOXELS)]
        indices = np.c_[(*np.unravel_index(chosen, voxels.shape), np.ones(len(chosen)))]
        values = self.vectors.reshape(-1, 3)[chosen].astype(float)
        fit, _, rank, _ = np.linalg.lstsq(indices, values)
        if rank < 4:
            return affine_of(np.zeros((3, 3)))
        per_mm = fit.T @ np.linalg.inv(self.grid)
        # Any affine near the best will do. A rounded one is the same on every machine.
        return affine_of(per_mm[:, :3].round(4) + 0.0, per_mm[:, 3].round(2) + 0.0)

    def least_slope(self) -> float:
        """How fast the vectors change with position, in the direction in which that is slowest."""
        linear = self._trend(self.defined & ~self.zero)[:3, :3]
        return float(np.linalg.svd(linear, compute_uv=False).min())

    def holds_positions(self) -> bool:
        return self.least_slope() > POSITIONS_SLOPE

    def _vanishes_at_the_edge(self) -> bool:
        return all(self.zero.take([0, -1], axis).all() for axis in range(3))

    def pull(self, positions: bool) -> Transform:
        """The transform from fixed to moving space: a residual field, then the field's affine
        trend.

        Inside the grid the split changes nothing. Beyond it, points keep rotating and scaling with
        their neighbours; and what is left of the field is small, and so easy to invert.
        """
        defined = self.defined
        if positions and self.zero.sum() > 1:  # resampling a field leaves zeros where it had none
            defined = defined & ~self.zero
        if not defined.any():
            raise InputError(f"{self.file}: has no finite vector. Run the registration again.")
        affine = None
        if positions or not self._vanishes_at_the_edge():
            affine = self._trend(defined)
            affine[:3, :3] += 0 if positions else np.eye(3)
            self._remove_affine(affine, positions)
        if not defined.all():
            self._fill(defined)
        field = GivenField.of(str(self.file), self.vectors, self.grid, defined)
        return Transform.of(field, affine)

    def _remove_affine(self, affine: np.ndarray, positions: bool) -> None:
        if not is_invertible(affine):
            raise InputError(
                f"{self.file}: flattens the brain, so it cannot be undone. Check that it is the "
                "field of a registration, and that --convention is right."
            )
        undo = np.linalg.inv(affine)
        indices = np.moveaxis(np.indices((1, *self.defined.shape[1:]), np.float32), 0, -1)[0]
        for number, slab in enumerate(self.vectors):
            indices[..., 0] = number
            centres = transformed(indices, self.grid)
            with np.errstate(all="ignore"):
                slab[:] = transformed(slab if positions else centres + slab, undo) - centres

    def _fill(self, defined: np.ndarray) -> None:
        """Give each voxel without a vector that of the nearest with one."""
        from scipy.ndimage import distance_transform_edt

        holes = ~defined
        nearest = distance_transform_edt(holes, return_distances=False, return_indices=True)
        self.vectors[holes] = self.vectors[tuple(axis[holes] for axis in nearest)]


def _all_three(flags: np.ndarray) -> np.ndarray:
    """`flags.all(axis=-1)`, but several times as fast over an axis of three."""
    return flags[..., 0] & flags[..., 1] & flags[..., 2]
