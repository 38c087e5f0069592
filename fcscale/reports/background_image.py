"""The image of `--image`: its voxels on the axes of RAS, whatever their order in the file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # which imports ndimage on first use; most reports have no image

from fcscale.errors import InputError
from fcscale.formats.images.scalar_image import read_image
from fcscale.kernels.tractometry.trilinear import sampled, to_voxels_of
from fcscale.places.location import Location
from fcscale.reports.packing import packed

_BACKGROUND = 0.02  # of the window; a scanner's noise is under it
_FOR_THE_WINDOW = 500_000  # voxels


@dataclass(frozen=True)
class BackgroundImage:
    file: Location
    shades: np.ndarray  # (k, j, i) float32: 0 for the background, and up to 1 for the rest
    affine: np.ndarray
    notes: list[str]

    @classmethod
    def read(cls, file: Location) -> "BackgroundImage":
        values, affine, notes = read_image(file)
        filled = values[np.isfinite(values) & (values != 0)]
        if len(filled) == 0:
            raise InputError(f"{file}: every voxel is zero or NaN. Give another --image.")
        low, high = np.percentile(filled[:: len(filled) // _FOR_THE_WINDOW + 1], [0.5, 99.5])
        low = min(low, 0.0) if high > 0 else low + high
        shades = np.clip((values - np.float32(low)) / np.float32(high - low), 0, 1)
        shades[np.isnan(values) | (values == 0)] = 0
        return cls(file, np.ascontiguousarray(shades, np.float32), affine, notes)

    @property
    def to_voxels(self) -> np.ndarray:
        return to_voxels_of(self.affine)

    def covers(self, xyz: np.ndarray) -> float:
        """The share of (3, p) points that lie in the image, and not in its background."""
        return float(np.mean(sampled(self.shades, self.to_voxels, xyz)[0] > _BACKGROUND))

    def _box(self) -> np.ndarray:
        """The (2, 3) corners, in RAS mm, of the box around all that is not background."""
        filled, ends = self.shades.T > _BACKGROUND, []
        for others in ((1, 2), (0, 2), (0, 1)):
            ends.append(np.flatnonzero(filled.any(axis=others))[[0, -1]] + [-1, 1])
        corners = np.array(np.meshgrid(*ends)).reshape(3, -1).T
        corners = corners @ self.affine[:3, :3].T + self.affine[:3, 3]
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def encoded(self, most_voxels: int) -> dict[str, Any]:
        """The image for `page/data.js`, resampled to cubic voxels with x running fastest, then y."""
        low, high = self._box()
        step = float(np.linalg.norm(self.affine[:3, :3], axis=0).min())
        while np.prod(shape := np.ceil((high - low) / step - 1e-3) + 1) > max(most_voxels, 8):
            step *= 1.02
        grid = np.diag([step, step, step, 1.0])
        grid[:3, 3] = low
        shades = scipy.ndimage.affine_transform(
            self.shades.T,
            np.linalg.solve(self.affine, grid),
            output_shape=tuple(shape.astype(int)),
            order=1,
            mode="grid-constant",
        )
        return {
            "origin": low.tolist(),
            "step": step,
            "shape": list(shades.shape),
            "shades": packed(np.rint(255 * shades.T), "u1"),
        }
