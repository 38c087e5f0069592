"""The cubes of 1 mm that each bundle passes through.

Space is cut into bricks of 4×4×4 cubes. An entry is two uint64: a key, of a bundle and a brick, and
a bit for each of that brick's cubes. A set of entries is a hash table, in which a free slot has no
bit.
"""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import prefetch

STEP_MM = 0.5  # a longer segment is looked at in equal parts, none longer than this
LONGEST_TRACED_MM = 2000.0  # ten times a real streamline; it bounds the time that one takes
_STEP_TOLERANCE = 0.01  # rounding must not give a segment of two steps a third part
_PLACE_BITS = 10  # for each axis of a brick's place, which therefore repeats every 4 m
_PLACE_MASK = (1 << _PLACE_BITS) - 1
_BUNDLE_SHIFT = 3 * _PLACE_BITS
_FULLEST, _GROWTH = 0.7, 2
_LIKELY_BRICKS = 30  # times the root of a bundle's count; real clusters have about 20
_SLOTS_AT_A_TIME = 1 << 16
_AHEAD = 32  # entries whose slots are on their way from memory
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_HALF_WORD = np.uint64(32)


@inline
def _trace(xyz: np.ndarray, arcs: np.ndarray, first: int, last: int, out: np.ndarray) -> int:
    """Fill (3, room) with a path's points and places between them. Return how many there are."""
    count = np.uint64(0)
    for point in range(first, last):
        here, following = np.uint64(point), np.uint64(point + 1)
        steps = (arcs[following] - arcs[here]) * np.float32(1 / STEP_MM)
        parts = np.int32(steps + np.float32(1 - _STEP_TOLERANCE))
        x, y, z = xyz[0, here], xyz[1, here], xyz[2, here]
        out[0, count], out[1, count], out[2, count] = x, y, z
        count += np.uint64(1)
        dx, dy, dz = xyz[0, following] - x, xyz[1, following] - y, xyz[2, following] - z
        share = step = np.float32(1) / np.float32(parts)
        while share < np.float32(1) - step * np.float32(0.5):
            out[0, count], out[1, count] = x + share * dx, y + share * dy
            out[2, count] = z + share * dz
            count += np.uint64(1)
            share += step
    out[0, count], out[1, count], out[2, count] = xyz[0, last], xyz[1, last], xyz[2, last]
    return int(np.int64(count)) + 1


@inline
def _cube(coordinate: np.float32) -> np.int32:
    return np.int32(np.floor(coordinate + np.float32(0.5)))


@kernel
def visited(xyz: np.ndarray, arcs: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """List the cubes that paths visit as (m, 2) entries, keyed by path instead of bundle.

    A path past `LONGEST_TRACED_MM` has none.
    """
    most = room = 0
    for path in range(len(bounds) - 1):
        length = arcs[bounds[path + 1] - 1]
        if length <= LONGEST_TRACED_MM:
            needed = bounds[path + 1] - bounds[path] + int(length / STEP_MM) + 1
            most, room = max(most, needed), room + needed
    places, entries = np.empty((3, most), np.float32), np.empty((room, 2), np.uint64)
    bricks, cubes = np.empty(most, np.int32), np.empty(most, np.int32)
    used = -1
    for path in range(len(bounds) - 1):
        first, last = bounds[path], bounds[path + 1] - 1
        if not arcs[last] <= LONGEST_TRACED_MM:
            continue
        count = _trace(xyz, arcs, first, last, places)
        owner = np.int64(path) << _BUNDLE_SHIFT
        for i in range(count):
            x, y, z = _cube(places[0, i]), _cube(places[1, i]), _cube(places[2, i])
            column = (x >> 2 & _PLACE_MASK) << _PLACE_BITS | (y >> 2 & _PLACE_MASK)
            bricks[i] = column << _PLACE_BITS | (z >> 2 & _PLACE_MASK)
            cubes[i] = (x & 3) << 4 | (y & 3) << 2 | (z & 3)
        # A run of places in one brick becomes one entry, with no branch to mispredict.
        brick, mask = -1, 0
        for i in range(count):
            moved = int(bricks[i] != brick)
            used += moved
            brick, mask = bricks[i], mask & (moved - 1) | 1 << cubes[i]
            entries[np.uint64(used), 0], entries[np.uint64(used), 1] = owner | brick, mask
    return entries[: used + 1]


@kernel
def by_bundle(entries: np.ndarray, bundles: np.ndarray) -> np.ndarray:
    """Key the entries of paths by their bundles, dropping paths whose bundle is negative."""
    out, used = np.empty_like(entries), 0
    for i in range(len(entries)):
        key = np.int64(entries[i, 0])
        bundle = np.int64(bundles[np.uint64(key >> _BUNDLE_SHIFT)])
        out[used, 0] = bundle << _BUNDLE_SHIFT | key & (1 << _BUNDLE_SHIFT) - 1
        out[used, 1] = entries[i, 1]
        used += int(bundle >= 0)
    return out[:used]


@inline
def _home(key: np.uint64, slots: int) -> np.uint64:
    mixed = key * _GOLDEN
    mixed = (mixed ^ (mixed >> _HALF_WORD)) * _GOLDEN
    return (mixed >> _HALF_WORD) * np.uint64(slots) >> _HALF_WORD


@kernel
def _insert(table: np.ndarray, entries: np.ndarray) -> int:
    """Add entries to a table that has room for them all. Return how many slots they took."""
    taken, slots = 0, len(table)
    for i in range(len(entries)):
        coming = entries[np.uint64(min(i + _AHEAD, len(entries) - 1)), 0]
        prefetch(table, 2 * np.int64(_home(coming, slots)))
        key, mask = entries[i, 0], entries[i, 1]
        if mask:
            slot = _home(key, slots)
            while (table[slot, 0] != key) & (table[slot, 1] != 0):
                slot = slot + np.uint64(1) if np.int64(slot) + 1 < slots else np.uint64(0)
            taken += table[slot, 1] == 0
            table[slot, 0] = key
            table[slot, 1] |= mask
    return taken


class Occupied:
    """A set of entries that grows as it must."""

    def __init__(self, counts: np.ndarray) -> None:
        """Reserve what bundles of these counts are likely to need, since growing is slow."""
        self._table, self._count = _table_for(int(_LIKELY_BRICKS * np.sqrt(counts).sum())), 0

    def add(self, entries: np.ndarray) -> None:
        if self._count + len(entries) > _FULLEST * len(self._table):
            smaller, self._table = self._table, _table_for(_GROWTH * (self._count + len(entries)))
            _insert(self._table, smaller)
        self._count += _insert(self._table, entries)

    def cubes_by_bundle(self, bundles: int) -> np.ndarray:
        counts = np.zeros(bundles, np.int64)
        for begin in range(0, len(self._table) if bundles else 0, _SLOTS_AT_A_TIME):
            keys, masks = self._table[begin : begin + _SLOTS_AT_A_TIME].T
            owners = (keys >> np.uint64(_BUNDLE_SHIFT)).view(np.int64)
            np.add.at(counts, owners, np.bitwise_count(masks).astype(np.int64))
        return counts


def _table_for(entries: int) -> np.ndarray:
    return np.zeros((int(entries / _FULLEST) + 1, 2), np.uint64)
