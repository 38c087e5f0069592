"""Merge close centroids two at a time, the cheapest first."""

import numpy as np

from fcscale.kernels.compiler.jit import kernel
from fcscale.kernels.streamlines.geometry import LAST, PLANAR, POINTS, one_way, put_planar
from fcscale.kernels.streamlines.matches import (
    flip_of,
    index_of,
    match_of,
    turned,
)


@kernel
def merge_pairs(
    centroids: np.ndarray, sizes: np.ndarray, edges: np.ndarray, limit: np.float32, passes: int
) -> np.ndarray:
    """Each centroid's match with the one that leads its merged cluster.

    In a pass, two clusters merge if an edge joins them, their squared dME is under `limit`, and
    each is the other's cheapest such partner by Ward's cost. Ties go to the first partner.
    """
    count = len(sizes)
    lines = np.zeros((2 * count, PLANAR), np.float32)  # indexed by match
    weights = np.empty(count, np.float64)
    matches = np.empty(count, np.int32)
    for row in range(count):
        put_planar(centroids, row, False, lines, match_of(row, 0))
        put_planar(centroids, row, True, lines, match_of(row, 1))
        weights[row], matches[row] = sizes[row], match_of(row, 0)
    costs, partners = np.empty(count, np.float64), np.empty(count, np.int32)
    for _ in range(passes):
        for row in range(count):
            costs[row], partners[row] = np.inf, -1
        for edge in range(len(edges)):
            a, b = index_of(matches[edges[edge, 0]]), index_of(matches[edges[edge, 1]])
            direct = one_way(lines, match_of(a, 0), lines, match_of(b, 0))
            flipped = one_way(lines, match_of(a, 0), lines, match_of(b, 1))
            if a != b and min(direct, flipped) < limit:
                cost = min(direct, flipped) * (weights[a] * weights[b] / (weights[a] + weights[b]))
                for chooser, other in ((a, b), (b, a)):
                    partner = match_of(other, int(flipped < direct))
                    if cost < costs[chooser] or (
                        cost == costs[chooser] and partner < partners[chooser]
                    ):
                        costs[chooser], partners[chooser] = cost, partner
        for a in range(count):
            b = index_of(partners[a])
            if b > a and index_of(partners[b]) == a:
                share = np.float32(weights[b] / (weights[a] + weights[b]))
                for axis in range(3):
                    for point in range(POINTS):
                        value = axis * POINTS + point
                        lines[match_of(a, 0), value] += share * (
                            lines[partners[a], value] - lines[match_of(a, 0), value]
                        )
                        lines[match_of(a, 1), axis * POINTS + LAST - point] = lines[
                            match_of(a, 0), value
                        ]
                weights[a] += weights[b]
                matches[b] = partners[b]
        for row in range(count):  # a leader comes before its members, so it is already up to date
            matches[row] = turned(matches[index_of(matches[row])], flip_of(matches[row]))
    return matches
