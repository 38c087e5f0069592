"""From the cross-products of a linear model to z, for many permutations and nodes at once."""

import math

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel

# The tested columns have unit length over all subjects. Less than this is left of one only when,
# among the subjects present, it is a combination of the other columns.
NO_VARIANCE = 1e-10


@inline
def _whiten(gram: np.ndarray, rank: int, rows: np.ndarray) -> None:
    """Gram-Schmidt: `rows` combines the tested columns into at most `rank` orthonormal ones."""
    columns, kept = len(gram), 0
    rows[:] = 0.0
    for column in range(columns):
        if kept == rank:
            break
        left = gram[column, column]
        for earlier in range(kept):
            overlap = 0.0
            for other in range(column):
                overlap += rows[earlier, other] * gram[other, column]
            left -= overlap * overlap
            for other in range(column):
                rows[kept, other] -= overlap * rows[earlier, other]
        rows[kept, column] = 1.0
        scale = 1 / math.sqrt(left) if left > NO_VARIANCE else 0.0
        for other in range(column + 1):
            rows[kept, other] *= scale
        kept += left > NO_VARIANCE


@inline
def _looked_up(tables: np.ndarray, row: int, correlation: float) -> float:
    steps = tables.shape[1] - 1
    place = min(correlation, 1.0) * steps
    below = min(int(place), steps - 1)
    low, high = tables[row, np.uint64(below)], tables[row, np.uint64(below + 1)]
    return low + (place - below) * (high - low)


@kernel
def z_scores(
    products: np.ndarray,
    grams: np.ndarray,
    patterns: np.ndarray,
    ranks: np.ndarray,
    table_rows: np.ndarray,
    tables: np.ndarray,
) -> np.ndarray:
    """z as (permutations, nodes). It has a sign only if one column is tested.

    `products` (permutations, columns, nodes) are those of the tested columns with each node's
    residuals, which have unit length. `patterns` gives each node's pattern of missing values. A
    pattern has the Gram matrices (permutations, patterns, columns, columns) of the tested columns
    after the covariates (the upper triangles), their rank, and a row of `tables`: z at partial
    correlations from 0 to 1.
    """
    permutations, columns, nodes = products.shape
    z, whitening = np.empty((permutations, nodes)), np.empty((len(ranks), columns, columns))
    for permutation in range(permutations):
        for pattern in range(len(ranks)):
            _whiten(grams[permutation, pattern], ranks[pattern], whitening[pattern])
        if columns == 1:
            for node in range(nodes):
                its_pattern = np.uint64(patterns[node])
                signed = products[permutation, 0, node] * whitening[its_pattern, 0, 0]
                size = _looked_up(tables, table_rows[its_pattern], abs(signed))
                z[permutation, node] = math.copysign(size, signed)
            continue
        for node in range(nodes):
            its_pattern, explained = np.uint64(patterns[node]), 0.0
            for row in range(columns):
                part = 0.0
                for column in range(columns):
                    part += (
                        whitening[its_pattern, row, column] * products[permutation, column, node]
                    )
                explained += part * part
            z[permutation, node] = _looked_up(tables, table_rows[its_pattern], math.sqrt(explained))
    return z


@kernel
def flipped_z_scores(
    products: np.ndarray, width: int, totals: np.ndarray, table_rows: np.ndarray, tables: np.ndarray
) -> np.ndarray:
    """z as (flips, nodes). It has a sign only if one column is tested.

    `products` (flips, columns, nodes) are those of each node's flipped residuals with its orthonormal
    columns: `width` tested ones, and then the covariates. `totals` are the residuals' sums of squares.
    """
    flips, columns, nodes = products.shape
    z, shares, left = np.empty((flips, nodes)), np.empty(nodes), np.empty(nodes)
    for flip in range(flips):
        for node in range(nodes):
            shares[node], left[node] = 0.0, totals[node]
        for column in range(columns):
            sums, sign = (shares, 1.0) if column < width else (left, -1.0)
            for node in range(nodes):
                sums[node] += sign * products[flip, column, node] * products[flip, column, node]
        for node in range(nodes):
            shares[node] = math.sqrt(shares[node] / max(left[node], NO_VARIANCE))
        for node in range(nodes):
            size = _looked_up(tables, table_rows[node], shares[node])
            z[flip, node] = math.copysign(size, products[flip, 0, node]) if width == 1 else size
    return z
