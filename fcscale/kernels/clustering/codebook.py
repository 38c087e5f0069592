"""k-means on 3D points: the first codewords, and the sums of a round."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.search.voronoi import Voronoi
from fcscale.kernels.streamlines.geometry import FAR
from fcscale.kernels.streamlines.hashing import mix

_KMEANS_PLUS_PLUS, _RANDOM, _FARTHEST = range(3)
_SCORE_CAP = np.float32(1 << 24)  # on a squared distance in cells, so that scores sum in 64 bits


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
    """Choose k distinct cells of (3, n) float32, by k-means++, at random or farthest first.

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


@kernel
def _add_cells(cells: np.ndarray, weights: np.ndarray, words: np.ndarray, sums: np.ndarray) -> None:
    for i in range(len(weights)):
        word = np.uint32(words[i])
        for axis in range(3):
            sums[word, axis] += np.int64(cells[axis, i]) * weights[i]
        sums[word, 3] += weights[i]


def lloyd_sums(cells: np.ndarray, weights: np.ndarray, codebook: np.ndarray) -> np.ndarray:
    """Sum the weighted x, y, z and the weights of each codeword's cells, as (k, 4) int64."""
    sums = np.zeros((len(codebook), 4), np.int64)
    _add_cells(cells, weights, Voronoi(codebook, len(weights)).nearest(cells), sums)
    return sums
