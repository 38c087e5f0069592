"""A quick search for the rigid move, or mirroring, under which one set of streamlines best overlies another.

It only explains a poor fit. What it finds is never applied, since it cannot tell left from right.
"""

from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from fcscale.kernels.search import rms
from fcscale.kernels.streamlines.matches import index_of

_INDEXED = 4000  # streamlines of each side
_SCREENING, _FITTING = 80, 300  # of those, how many look for a match
_ROUNDS = 10
_FOLLOWED = 4  # of the screened starts
# Each way to exchange and reverse axes. The first changes nothing.
AXES = [
    np.eye(3)[list(order)] * signs
    for order in permutations(range(3))
    for signs in product((1, -1), repeat=3)
]


class Pose(NamedTuple):
    """A similarity transform, which takes x to scale * turn @ x + shift."""

    turn: np.ndarray  # 3×3, orthogonal
    shift: np.ndarray
    scale: float = 1.0

    def __call__(self, shapes: np.ndarray) -> np.ndarray:
        moved = shapes.reshape(-1, rms.ORDERS, 3) @ (self.scale * self.turn.T)
        moved[:, 0] += self.shift
        return moved.reshape(shapes.shape).astype(np.float32)

    def inverse(self) -> "Pose":
        return Pose(self.turn.T, -self.turn.T @ self.shift / self.scale, 1 / self.scale)


IDENTITY = Pose(np.eye(3), np.zeros(3))


class ShapeSet:
    """The moving or the target streamlines as indexed shapes. Any start must be a fair sample."""

    def __init__(self, lines: np.ndarray) -> None:
        self.shapes = rms.shapes_of(lines[:_INDEXED])
        self.index = rms.build(self.shapes)
        self.centre = self.shapes[:, :3].mean(axis=0, dtype=np.float64)
        spans = np.square(self.shapes[:, 3:], dtype=np.float64).sum(axis=1)
        offsets = np.square(self.shapes[:, :3] - self.centre).sum(axis=1)
        self.radius = max(float(np.sqrt(np.mean(spans + offsets))), 1e-6)  # root-mean-square, mm
        self.span = max(float(np.sqrt(np.median(spans))), 1e-6)  # a typical streamline's radius

    def queries(self, count: int) -> np.ndarray:
        return self.shapes[:: -(-len(self.shapes) // count)]


class _Matches(NamedTuple):
    there: np.ndarray  # the moving side's matches in the target
    forth: np.ndarray  # their distances
    here: np.ndarray  # the target's matches in the moving side
    back: np.ndarray

    def typical(self) -> float:
        return float(min(np.median(self.forth), np.median(self.back)))


class PoseSearch:
    def __init__(self, moving: ShapeSet, target: ShapeSet) -> None:
        self.moving, self.target = moving, target

    def _matches(self, pose: Pose, count: int) -> _Matches:
        moving, target = self.moving.queries(count), self.target.queries(count)
        there, forth = rms.nearest(self.target.index, pose(moving))
        here, back = rms.nearest(self.moving.index, pose.inverse()(target))
        return _Matches(there, forth, here, back * pose.scale)

    def _pairs(self, matches: _Matches, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The moving shapes, and the target's shapes that they pair with."""
        here = rms.turned_shapes(self.moving.shapes[index_of(matches.here)], matches.here)
        there = rms.turned_shapes(self.target.shapes[index_of(matches.there)], matches.there)
        return np.r_[self.moving.queries(count), here], np.r_[there, self.target.queries(count)]

    def distance(self, pose: Pose = IDENTITY, count: int = _INDEXED) -> float:
        """The median distance to the other side's nearest streamline, from the side where it is less.

        So a part of a brain lies well on a whole one.
        """
        return self._matches(pose, count).typical()

    def fitted(self, pose: Pose) -> Pose:
        """The nearby pose that fits best, of the same scale and handedness."""
        for _ in range(_ROUNDS):
            matches = self._matches(pose, _FITTING)
            moving, target = self._pairs(matches, _FITTING)
            usual = matches.typical() + 1e-3 * self.target.radius
            weights = 1 / np.square(1 + np.square(np.r_[matches.forth, matches.back] / usual))
            x, y = (some.reshape(-1, rms.ORDERS, 3).astype(np.float64) for some in (moving, target))
            source, goal = (np.average(some[:, 0], 0, weights) for some in (x, y))
            x[:, 0] -= source
            y[:, 0] -= goal
            left, _, right = np.linalg.svd(np.einsum("n,nki,nkj->ij", weights, y, x))
            hand = np.sign(np.linalg.det(left @ right @ pose.turn))
            turn = left @ np.diag([1, 1, hand]) @ right
            pose = Pose(turn, goal - pose.scale * turn @ source, pose.scale)
        return pose

    def centred(self, turn: np.ndarray, scale: float = 1.0) -> Pose:
        return Pose(turn, self.target.centre - scale * turn @ self.moving.centre, scale)

    def best(self, starts: list[Pose]) -> tuple[float, Pose]:
        """The least distance that a fit from any of `starts` reaches, and its pose."""
        screened = sorted(starts, key=lambda pose: self.distance(pose, _SCREENING))[:_FOLLOWED]
        fits = [(self.distance(pose, 1000), pose) for pose in map(self.fitted, screened)]
        return min(fits, key=lambda fit: fit[0])

    def upright(self, scale: float = 1.0) -> tuple[float, Pose]:
        return self.best([Pose(AXES[0], np.zeros(3), scale), self.centred(AXES[0], scale)])

    def turned(self, scale: float) -> tuple[float, Pose]:
        about_the_origin = [Pose(turn, np.zeros(3), scale) for turn in AXES[1:8]]
        return self.best(about_the_origin + [self.centred(turn, scale) for turn in AXES[1:]])

    def reversed(self) -> tuple[float, Pose]:
        """The least distance that reversing axes gives, with no other move, and its pose."""
        poses = [Pose(turn, np.zeros(3)) for turn in AXES[1:8]]
        return min(((self.distance(pose, 1000), pose) for pose in poses), key=lambda fit: fit[0])

    def travel(self, pose: Pose) -> float:
        """The root-mean-square distance by which a pose moves the moving side's points."""
        moves = pose(self.moving.shapes) - self.moving.shapes
        return float(np.sqrt(np.square(moves).sum(axis=1).mean()))
