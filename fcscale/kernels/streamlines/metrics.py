"""Every distance between streamlines that fcscale offers, in float64, for any number of points."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel

DME, MDF, EUCLIDEAN, HAUSDORFF, MAM_MEAN, MAM_MIN, MAM_MAX, GAUSSIAN = range(8)


@inline
def _squared(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    return (a[i, 0] - b[j, 0]) ** 2 + (a[i, 1] - b[j, 1]) ** 2 + (a[i, 2] - b[j, 2]) ** 2


@inline
def _corresponding(a: np.ndarray, b: np.ndarray, kind: int, flip: bool) -> float:
    largest = total = squares = 0.0
    for i in range(len(a)):
        square = _squared(a, i, b, len(b) - 1 - i if flip else i)
        largest, total, squares = max(largest, square), total + np.sqrt(square), squares + square
    return total / len(a) if kind == MDF else np.sqrt(largest if kind == DME else squares)


@inline
def _closest(a: np.ndarray, b: np.ndarray) -> tuple[float, float]:
    """The mean and the largest distance from a point of `a` to the closest of `b`."""
    total = largest = 0.0
    for i in range(len(a)):
        least = np.inf
        for j in range(len(b)):
            least = min(least, _squared(a, i, b, j))
        total, largest = total + np.sqrt(least), max(largest, np.sqrt(least))
    return total / len(a), largest


@inline
def _measure(a: np.ndarray, b: np.ndarray, kind: int, sigma: float) -> float:
    if kind <= EUCLIDEAN:
        return min(_corresponding(a, b, kind, False), _corresponding(a, b, kind, True))
    if kind == GAUSSIAN:
        total = 0.0
        for i in range(len(a)):
            for j in range(len(b)):
                total += np.exp(-_squared(a, i, b, j) / (2 * sigma * sigma))
        return total / (len(a) * len(b))
    (there, far_there), (back, far_back) = _closest(a, b), _closest(b, a)
    if kind == HAUSDORFF:
        return max(far_there, far_back)
    if kind == MAM_MEAN:
        return (there + back) / 2
    return min(there, back) if kind == MAM_MIN else max(there, back)


@kernel
def measure(a: np.ndarray, b: np.ndarray, kind: int, sigma: float, paired: bool) -> np.ndarray:
    """The (n, m) distances between two sets of streamlines, or (n, 1) row by row if `paired`."""
    out = np.empty((len(a), 1 if paired else len(b)))
    for i in range(len(a)):
        for j in range(out.shape[1]):
            out[i, j] = _measure(a[i], b[i if paired else j], kind, sigma)
    return out
