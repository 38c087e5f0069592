"""A nearest-centroid search that starts from each streamline's likely centroid, its hint.

Streamlines with the same hint form a batch. One range query lists the candidates that could be nearer
to any of them, and each is then compared only with those. The matches are those of `tree.nearest`
whatever the hints are: poor ones cost only time.
"""

import numpy as np

from fcscale.kernels.clustering.tallies import run_bounds
from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import (
    WIDTH,
    at_most,
    first_lane,
    load,
    maximum,
    prefetch,
    splat,
)
from fcscale.kernels.search import tree
from fcscale.kernels.search.tree import DEPTH, FEATURES, Tree, leaf_bounds
from fcscale.kernels.streamlines.geometry import (
    COORDINATES,
    FAR,
    MIDDLE,
    PLANAR,
    POINTS,
    one_way,
    put_planar,
)
from fcscale.kernels.streamlines.matches import NONE, flip_of, index_of, match_of, turned

_MAX_BATCH = 64  # a larger batch is cut, so that it stays in the L1 cache
_MIN_BATCH = 4  # with fewer, a traversal for each is faster
_MAX_CANDIDATES = 32 * WIDTH
_PREFETCH_DISTANCE = 4  # streamlines
_MARGIN, _TINY_MM = np.float32(1.0001), np.float32(1e-12)  # past a square's rounding and underflow
_UNSOLVED = -2  # left to a traversal of its own


@inline
def _intersecting(table: np.ndarray, low: int, high: int, box: np.ndarray) -> int:
    """A bit for each of 16 boxes or points that intersects `box`."""
    below = above = splat(0.0)
    for feature in range(FEATURES):
        above = maximum(load(table, low + feature * WIDTH) - splat(box[1, feature]), above)
        below = maximum(splat(box[0, feature]) - load(table, high + feature * WIDTH), below)
    return at_most(maximum(below, above), splat(0.0))


@inline
def _range_query(index: Tree, box: np.ndarray, stack: np.ndarray, positions: np.ndarray) -> int:
    """List the positions in the tree of all that is in `box`. Return how many, or -1."""
    count, held = 0, 1
    stack[0, 0], stack[0, 1] = len(index.levels) - 1, 0
    while held:
        held -= 1
        level, node = stack[np.uint64(held), 0], stack[np.uint64(held), 1]
        start = (index.levels[np.uint64(level)] + node) * 2 * FEATURES * WIDTH
        children = _intersecting(index.boxes, start, start + FEATURES * WIDTH, box)
        while children:
            child = node * WIDTH + first_lane(children)
            children &= children - 1
            if level:
                stack[np.uint64(held), 0], stack[np.uint64(held), 1] = level - 1, child
                held += 1
                continue
            if count + WIDTH > len(positions):
                return -1
            start = child * FEATURES * WIDTH
            near = _intersecting(index.leaves, start, start, box)
            while near:
                positions[np.uint64(count)] = child * WIDTH + first_lane(near)
                near &= near - 1
                count += 1
    return count


