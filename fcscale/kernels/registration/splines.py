"""The inner loops of fitting a spline field to pairs of streamlines. No BLAS, so no machine differs."""

import math

import numpy as np

from fcscale.kernels.compiler.jit import kernel
from fcscale.kernels.registration.pairs import Pairs, point_of
from fcscale.kernels.streamlines.geometry import LAST, POINTS

# For each node: the pull in x, y and z, then the stiffness xx, yy, zz, xy, xz and yz.
SPRING = 9


@kernel
def springs(
    places: np.ndarray,
    moved: np.ndarray,
    goals: np.ndarray,
    pairs: Pairs,
    along: float,
    shape: tuple[int, int, int],
) -> np.ndarray:
    """Spread on an (i, j, k, 9) grid the springs from points of `moved` to their `goals`.

    All three are (n, 21, 3), and `places` has each moved point's place on the grid, in voxels. A spring
    is `along` times as stiff along its streamline as across it.
    """
    out = np.zeros((*shape, SPRING), np.float64)
    flat, spring = out.reshape(-1), np.empty(SPRING)
    for pair in range(len(pairs.weights)):
        moving, fixed = pairs.moving[pair], pairs.fixed[pair]
        for point in range(0, POINTS, 2):
            u, v, w = point_of(places, moving, point)
            if not (0 <= u < shape[0] - 1 and 0 <= v < shape[1] - 1 and 0 <= w < shape[2] - 1):
                continue
            before, after = max(point - 1, 0), min(point + 1, LAST)
            a, b = point_of(moved, moving, before), point_of(moved, moving, after)
            c, d = point_of(goals, fixed, before), point_of(goals, fixed, after)
            tx, ty = b[0] - a[0] + d[0] - c[0], b[1] - a[1] + d[1] - c[1]
            tz = b[2] - a[2] + d[2] - c[2]
            slack = (1 - along) / (tx * tx + ty * ty + tz * tz + 1e-20)
            start, goal = point_of(moved, moving, point), point_of(goals, fixed, point)
            x, y, z = goal[0] - start[0], goal[1] - start[1], goal[2] - start[2]
            slide = slack * (x * tx + y * ty + z * tz)
            spring[0], spring[1], spring[2] = x - slide * tx, y - slide * ty, z - slide * tz
            spring[3], spring[4] = 1 - slack * tx * tx, 1 - slack * ty * ty
            spring[5], spring[6] = 1 - slack * tz * tz, -slack * tx * ty
            spring[7], spring[8] = -slack * tx * tz, -slack * ty * tz
            i, j, k = int(u), int(v), int(w)
            for di, wi in ((0, 1 - (u - i)), (1, u - i)):
                for dj, wj in ((0, 1 - (v - j)), (1, v - j)):
                    for dk, wk in ((0, 1 - (w - k)), (1, w - k)):
                        share = pairs.weights[pair] * wi * wj * wk
                        node = ((i + di) * shape[1] + j + dj) * shape[2] + k + dk
                        for value in range(SPRING):
                            flat[np.uint64(node * SPRING + value)] += share * spring[value]
    return out


