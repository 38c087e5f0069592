"""The levels of a tree of boxes with 16 children a node, which the exact searches share."""

import numpy as np

from fcscale.kernels.compiler.jit import inline
from fcscale.kernels.compiler.simd import WIDTH, Lanes, aligned, maximum, minimum


@inline
def squared_gap(low: Lanes, high: Lanes, value: Lanes) -> Lanes:
    """The squared distance from a value to 16 boxes, along one feature."""
    gap = value - minimum(maximum(value, low), high)
    return gap * gap


def in_simd_blocks(values: np.ndarray) -> np.ndarray:
    """Lay (features, n) out as one or more blocks, (blocks, features, 16), padded with infinity."""
    blocks = max(1, -(-values.shape[1] // WIDTH))
    padded = np.full((len(values), blocks * WIDTH), np.inf, np.float32)
    padded[:, : values.shape[1]] = values
    return padded.reshape(len(values), blocks, WIDTH).transpose(1, 0, 2)


def _reduce_blocks(pick: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Reduce each run of 16 columns by `pick`. Halving is several times as fast as `reduceat`."""
    values = np.concatenate([values, values[:, [-1] * (-values.shape[1] % WIDTH)]], axis=1)
    flat = values.reshape(-1)
    for _ in range(WIDTH.bit_length() - 1):
        flat = pick(flat[::2], flat[1::2])
    return flat.reshape(len(values), -1)


def boxes_over(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes over one or more (features, n) entries, and where each level of them starts.

    A node is (2 * features, 16): each child's low and high on each feature. The last is the root.
    """
    low = high = entries
    nodes: list[np.ndarray] = []
    while not nodes or len(nodes[-1]) > 1:
        low, high = _reduce_blocks(np.minimum, low), _reduce_blocks(np.maximum, high)
        nodes.append(in_simd_blocks(np.concatenate([low, high])))
    levels = np.cumsum([0] + [len(level) for level in nodes[:-1]], dtype=np.int64)
    return aligned(np.concatenate(nodes)), levels