@inline
def _pack_candidates(
    index: Tree, positions: np.ndarray, guess: int, candidates: np.ndarray, probes: np.ndarray
) -> int:
    """Lay all but the guess out as leaves of their own. Return how many leaves."""
    count = 0
    for position in positions:
        leaf, lane = np.uint64(position >> 4), np.uint64(position & 15)
        block, slot = np.uint64(count >> 4), np.uint64(count & 15)
        for feature in range(FEATURES):
            probes[block, feature, slot] = index.leaves[leaf, feature, lane]
        candidates[block, slot] = index.entries[np.uint64(position)]
        count += candidates[block, slot] != guess
    for spare in range(count % WIDTH, WIDTH):
        probes[count // WIDTH, 0, spare] = np.inf
    return (count + WIDTH - 1) // WIDTH


@inline
def _to_entry(both_ways: np.ndarray, centroids: np.ndarray, entry: int) -> np.float32:
    return one_way(both_ways, flip_of(entry), centroids, index_of(entry))


@inline
def _best_candidate(
    query: np.ndarray,
    centroids: np.ndarray,
    candidates: np.ndarray,
    probes: np.ndarray,
    match: int,
    best: np.float32,
) -> int:
    for block in range(len(candidates)):
        left = at_most(leaf_bounds(probes, block, query), splat(best))
        while left:
            entry = candidates[block, np.uint64(first_lane(left))]
            left &= left - 1
            square = _to_entry(query, centroids, entry)
            if square < best:
                best, match = square, entry
            elif square == best and match != NONE:
                match = _UNSOLVED  # the rule for ties has one home
    return match


@kernel
def _search(
    index: Tree,
    lines: np.ndarray,
    members: np.ndarray,
    bounds: np.ndarray,
    guesses: np.ndarray,
    limit: np.float32,
    matches: np.ndarray,
) -> None:
    """Set the matches of each batch that has a guess, and not too many candidates."""
    queries = np.empty((_MAX_BATCH, 2, PLANAR), np.float32)
    squares, box = np.empty(_MAX_BATCH, np.float32), np.empty((2, FEATURES), np.float32)
    stack, positions = np.empty((DEPTH * WIDTH, 2), np.int64), np.empty(_MAX_CANDIDATES, np.int64)
    candidates = np.empty((_MAX_CANDIDATES // WIDTH + 1, WIDTH), np.int64)
    probes = np.zeros((len(candidates), FEATURES, WIDTH), np.float32)
    for batch in range(len(guesses)):
        guess, first, size = guesses[batch], bounds[batch], bounds[batch + 1] - bounds[batch]
        if guess == NONE:
            continue
        for i in range(size):
            prefetched = index_of(members[min(first + i + _PREFETCH_DISTANCE, len(members) - 1)])
            for offset in range(0, PLANAR + 1, WIDTH):
                prefetch(lines, prefetched * COORDINATES + offset)
            row, flip = index_of(members[first + i]), flip_of(members[first + i])
            put_planar(lines, row, False, queries, 2 * i + flip)
            put_planar(lines, row, True, queries, 2 * i + 1 - flip)
        for feature in range(FEATURES):
            box[0, feature], box[1, feature] = FAR, -FAR
        for i in range(size):
            squares[i] = min(_to_entry(queries[i], index.lines, guess), limit)
            reach = np.sqrt(squares[i]) * _MARGIN + _TINY_MM
            for feature in range(FEATURES):
                value = queries[i, 0, feature % 3 * POINTS + feature // 3 * MIDDLE]
                box[0, feature] = min(box[0, feature], value - reach)
                box[1, feature] = max(box[1, feature], value + reach)
        count = _range_query(index, box, stack, positions)
        if count < 0:
            continue
        blocks = _pack_candidates(index, positions[:count], guess, candidates, probes)
        for i in range(size):
            match = guess if squares[i] < limit else NONE
            match = _best_candidate(
                queries[i], index.lines, candidates[:blocks], probes, match, squares[i]
            )
            member = members[first + i]
            matches[index_of(member)] = turned(match, flip_of(member)) if match >= 0 else match


def _batches(hints: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort rows into batches that share a hint. Return them as matches, and the batches' bounds."""
    hints = hints[rows].astype(np.int64)
    ranked = np.sort(index_of(hints) << 32 | match_of(rows, flip_of(hints)))
    runs = run_bounds(ranked >> 32)
    bounds = np.append(_steps(runs[:-1], -(-np.diff(runs) // _MAX_BATCH), _MAX_BATCH), len(rows))
    return ranked & 0xFFFFFFFF, bounds


def _steps(starts: np.ndarray, counts: np.ndarray, step: int) -> np.ndarray:
    """Concatenate, for each start, `counts` numbers that are `step` apart."""
    before = np.cumsum(counts) - counts
    return np.repeat(starts - before * step, counts) + np.arange(counts.sum()) * step


def nearest(
    index: Tree, lines: np.ndarray, radius_mm: float, usable: np.ndarray, hints: np.ndarray
) -> np.ndarray:
    """Each usable line's match. `hints` are likely matches among the same centroids, or `NONE`."""
    members, bounds = _batches(hints, np.flatnonzero(usable & (hints != NONE)))
    hinted = index_of(hints[index_of(members[bounds[:-1]])]).astype(np.int64)
    guesses = np.where(np.diff(bounds) >= _MIN_BATCH, match_of(hinted, 0), NONE)
    matches = np.full(len(lines), _UNSOLVED, np.int32)
    _search(index, lines, members, bounds, guesses, tree.squared_limit(radius_mm), matches)
    unsolved = matches == _UNSOLVED
    return np.where(unsolved, tree.nearest(index, lines, radius_mm, unsolved & usable)[0], matches)
