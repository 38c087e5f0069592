"""The inner loops of the file readers and writers."""

import numpy as np

from fcscale.kernels.compiler.jit import kernel
from fcscale.kernels.compiler.simd import WIDTH, at_most, first_lane, load, splat
from fcscale.limits import POINTS_PER_STREAMLINE

_TINY_TRACK_HEADER = 16  # bytes: the number of coordinates, and the first point


@kernel
def find_delimiters(points: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the rows that hold a NaN before the first infinity, and that one's row or -1."""
    delimiters = np.empty(len(points), np.int64)
    count = 0
    zero = splat(0.0)
    for begin in range(0, len(points), WIDTH):
        suspects = (1 << 3 * min(WIDTH, len(points) - begin)) - 1  # a bit for each value
        if begin + WIDTH <= len(points):
            for third in range(3):
                # Zero times a finite number is zero; times a NaN or an infinity it is not.
                values = load(points, 3 * begin + third * WIDTH)
                suspects ^= at_most(values * zero, zero) << third * WIDTH
        while suspects:
            within = int(np.int64(np.uint32(first_lane(suspects)) // np.uint32(3)))
            suspects &= ~(7 << 3 * within)
            row = np.uint64(begin + within)
            x, y, z = points[row, 0], points[row, 1], points[row, 2]
            if np.isnan(x) or np.isnan(y) or np.isnan(z):
                delimiters[count] = row
                count += 1
            elif np.isinf(x) or np.isinf(y) or np.isinf(z):
                return delimiters[:count], begin + within
    return delimiters[:count], -1


@kernel
def walk_records(words: np.ndarray, per_point: int, per_line: int) -> tuple[np.ndarray, int, bool]:
    """Follow records of a 32-bit count, `per_point` words a point and `per_line` words more.

    Return where each whole record starts, the words that they fill, and whether the walk stopped at
    a count that cannot be right.
    """
    starts = np.empty(len(words), np.int64)
    records = position = 0
    while position < len(words):
        count = int(words[position])
        if count < 0 or count > POINTS_PER_STREAMLINE:
            return starts[:records], position, True
        end = position + 1 + count * per_point + per_line
        if end > len(words):
            break
        starts[records] = position
        records += 1
        position = end
    return starts[:records], position, False


@kernel
def gather_points(
    values: np.ndarray, firsts: np.ndarray, counts: np.ndarray, stride: int, out: np.ndarray
) -> None:
    """Copy each streamline's points, `stride` values apart from values[firsts[i]], to out (p, 3)."""
    flat = out.reshape(-1)
    written = 0
    for line in range(len(firsts)):
        source, target = values[firsts[line] :], flat[written:]
        if stride == 3:
            for i in range(3 * counts[line]):
                target[i] = source[i]
        else:
            for point in range(counts[line]):
                for axis in range(3):
                    target[3 * point + axis] = source[stride * point + axis]
        written += 3 * counts[line]


@kernel
def scatter_points(
    points: np.ndarray, starts: np.ndarray, counts: np.ndarray, firsts: np.ndarray, out: np.ndarray
) -> None:
    """Copy each streamline's points into the flat array `out`, from out[firsts[i]]."""
    flat = points.reshape(-1)
    for line in range(len(firsts)):
        source, target = flat[3 * starts[line] :], out[firsts[line] :]
        for i in range(3 * counts[line]):
            target[i] = source[i]


@kernel
def decode_tiny_tracks(data: np.ndarray) -> tuple[np.ndarray, np.ndarray, int, bool]:
    """Decode the whole TinyTrack records in int8 bytes.

    Return the points in 1/32 voxel, their counts, the bytes used, and whether a record is
    broken.
    """
    points = np.empty((len(data) // 3 + 1, 3), np.float32)
    counts = np.empty(len(data) // _TINY_TRACK_HEADER + 1, np.int64)
    header = np.empty(4, np.int32)
    header_bytes = header.view(np.int8)
    lines = written = position = 0
    broken = False
    while position + _TINY_TRACK_HEADER <= len(data):
        for i in range(_TINY_TRACK_HEADER):
            header_bytes[i] = data[position + i]
        count = header[0] // 3
        broken = header[0] % 3 != 0 or count < 1 or count > POINTS_PER_STREAMLINE
        end = position + _TINY_TRACK_HEADER + 3 * (count - 1)
        if broken or end > len(data):
            break
        for axis in range(3):
            value = np.int64(header[1 + axis])
            points[written, axis] = value
            for point in range(1, count):
                value += data[position + _TINY_TRACK_HEADER + 3 * (point - 1) + axis]
                points[written + point, axis] = value
        counts[lines] = count
        lines += 1
        written += count
        position = end
    return points[:written], counts[:lines], position, broken
