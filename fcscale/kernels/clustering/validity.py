"""The inner loops of Davies–Bouldin, silhouette, coverage and overlap."""

from typing import NamedTuple

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import WIDTH, Lanes, load, minimum, root, smallest, splat, store
from fcscale.kernels.streamlines.geometry import (
    LAST,
    MIDDLE,
    PLANAR,
    POINTS,
    put_both_ways,
    squared_dme,
)

_SLACK = np.float32(1.001)  # so that rounding in a bound cannot prune what counts
_TOUCHING_MM = 1e-3  # centroids are taken to be at least this far apart


@kernel
def worst_ratios(
    centroids: np.ndarray,
    flat: np.ndarray,
    spread: np.ndarray,
    ratios: np.ndarray,
    begin: int,
    end: int,
) -> np.ndarray:
    """Davies–Bouldin's largest (spread + spread) / dME for centroids `begin` to `end`.

    The centroids rise in the x of their central point, `flat` holds them planar, and `ratios` are
    values known to be reached, which narrow the search.
    """
    middles = centroids[:, MIDDLE].copy()
    widest = 0.0
    for value in spread:
        widest = max(widest, value)
    out = ratios[begin:end].copy()
    query = np.zeros((2, PLANAR), np.float32)
    for i in range(begin, end):
        put_both_ways(centroids, i, query)
        ratio = ratios[i]
        for step in (-1, 1):
            j = i + step
            while 0 <= j < len(middles):
                x = middles[j, 0] - middles[i, 0]
                if abs(x) * ratio > spread[i] + widest:
                    break
                y, z = middles[j, 1] - middles[i, 1], middles[j, 2] - middles[i, 2]
                both = spread[i] + spread[j]
                if (x * x + y * y + z * z) * ratio * ratio < both * both:
                    ratio = max(
                        ratio, both / max(np.sqrt(squared_dme(query, flat, j)), _TOUCHING_MM)
                    )
                j += step
        out[i - begin] = ratio
    return out


@kernel
def candidate_clusters(
    lines: np.ndarray, labels: np.ndarray, flat: np.ndarray, spread: np.ndarray, row: int
) -> np.ndarray:
    """Mark a streamline's cluster, and all that could be the next nearest by mean dME.

    That mean is within the cluster's spread of the dME to its centroid.
    """
    query = np.zeros((2, PLANAR), np.float32)
    put_both_ways(lines, row, query)
    least = np.empty(len(flat))
    bound = np.inf
    for cluster in range(len(flat)):
        distance = np.sqrt(squared_dme(query, flat, cluster))
        least[cluster] = distance - spread[cluster]
        if cluster != labels[row]:
            bound = min(bound, distance + spread[cluster])
    least[labels[row]] = 0
    return least <= bound * _SLACK


@kernel
def add_distances(
    lines: np.ndarray,
    labels: np.ndarray,
    probes: np.ndarray,
    asked: np.ndarray,
    bounds: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For each i in bounds[c] : bounds[c + 1], add the dME from probes[asked[i]] to members of c."""
    query = np.zeros((2, PLANAR), np.float32)
    for row in range(len(lines)):
        if labels[row] >= 0:
            put_both_ways(lines, row, query)
            for i in range(bounds[labels[row]], bounds[labels[row] + 1]):
                sums[i] += np.sqrt(squared_dme(query, probes, asked[i]))


class Halves(NamedTuple):
    """Streamlines by rising x of their barycentre, with each half's share of it."""

    lines: np.ndarray  # (n, 21, 3)
    x: np.ndarray  # (n,)
    shares: np.ndarray  # (6, n + 16)


def _shares(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, last = lines[:, :MIDDLE].sum(axis=1), lines[:, MIDDLE + 1 :].sum(axis=1)
    x = (first[:, 0] + last[:, 0] + lines[:, MIDDLE, 0]) / POINTS
    return x, np.concatenate([first, last], axis=1) / POINTS


def halves(lines: np.ndarray) -> Halves:
    x, shares = _shares(lines)
    order = np.argsort(x)
    padded = np.full((6, len(lines) + WIDTH), 1e15, np.float32)
    padded[:, : len(lines)] = shares[order].T
    return Halves(lines[order], x[order], padded)


@inline
def _gap(
    shares: np.ndarray, start: int, half: int, queries: np.ndarray, row: int, query_half: int
) -> Lanes:
    stride = shares.shape[1]
    x = load(shares, start + 3 * half * stride) - splat(queries[row, 3 * query_half])
    y = load(shares, start + (3 * half + 1) * stride) - splat(queries[row, 3 * query_half + 1])
    z = load(shares, start + (3 * half + 2) * stride) - splat(queries[row, 3 * query_half + 2])
    return root(x * x + y * y + z * z)


@inline
def _mdf(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    direct = flipped = 0.0
    for point in range(POINTS):
        x, y, z = a[i, point, 0], a[i, point, 1], a[i, point, 2]
        p, q = point, LAST - point
        direct += np.sqrt((x - b[j, p, 0]) ** 2 + (y - b[j, p, 1]) ** 2 + (z - b[j, p, 2]) ** 2)
        flipped += np.sqrt((x - b[j, q, 0]) ** 2 + (y - b[j, q, 1]) ** 2 + (z - b[j, q, 2]) ** 2)
    return min(direct, flipped) / POINTS


@kernel
def _count(
    index: Halves, lines: np.ndarray, queries: np.ndarray, windows: np.ndarray, threshold: float
) -> np.ndarray:
    others, _, shares = index
    counts = np.zeros(len(lines), np.int64)
    bounds = np.empty(WIDTH, np.float32)
    limit = threshold * _SLACK
    for row in range(len(lines)):
        for start in range(windows[0, row], windows[1, row], WIDTH):
            direct = _gap(shares, start, 0, queries, row, 0) + _gap(
                shares, start, 1, queries, row, 1
            )
            least = minimum(
                direct,
                _gap(shares, start, 0, queries, row, 1) + _gap(shares, start, 1, queries, row, 0),
            )
            if smallest(least) <= limit:
                store(bounds, 0, least)
                for lane in range(WIDTH):
                    if bounds[lane] <= limit:
                        counts[row] += _mdf(lines, row, others, start + lane) <= threshold
    return counts


def adjacent_counts(index: Halves, lines: np.ndarray, threshold: float) -> np.ndarray:
    """Count the indexed streamlines within an MDF of `threshold` of each finite streamline."""
    x, shares = _shares(lines)
    reach = np.float32(threshold) * _SLACK
    return _count(index, lines, shares, np.searchsorted(index.x, [x - reach, x + reach]), threshold)
