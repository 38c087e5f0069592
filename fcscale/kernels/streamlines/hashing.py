"""Randomness as a function of a seed and the data, the same on every machine and NumPy version."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.streamlines.geometry import LAST, POINTS, runs_backwards

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inline
def mix(value: int) -> int:
    """Scramble an integer into 63 bits, with the finaliser of SplitMix64."""
    z = np.uint64(value) + _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(1))  # type: ignore[return-value]


@inline
def home_of(keys: np.ndarray, key: int) -> int:
    """The first slot that `slot_of` tries."""
    return np.int64((np.uint64(key) * _GOLDEN) >> np.uint64(32)) & len(keys) - 1  # type: ignore[return-value]


@inline
def slot_of(keys: np.ndarray, key: int) -> int:
    """The slot of `key`, or the free one for it, in an open hash table whose free slots hold -1."""
    mask = len(keys) - 1
    slot = home_of(keys, key)
    while keys[slot] != key and keys[slot] != -1:
        slot = (slot + 1) & mask
    return slot


def empty_table(items: int) -> np.ndarray:
    """An open hash table that `items` keys fill at most half."""
    return np.full(1 << (2 * items + 1).bit_length(), -1, np.int64)


@kernel
def scramble(values: np.ndarray) -> np.ndarray:
    out = np.empty(len(values), np.int64)
    for i in range(len(values)):
        out[i] = mix(values[i])
    return out


@kernel
def content_hashes(lines: np.ndarray, seed: int) -> np.ndarray:
    """A 63-bit hash of each streamline's coordinates, blind to its direction."""
    out = np.empty(len(lines), np.int64)
    bits = lines.view(np.uint32)
    for row in range(len(lines)):
        backwards = runs_backwards(lines[row], 0, LAST)
        state = mix(seed)
        for step in range(POINTS):
            point = LAST - step if backwards else step
            x, y, z = bits[row, point, 0], bits[row, point, 1], bits[row, point, 2]
            state = mix(state ^ int((np.int64(x) << 31) ^ (np.int64(y) << 15) ^ np.int64(z)))
        out[row] = state
    return out
