"""The nearest centroid under MAM-min, which is small for a streamline that lies along another.

MAM-min is a mean of distances between points. So if it is under r, some point of the streamline is
under r from some point of the centroid, and a grid of the centroids' points finds every candidate.
"""

from typing import NamedTuple

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import (
    WIDTH,
    Lanes,
    at_most,
    first_lane,
    load,
    maximum,
    minimum,
    root,
    smallest,
    splat,
    store,
)
from fcscale.kernels.streamlines.geometry import FAR, PLANAR, POINTS, planar, put_both_ways

_CELLS_PER_RADIUS = 2
_MOST_CELLS = 160  # along an axis; past this the cells grow
_FIRST_REACH = np.float32(0.125)  # of the radius: most streamlines have a centroid that near
_SLACK = np.float32(1.001)  # so that rounding cannot hide a candidate
_TAIL = POINTS - WIDTH  # where the second of the two loads that cover 21 points starts


class PointGrid(NamedTuple):
    centroids: np.ndarray  # (c, 64) planar
    boxes: np.ndarray  # (c, 2, 3): the corners of a box around each
    points: np.ndarray  # (3, 21c + 16), by cell, and padded for the last load
    owners: np.ndarray  # the centroid of each point
    starts: np.ndarray  # where each cell's points start
    corner: np.ndarray
    per_mm: float
    shape: np.ndarray
    radius: np.float32


