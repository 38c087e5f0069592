"""Threshold-free cluster enhancement along a profile (Smith and Nichols 2009), with E = 0.5, H = 2.

In one dimension the integral over thresholds is exact, and takes one pass: a stack holds the
clusters that are still open, from the lowest to the highest.
"""

import math

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel


@inline
def _enhance(z: np.ndarray, scores: np.ndarray, starts: np.ndarray, cubes: np.ndarray) -> None:
    """Fill `scores` for nodes one unit apart. A cluster ends at a zero, and where the sign turns.

    The last three arrays have one more element than `z`.
    """
    scores[:] = 0.0
    starts[0], cubes[0], top = 0, 0.0, 0
    for node in range(len(z) + 1):
        value = z[node] if node < len(z) else 0.0
        cube = abs(value * value * value) / 3
        turns = node > 0 and value * z[node - 1] < 0
        floor, start = 0.0 if turns else cube, node
        while cubes[top] > floor:
            start = starts[top]
            gain = math.sqrt(node - start) * (cubes[top] - max(floor, cubes[top - 1]))
            scores[start] += gain  # as differences, which are summed below
            scores[node] -= gain
            top -= 1
        if cube > cubes[top]:
            top += 1
            starts[top], cubes[top] = node if turns else start, cube
    for node in range(1, len(z)):
        scores[node] += scores[node - 1]


@kernel
def enhanced(z: np.ndarray, spacings: np.ndarray) -> np.ndarray:
    """The score of each node of z (bundles, nodes), whose nodes are `spacings` (bundles,) apart."""
    bundles, nodes = z.shape
    scaled = np.empty((bundles, nodes))
    scores, starts, cubes = np.empty(nodes + 1), np.empty(nodes + 1, np.int64), np.empty(nodes + 1)
    for bundle in range(bundles):
        _enhance(z[bundle], scores, starts, cubes)
        for node in range(nodes):
            scaled[bundle, node] = scores[node] * math.sqrt(spacings[bundle])
    return scaled


@kernel
def largest_enhanced(z: np.ndarray, spacings: np.ndarray) -> np.ndarray:
    """The largest score of each permutation, for z (permutations, bundles, nodes)."""
    permutations, bundles, nodes = z.shape
    largest, bounds = np.zeros(permutations), np.empty(bundles)
    scores, starts, cubes = np.empty(nodes + 1), np.empty(nodes + 1, np.int64), np.empty(nodes + 1)
    for permutation in range(permutations):
        for bundle in range(bundles):
            peak = 0.0
            for node in range(nodes):
                peak = max(peak, abs(z[permutation, bundle, node]))
            # No node scores more than it would if the whole bundle were as high as its peak.
            bounds[bundle] = math.sqrt(nodes * spacings[bundle]) * peak * peak * peak / 3
        while True:
            chosen = 0
            for bundle in range(bundles):
                chosen = bundle if bounds[bundle] > bounds[chosen] else chosen
            if not bounds[chosen] > largest[permutation]:
                break
            bounds[chosen] = 0.0
            _enhance(z[permutation, chosen], scores, starts, cubes)
            scale = math.sqrt(spacings[chosen])
            for node in range(nodes):
                largest[permutation] = max(largest[permutation], scores[node] * scale)
    return largest
