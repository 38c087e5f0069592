"""What all kernels agree on about one streamline: its points, its direction and dME."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import WIDTH, Lanes, largest, load, maximum, rearranger
from fcscale.kernels.streamlines.matches import (
    match_of,
)

POINTS = 21
LAST = POINTS - 1
MIDDLE = POINTS // 2
COORDINATES = 3 * POINTS
MARKED = (0, 3, 10, 17, 20)  # the points that FFClust clusters
FAR = np.float32(1e30)  # a squared distance beyond any real one, yet finite

# A "planar" streamline is 21 x, then 21 y, then 21 z, and one value of padding. Two loads that
# overlap cover a plane.
PLANAR = 64
_TAIL = POINTS - WIDTH

_PLACES = np.arange(COORDINATES).reshape(POINTS, 3)
put_unchanged = rearranger(range(COORDINATES))
put_reversed = rearranger(_PLACES[::-1].ravel().tolist())
_to_planar = rearranger(_PLACES.T.ravel().tolist())
_to_planar_reversed = rearranger(_PLACES[::-1].T.ravel().tolist())


@inline
def runs_backwards(points: np.ndarray, first: int, last: int) -> bool:
    """Whether points[first..last], read from the other end, come first in lexical order."""
    while first < last:
        for axis in range(3):
            if points[first, axis] != points[last, axis]:
                return bool(points[last, axis] < points[first, axis])
        first += 1
        last -= 1
    return False


@inline
def put_planar(lines: np.ndarray, row: int, flip: bool, out: np.ndarray, out_row: int) -> None:
    if flip:
        _to_planar_reversed(lines, row * COORDINATES, out, out_row * PLANAR)
    else:
        _to_planar(lines, row * COORDINATES, out, out_row * PLANAR)


@inline
def put_both_ways(lines: np.ndarray, row: int, out: np.ndarray) -> int:
    """Fill out[0] with a streamline in the direction that its coordinates choose, and out[1] with
    the reverse. Return 1 if out[0] is the stored streamline reversed, else 0."""
    turn = int(runs_backwards(lines[row], 0, LAST))
    _to_planar(lines, row * COORDINATES, out, turn * PLANAR)
    _to_planar_reversed(lines, row * COORDINATES, out, (1 - turn) * PLANAR)
    return turn


@inline
def _squared(a: np.ndarray, a_start: int, b: np.ndarray, b_start: int) -> Lanes:
    x = load(a, a_start) - load(b, b_start)
    y = load(a, a_start + POINTS) - load(b, b_start + POINTS)
    z = load(a, a_start + 2 * POINTS) - load(b, b_start + 2 * POINTS)
    return x * x + y * y + z * z


@inline
def one_way(a: np.ndarray, a_row: int, b: np.ndarray, b_row: int) -> np.float32:
    """The largest squared distance between corresponding points of two planar streamlines."""
    a_start, b_start = a_row * PLANAR, b_row * PLANAR
    return largest(
        maximum(_squared(a, a_start, b, b_start), _squared(a, a_start + _TAIL, b, b_start + _TAIL))
    )


@inline
def squared_dme(both_ways: np.ndarray, others: np.ndarray, row: int) -> np.float32:
    return min(one_way(both_ways, 0, others, row), one_way(both_ways, 1, others, row))


@kernel
def planar(lines: np.ndarray) -> np.ndarray:
    """Convert (n, 21, 3) streamlines to the planar layout, (n, 64)."""
    out = np.zeros((len(lines), PLANAR), np.float32)
    for row in range(len(lines)):
        put_planar(lines, row, False, out, row)
    return out


@kernel
def canonical(lines: np.ndarray) -> np.ndarray:
    """Copy (n, 21, 3) streamlines, each in the direction that its coordinates choose."""
    out = np.empty((len(lines), POINTS, 3), np.float32)
    for row in range(len(lines)):
        backwards = runs_backwards(lines[row], 0, LAST)
        for point in range(POINTS):
            for axis in range(3):
                out[row, point, axis] = lines[row, LAST - point if backwards else point, axis]
    return out


@kernel
def match_references(
    lines: np.ndarray, labels: np.ndarray, references: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each streamline's match with the planar reference of its label, and their dME in mm."""
    matches = np.full(len(lines), -1, np.int32)
    distances = np.zeros(len(lines), np.float32)
    query = np.zeros((2, PLANAR), np.float32)
    for row in range(len(lines)):
        label = labels[row]
        if label >= 0:
            turn = put_both_ways(lines, row, query)
            direct = one_way(query, 0, references, label)
            flipped = one_way(query, 1, references, label)
            matches[row] = match_of(label, turn ^ int(flipped < direct))
            distances[row] = np.sqrt(min(direct, flipped))
    return matches, distances


@inline
def _step(lines: np.ndarray, row: int, point: int) -> np.float32:
    x = lines[row, point + 1, 0] - lines[row, point, 0]
    y = lines[row, point + 1, 1] - lines[row, point, 1]
    z = lines[row, point + 1, 2] - lines[row, point, 2]
    return np.sqrt(x * x + y * y + z * z)


@kernel
def polyline_lengths(lines: np.ndarray) -> np.ndarray:
    """The length in mm of (n, 21, 3) streamlines, the same to the bit in either direction."""
    lengths = np.zeros(len(lines), np.float32)
    for row in range(len(lines)):
        for point in range(MIDDLE):
            lengths[row] += _step(lines, row, point) + _step(lines, row, LAST - 1 - point)
    return lengths
