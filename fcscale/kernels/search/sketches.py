"""A sketch: five points of a streamline, as 15 numbers that a tree can search well.

The numbers are the points' cosine transform, scaled so that the Euclidean distance between two
sketches is the root-mean-square distance between corresponding points. The transform gathers most
of the variance in three of its five terms. Reversing a streamline keeps the even terms and negates
the odd ones, so one sketch serves for both directions.
"""

import numpy as np

from fcscale.kernels.compiler.jit import kernel
from fcscale.kernels.streamlines.geometry import LAST, runs_backwards

SKETCHED = (0, 5, 10, 15, 20)
_TERMS = (0, 2, 4, 1, 3)  # the even ones first
FEATURES = 3 * len(_TERMS)
EVEN = 9  # features that do not depend on direction

# A streamline's place is the part of its sketch that boxes bound: the three largest terms, with
# the odd one by its magnitude. Two places are never farther apart than their sketches are.
PLACE_EVEN, PLACE_ODD = 6, 3
PLACE = PLACE_EVEN + PLACE_ODD


def _transform() -> np.ndarray:
    """The (terms, points) cosine transform, rounded so that no machine's cosine can change it."""
    count = len(SKETCHED)
    waves = np.cos(np.pi * np.outer(_TERMS, np.arange(count) + 0.5) / count)
    waves /= np.linalg.norm(waves, axis=1, keepdims=True) * np.sqrt(count)
    return np.round(waves, 7).astype(np.float32)


_WEIGHTS = _transform()


@kernel
def sketches_of(lines: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The (n, 15) sketches of some rows of (m, 21, 3), the same to the bit in either direction."""
    out = np.empty((len(rows), FEATURES), np.float32)
    for i, row in enumerate(rows):
        backwards = runs_backwards(lines[row], 0, LAST)
        for term in range(len(_TERMS)):
            for axis in range(3):
                total = np.float32(0)
                for step in range(len(SKETCHED)):
                    point = LAST - SKETCHED[step] if backwards else SKETCHED[step]
                    total += _WEIGHTS[term, step] * lines[row, point, axis]
                out[i, 3 * term + axis] = total
    return out


@kernel
def places_of(sketches: np.ndarray) -> np.ndarray:
    """The (9, n) places of (n, 15) sketches."""
    out = np.empty((PLACE, len(sketches)), np.float32)
    for row in range(len(sketches)):
        for feature in range(PLACE_EVEN):
            out[feature, row] = sketches[row, feature]
        for feature in range(PLACE_ODD):
            out[PLACE_EVEN + feature, row] = abs(sketches[row, EVEN + feature])
    return out
