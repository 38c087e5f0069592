"""Streamlines at full resolution, laid out for measuring, and the places of nodes along them.

A path whose bundle is negative is in none, and is passed over.
"""

from typing import NamedTuple

import numpy as np

from fcscale.kernels.compiler.jit import kernel
from fcscale.kernels.compiler.simd import WIDTH, load, prefetch, splat, store, where_less
from fcscale.kernels.streamlines.geometry import runs_backwards

_FEWEST_POINTS = 2  # a lone point is laid out twice, so that every path has a segment
_AHEAD = 4  # paths whose cores are on their way from memory


class Paths(NamedTuple):
    """Path i is points bounds[i] to bounds[i + 1], in the direction that its coordinates choose.

    So a streamline and its reverse measure the same to the bit.
    """

    xyz: np.ndarray  # (3, p) float32
    arcs: np.ndarray  # (p,) float32: mm from the path's first point
    bounds: np.ndarray  # (n + 1,) int64
    origins: np.ndarray  # (p,) int32: each point's row in the array that it came from
    longest_step: float  # mm

    @property
    def lengths(self) -> np.ndarray:
        return self.arcs[self.bounds[1:] - 1]


class Places(NamedTuple):
    """Places between the points of paths."""

    before: np.ndarray  # uint32: the point before each
    shares: np.ndarray  # float32: how far it is towards the next point, from 0 to 1


@kernel
def _lay_out(
    points: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    bounds: np.ndarray,
    xyz: np.ndarray,
    origins: np.ndarray,
) -> None:
    for path in range(len(starts)):
        first, last = starts[path], starts[path] + counts[path] - 1
        stride = int(last > first)
        if runs_backwards(points, first, last):
            first, stride = last, -stride
        for step in range(bounds[path + 1] - bounds[path]):
            row, to = np.uint64(first + stride * step), np.uint64(bounds[path] + step)
            origins[to] = row
            for axis in range(3):
                xyz[axis, to] = points[row, axis]


@kernel
def _arcs(xyz: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, float]:
    arcs = np.empty(xyz.shape[1], np.float32)
    x, y, z = xyz[0], xyz[1], xyz[2]
    for point in range(len(arcs) - 1):
        dx, dy, dz = x[point + 1] - x[point], y[point + 1] - y[point], z[point + 1] - z[point]
        arcs[point + 1] = np.sqrt(dx * dx + dy * dy + dz * dz)
    longest = np.float32(0)
    for path in range(len(bounds) - 1):
        arcs[bounds[path]] = total = 0.0
        for point in range(bounds[path] + 1, bounds[path + 1]):
            longest = max(longest, arcs[np.uint64(point)])
            total += arcs[np.uint64(point)]
            arcs[np.uint64(point)] = total
    return arcs, float(longest)


def paths_of(points: np.ndarray, starts: np.ndarray, counts: np.ndarray) -> Paths:
    """Lay streamlines out as paths. Each must have at least one point."""
    bounds = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(np.maximum(counts, _FEWEST_POINTS), out=bounds[1:])
    xyz, origins = np.empty((3, bounds[-1]), np.float32), np.empty(bounds[-1], np.int32)
    _lay_out(points, starts, counts, bounds, xyz, origins)
    arcs, longest_step = _arcs(xyz, bounds)
    return Paths(xyz, arcs, bounds, origins, longest_step)