def build(centroids: np.ndarray, radius_mm: float) -> PointGrid:
    """Index one or more finite centroids, (c, 21, 3)."""
    points = centroids.reshape(-1, 3)
    boxes = np.stack([centroids.min(axis=1), centroids.max(axis=1)], axis=1)
    corner = boxes[:, 0].min(axis=0).astype(np.float64)
    extent = float((boxes[:, 1].max(axis=0) - corner).max())
    per_mm = 1 / max(radius_mm / _CELLS_PER_RADIUS, extent / _MOST_CELLS)
    places = ((points - corner) * per_mm).astype(np.int32)
    shape = places.max(axis=0).astype(np.int64) + 1
    cells = np.ravel_multi_index(tuple(places.T), tuple(shape))
    order = np.argsort(cells)
    starts = np.r_[0, np.cumsum(np.bincount(cells, minlength=shape.prod()))]
    padded = np.zeros((3, len(points) + WIDTH), np.float32)
    padded[:, : len(points)] = points[order].T
    owners = (order // POINTS).astype(np.int32)
    return PointGrid(
        planar(centroids),
        boxes,
        padded,
        owners,
        starts,
        corner,
        per_mm,
        shape,
        np.float32(radius_mm),
    )


@inline
def _to_point(values: np.ndarray, start: int, stride: int, query: np.ndarray, point: int) -> Lanes:
    """Squared distances from a point of the query to 16 points, whose axes are `stride` apart."""
    x = load(values, start) - splat(query[0, point])
    y = load(values, start + stride) - splat(query[0, POINTS + point])
    z = load(values, start + 2 * stride) - splat(query[0, 2 * POINTS + point])
    return x * x + y * y + z * z


@inline
def _mean_root(head: Lanes, tail: Lanes, room: np.ndarray) -> np.float32:
    """The mean root of 21 squares, given as two loads that overlap."""
    store(room, 0, root(head))
    store(room, _TAIL, root(tail))
    a = b = c = np.float32(0)
    for point in range(0, POINTS, 3):
        a, b, c = a + room[point], b + room[point + 1], c + room[point + 2]
    return (a + b + c) / np.float32(POINTS)


@inline
def _to_box(lines: np.ndarray, start: int, boxes: np.ndarray, box: int) -> Lanes:
    total = splat(0.0)
    for axis in range(3):
        value = load(lines, start + axis * POINTS)
        inside = minimum(maximum(value, splat(boxes[box, 0, axis])), splat(boxes[box, 1, axis]))
        total = total + (value - inside) * (value - inside)
    return total


@inline
def _mean_to_box(
    lines: np.ndarray, row: int, boxes: np.ndarray, box: int, room: np.ndarray
) -> np.float32:
    """A lower bound on the mean distance from a planar line's points to anything in a box."""
    start = row * PLANAR
    return _mean_root(
        _to_box(lines, start, boxes, box), _to_box(lines, start + _TAIL, boxes, box), room
    )


@inline
def _mam_min(query: np.ndarray, centroids: np.ndarray, row: int, room: np.ndarray) -> np.float32:
    back_head = back_tail = splat(FAR)
    there = np.float32(0)
    for point in range(POINTS):
        head = _to_point(centroids, row * PLANAR, POINTS, query, point)
        tail = _to_point(centroids, row * PLANAR + _TAIL, POINTS, query, point)
        back_head, back_tail = minimum(back_head, head), minimum(back_tail, tail)
        there += np.sqrt(smallest(minimum(head, tail)))
    return min(there / np.float32(POINTS), _mean_root(back_head, back_tail, room))


@inline
def _cells(grid: PointGrid, query: np.ndarray, point: int, axis: int, reach: np.float32) -> range:
    offset = query[0, axis * POINTS + point] - grid.corner[axis]
    first, last = np.floor((offset - reach) * grid.per_mm), np.floor((offset + reach) * grid.per_mm)
    return range(max(int(first), 0), min(int(last) + 1, grid.shape[axis]))


@inline
def _gather(
    grid: PointGrid,
    query: np.ndarray,
    point: int,
    reach: np.float32,
    seen: np.ndarray,
    mark: int,
    candidates: np.ndarray,
) -> int:
    """List the centroids, not yet marked, that have a point within reach of one of the query's."""
    count, layers = 0, _cells(grid, query, point, 2, reach)
    if len(layers) == 0:
        return 0
    for x in _cells(grid, query, point, 0, reach):
        for y in _cells(grid, query, point, 1, reach):
            column = (x * grid.shape[1] + y) * grid.shape[2]
            end = grid.starts[column + layers.stop]
            for start in range(grid.starts[column + layers.start], end, WIDTH):
                squares = _to_point(grid.points, start, grid.points.shape[1], query, point)
                near = at_most(squares, splat(reach * reach)) & (1 << min(end - start, WIDTH)) - 1
                while near:
                    owner = grid.owners[np.uint64(start + first_lane(near))]
                    candidates[np.uint64(count)] = owner
                    count += seen[np.uint32(owner)] != mark
                    seen[np.uint32(owner)] = mark
                    near &= near - 1
    return count


@kernel
def nearest(grid: PointGrid, lines: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The first nearest centroid under the grid's radius of each of lines[rows], or -1."""
    centroids, chosen = grid.centroids, np.empty(len(rows), np.int32)
    query, box = np.zeros((2, PLANAR), np.float32), np.empty((1, 2, 3), np.float32)
    room = np.empty(POINTS, np.float32)
    seen, candidates = np.full(len(centroids), -1, np.int32), np.empty(len(centroids) + 1, np.int32)
    for i, row in enumerate(rows):
        put_both_ways(lines, row, query)
        for axis in range(3):
            box[0, 0, axis], box[0, 1, axis] = lines[row, :, axis].min(), lines[row, :, axis].max()
        best, winner = grid.radius, -1
        searched = np.float32(0)  # every centroid up to this distance has been seen
        while searched < best:
            searched = max(2 * searched, _FIRST_REACH * grid.radius)
            for point in range(POINTS):
                reach = min(searched, best) * _SLACK
                for candidate in range(_gather(grid, query, point, reach, seen, i, candidates)):
                    other = candidates[candidate]
                    there = _mean_to_box(query, 0, grid.boxes, other, room)
                    if min(there, _mean_to_box(centroids, other, box, 0, room)) <= best * _SLACK:
                        distance = _mam_min(query, centroids, other, room)
                        if distance < best or (distance == best and other < winner):
                            best, winner = distance, other
        chosen[i] = winner
    return chosen
