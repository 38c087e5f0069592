"""An image's values at points, interpolated between the centres of its voxels."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel

_BLOCK = 256  # points that take each step together, so that all but the loads are vectorised
_ZERO, _HALF, _ONE = np.float32(0), np.float32(0.5), np.float32(1)


@inline
def _locate(
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    row: np.ndarray,
    size: int,
    stride: int,
    corners: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Along one axis: add each point's lower voxel to `corners`, and note its share of the upper.

    The outer half of an edge voxel has that voxel's value. Past it, the share is NaN.
    """
    a, b, c, d = row[0], row[1], row[2], row[3]
    top, highest = np.float32(size - 1), np.int32(max(size - 2, 0))
    for point in range(len(x)):
        place = a * x[point] + b * y[point] + c * z[point] + d
        inside = (place >= -_HALF) & (place <= top + _HALF)
        place = place if place > _ZERO else _ZERO
        place = place if place < top else top
        lower = min(np.int32(place), highest)
        corners[point] += np.int32(lower * np.int32(stride))
        shares[point] = place - np.float32(lower) if inside else np.float32(np.nan)


@inline
def _mix(low: np.float32, high: np.float32, share: np.float32) -> np.float32:
    return low * (_ONE - share) + high * share


@inline
def _from_weighted_voxels(
    flat: np.ndarray, corner: int, steps: tuple[int, int, int], shares: np.ndarray, point: int
) -> np.float32:
    """Interpolate one point, leaving out voxels of no weight, which may be NaN."""
    total = _ZERO
    for vertex in range(8):
        weight, voxel = _ONE, np.int64(corner)
        for axis in range(3):
            upper = (vertex >> axis) & 1
            weight *= shares[axis, point] if upper else _ONE - shares[axis, point]
            voxel += upper * steps[axis]
        if weight > 0:
            total += weight * flat[voxel]
    return total


@inline
def _blend(near: np.ndarray, shares: np.ndarray, values: np.ndarray) -> None:
    """Interpolate from `near`, (4, 2 * n): the voxel pairs on the four edges around each point."""
    for point in range(len(values)):
        low, high, u, v = 2 * point, 2 * point + 1, shares[0, point], shares[1, point]
        below = _mix(_mix(near[0, low], near[0, high], u), _mix(near[1, low], near[1, high], u), v)
        above = _mix(_mix(near[2, low], near[2, high], u), _mix(near[3, low], near[3, high], u), v)
        values[point] = _mix(below, above, shares[2, point])


@kernel
def _sampled(
    flat: np.ndarray,
    pairs: np.ndarray,
    sizes: tuple[int, int, int],
    to_voxels: np.ndarray,
    xyz: np.ndarray,
) -> tuple[np.ndarray, int]:
    steps = 1, sizes[0] * (sizes[1] > 1), sizes[0] * sizes[1] * (sizes[2] > 1)
    j, k = np.uint64(steps[1]), np.uint64(steps[2])
    corners, shares = np.empty(_BLOCK, np.int32), np.empty((3, _BLOCK), np.float32)
    edges = np.empty((4, _BLOCK), np.uint64)
    near = edges.view(np.float32)
    out, outside = np.empty(xyz.shape[1], np.float32), 0
    for begin in range(0, len(out), _BLOCK):
        end = min(begin + _BLOCK, len(out))
        x, y, z, values = xyz[0][begin:end], xyz[1][begin:end], xyz[2][begin:end], out[begin:end]
        corners[:] = 0
        for axis in range(3):
            _locate(x, y, z, to_voxels[axis], sizes[axis], steps[axis], corners, shares[axis])
        for point in range(len(values)):
            corner = np.uint64(corners[point])
            edges[0, point], edges[1, point] = pairs[corner], pairs[corner + j]
            edges[2, point], edges[3, point] = pairs[corner + k], pairs[corner + k + j]
        _blend(near, shares, values)
        missing = 0
        for point in range(len(values)):
            missing += np.isnan(values[point])
        for point in range(len(values) if missing else 0):
            if np.isnan(shares[0, point] + shares[1, point] + shares[2, point]):
                outside += 1
            elif np.isnan(values[point]):
                values[point] = _from_weighted_voxels(flat, corners[point], steps, shares, point)
    return out, outside


def to_voxels_of(affine: np.ndarray) -> np.ndarray:
    """The (3, 4) matrix from RAS mm to an image's voxels, as `sampled` takes it."""
    return np.linalg.inv(affine)[:3].astype(np.float32)


def sampled(volume: np.ndarray, to_voxels: np.ndarray, xyz: np.ndarray) -> tuple[np.ndarray, int]:
    """The values of a (k, j, i) volume at (3, p) points, and how many of those lie outside it.

    A point outside is NaN, and so is one that draws on a NaN voxel. All arrays are float32.
    """
    flat = volume.reshape(-1)
    if volume.shape[2] == 1:  # the last voxel needs a next one, though that has no weight
        flat = np.append(flat, _ZERO)
    # Each voxel with the next, as one number: that halves the loads, which are most of the time.
    pairs = np.ndarray(len(flat) - 1, np.uint64, flat, strides=flat.strides)
    return _sampled(flat, pairs, volume.shape[::-1], to_voxels, xyz)
