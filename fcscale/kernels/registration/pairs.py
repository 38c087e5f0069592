"""Sums over pairs of matched streamlines, from which an affine is fitted."""

from typing import NamedTuple

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.streamlines.geometry import LAST, POINTS
from fcscale.kernels.streamlines.matches import flip_of, index_of, match_of


class Pairs(NamedTuple):
    """Each pair is a match among the moving streamlines, and one among the fixed."""

    moving: np.ndarray  # (pairs,) int32
    fixed: np.ndarray
    weights: np.ndarray  # (pairs,) float64, whose sum is 1


def both_ways(
    moving: np.ndarray, there: np.ndarray, fixed: np.ndarray, here: np.ndarray, weights: np.ndarray
) -> Pairs:
    """Pair rows of `moving` with their matches `there`, and rows of `fixed` with theirs `here`."""
    sides = [match_of(moving, 0), here], [there, match_of(fixed, 0)]
    first, second = (np.concatenate(side, dtype=np.int32) for side in sides)
    return Pairs(first, second, weights / weights.sum())


@inline
def point_of(lines: np.ndarray, match: int, point: int) -> tuple[float, float, float]:
    """A point of the streamline that a match names, counted in the direction of the match."""
    row, index = np.uint64(index_of(match)), np.uint64(LAST - point if flip_of(match) else point)
    return lines[row, index, 0], lines[row, index, 1], lines[row, index, 2]


@kernel
def paired_points(moving: np.ndarray, fixed: np.ndarray, pairs: Pairs) -> np.ndarray:
    """Every other point of each pair, as (6, pairs * 11): the moving x, y, z, then the fixed."""
    out, column = np.empty((6, len(pairs.weights) * (POINTS + 1) // 2)), 0
    for pair in range(len(pairs.weights)):
        for point in range(0, POINTS, 2):
            a = point_of(moving, pairs.moving[pair], point)
            b = point_of(fixed, pairs.fixed[pair], point)
            for axis in range(3):
                out[axis, column], out[3 + axis, column] = a[axis], b[axis]
            column += 1
    return out