@kernel
def _along(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply (blocks, n, rest) values by an (m, n) matrix that is mostly zeros."""
    out = np.zeros((len(values), len(matrix), values.shape[2]), np.float64)
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            factor = matrix[row, column]
            if factor != 0:
                for block in range(len(values)):
                    for i in range(values.shape[2]):
                        out[block, row, i] += factor * values[block, column, i]
    return out


def along_axes(
    matrices: tuple[np.ndarray, ...], values: np.ndarray, axes: tuple[int, ...] | None = None
) -> np.ndarray:
    """Apply a matrix along each of the first three axes of (i, j, k, c) values, or along `axes`."""
    growing = len(matrices[0]) > values.shape[0]
    # The last axis is the slowest, so it is done while the values are few.
    for axis in axes or ((2, 1, 0) if growing else (0, 1, 2)):
        before, after = values.shape[:axis], values.shape[axis + 1 :]
        flat = values.reshape(math.prod(before), values.shape[axis], -1)
        values = _along(matrices[axis], flat).reshape(*before, -1, *after)
    return values


@kernel
def sprung_ranges(grid: np.ndarray) -> np.ndarray:
    """The (i, j, 2) ranges of k that hold springs, which fill only a third of the grid."""
    ranges = np.zeros((grid.shape[0], grid.shape[1], 2), np.int64)
    for i, j, k in np.ndindex(grid.shape[:3]):
        if grid[i, j, k, 3] != 0 or grid[i, j, k, 4] != 0 or grid[i, j, k, 5] != 0:
            if ranges[i, j, 1] == 0:
                ranges[i, j, 0] = k
            ranges[i, j, 1] = k + 1
    return ranges


@kernel
def resisted(
    basis: np.ndarray, grid: np.ndarray, ranges: np.ndarray, moves: np.ndarray
) -> np.ndarray:
    """The force with which the (i, j, k, 9) springs, within their `ranges`, resist moves.

    Both are (knots, j, k, 3), and `basis` takes the first axis from knots to voxels. One row of
    voxels is made at a time, so that it stays in the cache.
    """
    out, m = np.zeros_like(moves), np.empty(3 * moves.shape[2])
    knots, forces = moves.reshape(len(moves), -1), out.reshape(len(out), -1)
    for j, i in np.ndindex((grid.shape[1], grid.shape[0])):
        s = grid[i, j, ranges[i, j, 0] : ranges[i, j, 1]]
        start = 3 * (j * grid.shape[2] + ranges[i, j, 0])
        m[:] = 0
        for knot in range(len(knots) if len(s) else 0):
            factor = basis[i, knot]
            if factor != 0:
                for entry in range(3 * len(s)):
                    m[entry] += factor * knots[knot, np.uint64(start + entry)]
        for node in range(len(s)):
            x, y, z = m[3 * node], m[3 * node + 1], m[3 * node + 2]
            m[3 * node] = s[node, 3] * x + s[node, 6] * y + s[node, 7] * z
            m[3 * node + 1] = s[node, 6] * x + s[node, 4] * y + s[node, 8] * z
            m[3 * node + 2] = s[node, 7] * x + s[node, 8] * y + s[node, 5] * z
        for knot in range(len(knots) if len(s) else 0):
            factor = basis[i, knot]
            if factor != 0:
                for entry in range(3 * len(s)):
                    forces[knot, np.uint64(start + entry)] += factor * m[entry]
    return out


@kernel
def tension(knots: np.ndarray) -> np.ndarray:
    """The sum of each knot's differences from its six neighbours: a membrane's force."""
    out = np.empty_like(knots)
    last_i, last_j, last_k = knots.shape[0] - 1, knots.shape[1] - 1, knots.shape[2] - 1
    for i in range(last_i + 1):
        for j in range(last_j + 1):
            for k in range(last_k + 1):
                for c in range(3):
                    around = knots[max(i - 1, 0), j, k, c] + knots[min(i + 1, last_i), j, k, c]
                    around += knots[i, max(j - 1, 0), k, c] + knots[i, min(j + 1, last_j), k, c]
                    around += knots[i, j, max(k - 1, 0), c] + knots[i, j, min(k + 1, last_k), c]
                    out[i, j, k, c] = 6 * knots[i, j, k, c] - around
    return out


@kernel
def least_jacobians(moves: np.ndarray) -> np.ndarray:
    """The least Jacobian determinant at the corners of each cell of a field given in voxels."""
    out = np.full((moves.shape[0] - 1, moves.shape[1] - 1, moves.shape[2] - 1), np.inf)
    m = np.empty((3, 3))
    for i, j, k in np.ndindex(out.shape):
        for corner in range(8):
            u, v, w = i + corner // 4, j + corner // 2 % 2, k + corner % 2
            for c in range(3):
                m[c, 0] = moves[i + 1, v, w, c] - moves[i, v, w, c] + (c == 0)
                m[c, 1] = moves[u, j + 1, w, c] - moves[u, j, w, c] + (c == 1)
                m[c, 2] = moves[u, v, k + 1, c] - moves[u, v, k, c] + (c == 2)
            volume = m[0, 0] * (m[1, 1] * m[2, 2] - m[1, 2] * m[2, 1])
            volume -= m[0, 1] * (m[1, 0] * m[2, 2] - m[1, 2] * m[2, 0])
            volume += m[0, 2] * (m[1, 0] * m[2, 1] - m[1, 1] * m[2, 0])
            out[i, j, k] = min(out[i, j, k], volume)
    return out
