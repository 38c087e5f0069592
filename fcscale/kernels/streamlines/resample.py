"""Streamlines of any number of points to equidistant ones, and affine transforms."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.streamlines.geometry import runs_backwards
from fcscale.limits import COORDINATE_MM


@inline
def _mark_unusable(out: np.ndarray, lengths: np.ndarray, row: int) -> None:
    lengths[row] = np.nan
    for point in range(out.shape[1]):
        for axis in range(3):
            out[row, point, axis] = np.nan


@kernel
def resample(
    points: np.ndarray, starts: np.ndarray, counts: np.ndarray, out: np.ndarray, lengths: np.ndarray
) -> None:
    """Fill out (n, k, 3) with points at equal steps of arc length, and lengths (n,) in mm.

    The work is done in a direction chosen from the coordinates, so a reversed streamline gives
    exactly the reversed result. One with no point, or with a coordinate that is not finite or is
    past the limit, gives NaN.
    """
    last_out = out.shape[1] - 1
    longest = 1
    for count in counts:
        longest = max(longest, count)
    steps = np.empty(longest, np.float32)
    arc = np.empty(longest, np.float64)
    arc[0] = 0
    flat = points.reshape(-1)
    for row in range(len(starts)):
        first, segments = starts[row], counts[row] - 1
        if segments < 0:
            _mark_unusable(out, lengths, row)
            continue
        line = flat[3 * first : 3 * (first + segments + 1)]
        for i in range(segments):
            x = line[3 * i + 3] - line[3 * i]
            y = line[3 * i + 4] - line[3 * i + 1]
            z = line[3 * i + 5] - line[3 * i + 2]
            steps[i] = np.sqrt(x * x + y * y + z * z)
        backwards = runs_backwards(points, first, first + segments)
        origin, stride = (first + segments, -1) if backwards else (first, 1)
        total = 0.0
        for i in range(segments):
            total += steps[np.uint64(segments - 1 - i if backwards else i)]
            arc[i + 1] = total

        # No point is farther from the first than the length, so this seldom needs the loop.
        reach = total + abs(points[origin, 0]) + abs(points[origin, 1]) + abs(points[origin, 2])
        usable = True
        if not reach <= COORDINATE_MM:
            for value in line:
                usable = usable and abs(value) <= COORDINATE_MM
        if not usable:
            _mark_unusable(out, lengths, row)
            continue

        lengths[row] = total
        spacing, segments_per_point = total / last_out, segments / last_out
        segment = 0
        for k in range(last_out):
            target = spacing * k
            # Most trackers take equal steps, so this guess leaves the loop below nothing to do.
            guess = min(int(k * segments_per_point), max(segments - 1, 0))
            if guess > segment and arc[np.uint64(guess)] < target:
                segment = guess
            while segment < segments - 1 and arc[np.uint64(segment + 1)] < target:
                segment += 1
            begin = arc[np.uint64(segment)]
            span = arc[np.uint64(segment + 1)] - begin if segments else 0.0
            share = np.float32((target - begin) / span if span > 0 else 0.0)
            a = np.uint64(origin + stride * segment)
            b = np.uint64(origin + stride * min(segment + 1, segments))
            slot = np.uint64(last_out - k if backwards else k)
            for axis in range(3):
                out[row, slot, axis] = points[a, axis] + share * (points[b, axis] - points[a, axis])
        for axis in range(3):
            out[row, 0 if backwards else last_out, axis] = points[origin + stride * segments, axis]


def resampled_runs(
    points: np.ndarray, starts: np.ndarray, counts: np.ndarray, count: int
) -> np.ndarray:
    """Resample streamlines of any numbers of points to (n, count, 3)."""
    out = np.empty((len(starts), count, 3), np.float32)
    resample(points, starts, counts, out, np.empty(len(starts), np.float32))
    return out


def resampled(lines: np.ndarray, count: int) -> np.ndarray:
    """Resample (n, points, 3) streamlines to (n, count, 3)."""
    rows, points = lines.shape[:2]
    flat = np.require(lines, np.float32, ["C", "A", "W"]).reshape(-1, 3)
    starts = np.arange(rows, dtype=np.int64) * points
    return resampled_runs(flat, starts, np.full(rows, points, np.int64), count)


@kernel
def _transform(points: np.ndarray, affine: np.ndarray, out: np.ndarray) -> None:
    a, b, c, d = affine[0, 0], affine[0, 1], affine[0, 2], affine[0, 3]
    e, f, g, h = affine[1, 0], affine[1, 1], affine[1, 2], affine[1, 3]
    p, q, r, s = affine[2, 0], affine[2, 1], affine[2, 2], affine[2, 3]
    for i in range(len(points) // 3):
        x, y, z = points[3 * i], points[3 * i + 1], points[3 * i + 2]
        out[3 * i] = a * x + b * y + c * z + d
        out[3 * i + 1] = e * x + f * y + g * z + h
        out[3 * i + 2] = p * x + q * y + r * z + s


def transformed(points: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Apply a 4×4 affine to (..., 3) points. BLAS would round by the batch's shape."""
    source = np.require(points, np.float32, ["C", "A", "W"])
    out = np.empty_like(source)
    _transform(source.reshape(-1), np.array(affine, np.float64, order="C"), out.reshape(-1))
    return out
