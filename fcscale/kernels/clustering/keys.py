"""A group's key: its five point labels in one integer, and tables of such keys."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.streamlines.geometry import LAST, MARKED, runs_backwards
from fcscale.kernels.streamlines.hashing import empty_table, slot_of
from fcscale.kernels.streamlines.matches import (
    flip_of,
    index_of,
    match_of,
    turned,
)

LABEL_BITS = 12
# From the top: the central label, the two end labels, the two intermediate labels.
CENTRAL_SHIFT = 4 * LABEL_BITS
COARSE_SHIFT = 2 * LABEL_BITS


@inline
def _key(centre: int, end: int, far_end: int, inner: int, far_inner: int) -> int:
    key = np.int64(centre)
    for label in (end, far_end, inner, far_inner):
        key = (key << LABEL_BITS) | label
    return key  # type: ignore[return-value]


@inline
def _apart(line: np.ndarray, axis: int) -> np.float32:
    return (line[LAST, axis] - line[0, axis]) + (line[MARKED[3], axis] - line[MARKED[1], axis])


@inline
def _needs_flip(line: np.ndarray) -> bool:
    """Whether a tight U runs against the axis on which its arms are farthest apart."""
    # numba 0.62 picks another axis when this is a loop that keeps a signed maximum by its size.
    x, y, z = _apart(line, 0), _apart(line, 1), _apart(line, 2)
    most = max(max(abs(x), abs(y)), abs(z))
    widest = x if abs(x) == most else y if abs(y) == most else z
    return bool(widest < 0) if widest != 0 else runs_backwards(line, 0, LAST)


@kernel
def oriented_keys(
    lines: np.ndarray, labels: np.ndarray, usable: np.ndarray, blind: bool
) -> np.ndarray:
    """Each streamline's match, whose index is its group's key; -1 if it is not usable."""
    out = np.full(len(lines), -1, np.int64)
    for row in range(len(lines)):
        if usable[row]:
            a = labels[row, 0]
            b = labels[row, 1]
            c = labels[row, 2]
            d = labels[row, 3]
            e = labels[row, 4]
            direct, reverse = _key(c, a, e, b, d), _key(c, e, a, d, b)
            flip = blind and (reverse < direct or (reverse == direct and _needs_flip(lines[row])))
            out[row] = match_of(reverse, 1) if flip else match_of(direct, 0)
    return out


@kernel
def _fill(keys: np.ndarray, matches: np.ndarray, table: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(keys)):
        slot = slot_of(table, keys[i])
        table[slot] = keys[i]
        values[slot] = matches[i]


@kernel
def _look_up(directed: np.ndarray, table: np.ndarray, values: np.ndarray) -> np.ndarray:
    out = np.full(len(directed), -1, np.int32)
    for row in range(len(directed)):
        if directed[row] >= 0:
            match = values[slot_of(table, index_of(directed[row]))]
            if match >= 0:
                out[row] = turned(match, flip_of(directed[row]))
    return out


class KeyTable:
    """A hash table from a group's key to the cluster that it matches."""

    def __init__(self, keys: np.ndarray, matches: np.ndarray) -> None:
        self._table = empty_table(len(keys))
        self._values = np.full(len(self._table), -1, np.int32)
        _fill(keys, matches.astype(np.int32), self._table, self._values)

    def matches(self, directed: np.ndarray) -> np.ndarray:
        """The match of each streamline, given its turned key; -1 where the table lacks it."""
        return _look_up(directed, self._table, self._values)
