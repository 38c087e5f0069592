"""Exact searches under dME: a tree of boxes around the end and central points of centroids.

Each centroid is in the tree twice, once in each direction. A node has 16 children, so one vector
operation gives a lower bound on the distance to each. The bounds use the same float operations as
dME itself, which are monotone, so no rounding can hide a match.
"""

from typing import NamedTuple

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import (
    WIDTH,
    Lanes,
    aligned,
    at_most,
    least_lane,
    load,
    maximum,
    prefetch,
    splat,
    store,
)
from fcscale.kernels.search.boxes import boxes_over, in_simd_blocks, squared_gap
from fcscale.kernels.streamlines.geometry import (
    COORDINATES,
    FAR,
    LAST,
    MIDDLE,
    PLANAR,
    POINTS,
    one_way,
    planar,
    put_both_ways,
)
from fcscale.kernels.streamlines.matches import (
    flip_of,
    index_of,
    turned,
)
from fcscale.kernels.streamlines.ordering import kd_order, z_order

_PROBES = (0, MIDDLE, LAST)
FEATURES = 3 * len(_PROBES)
_BOTH_WAYS = [3 * point + axis for point in (*_PROBES, *_PROBES[::-1]) for axis in range(3)]
DEPTH = 10  # 16 ** 9 entries


class Tree(NamedTuple):
    lines: np.ndarray  # (c, 64) planar centroids
    entries: np.ndarray  # (leaves * 16,) int32 matches, in the order of the leaves
    leaves: np.ndarray  # (leaves, 9, 16) float32
    boxes: np.ndarray  # (nodes, 18, 16) float32: each child's low and high on each feature
    levels: np.ndarray  # where the nodes of level 1, 2 and so on start in `boxes`; the last is root


def probes_both_ways(centroids: np.ndarray) -> np.ndarray:
    """The first, central and last point of each centroid and of its reverse, as (9, 2c)."""
    probes = centroids.reshape(-1, COORDINATES).take(_BOTH_WAYS, axis=1)
    return np.ascontiguousarray(probes.reshape(-1, FEATURES).T)


def build(centroids: np.ndarray) -> Tree:
    """Index (c, 21, 3) finite centroids."""
    features = probes_both_ways(centroids)
    order = kd_order(features)
    features = np.take(features, order, axis=1)
    leaves = in_simd_blocks(features)
    boxes, levels = boxes_over(features if len(centroids) else leaves[0])
    return Tree(planar(centroids), order, aligned(leaves), boxes, levels)


@inline
def _box_gap(boxes: np.ndarray, start: int, query: np.ndarray, point: int) -> Lanes:
    total = splat(0.0)
    for axis in range(3):
        value = splat(query[0, axis * POINTS + point])
        low = load(boxes, start + axis * WIDTH)
        high = load(boxes, start + (FEATURES + axis) * WIDTH)
        square = squared_gap(low, high, value)
        total = square if axis == 0 else total + square
    return total


@inline
def _point_gap(leaves: np.ndarray, start: int, query: np.ndarray, point: int) -> Lanes:
    x = load(leaves, start) - splat(query[0, point])
    y = load(leaves, start + WIDTH) - splat(query[0, POINTS + point])
    z = load(leaves, start + 2 * WIDTH) - splat(query[0, 2 * POINTS + point])
    return x * x + y * y + z * z


@inline
def _box_bounds(boxes: np.ndarray, node: int, query: np.ndarray) -> Lanes:
    start = node * 2 * FEATURES * WIDTH
    ends = maximum(
        _box_gap(boxes, start, query, 0), _box_gap(boxes, start + 6 * WIDTH, query, LAST)
    )
    return maximum(ends, _box_gap(boxes, start + 3 * WIDTH, query, MIDDLE))


@inline
def leaf_bounds(leaves: np.ndarray, leaf: int, query: np.ndarray) -> Lanes:
    start = leaf * FEATURES * WIDTH
    ends = maximum(
        _point_gap(leaves, start, query, 0), _point_gap(leaves, start + 6 * WIDTH, query, LAST)
    )
    return maximum(ends, _point_gap(leaves, start + 3 * WIDTH, query, MIDDLE))


@inline
def _enter(
    boxes: np.ndarray,
    levels: np.ndarray,
    query: np.ndarray,
    pending: np.ndarray,
    walk: np.ndarray,
    level: int,
    node: int,
) -> None:
    """Descend into a node. `walk` holds each level's node, and a bit for each unvisited child."""
    walk[0, np.uint64(level)], walk[1, np.uint64(level)] = node, -1
    store(pending, level * WIDTH, _box_bounds(boxes, levels[np.uint64(level)] + node, query))


@inline
def _next_leaf(
    boxes: np.ndarray,
    levels: np.ndarray,
    query: np.ndarray,
    limit: np.float32,
    pending: np.ndarray,
    walk: np.ndarray,
    level: int,
) -> int:
    """Walk on, nearest child first, to a leaf whose box is within `limit`. Return it, or -1."""
    while level < len(levels):
        bounds = load(pending, level * WIDTH)
        left = walk[1, np.uint64(level)] & at_most(bounds, splat(limit))
        if left == 0:
            level += 1
            continue
        lane = least_lane(bounds, left)
        walk[1, np.uint64(level)] = left ^ (1 << lane)
        child = walk[0, np.uint64(level)] * WIDTH + lane
        if level == 0:
            return child
        level -= 1
        _enter(boxes, levels, query, pending, walk, level, child)
    return -1


