"""Weighted means of a map by bundle and by node. NaN values are left out.

`sums` are float64, of shape (bundles, 2, k): totals of weight times value, then totals of weight.
Paths are added one by one, so it cannot matter how they are cut into batches. One whose bundle
is negative is left out.
"""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import prefetch

_PER_CACHE_LINE = 8


@inline
def _reach(arcs: np.ndarray, point: int, first: int, last: int) -> np.float64:
    """The length that a point stands for: half of the segment on either side."""
    following, previous = np.uint64(min(point + 1, last)), np.uint64(max(point - 1, first))
    return 0.5 * np.float64(arcs[following] - arcs[previous])


@inline
def _fetch(sums: np.ndarray, bundles: np.ndarray, path: int) -> None:
    """Prefetch the sums of a path's bundle, which are seldom in the cache."""
    size = 2 * sums.shape[2]
    first = bundles[min(path, len(bundles) - 1)] * size
    for offset in range(0, size, _PER_CACHE_LINE):
        prefetch(sums, first + offset)


@inline
def _mean(values: np.ndarray, arcs: np.ndarray, first: int, last: int) -> np.float64:
    if not arcs[last] > 0:
        return np.float64(values[first])
    total = np.float64(0)
    for point in range(first, last):  # the trapezoid rule, which is quick while nothing is NaN
        here, following = np.uint64(point), np.uint64(point + 1)
        total += (np.float64(values[here]) + values[following]) * (arcs[following] - arcs[here])
    if not np.isnan(total):
        return total / (2.0 * arcs[last])
    total = length = np.float64(0)
    for point in range(first, last + 1):
        if not np.isnan(values[point]):
            total += values[point] * _reach(arcs, point, first, last)
            length += _reach(arcs, point, first, last)
    return total / length


@kernel
def path_means(values: np.ndarray, arcs: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Each path's mean along its length."""
    means = np.empty(len(bounds) - 1)
    for path in range(len(means)):
        means[path] = _mean(values, arcs, bounds[path], bounds[path + 1] - 1)
    return means


@kernel
def add_means(
    means: np.ndarray, bundles: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    """Add each path's mean to its bundle's one sum."""
    for path in range(len(bundles)):
        if bundles[path] >= 0 and not np.isnan(means[path]):
            sums[bundles[path], 0, 0] += means[path] * weights[path]
            sums[bundles[path], 1, 0] += weights[path]


@kernel
def point_lengths(arcs: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The length that each point stands for."""
    lengths = np.empty(len(arcs))
    for path in range(len(bounds) - 1):
        for point in range(bounds[path], bounds[path + 1]):
            lengths[point] = _reach(arcs, point, bounds[path], bounds[path + 1] - 1)
    return lengths


@kernel
def add_resampled(
    values: np.ndarray,
    against: np.ndarray,
    bundles: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add (n, nodes) values, backwards where a path runs `against` its core."""
    nodes = values.shape[1]
    turned = np.empty(nodes, np.float32)
    for path in range(len(bundles)):
        if bundles[path] < 0:
            continue
        _fetch(sums, bundles, path + 1)
        first, stride = (nodes - 1, -1) if against[path] else (0, 1)
        for node in range(nodes):
            turned[node] = values[path, np.uint64(first + stride * node)]
        bundle, weight = np.uint64(bundles[path]), weights[path]
        for node in range(nodes):
            absent = np.isnan(turned[node])
            sums[bundle, 0, node] += 0.0 if absent else turned[node] * weight
            sums[bundle, 1, node] += 0.0 if absent else weight


@kernel
def add_nearest(
    values: np.ndarray,
    arcs: np.ndarray,
    bounds: np.ndarray,
    nearest: np.ndarray,
    bundles: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each point's value to the sum of its `nearest` node, by the length that it stands for."""
    for path in range(len(bundles)):
        if bundles[path] < 0:
            continue
        _fetch(sums, bundles, path + 1)
        first, last, bundle = bounds[path], bounds[path + 1] - 1, np.uint64(bundles[path])
        for point in range(first, last + 1):
            value, node = values[np.uint64(point)], nearest[np.uint64(point)]
            if not np.isnan(value):
                weight = weights[path] * _reach(arcs, point, first, last)
                sums[bundle, 0, node] += value * weight
                sums[bundle, 1, node] += weight


def averages(sums: np.ndarray) -> np.ndarray:
    """Divide sums by their weights, to (bundles, k) float32 with NaN where nothing was added."""
    out = np.empty(sums[:, 0].shape, np.float32)
    with np.errstate(invalid="ignore"):
        return np.divide(sums[:, 0], sums[:, 1], out=out)
