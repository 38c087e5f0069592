"""k-means of several subjects' shapes, steered towards bundles that every one of them has.

Plain k-means spends its bundles on what is dense in one brain. So every few rounds, bundles that
lose little by merging are traded for splits, or for new bundles among the unassigned, that gain more.
Each counts the change in squared distance, and in the bundles' worth: one that all subjects have is
worth more, and a thin one, whose streamlines differ from scan to scan, is worth little.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array
from scipy.spatial import KDTree

from fcscale.kernels.search import rms
from fcscale.kernels.streamlines.hashing import scramble
from fcscale.kernels.streamlines.matches import flip_of, index_of

_TRADES = 16
_ROUNDS = 3  # of k-means, after each trade
_MOST_TRADED = 0.15  # of the bundles, in the first trade; it falls to none
_NEIGHBOURS = 4  # that a bundle may merge with
_CANDIDATES = 8  # unassigned shapes that are tried as centres, for each bundle that may be traded
_POWER_STEPS = 6
_HAS = 0.08  # of a mean bundle's size: from there, a subject has a bundle
_HALF_STABLE = 0.8  # of a mean bundle's size: a subject's bundle is then half as stable as can be
# In squared reaches: what a streamline gains by being in a shared bundle, and what the streamlines
# of a mean bundle would by one more stable one. More of the second leaves less that is shared.
_SHARING_WORTH, _STABLE_WORTH = 0.8, 5.5
_STRICTNESS = 16  # a bundle that a tenth of the subjects lack counts as a fifth shared
_HALF_APART = 0.8  # standard deviations from a normal distribution's mean to that of its half


class WeightedShapes(NamedTuple):
    shapes: np.ndarray  # (n, 15)
    weights: np.ndarray  # (n,), whose sum is 1 for each subject
    owners: np.ndarray  # (n,): the subjects, numbered from 0
    subjects: int

    def rows(self, chosen: np.ndarray) -> "WeightedShapes":
        return WeightedShapes(
            self.shapes[chosen], self.weights[chosen], self.owners[chosen], self.subjects
        )

    def drawn(self, count: int, seed: int) -> np.ndarray:
        """Draw `count` shapes, with chances that follow their weights."""
        chances = scramble(scramble(np.arange(len(self.weights))) ^ seed).astype(np.float64)
        return self.shapes[np.argsort(chances / self.weights, kind="stable")[:count]]


def pull_per_weight(held: np.ndarray) -> np.ndarray:
    """The factor that makes a subject pull a centre by the fourth root of its weight in the bundle.

    So a bundle stays where all subjects have some of it, not where one has most.
    """
    return np.sqrt(np.sqrt(held)) / np.maximum(held, 1e-300)


def _sums(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Sum the rows of (n, columns) `values` by label, giving (count, columns)."""
    rows = len(labels)
    return csc_array((np.ones(rows), labels, np.arange(rows + 1)), (count, rows)) @ values


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=-1)


def _apart(shapes: np.ndarray, reach_mm: float) -> np.ndarray:
    """Keep each shape that is beyond the reach of all shapes kept before it."""
    tree, free = KDTree(rms.both_ways(shapes)), np.ones(len(shapes), bool)
    for row in range(len(shapes)):
        if free[row]:
            near = index_of(np.array(tree.query_ball_point(shapes[row], reach_mm), np.int64))
            free[near[near > row]] = False
    return shapes[free]


