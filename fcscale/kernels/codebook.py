"""k-means on 3D points: first codewords, and the nearest codeword."""

import numpy as np

from fcscale.kernels.hashing import mix
from fcscale.kernels.jit import inline, kernel
from fcscale.kernels.lanes import WIDTH, Lanes, load, minimum, splat, store, where_less
from fcscale.kernels.streamline import FAR, MARKED

_KMEANS_PLUS_PLUS, _RANDOM, _FARTHEST = range(3)
_SCORE_CAP = np.float32(1 << 24)  # on a squared distance in cells, so that scores sum in 64 bits
_BLOCK = 2 * WIDTH  # two vectors at a time hide the latency of the running minimum


@inline
def _draw(scores: np.ndarray, state: int) -> int:
    """An index with a chance in proportion to its integer score."""
    total = 0
    for i in range(len(scores)):
        total += scores[i]
    target = state % total
    for i in range(len(scores)):
        target -= scores[i]
        if target < 0:
            return i
    return 0


@inline
def _score_with(cells: np.ndarray, weights: np.ndarray, nearest: np.ndarray, pick: int) -> int:
    px, py, pz = cells[0, pick], cells[1, pick], cells[2, pick]
    total = 0
    for i in range(len(weights)):
        dx, dy, dz = cells[0, i] - px, cells[1, i] - py, cells[2, i] - pz
        total += (
            np.int64(np.int32(min(nearest[i], dx * dx + dy * dy + dz * dz, _SCORE_CAP)))
            * weights[i]
        )
    return total


@kernel
def first_codewords(
    cells: np.ndarray, weights: np.ndarray, k: int, init: int, seed: int, trials: int
) -> np.ndarray:
    """The indices of k distinct cells of (3, n) float32, chosen in one of the three ways above.

    A cell that is drawn is the one of `trials` draws that leaves the least inertia.
    """
    x, y, z = cells[0], cells[1], cells[2]
    chosen = np.empty(k, np.int64)
    nearest = np.full(len(x), FAR, np.float32)
    scores = weights.copy()
    cap = np.float32(1) if init == _RANDOM else _SCORE_CAP
    state = seed
    for step in range(k):
        state = mix(state)
        pick = 0
        if init == _FARTHEST and step:
            for i in range(len(x)):
                if nearest[i] > nearest[pick]:
                    pick = i
        else:
            least = -1
            for trial in range(trials):
                drawn = _draw(scores, mix(state + trial) if trial else state)
                score = _score_with(cells, weights, nearest, drawn) if trials > 1 else 0
                if least < 0 or score < least:
                    pick, least = drawn, score
        chosen[step] = pick
        px, py, pz = x[pick], y[pick], z[pick]
        for i in range(len(x)):
            dx, dy, dz = x[i] - px, y[i] - py, z[i] - pz
            squared = min(nearest[i], dx * dx + dy * dy + dz * dz)
            nearest[i] = squared
            scores[i] = np.int64(np.int32(min(squared, cap))) * weights[i]
    return chosen


@inline
def _squared(block: np.ndarray, offset: int, x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    dx = load(block, offset) - x
    dy = load(block, _BLOCK + offset) - y
    dz = load(block, 2 * _BLOCK + offset) - z
    return dx * dx + dy * dy + dz * dz


@inline
def _label_block(block: np.ndarray, codebook: np.ndarray, found: np.ndarray) -> None:
    """The first nearest codeword of (k, 3) for each point of (3, 32), as floats."""
    best_a = best_b = splat(FAR)
    label_a = label_b = label = splat(0.0)
    for word in range(len(codebook)):
        x, y, z = splat(codebook[word, 0]), splat(codebook[word, 1]), splat(codebook[word, 2])
        a, b = _squared(block, 0, x, y, z), _squared(block, WIDTH, x, y, z)
        label_a = where_less(a, best_a, label, label_a)
        label_b = where_less(b, best_b, label, label_b)
        best_a, best_b = minimum(a, best_a), minimum(b, best_b)
        label = label + splat(1.0)
    store(found, 0, label_a)
    store(found, WIDTH, label_b)


@kernel
def lloyd_sums(cells: np.ndarray, weights: np.ndarray, codebook: np.ndarray) -> np.ndarray:
    """(k, 4) int64: for each codeword, the weighted x, y and z of its cells, and their weight."""
    sums = np.zeros((len(codebook), 4), np.int64)
    block = np.zeros((3, _BLOCK), np.float32)
    found = np.empty(_BLOCK, np.float32)
    for begin in range(0, len(weights), _BLOCK):
        size = min(_BLOCK, len(weights) - begin)
        for axis in range(3):
            for i in range(size):
                block[axis, i] = cells[axis, begin + i]
        _label_block(block, codebook, found)
        for i in range(size):
            word, weight = np.uint32(found[i]), weights[begin + i]
            for axis in range(3):
                sums[word, axis] += np.int64(block[axis, i]) * weight
            sums[word, 3] += weight
    return sums


@kernel
def label_points(lines: np.ndarray, codewords: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """(n, 5) int32: the nearest of codewords[bounds[m] : bounds[m + 1]] to marked point m."""
    labels = np.empty((len(lines), len(MARKED)), np.int32)
    block = np.zeros((3, _BLOCK), np.float32)
    found = np.empty(_BLOCK, np.float32)
    for begin in range(0, len(lines), _BLOCK):
        size = min(_BLOCK, len(lines) - begin)
        for mark in range(len(MARKED)):
            point = MARKED[mark]
            for i in range(size):
                for axis in range(3):
                    block[axis, i] = lines[np.uint64(begin + i), point, axis]
            _label_block(block, codewords[bounds[mark] : bounds[mark + 1]], found)
            for i in range(size):
                labels[np.uint64(begin + i), mark] = np.int32(found[i])
    return labels
