"""Orders in which things that are near in space are near in memory."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import WIDTH, prefetch
from fcscale.kernels.streamlines.geometry import COORDINATES, MIDDLE, put_unchanged

_SPREAD_SAMPLE = 32  # entries looked at to choose the axis of a split
_AHEAD = 12  # streamlines on their way from memory
_LARGEST_CELL_MM = 8.0


@inline
def _select(values: np.ndarray, order: np.ndarray, low: int, high: int, rank: int) -> None:
    """Reorder [low, high) so that nothing before `rank` is greater than anything after it."""
    while high - low > 1:
        a, b, c = values[low], values[(low + high) >> 1], values[high - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        under = _partition(values, order, low, high, pivot)
        if rank < under:
            high = under
        elif under > low:
            low = under
        else:  # the pivot is the least value: set its copies aside
            low = _partition(values, order, low, high, np.nextafter(pivot, np.float32(np.inf)))
            if rank < low:
                return


@inline
def _partition(values: np.ndarray, order: np.ndarray, low: int, high: int, pivot: float) -> int:
    """Move what is under the pivot to the front. It always swaps, so no branch is mispredicted."""
    front = np.uint64(low)
    for i in range(np.uint64(low), np.uint64(high)):
        value, entry = values[i], order[i]
        values[i], order[i] = values[front], order[front]
        values[front], order[front] = value, entry
        front += np.uint64(value < pivot)
    return np.int64(front)  # type: ignore[return-value]


@kernel
def kd_order(features: np.ndarray) -> np.ndarray:
    """A k-d order of (features, n) in which every aligned run of 16 * 2**j entries is one subtree."""
    count = features.shape[1]
    order = np.empty(count, np.int32)
    for i in range(count):
        order[i] = i
    values = np.empty(count, np.float32)
    size = WIDTH
    while size < count:
        size *= 2
    while size > WIDTH:
        for low in range(0, count - size // 2, size):
            high = min(low + size, count)
            stride = max(1, (high - low) // _SPREAD_SAMPLE)
            axis, widest = 0, -np.inf
            for feature in range(len(features)):
                total = squares = taken = 0.0
                for i in range(low, high, stride):
                    value = np.float64(features[feature, np.uint32(order[np.uint64(i)])])
                    total, squares, taken = total + value, squares + value * value, taken + 1
                spread = squares * taken - total * total
                if spread > widest:
                    axis, widest = feature, spread
            for i in range(np.uint64(low), np.uint64(high)):
                values[i] = features[axis, np.uint32(order[i])]
            _select(values, order, low, high, low + size // 2)
        size //= 2
    return order


@kernel
def pick_lines(lines: np.ndarray, first: int, rows: np.ndarray, out: np.ndarray) -> None:
    """Copy to out[i] each of the sorted `rows` that is in `lines`, a chunk from row `first` on."""
    begin, end = 0, len(rows)
    while begin < end:
        middle = (begin + end) >> 1
        begin, end = (middle + 1, end) if rows[middle] < first else (begin, middle)
    for slot in range(begin, len(rows)):
        if rows[slot] - first >= len(lines):
            break
        coming = rows[min(slot + _AHEAD, len(rows) - 1)] - first
        for offset in range(0, COORDINATES + 2, WIDTH):
            prefetch(lines, coming * COORDINATES + offset)
        put_unchanged(lines, (rows[slot] - first) * COORDINATES, out, slot * COORDINATES)


@kernel
def _placed(lines: np.ndarray, rows: np.ndarray, per_mm: np.float32) -> np.ndarray:
    """Sort keys for rows: the Z-order code of the central point, with the row in the low bits."""
    out = np.empty(len(rows), np.int64)
    for i, row in enumerate(rows):
        place = 0
        for axis in range(3):
            cell = int(lines[row, MIDDLE, axis] * per_mm + 1024)
            for bit in range(6):
                place |= (cell >> bit & 1) << (3 * bit + axis)
        out[i] = place << 32 | row
    return out


def z_order(lines: np.ndarray, rows: np.ndarray, cell_mm: float) -> np.ndarray:
    """Sort rows of (n, 21, 3) streamlines along a Z-order curve through their central points."""
    return (
        np.sort(_placed(lines, rows, np.float32(1 / min(cell_mm, _LARGEST_CELL_MM)))) & 0xFFFFFFFF
    )
