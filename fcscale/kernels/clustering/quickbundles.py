"""QuickBundles (Garyfallidis et al. 2012) as a tree of one level, and QuickBundlesX as one of several.

The distance between two streamlines' barycentres is never more than their MDF. So the clusters
are hashed by parent and by the cell of their barycentre, and only the 27 cells around are searched.
"""

from typing import NamedTuple

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.streamlines.hashing import mix
from fcscale.kernels.streamlines.matches import (
    flip_of,
    index_of,
    match_of,
)

_SLACK = 1.0001  # so that rounding in a barycentre cannot hide a cluster
_PARENT, _SIZE, _NEXT, _BUCKET, _LEAF, _LEVEL = _FIELDS = range(6)


class _Nodes(NamedTuple):
    centroids: np.ndarray  # (n, points, 3) float32
    marks: np.ndarray  # (n, 3, 3) float64: see `_put_barycentres`
    fields: np.ndarray  # (n, 6) int64
    heads: np.ndarray  # the first node of each bucket, or -1
    counts: np.ndarray  # (2,): nodes, leaves


@inline
def _put_barycentres(line: np.ndarray, marks: np.ndarray) -> None:
    """Fill `marks` with a line's barycentre, then the first and the last half's shares of it."""
    count = len(line)
    for axis in range(3):
        first = last = 0.0
        for point in range(count // 2):
            first += line[point, axis]
            last += line[count - 1 - point, axis]
        middle = line[count // 2, axis] if count % 2 else 0.0
        marks[0, axis] = (first + last + middle) / count
        marks[1, axis], marks[2, axis] = first / count, last / count


@inline
def _apart(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    x = np.float64(a[i, 0] - b[j, 0])
    y = np.float64(a[i, 1] - b[j, 1])
    z = np.float64(a[i, 2] - b[j, 2])
    return np.sqrt(x * x + y * y + z * z)


@inline
def _bucket(heads: np.ndarray, parent: int, marks: np.ndarray, cell: float, around: int) -> int:
    key = np.int64(parent)
    for axis in range(3):
        key = key * 1_000_003 + np.int64(np.floor(marks[0, axis] / cell)) + around % 3 - 1
        around //= 3
    return mix(int(key)) & (len(heads) - 1)


_OWN_CELL = 13


@inline
def _hash_insert(nodes: _Nodes, node: int, cell: float) -> None:
    """Put a node in the bucket where it now belongs."""
    fields, heads = nodes.fields, nodes.heads
    old = fields[node, _BUCKET]
    new = _bucket(heads, fields[node, _PARENT], nodes.marks[node], cell, _OWN_CELL)
    if new == old:
        return
    if old >= 0 and heads[old] == node:
        heads[old] = fields[node, _NEXT]
    elif old >= 0:
        before = heads[old]
        while fields[before, _NEXT] != node:
            before = fields[before, _NEXT]
        fields[before, _NEXT] = fields[node, _NEXT]
    fields[node, _NEXT], fields[node, _BUCKET], heads[new] = heads[new], new, node


@inline
def _nearest(
    nodes: _Nodes, parent: int, line: np.ndarray, marks: np.ndarray, threshold: float
) -> tuple[int, float]:
    """The match among a parent's children within the threshold, and its MDF. Ties go to the oldest."""
    centroids, all_marks, fields, heads, _ = nodes
    count = len(line)
    match, best = -1, threshold
    for step in range(27):
        node = heads[_bucket(heads, parent, marks, threshold * _SLACK, (step + _OWN_CELL) % 27)]
        while node >= 0:
            if fields[node, _PARENT] == parent:
                other = all_marks[node]
                for flip in range(2):
                    if (
                        _apart(marks, 1, other, 1 + flip) + _apart(marks, 2, other, 2 - flip)
                        <= best * _SLACK
                    ):
                        total = 0.0
                        for point in range(count):
                            total += _apart(
                                centroids[node], point, line, count - 1 - point if flip else point
                            )
                        distance = total / count
                        if distance < best or (
                            distance == best and (match < 0 or match_of(node, flip) < match)
                        ):
                            match, best = match_of(node, flip), distance
            node = fields[node, _NEXT]
    return match, best


@kernel
def _insert(
    nodes: _Nodes, lines: np.ndarray, usable: np.ndarray, thresholds: np.ndarray, inclusive: bool
) -> np.ndarray:
    centroids, all_marks, fields, _, counts = nodes
    matches = np.full(len(lines), -1, np.int32)
    marks = np.empty((3, 3))
    count = lines.shape[1]
    for row in range(len(lines)):
        if not usable[row]:
            continue
        _put_barycentres(lines[row], marks)
        node, flip = -1, 0
        for level in range(len(thresholds)):
            match, distance = _nearest(nodes, node, lines[row], marks, thresholds[level])
            if match < 0 or not (inclusive or distance < thresholds[level]):
                match = match_of(counts[0], 0)
                fields[counts[0], _PARENT], fields[counts[0], _BUCKET] = node, -1
                fields[counts[0], _LEVEL], fields[counts[0], _LEAF] = level, counts[1]
                counts[0] += 1
                counts[1] += level == len(thresholds) - 1
            node, flip = index_of(match), flip_of(match)
            size = np.float32(fields[node, _SIZE])
            for point in range(count):
                for axis in range(3):
                    value = lines[row, count - 1 - point if flip else point, axis]
                    centroids[node, point, axis] = (centroids[node, point, axis] * size + value) / (
                        size + np.float32(1)
                    )
            fields[node, _SIZE] += 1
            _put_barycentres(centroids[node], all_marks[node])
            _hash_insert(nodes, node, thresholds[level] * _SLACK)
        matches[row] = match_of(fields[node, _LEAF], flip)
    return matches


@kernel
def _rehash(nodes: _Nodes, thresholds: np.ndarray) -> None:
    for node in range(nodes.counts[0]):
        nodes.fields[node, _BUCKET] = -1
        _hash_insert(nodes, node, thresholds[nodes.fields[node, _LEVEL]] * _SLACK)


class QuickBundlesTree:
    """A tree that takes streamlines in order. If `inclusive`, one at a threshold still joins."""

    def __init__(self, points: int, thresholds: list[float], inclusive: bool) -> None:
        self._thresholds, self._inclusive = np.array(thresholds, np.float64), inclusive
        self._nodes = _Nodes(
            np.zeros((0, points, 3), np.float32),
            np.zeros((0, 3, 3)),
            np.zeros((0, len(_FIELDS)), np.int64),
            np.full(1, -1),
            np.zeros(2, np.int64),
        )

    @property
    def clusters(self) -> int:
        return int(self._nodes.counts[1])

    def add(self, lines: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """Add the usable streamlines. Return each one's match among the last level's clusters."""
        needed = int(self._nodes.counts[0]) + len(lines) * len(self._thresholds)
        if needed > len(self._nodes.fields):
            room = 1 << needed.bit_length()
            grown = [np.zeros((room, *old.shape[1:]), old.dtype) for old in self._nodes[:3]]
            for new, old in zip(grown, self._nodes, strict=False):
                new[: len(old)] = old
            self._nodes = _Nodes(
                grown[0], grown[1], grown[2], np.full(4 * room, -1), self._nodes.counts
            )
            _rehash(self._nodes, self._thresholds)
        return _insert(self._nodes, lines, usable, self._thresholds, self._inclusive)
