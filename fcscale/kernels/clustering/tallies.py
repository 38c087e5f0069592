"""Sums of streamlines in fixed point, so that the order of addition cannot change a centroid.

A tally is 64 integers: the sums of 63 coordinates, then the number of members. Tallies add with +.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import WIDTH, prefetch
from fcscale.kernels.streamlines.geometry import COORDINATES, POINTS, put_reversed, put_unchanged
from fcscale.kernels.streamlines.matches import (
    flip_of,
    index_of,
    match_of,
)

STEPS_PER_MM = np.float32(1 << 14)
TALLY = COORDINATES + 1
_AHEAD = 4  # streamlines whose tallies are on their way from memory


class Clusters(NamedTuple):
    centroids: np.ndarray  # (c, 21, 3) float32
    sizes: np.ndarray  # (c,) int64

    def take(self, rows: np.ndarray) -> "Clusters":
        return Clusters(self.centroids[rows], self.sizes[rows])


def joined(*parts: Clusters) -> Clusters:
    return Clusters(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def no_tallies(count: int) -> np.ndarray:
    return np.zeros((count, TALLY), np.int64)


@inline
def _add(
    lines: np.ndarray, member: int, weight: int, held: np.ndarray, tallies: np.ndarray, to: int
) -> None:
    """Add the streamline that `member` matches. `held` is room for one streamline."""
    if flip_of(member):
        put_reversed(lines, index_of(member) * COORDINATES, held, 0)
    else:
        put_unchanged(lines, index_of(member) * COORDINATES, held, 0)
    held[COORDINATES] = 1 / STEPS_PER_MM  # so the count is summed like a coordinate
    for i in range(TALLY):
        tallies[np.uint64(to), i] += np.int32(np.rint(held[i] * STEPS_PER_MM)) * weight


@inline
def _mean(tallies: np.ndarray, row: int, flat: np.ndarray, to: int) -> None:
    scale = 1.0 / (tallies[row, COORDINATES] * np.float64(STEPS_PER_MM))
    for i in range(COORDINATES):
        flat[to, i] = tallies[row, i] * scale


@kernel
def add_members(lines: np.ndarray, matches: np.ndarray, tallies: np.ndarray) -> None:
    """Add each streamline to the tally that it matches, oriented as the match says."""
    held = np.empty(TALLY, np.float32)
    for row in range(len(lines)):
        coming = index_of(matches[min(row + _AHEAD, len(lines) - 1)])
        for offset in range(0, TALLY, 8):
            prefetch(tallies, coming * TALLY + offset)
            prefetch(lines, (row + 2 * _AHEAD) * COORDINATES + offset)
        if matches[row] >= 0:
            _add(
                lines,
                match_of(row, flip_of(matches[row])),
                1,
                held,
                tallies,
                index_of(matches[row]),
            )


class SomeTallies(NamedTuple):
    """The tallies of a few clusters among many."""

    rows: np.ndarray
    tallies: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, tallies: np.ndarray) -> "SomeTallies":
        """Keep those of the tallies that are not empty."""
        used = np.flatnonzero(tallies[:, COORDINATES])
        return cls(rows[used], tallies.take(used, axis=0))


@kernel
def _add_rows(rows: np.ndarray, some: np.ndarray, tallies: np.ndarray) -> None:
    for part in range(len(rows)):
        for i in range(TALLY):
            tallies[np.uint64(rows[part]), i] += some[part, i]


def add_some(tallies: np.ndarray, parts: Iterable[SomeTallies]) -> np.ndarray:
    """Add to `tallies` in place, and return them."""
    for part in parts:
        # What comes from a worker may be read-only, for which a kernel would be compiled again.
        rows, some = (np.require(column, np.int64, ["C", "A", "W"]) for column in part)
        _add_rows(rows, some, tallies)
    return tallies


@kernel
def _means(tallies: np.ndarray) -> np.ndarray:
    flat = np.empty((len(tallies), COORDINATES), np.float32)
    for row in range(len(tallies)):
        _mean(tallies, row, flat, row)
    return flat


def clusters_of(tallies: np.ndarray) -> Clusters:
    """The mean and the size of each tally. An empty one has a centroid of NaN."""
    return Clusters(_means(tallies).reshape(-1, POINTS, 3), tallies[:, COORDINATES].copy())


@kernel
def _run_means(
    lines: np.ndarray, weights: np.ndarray, members: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    held = np.empty(TALLY, np.float32)
    out = np.empty((len(bounds) - 1, COORDINATES), np.float32)
    sizes = np.empty(len(out), np.int64)
    tally = np.empty((1, TALLY), np.int64)
    for run in range(len(out)):
        for i in range(TALLY):
            tally[0, i] = 0
        for slot in range(bounds[run], bounds[run + 1]):
            coming = index_of(members[min(slot + _AHEAD, len(members) - 1)])
            for offset in range(0, TALLY + 1, WIDTH):
                prefetch(lines, coming * COORDINATES + offset)
            _add(lines, members[slot], weights[index_of(members[slot])], held, tally, 0)
        _mean(tally, 0, out, run)
        sizes[run] = tally[0, COORDINATES]
    return out, sizes


def pooled(parts: Clusters, members: np.ndarray, bounds: np.ndarray) -> Clusters:
    """Cluster i is the weighted mean of the parts that members[bounds[i] : bounds[i + 1]] match."""
    flat, sizes = _run_means(*parts, members.astype(np.int64, copy=False), bounds)
    return Clusters(flat.reshape(-1, POINTS, 3), sizes)


def merged(parts: Clusters, matches: np.ndarray) -> Clusters:
    """Pool the parts by the cluster that each matches. The clusters are numbered without gaps."""
    order = np.argsort(index_of(matches), kind="stable")
    order = order[matches[order] >= 0]
    return pooled(
        parts, match_of(order, flip_of(matches[order])), run_bounds(index_of(matches[order]))
    )


def run_bounds(values: np.ndarray) -> np.ndarray:
    """Where each run of equal values starts, and the end of the last."""
    if len(values) == 0:
        return np.zeros(1, np.int64)
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1], True])
