"""Exact searches among sketches: k nearest neighbours, range queries and leader clustering."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import (
    WIDTH,
    aligned,
    first_lane,
    load,
    maximum,
    minimum,
    shifted,
    splat,
    store,
)
from fcscale.kernels.search.boxes import squared_gap
from fcscale.kernels.search.sketch_tree import (
    SketchTree,
    first_leaf,
    leaf_distances,
    new_walk,
    next_leaf,
    outer_box,
    set_query,
    under,
)
from fcscale.kernels.search.sketches import EVEN, FEATURES, PLACE_EVEN, PLACE_ODD

# Of the radius. A sketch with all its neighbours this near counts as having copies, at a distance of 0.
# Sketches that differ only by rounding cannot be pruned, so its search would be quadratic.
AS_COPIES = 1 / 128


class Nearest:
    """The squared distances from each entry of a tree to its k nearest neighbours so far."""

    def __init__(self, tree: SketchTree, entries: int, k: int, limit: np.float32) -> None:
        """Start with every neighbour at `limit`, beyond which no search looks."""
        self.leaves, self._k = tree.leaves, k
        self.floor = np.float32(limit * AS_COPIES**2)
        # A row rises. Zeros fill its start, so that the farthest is always in the last lane. One
        # more place is open than is wanted, for the entry itself.
        row = np.where(np.arange(WIDTH) < WIDTH - k - 1, 0, limit)
        self.squares = aligned(np.broadcast_to(row, (entries, WIDTH)))
        self._limits = np.zeros(
            len(tree.leaves) * WIDTH, np.float32
        )  # the last lanes, side by side
        self._limits[:entries] = limit

    def reaches(self, box: np.ndarray) -> bool:
        """Whether a tree with this outer box could have anything nearer."""
        return _any_reaches(self.leaves, self._limits, box)

    def update_neighbours(self, tree: SketchTree) -> None:
        """Search a tree for nearer neighbours. Call it once for each tree, the entries' included."""
        _update(self.leaves, self._limits, self.squares, self.floor, tree, outer_box(tree))

    def replace(self, squares: np.ndarray) -> None:
        """Take the result of a search on another device."""
        self.squares[:], self._limits[: len(squares)] = squares, squares[:, -1]

    def mean_distances(self) -> np.ndarray:
        return _mean_roots(self.squares, self._k)


@inline
def _reaching(leaves: np.ndarray, leaf: int, limits: np.ndarray, box: np.ndarray) -> int:
    """A bit for each entry of a leaf that is under its own limit away from a box."""
    start = leaf * FEATURES * WIDTH
    even = odd = zero = splat(0.0)
    for feature in range(PLACE_EVEN):
        value = load(leaves, start + feature * WIDTH)
        even = even + squared_gap(splat(box[0, feature]), splat(box[1, feature]), value)
    for feature in range(PLACE_ODD):
        value, side = load(leaves, start + (EVEN + feature) * WIDTH), PLACE_EVEN + feature
        magnitude = maximum(value, zero - value)
        odd = odd + squared_gap(splat(box[0, side]), splat(box[1, side]), magnitude)
    return under(even + odd, load(limits, leaf * WIDTH))


@kernel
def _any_reaches(leaves: np.ndarray, limits: np.ndarray, box: np.ndarray) -> bool:
    leaf = 0
    while leaf < len(leaves) and not _reaching(leaves, leaf, limits, box):
        leaf += 1
    return leaf < len(leaves)


@kernel
def _update(
    leaves: np.ndarray,
    limits: np.ndarray,
    squares: np.ndarray,
    floor: np.float32,
    tree: SketchTree,
    box: np.ndarray,
) -> None:
    walk, lanes = new_walk(), np.empty(WIDTH, np.float32)
    for query_leaf in range(len(leaves)):
        queries = _reaching(leaves, query_leaf, limits, box)
        while queries:
            entry = query_leaf * WIDTH + first_lane(queries)
            queries &= queries - 1
            set_query(walk, leaves, entry)
            nearest, limit = load(squares, entry * WIDTH), limits[entry]
            leaf = first_leaf(tree, walk, limit)
            while leaf >= 0:
                distances = leaf_distances(tree.leaves, leaf, walk.query)
                nearer = under(distances, splat(limit))
                if nearer:
                    store(lanes, 0, distances)
                    while nearer:
                        # An insertion into a sorted row, with no branch.
                        new = splat(lanes[np.uint64(first_lane(nearer))])
                        nearest = minimum(nearest, maximum(shifted(nearest), new))
                        nearer &= nearer - 1
                    store(squares, entry * WIDTH, nearest)
                    limit = squares[np.uint64(entry), WIDTH - 1]
                    if limit < floor:
                        store(squares, entry * WIDTH, splat(0.0))
                        limit = np.float32(0)
                leaf = next_leaf(tree, walk, limit)
            limits[entry] = limit


@kernel
def _mean_roots(squares: np.ndarray, k: int) -> np.ndarray:
    means = np.empty(len(squares), np.float64)
    for row in range(len(squares)):
        total = 0.0
        for lane in range(WIDTH):
            total += np.sqrt(squares[row, lane])
        means[row] = total / k
    return means


@kernel
def far_from_all(
    tree: SketchTree, entries: np.ndarray, others: SketchTree, limit: np.float32
) -> np.ndarray:
    """Whether each of some entries of `tree` has nothing in `others` under `limit` away."""
    far, walk, limits = np.zeros(len(entries), np.bool_), new_walk(), splat(limit)
    last_hit = 0  # entries in a row lie close together, so the last leaf that served is tried first
    for i, entry in enumerate(entries):
        set_query(walk, tree.leaves, entry)
        if under(leaf_distances(others.leaves, last_hit, walk.query), limits):
            continue
        leaf = first_leaf(others, walk, limit)
        while leaf >= 0 and not under(leaf_distances(others.leaves, leaf, walk.query), limits):
            leaf = next_leaf(others, walk, limit)
        if leaf < 0:
            far[i] = True
        else:
            last_hit = leaf
    return far


@kernel
def leading(tree: SketchTree, entries: np.ndarray, limit: np.float32) -> np.ndarray:
    """Whether each entry, in this order, is a leader: it is unless a leader is under `limit` away."""
    leads, walk = np.zeros(len(entries), np.bool_), new_walk()
    covered = np.zeros(len(tree.leaves), np.int64)  # a bit for each entry
    for i, entry in enumerate(entries):
        if covered[entry // WIDTH] >> entry % WIDTH & 1:
            continue
        leads[i] = True
        set_query(walk, tree.leaves, entry)
        leaf = first_leaf(tree, walk, limit)
        while leaf >= 0:
            covered[leaf] |= under(leaf_distances(tree.leaves, leaf, walk.query), splat(limit))
            leaf = next_leaf(tree, walk, limit)
    return leads
