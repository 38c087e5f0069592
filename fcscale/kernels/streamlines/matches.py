"""A match: what a streamline belongs to, and which way it runs against that, in one integer.

The index is above the lowest bit, and that bit is 1 if the streamline must be reversed to run the
same way as what it matches. So a match also numbers the rows of a table that holds each streamline
both ways, and matches sort by index. `NONE` matches nothing, and its index is -1 too.

Each function takes numbers or arrays, inside a kernel or outside. The CUDA kernels pack alike.
"""

from typing import Any

import numpy as np

from fcscale.kernels.compiler.jit import inline

NONE = -1


@inline
def match_of(index: Any, flip: Any) -> Any:
    """Pack an index and a flip of 0 or 1. An index of -1 does not give `NONE`: see `unturned`."""
    return 2 * index + flip


@inline
def index_of(match: Any) -> Any:
    return match >> 1


@inline
def flip_of(match: Any) -> Any:
    return match & 1


@inline
def turned(match: Any, flip: Any) -> Any:
    """Reverse the direction of a match where `flip` is 1."""
    return match ^ flip


def unturned(indices: np.ndarray) -> np.ndarray:
    """Matches that reverse nothing. An index of -1 gives `NONE`."""
    return np.maximum(match_of(indices, 0), NONE)


def followed(first: np.ndarray, then: np.ndarray) -> np.ndarray:
    """Compose matches: `first` indexes `then`. Two reversals cancel, and `NONE` stays."""
    second = np.append(then, NONE)[index_of(first)]
    return np.where(second >= 0, turned(second, flip_of(first)), NONE).astype(np.int32)


def as_matched(lines: np.ndarray, matches: np.ndarray) -> np.ndarray:
    """Pick the streamline that each match names, reversed where the match says so."""
    matched = lines[index_of(matches)]
    return np.where(flip_of(matches)[:, None, None], matched[:, ::-1], matched)
