"""Step 2: leader clustering. In order of density, a streamline with no leader in reach becomes one.

That rule is sequential, but most of it can run in parallel. The ranks are cut into
bands. In each, all tiles at once drop what the leaders of earlier bands cover, and one task applies
the rule to the few that are left. The leaders are those of the plain sequence, whatever the bands.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fcscale.kernels.search import neighbours, sketch_tree
from fcscale.kernels.search.sketch_tree import SketchTree
from fcscale.kernels.search.sketches import FEATURES
from fcscale.kernels.search.tree import squared_limit
from fcscale.kernels.streamlines.geometry import POINTS, canonical
from fcscale.methods.density.sparseness import ISOLATED, SAMPLE_STRIDE
from fcscale.methods.density.tiles import Tile
from fcscale.methods.job import Job
from fcscale.store.arrays import Array

MOST_CANDIDATES = 262_144  # in one task; a band that leaves more is taken in several passes
SMALLEST_BAND = 16_384  # streamlines; each band costs a round trip to the workers
_BAND_ENDS = (1 / 64, 1 / 16, 1 / 5, 0.45, 0.7)  # as shares of all streamlines


class LeaderCandidates(NamedTuple):
    ranks: np.ndarray
    rows: np.ndarray
    sketches: np.ndarray

    def take(self, which: np.ndarray) -> "LeaderCandidates":
        return LeaderCandidates(*(column[which] for column in self))


_NO_CANDIDATES = LeaderCandidates(
    np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, FEATURES), np.float32)
)


def _joined(a: LeaderCandidates, b: LeaderCandidates) -> LeaderCandidates:
    return LeaderCandidates(*map(np.concatenate, zip(a, b, strict=True)))


def _densest(most: int, a: LeaderCandidates, b: LeaderCandidates) -> LeaderCandidates:
    both = _joined(a, b)
    return both if len(both.ranks) <= most else both.take(np.argpartition(both.ranks, most)[:most])


def _index(sketches: np.ndarray) -> SketchTree | None:
    return sketch_tree.build(sketches)[0] if len(sketches) else None


def _uncovered(
    band: range, limit: np.float32, tile: Tile, known: SketchTree | None
) -> LeaderCandidates:
    ranks = tile.column("ranks")
    entries = np.flatnonzero((ranks >= band.start) & (ranks < band.stop))
    if len(entries) == 0:
        return _NO_CANDIDATES
    tree = tile.tree()
    if known is not None:
        entries = entries[neighbours.far_from_all(tree, entries, known, limit)]
    rows = tile.column("rows")[entries]
    return LeaderCandidates(ranks[entries], rows, sketch_tree.sketches_at(tree, entries))


def _select_leaders(
    limit: np.float32, candidates: LeaderCandidates
) -> tuple[LeaderCandidates, np.ndarray]:
    """Return the leaders among candidates, densest first, and the ranks of all candidates."""
    if len(candidates.ranks) == 0:
        return candidates, candidates.ranks
    tree, order = sketch_tree.build(candidates.sketches)
    entries = np.argsort(candidates.ranks[order])
    leads = neighbours.leading(tree, entries, limit)
    return candidates.take(order[entries[leads]]), candidates.ranks


def _band_ends(sample: np.ndarray) -> list[int]:
    places = [int(share * len(sample)) for share in _BAND_ENDS]
    return [int(sample[place]) for place in places if place * SAMPLE_STRIDE >= SMALLEST_BAND] + [
        ISOLATED
    ]


def _lines_at(streamlines: Array, rows: np.ndarray) -> np.ndarray:
    return canonical(streamlines.take(rows))


def _streamlines(job: Job, rows: np.ndarray) -> np.ndarray:
    order = np.argsort(rows)
    parts = np.array_split(rows[order], len(job.spans))
    lines = np.empty((len(rows), POINTS, 3), np.float32)
    fetch = partial(_lines_at, job.rows.streamlines)
    lines[order] = np.concatenate(job.engine.map("leaders", fetch, parts))
    return lines


def find_leaders(job: Job, tiles: list[Tile], sample: np.ndarray, radius_mm: float) -> np.ndarray:
    """The (leaders, 21, 3) leading streamlines, densest first. `sample` comes from `rank_all`."""
    engine, limit = job.engine, squared_limit(radius_mm)
    leaders, begin = _NO_CANDIDATES, 0
    ends = _band_ends(sample) if tiles else []
    while ends:
        known = engine.task("index", partial(_index, leaders.sketches))
        offer = partial(_uncovered, range(begin, ends[0]), limit)
        offers = engine.each("candidates", offer, tiles, known)
        candidates = engine.reduced("candidates", offers, partial(_densest, MOST_CANDIDATES))
        [(selected, ranks)] = engine.map("leaders", partial(_select_leaders, limit), [candidates])
        leaders = _joined(leaders, selected)
        # If some candidates did not fit, continue from there. Those that were seen are all covered now.
        begin = int(ranks.max()) if len(ranks) >= MOST_CANDIDATES else ends.pop(0)
    return _streamlines(job, leaders.rows)
