"""The largest dME between two members of a cluster."""

import numpy as np

from fcscale.kernels.compiler.jit import kernel
from fcscale.kernels.streamlines.geometry import PLANAR, put_both_ways, put_planar, squared_dme

_SLACK = np.float32(1.0001)  # so that rounding in the radii cannot prune the widest pair


@kernel
def run_diameters(
    lines: np.ndarray, radii: np.ndarray, order: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """The diameter of each run order[bounds[i] : bounds[i + 1]], sorted by falling `radii`.

    Two members are at most the sum of their radii apart, so most pairs need no look.
    """
    out = np.zeros(len(bounds) - 1, np.float32)
    longest = 0
    for run in range(len(out)):
        longest = max(longest, bounds[run + 1] - bounds[run])
    members = np.zeros((longest, PLANAR), np.float32)
    query = np.zeros((2, PLANAR), np.float32)
    for run in range(len(out)):
        rows = order[bounds[run] : bounds[run + 1]]
        for i in range(len(rows)):
            put_planar(lines, rows[i], False, members, i)
        widest = np.float32(0)
        for i in range(len(rows) - 1):
            if (radii[rows[i]] + radii[rows[i + 1]]) * _SLACK <= widest:
                break
            put_both_ways(lines, rows[i], query)
            for j in range(i + 1, len(rows)):
                if (radii[rows[i]] + radii[rows[j]]) * _SLACK <= widest:
                    break
                widest = max(widest, np.sqrt(squared_dme(query, members, j)))
        out[run] = widest
    return out
