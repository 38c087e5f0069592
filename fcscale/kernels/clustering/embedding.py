"""What the Nyström embedding and its k-means need, with every sum in a fixed order.

BLAS would be faster, but it rounds by the shape of the batch and by the machine.
"""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.compiler.simd import (
    WIDTH,
    Lanes,
    at_most,
    load,
    maximum,
    minimum,
    smallest,
    splat,
    store,
)
from fcscale.kernels.streamlines.geometry import FAR, LAST, POINTS
from fcscale.kernels.streamlines.hashing import mix

CENTRE_BLOCK = 4 * WIDTH


@inline
def _decay(x: float) -> float:
    """exp(-x) to about ten digits, in operations that vectorise and are the same everywhere."""
    y = min(x, 64.0) / -256.0
    value = 1.0 + y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y / 720)))))
    for _ in range(8):
        value *= value
    return value


@kernel
def gaussian_means(lines: np.ndarray, landmarks: np.ndarray, sigma: float) -> np.ndarray:
    """The mean Gaussian of the distances from each line's points to (3, l) landmarks: (n, l)."""
    out = np.zeros((len(lines), landmarks.shape[1]))
    xs, ys, zs = landmarks[0], landmarks[1], landmarks[2]
    scale, share = 1 / (2 * sigma * sigma), 1 / lines.shape[1]
    for row in range(len(lines)):
        sums = out[row]
        for point in range(lines.shape[1]):
            x, y, z = lines[row, point, 0], lines[row, point, 1], lines[row, point, 2]
            for i in range(len(xs)):
                dx, dy, dz = xs[i] - x, ys[i] - y, zs[i] - z
                sums[i] += share * _decay((dx * dx + dy * dy + dz * dz) * scale)
    return out


@inline
def _squared(
    blocks: np.ndarray, block: int, point: int, lines: np.ndarray, row: int, line_point: int
) -> Lanes:
    start = (block * POINTS + point) * 3 * WIDTH
    x = load(blocks, start) - splat(lines[row, line_point, 0])
    y = load(blocks, start + WIDTH) - splat(lines[row, line_point, 1])
    z = load(blocks, start + 2 * WIDTH) - splat(lines[row, line_point, 2])
    return x * x + y * y + z * z


@kernel
def squared_distances(lines: np.ndarray, blocks: np.ndarray, hausdorff: bool) -> np.ndarray:
    """Squared Hausdorff or undirected Euclidean distances to landmarks, (blocks, 21, 3, 16)."""
    out = np.empty((len(lines), len(blocks) * WIDTH), np.float32)
    closest = np.empty((POINTS, WIDTH), np.float32)
    for row in range(len(lines)):
        for block in range(len(blocks)):
            result = flipped = splat(0.0)
            if hausdorff:
                closest[:] = FAR
                for line_point in range(POINTS):
                    least = splat(FAR)
                    for point in range(POINTS):
                        square = _squared(blocks, block, point, lines, row, line_point)
                        least = minimum(least, square)
                        store(closest, point * WIDTH, minimum(load(closest, point * WIDTH), square))
                    result = maximum(result, least)
                for point in range(POINTS):
                    result = maximum(result, load(closest, point * WIDTH))
            else:
                for point in range(POINTS):
                    result = result + _squared(blocks, block, point, lines, row, point)
                    flipped = flipped + _squared(blocks, block, point, lines, row, LAST - point)
                result = minimum(result, flipped)
            store(out, (row * len(blocks) + block) * WIDTH, result)
    return out


@kernel
def project(features: np.ndarray, offset: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """(features - offset) @ matrix, as float32."""
    out = np.empty((len(features), matrix.shape[1]), np.float32)
    sums = np.empty(matrix.shape[1])
    for row in range(len(features)):
        sums[:] = 0
        for i in range(len(matrix)):
            value, weights = features[row, i] - offset[i], matrix[i]
            for j in range(len(sums)):
                sums[j] += value * weights[j]
        for j in range(len(sums)):
            out[row, j] = sums[j]
    return out


def in_blocks(rows: np.ndarray, size: int, fill: float) -> np.ndarray:
    """Lay (n, ...) rows out as (ceil(n / size), ..., size) float32, padded with `fill`."""
    padded = np.full((-(-len(rows) // size) * size, *rows.shape[1:]), fill, np.float32)
    padded[: len(rows)] = rows
    return np.ascontiguousarray(np.moveaxis(padded.reshape(-1, size, *rows.shape[1:]), 1, -1))


@kernel
def nearest_centres(points: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """The first nearest centre of each of (n, d) points. Centres are (blocks, d, 64)."""
    nearest = np.zeros(len(points), np.int32)
    best = np.full(len(points), np.inf, np.float32)
    dimensions = points.shape[1]
    for block in range(len(blocks)):
        for row in range(len(points)):
            a = b = c = d = splat(0.0)
            for axis in range(dimensions):
                value, start = splat(points[row, axis]), (block * dimensions + axis) * CENTRE_BLOCK
                p, q = load(blocks, start) - value, load(blocks, start + WIDTH) - value
                r = load(blocks, start + 2 * WIDTH) - value
                s = load(blocks, start + 3 * WIDTH) - value
                a, b, c, d = a + p * p, b + q * q, c + r * r, d + s * s
            least = smallest(minimum(minimum(a, b), minimum(c, d)))
            if least < best[row]:
                equal = lane = 0
                for lanes in (d, c, b, a):
                    equal = equal << WIDTH | at_most(lanes, splat(least))
                while not equal >> lane & 1:
                    lane += 1
                nearest[row], best[row] = block * CENTRE_BLOCK + lane, least
    return nearest


@kernel
def seed_centres(
    columns: np.ndarray, count: int, seed: int, farthest: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Pick up to `count` distinct points of (d, n), by k-means++ or farthest first.

    Also return, after each pick, the largest squared distance from any point to a picked one.
    """
    nearest = np.full(columns.shape[1], np.inf, np.float32)
    squares = np.empty(len(nearest), np.float32)
    picks, reach = np.empty(count, np.int64), np.zeros(count, np.float32)
    state = mix(seed)
    pick = state % len(nearest)
    for step in range(count):
        picks[step] = pick
        squares[:] = 0
        for axis in range(len(columns)):
            values, centre = columns[axis], columns[axis, pick]
            for i in range(len(values)):
                squares[i] += (values[i] - centre) * (values[i] - centre)
        total = 0.0
        for i in range(len(nearest)):
            nearest[i] = min(nearest[i], squares[i])
            total += nearest[i]
            if nearest[i] > reach[step]:
                reach[step], pick = nearest[i], i
        if total == 0:
            return picks[: step + 1], reach[: step + 1]
        if not farthest:
            state = mix(state)
            target = total * (state / 2.0**63)
            for i in range(len(nearest)):
                target -= nearest[i]
                if target < 0:
                    pick = i
                    break
    return picks, reach
