"""Affine registration of a partial brain, such as one hemisphere or a slab, to a whole one.

The ordinary fit matches both ways, so the target's uncovered streamlines pull a part over the
whole. Here only those within the part's convex hull are matched.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fcscale.kernels.streamlines.resample import transformed
from fcscale.spaces import alignment
from fcscale.spaces.alignment import FEWEST, Cloud, Effort
from fcscale.spaces.poses import PoseSearch, ShapeSet

# A hull has a face across each of these 98 directions.
_NORMALS = np.array([way for way in product(range(-2, 3), repeat=3) if np.gcd.reduce(way) == 1])
_NORMALS = (_NORMALS / np.linalg.norm(_NORMALS, axis=1, keepdims=True)).astype(np.float32)
_SAMPLE = 1000  # streamlines that give a hull, a box or a score
_STRAYS = 0.001  # of the points, which may lie beyond each face
_MARGIN = 0.06  # of the target's radius: 3 mm in a human brain

_VOXEL = 0.16  # of that radius too

# Shares of the target's volume. Whole brains leave up to 8% uncovered, and one without a
# cerebellum 13% or more. The ordinary fit hides some of that by stretching.
_PARTIAL, _SUSPECT = 0.115, 0.06
_SUSPECT_STRETCH = 1.3
_AS_GOOD = 0.03  # in the logarithm of distance: a part fits no worse where it truly lies
_ROOM = 0.1  # of a box's side: less leaves no choice of where to start

_SEARCH, _SETTLE, _POLISH = Effort(100, 4), Effort(400, 5), Effort(1500, 4)
_FOLLOWED = 3  # of the starts


def _beyond(part: np.ndarray, whole: np.ndarray) -> Iterator[np.ndarray]:
    """Yield, for each face of the part's hull, a (6, n) mask of the whole's points beyond it."""
    part_xyz, whole_xyz = (
        np.ascontiguousarray(lines[:, ::4].T) for lines in (part[:_SAMPLE], whole)
    )
    rank = int((part_xyz[0].size - 1) * (1 - _STRAYS))
    margin = np.float32(_MARGIN * alignment.moments(whole[:_SAMPLE])[1])
    for a, b, c in _NORMALS:
        face = np.partition(a * part_xyz[0] + b * part_xyz[1] + c * part_xyz[2], rank, axis=None)[
            rank
        ]
        yield a * whole_xyz[0] + b * whole_xyz[1] + c * whole_xyz[2] > face + margin


def uncovered(part: np.ndarray, whole: np.ndarray) -> float:
    """The largest share of the whole's volume that one plane cuts off from the part.

    Every voxel counts once, since a thin and dense tract, such as the spinal cord, is little to lack.
    """
    whole = whole[:_SAMPLE]
    x, y, z = (whole[:, ::4].T // (_VOXEL * alignment.moments(whole)[1])).astype(np.int64)
    keys = ((x << 40) + (y << 20) + z).ravel()
    _, voxels, counts = np.unique(keys, return_inverse=True, return_counts=True)
    volumes = 1 / counts[voxels] / len(counts)
    return max(float(volumes[points.ravel()].sum()) for points in _beyond(part, whole))


def _covered_rows(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    inside = np.flatnonzero(~reduce(np.logical_or, _beyond(part, whole)).any(axis=0))
    return inside if len(inside) >= FEWEST else np.arange(len(whole))


def covered(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """The streamlines of `whole` that stay within the part; or all, if hardly any do."""
    return whole[_covered_rows(part, whole)]


def _box(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the sides of the box around nearly all points."""
    low, high = np.percentile(lines[:_SAMPLE].reshape(-1, 3).astype(np.float64), [1, 99], axis=0)
    return (low + high) / 2, high - low + 1e-6