@kernel
def search(
    tree: Tree,
    lines: np.ndarray,
    rows: np.ndarray,
    limit: np.float32,
    skip: np.ndarray,
    penalty: np.ndarray,
    line_lengths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Match lines[rows] with the nearest centroid under a squared dME of `limit`; add that square.

    Ties go to the first centroid. `skip`, unless empty, gives each line a centroid to pass over.
    `penalty`, unless empty, is (c, 2): each centroid's length and threshold; it then matches only
    if dME plus the penalty for unequal lengths is under its threshold.
    """
    centroids, entries, leaves, boxes, levels = tree
    matches = np.full(len(lines), -1, np.int32)
    squares = np.full(len(lines), limit, np.float32)
    query = np.zeros((2, PLANAR), np.float32)
    pending, walk = np.empty((DEPTH, WIDTH), np.float32), np.zeros((2, DEPTH), np.int64)
    top = len(levels) - 1
    for step, row in enumerate(rows):
        coming = rows[min(step + 2, len(rows) - 1)]
        for offset in range(0, PLANAR + 1, WIDTH):
            prefetch(lines, coming * COORDINATES + offset)
        turn = put_both_ways(lines, row, query)
        best, match = limit, -1
        passed = skip[row] if len(skip) else -1
        _enter(boxes, levels, query, pending, walk, top, 0)
        leaf = _next_leaf(boxes, levels, query, best, pending, walk, top)
        while leaf >= 0:
            bounds = leaf_bounds(leaves, leaf, query)
            left = at_most(bounds, splat(best))
            while left:
                lane = least_lane(bounds, left)
                entry = entries[np.uint64(leaf * WIDTH + lane)]
                square = one_way(query, flip_of(entry), centroids, index_of(entry))
                better = square < best or (square == best and entry < match)
                if len(penalty) and better:
                    a, b = line_lengths[row], penalty[index_of(entry), 0]
                    unequal = (abs(a - b) / max(a, b) + 1.0) ** 2 - 1.0 if a != b else 0.0
                    better = np.sqrt(square) + unequal < penalty[index_of(entry), 1]
                if better and index_of(entry) != passed:
                    best, match = square, entry
                left = (left ^ (1 << lane)) & at_most(bounds, splat(best))
            leaf = _next_leaf(boxes, levels, query, best, pending, walk, 0)
        if match >= 0:
            matches[row], squares[row] = turned(match, turn), best
    return matches, squares


@kernel
def _pairs(tree: Tree, rows: np.ndarray, limit: np.float32, out: np.ndarray) -> int:
    centroids, entries, leaves, boxes, levels = tree
    query = np.zeros((2, PLANAR), np.float32)
    pending, walk = np.empty((DEPTH, WIDTH), np.float32), np.zeros((2, DEPTH), np.int64)
    top = len(levels) - 1
    count = 0
    for row in rows:
        for axis in range(3):
            for point in range(POINTS):
                value = centroids[row, axis * POINTS + point]
                query[0, axis * POINTS + point] = value
                query[1, axis * POINTS + LAST - point] = value
        _enter(boxes, levels, query, pending, walk, top, 0)
        leaf = _next_leaf(boxes, levels, query, limit, pending, walk, top)
        while leaf >= 0:
            bounds = leaf_bounds(leaves, leaf, query)
            left = at_most(bounds, splat(limit))
            while left:
                lane = least_lane(bounds, left)
                left ^= 1 << lane
                entry = entries[leaf * WIDTH + lane]
                other, flip = index_of(entry), flip_of(entry)
                close = other > row and one_way(query, flip, centroids, other) < limit
                # A pair that is close both ways round is reported once.
                if close and (flip == 0 or not one_way(query, 0, centroids, other) < limit):
                    if count < len(out):
                        out[count, 0], out[count, 1] = row, other
                    count += 1
            leaf = _next_leaf(boxes, levels, query, limit, pending, walk, 0)
        if count > len(out):
            break
    return count


def squared_limit(radius_mm: float) -> np.float32:
    return np.float32(min(radius_mm * radius_mm, float(FAR)))


_NO_SKIP = np.empty(0, np.int64)
_NO_PENALTY = np.empty((0, 2), np.float32)
_NO_LENGTHS = np.empty(0, np.float32)


def nearest(
    tree: Tree,
    lines: np.ndarray,
    radius_mm: float,
    usable: np.ndarray | None = None,
    skip: np.ndarray = _NO_SKIP,
    penalty: np.ndarray = _NO_PENALTY,
    line_lengths: np.ndarray = _NO_LENGTHS,
) -> tuple[np.ndarray, np.ndarray]:
    """Each usable line's match among the centroids under `radius_mm` away, and its dME in mm."""
    rows = np.arange(len(lines)) if usable is None else np.flatnonzero(usable)
    # Neighbours one after another find the tree in the cache, which saves a third of the time.
    rows = z_order(lines, rows, radius_mm)
    limit = squared_limit(radius_mm)
    matches, squares = search(tree, lines, rows, limit, skip, penalty, line_lengths)
    return matches, np.sqrt(squares)


def close_pairs(
    tree: Tree, radius_mm: float, most: int, firsts: np.ndarray | None = None
) -> np.ndarray | None:
    """List centroids i < j under `radius_mm` apart, as (p, 2); or None if there are over `most`.

    `firsts` marks those that may be i.
    """
    rows = index_of(tree.entries[flip_of(tree.entries) == 0])
    rows = rows if firsts is None else rows[firsts[rows]]
    room = min(most, 32 * len(rows))
    while True:
        out = np.empty((room, 2), np.int32)
        count = _pairs(tree, rows, squared_limit(radius_mm), out)
        if count <= room:
            return out[:count].copy()
        if room == most:
            return None
        room = min(most, 8 * room)