class _Partition:
    """One round of k-means: a sample assigned to centres, and the centres moved to their means."""

    def __init__(self, sample: WeightedShapes, centres: np.ndarray, reach_mm: float) -> None:
        matches = rms.nearest(rms.build(centres), sample.shapes, reach_mm)[0]
        kept = matches >= 0
        self.count, self.subjects, self.reach_mm = len(centres), sample.subjects, reach_mm
        self.labels, self.unassigned = index_of(matches[kept]), sample.rows(~kept)
        self.weights, self.owners = sample.weights[kept], sample.owners[kept]
        self.shapes = rms.turned_shapes(sample.shapes[kept], matches[kept]).astype(np.float64)
        self.held = self._held(self.weights)
        self.sizes = self.held.sum(axis=1)
        pulls = self.weights * pull_per_weight(self.held[self.labels, self.owners])
        totals = np.bincount(self.labels, pulls, self.count)[:, None]
        sums = _sums(self.labels, pulls[:, None] * self.shapes, self.count)
        means = sums / np.maximum(totals, 1e-300)
        self.centres = np.where(totals > 0, means, centres).astype(np.float32)

    def _held(self, weights: np.ndarray) -> np.ndarray:
        """The weight that each subject has in each bundle: (bundles, subjects)."""
        cells = self.labels.astype(np.int64) * self.subjects + self.owners
        return np.bincount(cells, weights, self.count * self.subjects).reshape(self.count, -1)

    def _worth(self, held: np.ndarray) -> np.ndarray:
        """The worth of each bundle for being shared and stable, in weight times squared mm."""
        sizes = held * self.count  # 1 is a mean bundle's
        share = np.minimum(sizes / _HAS, 1).mean(axis=-1)
        for _ in range(_STRICTNESS.bit_length() - 1):  # a power, without a library's rounding
            share = share * share
        shared = held.sum(axis=-1) * share
        stable = (sizes / (sizes + _HALF_STABLE)).sum(axis=-1) / self.count
        return (_SHARING_WORTH * shared + _STABLE_WORTH * stable) * self.reach_mm * self.reach_mm

    def splits(self) -> tuple[np.ndarray, np.ndarray]:
        """Each bundle's gain from a cut across its longest axis, and the offset of a half's centre."""
        offsets = self.shapes - self.centres[self.labels]
        axes = np.ones((self.count, rms.FEATURES))
        for _ in range(_POWER_STEPS):
            along = _dot(offsets, axes[self.labels])
            axes = _sums(self.labels, (self.weights * along)[:, None] * offsets, self.count)
            axes /= np.sqrt(_dot(axes, axes))[:, None] + 1e-300
        along = _dot(offsets, axes[self.labels])
        scatter = np.bincount(self.labels, self.weights * along * along, self.count)
        half = self._held(self.weights * (along > 0))
        worth = self._worth(half) + self._worth(self.held - half) - self._worth(self.held)
        steps = _HALF_APART * np.sqrt(scatter / np.maximum(self.sizes, 1e-300))
        return _HALF_APART * _HALF_APART * scatter + worth, steps[:, None] * axes

    def merges(self) -> tuple[np.ndarray, np.ndarray]:
        """What each bundle loses by its best merge, and its match with that partner."""
        count = min(_NEIGHBOURS + 1, 2 * self.count)
        apart, matches = KDTree(rms.both_ways(self.centres)).query(self.centres, count)
        selves, others = np.arange(self.count)[:, None], index_of(matches)
        a, b = self.sizes[selves], self.sizes[others]
        apiece = self._worth(self.held)
        worth = self._worth(self.held[selves] + self.held[others]) - apiece[selves] - apiece[others]
        losses = apart * apart * a * b / np.maximum(a + b, 1e-300) - worth
        losses[others == selves] = np.inf
        return losses.min(axis=1), matches[selves[:, 0], losses.argmin(axis=1)]

    def new_bundles(self, most: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """What new bundles among the unassigned would gain, and their centres."""
        centres = self.unassigned.drawn(most, seed)
        if len(centres) == 0:
            return np.empty(0), centres
        new = _Partition(self.unassigned, _apart(centres, self.reach_mm), self.reach_mm)
        offsets = new.shapes - new.centres[new.labels]
        closer = new.weights * (self.reach_mm * self.reach_mm - _dot(offsets, offsets))
        gains = np.bincount(new.labels, closer, new.count) + self._worth(new.held)
        return gains, new.centres

    def traded(self, most: int, seed: int) -> np.ndarray:
        """The centres after up to `most` merges, each of which frees one for a better use."""
        (gains, steps), (losses, partners) = self.splits(), self.merges()
        new_gains, new_centres = self.new_bundles(_CANDIDATES * most, seed)
        gains = np.r_[gains, new_gains]  # a use is a bundle to split, or past those, one to found
        centres, used = self.centres.copy(), set()
        uses = iter(np.argsort(-gains, kind="stable").tolist())
        for freed in np.argsort(losses, kind="stable")[:most].tolist():
            partner = int(index_of(partners[freed]))
            if freed in used or partner in used:
                continue
            used |= {freed, partner}
            use = next((one for one in uses if one not in used), None)
            # An empty bundle is put to any use, since the user has asked for this many.
            if use is None or (gains[use] <= losses[freed] and self.sizes[freed] > 0):
                break
            used.add(use)
            joining = rms.both_ways(centres[freed, None])[flip_of(partners[freed])]
            share = self.sizes[freed] / max(self.sizes[freed] + self.sizes[partner], 1e-300)
            centres[partner] += share * (joining - centres[partner])
            if use < self.count:
                centres[freed] = centres[use] + steps[use]
                centres[use] -= steps[use]
            else:
                centres[freed] = new_centres[use - self.count]
        return centres


def partitioned(sample: WeightedShapes, count: int, reach_mm: float, seed: int) -> np.ndarray:
    """Find up to `count` centres. Shapes beyond `reach_mm` of every centre are ignored."""
    centres = sample.drawn(count, seed)
    for trade in range(_TRADES + 1):
        for _ in range(_ROUNDS):
            partition = _Partition(sample, centres, reach_mm)
            centres = partition.centres
        if trade < _TRADES:
            most = int(np.ceil(_MOST_TRADED * count * (1 - trade / _TRADES)))
            centres = partition.traded(most, seed)
    return centres
