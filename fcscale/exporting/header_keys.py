"""The keys of a TCK's header that still hold for what is exported."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from fcscale.formats.tractograms.base import Reader
from fcscale.spaces.transform import Transform

Keys = list[tuple[str, str]]
_STEPS = ("step_size", "output_step_size")  # by which tckmap decides how finely to sample
_OF_THE_WHOLE = ("total_count", "timestamp")  # the latter pairs a file with its .tsf scalars
_OF_THE_SPACE = ("roi", "prior_roi", "dimensions", "voxel_order", "voxel_sizes", "voxel_to_rasmm")
_SAME_SCALE = 1e-4


def _moved(keys: Keys, move: Transform) -> Keys:
    """A step is scaled as the volume is. That is exact only for a uniform scale."""
    scale = abs(np.linalg.det(move.affine[:3, :3])) ** (1 / 3)
    kept = []
    for key, value in keys:
        if key.lower() in _STEPS and abs(scale - 1) > _SAME_SCALE:
            with suppress(ValueError):  # it may be "variable"
                value = f"{float(value) * scale:.6g}"
        if key.lower() not in _OF_THE_SPACE:
            kept.append((key, value))
    return kept


def shared_keys(
    readers: Sequence[Reader | None], moves: Sequence[Transform], unchanged: bool
) -> tuple[Keys, list[str]]:
    """The header keys that all sources have, and the steps on which they differ.

    `unchanged` says that the export has every streamline, each in its own direction.
    """
    each = []
    for reader, move in zip(readers, moves, strict=True):
        keys = reader.header_keys() if reader else []
        if not unchanged or len(readers) > 1:
            keys = [(key, value) for key, value in keys if key.lower() not in _OF_THE_WHOLE]
        each.append(_moved(keys, move) if move else keys)
    common = set(each[0]).intersection(*each[1:])
    lost = {key for keys in each for key, value in keys if (key, value) not in common}
    return [pair for pair in each[0] if pair in common], sorted(lost.intersection(_STEPS))
