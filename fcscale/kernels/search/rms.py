"""Searches by the root-mean-square distance between smoothed streamlines.

A streamline's *shape* is its first five cosine coefficients on each axis, scaled so that the
Euclidean distance between two shapes is that root-mean-square in mm. A reversal only negates the
odd ones. A stray end moves a shape little, where it decides dME.

The search is exact. Its tree has 16 children a node, each a box, and holds every shape both ways.
"""

from typing import NamedTuple

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import (
    WIDTH,
    Lanes,
    aligned,
    at_most,
    first_lane,
    least_lane,
    load,
    smallest,
    splat,
    store,
)
from fcscale.kernels.search.boxes import boxes_over, in_simd_blocks, squared_gap
from fcscale.kernels.search.tree import squared_limit
from fcscale.kernels.streamlines.geometry import LAST, MIDDLE, POINTS
from fcscale.kernels.streamlines.matches import NONE, flip_of
from fcscale.kernels.streamlines.ordering import kd_order

ORDERS = 5  # the rest hold under a millimetre of a real streamline
FEATURES = 3 * ORDERS
_BOXED = 9  # the features that bound a box: the later ones are too alike to prune anything
_DEPTH = 10

_COSINES = np.cos(np.pi * np.outer(np.arange(ORDERS), np.arange(POINTS) + 0.5) / POINTS)
_COSINES[1:] *= np.sqrt(2)
_COSINES = _COSINES.round(6)  # so that no library's last bit reaches a label
_ANALYSIS = (_COSINES / POINTS).astype(np.float32)
_REVERSAL = np.repeat(np.float32(-1) ** np.arange(ORDERS, dtype=np.float32), 3)


@kernel
def _shapes(lines: np.ndarray, basis: np.ndarray) -> np.ndarray:
    out = np.empty((len(lines), FEATURES), np.float32)
    for row in range(len(lines)):
        for axis in range(3):
            middle = lines[row, MIDDLE, axis]
            a = basis[0, MIDDLE] * middle
            c = basis[2, MIDDLE] * middle
            e = basis[4, MIDDLE] * middle
            b = d = np.float32(0)
            for point in range(MIDDLE):
                # Opposite points go together, so that a reversal changes no rounding.
                both = lines[row, point, axis] + lines[row, LAST - point, axis]
                apart = lines[row, point, axis] - lines[row, LAST - point, axis]
                a, b = a + basis[0, point] * both, b + basis[1, point] * apart
                c, d = c + basis[2, point] * both, d + basis[3, point] * apart
                e += basis[4, point] * both
            for order, value in enumerate((a, b, c, d, e)):
                out[row, 3 * order + axis] = value
    return out


def shapes_of(lines: np.ndarray) -> np.ndarray:
    """Convert (n, 21, 3) streamlines to (n, 15) shapes."""
    return _shapes(np.require(lines, np.float32, ["C", "A", "W"]), _ANALYSIS)


def curves_of(shapes: np.ndarray) -> np.ndarray:
    """The smooth (n, 21, 3) streamlines that have these shapes."""
    orders = shapes.reshape(-1, ORDERS, 1, 3).astype(np.float64)
    return (orders * _COSINES[:, :, None]).sum(axis=1).astype(np.float32)


def reversed_shapes(shapes: np.ndarray) -> np.ndarray:
    return shapes * _REVERSAL


def turned_shapes(shapes: np.ndarray, matches: np.ndarray) -> np.ndarray:
    """Reverse each shape whose match says so."""
    return np.where(flip_of(matches)[:, None], reversed_shapes(shapes), shapes)


def both_ways(shapes: np.ndarray) -> np.ndarray:
    """Each shape followed by its reverse, as (2n, 15), so that a match indexes the rows."""
    return np.stack([shapes, reversed_shapes(shapes)], axis=1).reshape(-1, FEATURES)


class ShapeTree(NamedTuple):
    entries: np.ndarray  # int32 matches, in the order of the leaves
    leaves: np.ndarray  # (leaves, 15, 16) float32
    boxes: np.ndarray  # (nodes, 18, 16) float32: each child's low and high on each boxed feature
    levels: np.ndarray  # where each level's nodes start in `boxes`; the last is the root


def build(shapes: np.ndarray) -> ShapeTree:
    """Index one or more finite shapes."""
    features = np.ascontiguousarray(both_ways(shapes).T)
    order = kd_order(features[:_BOXED])
    features = np.take(features, order, axis=1)
    return ShapeTree(order, aligned(in_simd_blocks(features)), *boxes_over(features[:_BOXED]))


@inline
def _to_boxes(boxes: np.ndarray, node: int, shapes: np.ndarray, row: int) -> Lanes:
    """Squared distances to a node's boxes, summed as `_to_leaf` does, so none rounds too high."""
    total = splat(0.0)
    for feature in range(_BOXED):
        start, value = (2 * _BOXED * node + feature) * WIDTH, splat(shapes[row, feature])
        total = total + squared_gap(load(boxes, start), load(boxes, start + _BOXED * WIDTH), value)
    return total


@inline
def _to_leaf(
    leaves: np.ndarray, leaf: int, shapes: np.ndarray, row: int, best: np.float32
) -> Lanes:
    """Squared distances to a leaf's shapes; or lower bounds, if those are all over `best`."""
    total = splat(0.0)
    for feature in range(FEATURES):
        if feature == _BOXED and not at_most(total, splat(best)):
            break
        gap = load(leaves, (FEATURES * leaf + feature) * WIDTH) - splat(shapes[row, feature])
        total = total + gap * gap
    return total


@kernel
def _search(
    tree: ShapeTree, shapes: np.ndarray, limit: np.float32
) -> tuple[np.ndarray, np.ndarray]:
    entries, leaves, boxes, levels = tree
    matches = np.full(len(shapes), NONE, np.int32)
    squares = np.full(len(shapes), limit, np.float32)
    bounds = np.empty((_DEPTH, WIDTH), np.float32)
    nodes, unvisited = np.zeros(_DEPTH, np.int64), np.zeros(_DEPTH, np.int64)
    top = len(levels) - 1
    for row in range(len(shapes)):
        if not np.isfinite(shapes[row, 0]):
            continue
        best, match, level = limit, NONE, top
        nodes[top], unvisited[top] = 0, -1
        store(bounds, top * WIDTH, _to_boxes(boxes, levels[top], shapes, row))
        while level <= top:
            gaps = load(bounds, level * WIDTH)
            left = unvisited[level] & at_most(gaps, splat(best))
            if left == 0:
                level += 1
                continue
            lane = least_lane(gaps, left)
            unvisited[level] = left ^ (1 << lane)
            child = nodes[level] * WIDTH + lane
            if level > 0:
                level -= 1
                nodes[level], unvisited[level] = child, -1
                store(bounds, level * WIDTH, _to_boxes(boxes, levels[level] + child, shapes, row))
                continue
            gaps = _to_leaf(leaves, child, shapes, row, best)
            if at_most(gaps, splat(best)):
                least = smallest(gaps)
                tied = at_most(gaps, splat(least))
                while tied:
                    entry = entries[np.uint64(child * WIDTH + first_lane(tied))]
                    tied &= tied - 1
                    if least < best or entry < match:
                        best, match = least, entry
        matches[row], squares[row] = match, best
    return matches, squares


def nearest(
    tree: ShapeTree, shapes: np.ndarray, radius_mm: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Each shape's match among those under `radius_mm` away, and its distance. Ties go to the first."""
    matches, squares = _search(tree, shapes, squared_limit(radius_mm))
    return matches, np.sqrt(squares)
