"""A 16-way tree of boxes over sketches, and the walk through it that every search shares.

A box's bound adds a part of the very terms that the distance adds, in the same order. Those
operations are monotone, so no rounding can hide a neighbour: a search's result does not depend on
the tree's shape. All distances here are squared.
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
    minimum,
    splat,
    store,
)
from fcscale.kernels.search.boxes import boxes_over, squared_gap
from fcscale.kernels.search.sketches import EVEN, FEATURES, PLACE, PLACE_EVEN, PLACE_ODD, places_of
from fcscale.kernels.streamlines.ordering import kd_order

ALL_LANES = (1 << WIDTH) - 1
_DEPTH = 8  # 16 ** 9 entries


class SketchTree(NamedTuple):
    """Entry i is lane i % 16 of leaf i // 16. Lanes that are left over hold infinity."""

    leaves: np.ndarray  # (leaves, 15, 16) float32
    boxes: np.ndarray  # (nodes, 18, 16) float32: each child's lowest and highest place
    levels: np.ndarray  # where each level of nodes starts in `boxes`; the last is the root


class Walk(NamedTuple):
    """A search in progress."""

    query: np.ndarray  # a sketch, and then its place
    bounds: np.ndarray  # (levels, 16): of the children of the current node on each level
    nodes: np.ndarray  # that node
    left: np.ndarray  # a bit for each of its children that is not yet visited


@kernel
def _leaves(sketches: np.ndarray, order: np.ndarray, leaves: np.ndarray) -> None:
    for entry, row in enumerate(order):
        for feature in range(FEATURES):
            leaves[entry // WIDTH, feature, entry % WIDTH] = sketches[row, feature]


def _level_sizes(entries: int) -> list[int]:
    """How many leaves a tree has, and then how many nodes on each level."""
    sizes = [-(-entries // WIDTH)]
    while len(sizes) == 1 or sizes[-1] > 1:
        sizes.append(-(-sizes[-1] // WIDTH))
    return sizes


def shapes(entries: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The array shapes of the leaves and of the boxes of a tree with so many entries."""
    leaves, *nodes = _level_sizes(entries)
    return (leaves, FEATURES, WIDTH), (sum(nodes), 2 * PLACE, WIDTH)


def level_starts(entries: int) -> np.ndarray:
    return np.cumsum([0, *_level_sizes(entries)[1:-1]], dtype=np.int64)


def build(sketches: np.ndarray) -> tuple[SketchTree, np.ndarray]:
    """A tree of one or more finite sketches, and the row of each of its entries."""
    places = places_of(sketches)
    order = kd_order(places)
    leaves = aligned(np.broadcast_to(np.inf, shapes(len(order))[0]))
    _leaves(sketches, order, leaves)
    return SketchTree(leaves, *boxes_over(np.take(places, order, axis=1))), order


def sketches_at(tree: SketchTree, entries: np.ndarray) -> np.ndarray:
    return tree.leaves[entries // WIDTH, :, entries % WIDTH]


def outer_box(tree: SketchTree) -> np.ndarray:
    """The lowest and the highest place in a tree, as (2, 9)."""
    root = tree.boxes[-1]
    children = root[:, np.isfinite(root[0])]
    return np.stack([children[:PLACE].min(axis=1), children[PLACE:].max(axis=1)])


@kernel
def new_walk() -> Walk:
    return Walk(
        np.zeros(FEATURES + PLACE, np.float32),
        np.zeros((_DEPTH, WIDTH), np.float32),
        np.zeros(_DEPTH, np.int64),
        np.zeros(_DEPTH, np.int64),
    )


@inline
def under(values: Lanes, limits: Lanes) -> int:
    """A bit for each lane that is strictly less. So copies of a neighbour cost nothing more."""
    return at_most(limits, values) ^ ALL_LANES


@inline
def _box_bounds(boxes: np.ndarray, node: int, query: np.ndarray) -> Lanes:
    even = odd = splat(0.0)
    for feature in range(PLACE):
        start = (node * 2 * PLACE + feature) * WIDTH
        low, high = load(boxes, start), load(boxes, start + PLACE * WIDTH)
        square = squared_gap(low, high, splat(query[FEATURES + feature]))
        if feature < PLACE_EVEN:
            even = even + square
        else:
            odd = odd + square
    return even + odd


@inline
def leaf_distances(leaves: np.ndarray, leaf: int, query: np.ndarray) -> Lanes:
    """Squared distances from the query to a leaf's 16 sketches, each in the better direction."""
    start = leaf * FEATURES * WIDTH
    even = direct = flipped = splat(0.0)
    for feature in range(EVEN):
        apart = load(leaves, start + feature * WIDTH) - splat(query[feature])
        even = even + apart * apart
    for feature in range(EVEN, FEATURES):
        stored, queried = load(leaves, start + feature * WIDTH), splat(query[feature])
        direct = direct + (stored - queried) * (stored - queried)
        flipped = flipped + (stored + queried) * (stored + queried)
    return even + minimum(direct, flipped)


@inline
def set_query(walk: Walk, leaves: np.ndarray, entry: int) -> None:
    """Make an entry of any tree the query."""
    query, leaf, lane = walk.query, np.uint64(entry // WIDTH), np.uint64(entry % WIDTH)
    for feature in range(FEATURES):
        query[feature] = leaves[leaf, feature, lane]
    for feature in range(PLACE_EVEN):
        query[FEATURES + feature] = query[feature]
    for feature in range(PLACE_ODD):
        query[FEATURES + PLACE_EVEN + feature] = abs(query[EVEN + feature])


@inline
def _enter(tree: SketchTree, walk: Walk, level: int, node: int) -> None:
    depth = np.uint64(level)
    walk.nodes[depth], walk.left[depth] = node, ALL_LANES
    store(
        walk.bounds, level * WIDTH, _box_bounds(tree.boxes, tree.levels[depth] + node, walk.query)
    )


@inline
def _walk_on(tree: SketchTree, walk: Walk, limit: np.float32, level: int) -> int:
    while level < len(tree.levels):
        depth, bounds = np.uint64(level), load(walk.bounds, level * WIDTH)
        left = walk.left[depth] & under(bounds, splat(limit))
        if left == 0:
            level += 1
            continue
        lane = least_lane(bounds, left)
        walk.left[depth] = left ^ (1 << lane)
        child = walk.nodes[depth] * WIDTH + lane
        if level == 0:
            return child
        level -= 1
        _enter(tree, walk, level, child)
    return -1


@inline
def first_leaf(tree: SketchTree, walk: Walk, limit: np.float32) -> int:
    """Start at the root, and go to a leaf whose box is under `limit` away. Return it, or -1."""
    top = len(tree.levels) - 1
    _enter(tree, walk, top, 0)
    return _walk_on(tree, walk, limit, top)


@inline
def next_leaf(tree: SketchTree, walk: Walk, limit: np.float32) -> int:
    """Go on to the next leaf under `limit` away, nearer children first. Return it, or -1."""
    return _walk_on(tree, walk, limit, 0)
