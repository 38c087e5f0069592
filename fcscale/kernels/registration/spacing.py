"""Even spacing of a streamline's points, after a transform has stretched some parts more than others."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.streamlines.geometry import LAST, POINTS


@inline
def _step(lines: np.ndarray, row: int, point: int) -> float:
    square = 1e-12
    for axis in range(3):
        gap = lines[row, point + 1, axis] - lines[row, point, axis]
        square += gap * gap
    return np.sqrt(square)


@kernel
def respaced(original: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """Space the points of `moved` evenly again. It is (n, 21, 3) `original` after a transform.

    The original points are evenly spaced along a curve that bends between them. So each step
    counts by how much it was stretched, and new points lie on the cubic through four old ones.
    """
    out, along = moved.copy(), np.zeros(POINTS)
    for row in range(len(moved)):
        for point in range(LAST):
            along[point + 1] = along[point] + _step(moved, row, point) / _step(original, row, point)
        if not np.isfinite(along[LAST]):
            continue
        step = 0
        for point in range(1, LAST):
            wanted = along[LAST] * point / LAST
            while step < LAST - 1 and along[step + 1] < wanted:
                step += 1
            first = min(max(step - 1, 0), LAST - 3)
            t = step - first + (wanted - along[step]) / (along[step + 1] - along[step])
            a, b = (1 - t) * (t - 2) * (t - 3) / 6, t * (t - 2) * (t - 3) / 2
            c, d = t * (1 - t) * (t - 3) / 2, t * (t - 1) * (t - 2) / 6
            for axis in range(3):
                near = a * moved[row, first, axis] + b * moved[row, first + 1, axis]
                far = c * moved[row, first + 2, axis] + d * moved[row, first + 3, axis]
                out[row, point, axis] = near + far
    return out
