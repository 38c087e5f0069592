"""The nearest labelled voxel of points, within a radius (Smith et al. 2015)."""

import numpy as np

from fcscale.kernels.compiler.jit import kernel

RADIUS_MM = 4.0
MOST_VOXELS_AWAY = 16  # bounds the time of a search; it matters only for voxels under 0.25 mm


@kernel
def _nearest(
    labels: np.ndarray,
    voxels: np.ndarray,
    to_mm: np.ndarray,
    offsets: np.ndarray,
    shifts: np.ndarray,
    radius: float,
) -> np.ndarray:
    """The nearest label to (n, 3) voxel coordinates. `shifts` are `offsets` in mm, with lengths."""
    nearest = np.zeros(len(voxels), labels.dtype)
    for point in range(len(voxels)):
        ci, cj, ck = np.rint(voxels[point, 0]), np.rint(voxels[point, 1]), np.rint(voxels[point, 2])
        if not abs(ci) + abs(cj) + abs(ck) < 1e9:
            continue
        di, dj, dk = ci - voxels[point, 0], cj - voxels[point, 1], ck - voxels[point, 2]
        x = to_mm[0, 0] * di + to_mm[0, 1] * dj + to_mm[0, 2] * dk
        y = to_mm[1, 0] * di + to_mm[1, 1] * dj + to_mm[1, 2] * dk
        z = to_mm[2, 0] * di + to_mm[2, 1] * dj + to_mm[2, 2] * dk
        best, off_centre = radius, np.sqrt(x * x + y * y + z * z)
        for step in range(len(offsets)):
            if shifts[step, 3] - off_centre >= best:
                break
            i, j = int(ci) + offsets[step, 0], int(cj) + offsets[step, 1]
            k = int(ck) + offsets[step, 2]
            inside = 0 <= i < labels.shape[2] and 0 <= j < labels.shape[1]
            if inside and 0 <= k < labels.shape[0] and labels[k, j, i]:
                dx, dy, dz = x + shifts[step, 0], y + shifts[step, 1], z + shifts[step, 2]
                distance = np.sqrt(dx * dx + dy * dy + dz * dz)
                if distance < best:
                    best, nearest[point] = distance, labels[k, j, i]
    return nearest


class RadialSearch:
    """A search of a (k, j, i) volume of labels, whose affine takes voxels (i, j, k) to mm."""

    def __init__(self, labels: np.ndarray, affine: np.ndarray) -> None:
        self._labels, self._to_voxels = labels, np.linalg.inv(affine)[:3]
        self._to_mm = np.ascontiguousarray(affine[:3, :3], np.float64)
        per_mm = np.linalg.norm(self._to_voxels[:, :3], axis=1)
        self._radius = min(RADIUS_MM, MOST_VOXELS_AWAY / per_mm.max())
        reach = np.ceil(self._radius * per_mm + 0.5).astype(np.int64)
        offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        shifts = offsets @ self._to_mm.T
        lengths = np.linalg.norm(shifts, axis=1)
        order = np.argsort(lengths.round(9), kind="stable")
        self._offsets = np.ascontiguousarray(offsets[order])
        self._shifts = np.ascontiguousarray(np.c_[shifts, lengths][order])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The label of each of (n, 3) points in mm, or 0."""
        linear, shift = self._to_voxels[:, :3], self._to_voxels[:, 3]
        voxels = np.einsum("ij,nj->ni", linear, points.astype(np.float64), order="C") + shift
        return _nearest(
            self._labels, voxels, self._to_mm, self._offsets, self._shifts, self._radius
        )