def _starts(moving: np.ndarray, fixed: np.ndarray, ordinary: np.ndarray) -> Iterator[np.ndarray]:
    """The part's box in the middle of the whole's, and against each side where there is room."""
    left, _, right = np.linalg.svd(ordinary[:3, :3])
    target, wanted = _box(fixed)
    yield np.eye(4)
    for turn in (*alignment.TILTS, left @ right):
        middle, sides = _box(transformed(moving[:_SAMPLE], alignment.affine_of(turn)))
        filling = float((wanted / sides).min())  # right, if the part is whole along any axis
        for scale in (filling,) if abs(filling - 1) < _ROOM else (filling, 1.0):
            room = wanted - scale * sides
            shifts = np.diag(room / 2)[room > _ROOM * wanted]
            for shift in (0, *shifts, *-shifts):
                yield alignment.affine_of(scale * turn, turn.T @ middle, target + shift)


class _PartFit(NamedTuple):
    moving: Cloud
    fixed: Cloud

    def fitted(
        self, matrix: np.ndarray, effort: Effort, rigid: bool = False
    ) -> tuple[float, np.ndarray]:
        part = transformed(self.moving.lines[: 3 * effort.streamlines], matrix)
        queries = _covered_rows(part, self.fixed.lines[: 4 * effort.streamlines])
        fixed = self.fixed._replace(queries=queries)
        return alignment.iterated(self.moving, fixed, matrix, effort, rigid)

    def polished(self, matrix: np.ndarray) -> np.ndarray:
        for effort in (_SETTLE, _SETTLE, _POLISH, _POLISH):
            matrix = self.fitted(matrix, effort)[1]
        return matrix

    def misfit(self, matrix: np.ndarray) -> float:
        """The mean logarithm of the part's distances, in a unit that shrinking it does not favour."""
        distances = self.fixed.nearest(transformed(self.moving.lines[:_SAMPLE], matrix))[1]
        return float(np.log(distances + 1e-3).mean() - np.log(np.linalg.det(matrix)) / 6)

    def best(self, ordinary: np.ndarray) -> np.ndarray:
        starts = _starts(self.moving.lines, self.fixed.lines, ordinary)
        tried = sorted((self.fitted(start, _SEARCH, True) for start in starts), key=itemgetter(0))
        tried = [self.fitted(matrix, _SETTLE, True) for _, matrix in tried[:_FOLLOWED]]
        candidates = min(tried, key=itemgetter(0))[1], ordinary
        return min(map(self.polished, candidates), key=self.misfit)

    def misfit_if_turned(self) -> float:
        """The misfit under the best other choice of axes: a turned whole brain may seem partial."""
        moving, target = ShapeSet(self.moving.lines), ShapeSet(self.fixed.lines)
        pose = PoseSearch(moving, target).turned(target.radius / moving.radius)[1]
        if min(pose.turn[1, 1], pose.turn[2, 2]) > np.sqrt(0.5):  # a mirror image fits as well
            return np.inf
        turned = transformed(self.moving.lines, alignment.affine_of(pose.turn))
        return self._replace(moving=Cloud.of(turned)).misfit(
            alignment.register(turned, self.fixed.lines)
        )


def may_be_partial(moving: np.ndarray, fixed: np.ndarray, ordinary: np.ndarray) -> bool:
    """Whether the ordinary fit's stretch or coverage suggests a partial brain. It is a quick test."""
    if alignment.stretch_of(ordinary) > _SUSPECT_STRETCH:
        return True
    return uncovered(transformed(moving[:_SAMPLE], ordinary), fixed) > _SUSPECT


def register_part(moving: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The 4×4 affine that takes (n, 21, 3) streamlines of a partial brain to their place in a whole."""
    return _PartFit(Cloud.of(moving), Cloud.of(fixed)).best(alignment.register(moving, fixed))


def register_any(moving: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, bool]:
    """The affine, and whether the brain is partial. A whole one gets that of `alignment.register`."""
    ordinary = alignment.register(moving, fixed)
    if may_be_partial(moving, fixed, ordinary):
        pair = _PartFit(Cloud.of(moving), Cloud.of(fixed))
        matrix = pair.best(ordinary)
        misfit = pair.misfit(matrix)
        if (
            uncovered(transformed(moving[:_SAMPLE], matrix), fixed) > _PARTIAL
            and misfit < pair.misfit(ordinary) + _AS_GOOD
            and misfit < pair.misfit_if_turned()
        ):
            return matrix, True
    return ordinary, False
