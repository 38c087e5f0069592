"""More points on streamlines whose steps skip voxels, as after compression."""

import numpy as np

from fcscale.kernels.compiler.jit import kernel
from fcscale.kernels.tractometry.paths import Paths

LONGEST_STEP = 1.01  # voxels; rounding must not make a step of one voxel too long
FINE_STEP = 0.5  # voxels
MOST_ADDED = 4096  # points on one streamline, which bounds the memory whatever the voxels' size


@kernel
def _parts(xyz: np.ndarray, bounds: np.ndarray, to_voxels: np.ndarray) -> np.ndarray:
    """The number of parts into which the segment after each point is cut."""
    parts, steps = np.ones(xyz.shape[1], np.int64), np.zeros(xyz.shape[1])
    for path in range(len(bounds) - 1):
        longest = total = 0.0
        for point in range(bounds[path], bounds[path + 1] - 1):
            dx, dy = xyz[0, point + 1] - xyz[0, point], xyz[1, point + 1] - xyz[1, point]
            dz, squared = xyz[2, point + 1] - xyz[2, point], 0.0
            for axis in range(3):
                row = to_voxels[axis]
                squared += (np.float64(row[0]) * dx + row[1] * dy + row[2] * dz) ** 2
            steps[point] = np.sqrt(squared)
            longest, total = max(longest, steps[point]), total + steps[point]
        if longest > LONGEST_STEP and np.isfinite(total):
            spacing = max(FINE_STEP, total / MOST_ADDED)
            for point in range(bounds[path], bounds[path + 1] - 1):
                parts[point] = max(int(np.ceil(steps[point] / spacing)), 1)
    return parts


@kernel
def _cut(rows: np.ndarray, parts: np.ndarray, total: int) -> np.ndarray:
    out = np.empty((len(rows), total), np.float32)
    for row in range(len(rows)):
        to = 0
        for point in range(len(parts)):
            out[row, to] = low = rows[row, point]
            for part in range(1, parts[point]):
                out[row, to + part] = low + (rows[row, point + 1] - low) * part / parts[point]
            to += parts[point]
    return out


def subdivided(paths: Paths, to_voxels: np.ndarray) -> Paths:
    """Give a point every half voxel or less to each path that has a step of over a voxel."""
    voxels_per_mm = np.linalg.norm(to_voxels[:, :3].astype(np.float64), 2)
    if paths.longest_step * voxels_per_mm < (1 + LONGEST_STEP) / 2:
        return paths
    parts = _parts(paths.xyz, paths.bounds, to_voxels)
    places = np.concatenate([[0], np.cumsum(parts)])
    if places[-1] == len(parts):
        return paths
    return paths._replace(
        xyz=_cut(paths.xyz, parts, places[-1]),
        arcs=_cut(paths.arcs[None], parts, places[-1])[0],
        bounds=places[paths.bounds],
        origins=np.repeat(paths.origins, parts),
    )