@kernel
def _even_places(arcs: np.ndarray, bounds: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    before = np.empty((len(bounds) - 1, nodes), np.uint32)
    shares = np.empty((len(bounds) - 1, nodes), np.float32)
    # Each point marks the first node past it. A search would mispredict a branch at most nodes.
    marks = np.empty(nodes + 1, np.uint32)
    passed, spans = np.empty(nodes, np.float32), np.empty(nodes, np.float32)
    zero, one, last_node = np.float32(0), np.float32(1), np.float32(nodes - 1)
    for path in range(len(bounds) - 1):
        first, last = bounds[path], bounds[path + 1] - 1
        spacing, per_mm = arcs[last] / last_node, last_node / arcs[last]
        for node in range(nodes):
            marks[node] = first
        for passing in range(first + 1, last):
            place = arcs[np.uint64(passing)] * per_mm
            marks[np.uint64(np.int64(place if place < last_node else last_node) + 1)] = passing
        point = np.uint32(first)
        for node in range(nodes):
            point = max(point, marks[node])
            before[path, node] = point
            passed[node] = arcs[point]
            spans[node] = arcs[point + np.uint32(1)] - arcs[point]
        for node in range(nodes):
            share = (np.float32(np.int32(node)) * spacing - passed[node]) / spans[node]
            share = share if share > zero else zero  # also the NaN of a segment of no length
            shares[path, node] = share if share < one else one
    return before.reshape(-1), shares.reshape(-1)


def even_places(paths: Paths, nodes: int) -> Places:
    """`nodes` places on each path, at equal steps from one end to the other."""
    return Places(*_even_places(paths.arcs, paths.bounds, nodes))


@kernel
def interpolated(values: np.ndarray, before: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Interpolate (k, p) values at the points of paths to (k, places)."""
    out = np.empty((len(values), len(before)), np.float32)
    for row in range(len(values)):
        for place in range(len(before)):
            low, high = values[row, before[place]], values[row, before[place] + np.uint32(1)]
            out[row, place] = low + shares[place] * (high - low)
    return out


@kernel
def against_cores(nodes: np.ndarray, bundles: np.ndarray, cores: np.ndarray) -> np.ndarray:
    """Whether each path is nearer to its bundle's core when reversed, by mean distance.

    `nodes` is (3, n * k), and `cores` is (bundles, k, 3).
    """
    count = cores.shape[1]
    against = np.zeros(len(bundles), np.bool_)
    for path in range(len(bundles)):
        if bundles[path] < 0:
            continue
        for offset in range(0, 3 * count + WIDTH, WIDTH):
            prefetch(cores, bundles[min(path + _AHEAD, len(bundles) - 1)] * 3 * count + offset)
        bundle, direct, flipped = np.uint64(bundles[path]), np.float32(0), np.float32(0)
        for node in range(count):
            same = other = np.float32(0)
            for axis in range(3):
                value = nodes[axis, np.uint64(path * count + node)]
                same += (value - cores[bundle, node, axis]) ** 2
                other += (value - cores[bundle, np.uint64(count - 1 - node), axis]) ** 2
            direct += np.sqrt(same)
            flipped += np.sqrt(other)
        against[path] = flipped < direct
    return against


@kernel
def nearest_nodes(
    xyz: np.ndarray, bounds: np.ndarray, bundles: np.ndarray, cores: np.ndarray
) -> np.ndarray:
    """Each point's nearest node of its bundle's core, among (bundles, nodes, 3). Ties go low."""
    nearest = np.zeros(xyz.shape[1], np.uint32)
    held = np.zeros((4, WIDTH), np.float32)  # x, y and z of some points, then their nodes
    for path in range(len(bundles)):
        if bundles[path] < 0:
            continue
        core = cores[bundles[path]]
        for begin in range(bounds[path], bounds[path + 1], WIDTH):
            count = min(WIDTH, bounds[path + 1] - begin)
            for axis in range(3):
                for lane in range(count):
                    held[axis, lane] = xyz[axis, np.uint64(begin + lane)]
            x, y, z = load(held, 0), load(held, WIDTH), load(held, 2 * WIDTH)
            least, chosen = splat(np.inf), splat(0.0)
            for node in range(len(core)):
                dx = x - splat(core[node, 0])
                dy = y - splat(core[node, 1])
                dz = z - splat(core[node, 2])
                squared = dx * dx + dy * dy + dz * dz
                chosen = where_less(squared, least, splat(np.float32(node)), chosen)
                least = where_less(squared, least, squared, least)
            store(held, 3 * WIDTH, chosen)
            for lane in range(count):
                nearest[np.uint64(begin + lane)] = np.int32(held[3, lane])
    return nearest
