"""Quality control of a registration: the residual distance, and the likely cause of a poor fit."""

from typing import Any, NamedTuple

import numpy as np

from fcscale.spaces.alignment import FEWEST, stretch_of
from fcscale.spaces.partial import covered
from fcscale.spaces.poses import Pose, PoseSearch, ShapeSet
from fcscale.spaces.transform import Transform

# A move explains a poor fit if it leaves under this share of the distance. Real brains that lie
# rightly gain under 2% by any turn, and those with an axis reversed gain 20% or more.
_TURN_LEAVES, _SHIFT_LEAVES = 0.86, 0.94
_PART_LEAVES = 0.5  # a few bundles fit a whole brain in many ways, so they need more proof
_PART = 0.7  # of the other side's radius
# These are shares of the target's radius, which is 50 mm for a human brain.
_WELL = 0.02
_SHIFTED = 0.14  # a coarse affine leaves up to 0.11
_POOR = 0.3  # different real brains lie 0.15 to 0.22 apart
_SAME_SIZE = 1.6
_STRETCH = 1.35  # of one axis against another; whole heads need up to 1.25
_STRETCH_OF_PART = 1.6  # whose thin side is less well determined


class Placement(NamedTuple):
    distance_mm: float | None = None  # see `PoseSearch.distance`
    problem: str | None = None
    turned: bool = False  # the problem is its axes
    partial: bool = False  # it was registered as a partial brain, which is no problem in itself

    def recorded(self) -> dict[str, Any]:
        distance = None if self.distance_mm is None else round(self.distance_mm, 2)
        figures = {"distance_mm": distance, "problem": self.problem}
        return figures | {"partial": True} if self.partial else figures


def _is_part(search: PoseSearch) -> bool:
    return not _PART < search.moving.radius / search.target.radius < 1 / _PART


def _reversal(turn: np.ndarray) -> str | None:
    """Describe how a turn reverses or exchanges axes, or return None if it does neither."""
    nearest = abs(turn).argmax(axis=1)
    if (nearest != [0, 1, 2]).any():
        return "is turned, or has its axes in another order"
    x, y, z = np.diag(turn) < 0
    if y and z:
        return "has front and back reversed and is upside down, as between BrainVISA's axes and RAS"
    if y:
        return "has front and back reversed, as between LPS and RAS"
    if z:
        return "is upside down"
    return "is mirrored left to right" if x else None


def _size_ratio(search: PoseSearch) -> float:
    """The target's size over the subject's, if both radius and streamline span differ clearly; else
    1."""
    moving, target = search.moving, search.target
    ratios = target.radius / moving.radius, target.span / moving.span
    differs = min(ratios) > _SAME_SIZE or max(ratios) < 1 / _SAME_SIZE
    return ratios[0] if differs else 1.0


def _best_turn(search: PoseSearch, fitted: Pose) -> np.ndarray:
    """The fitted pose's turn, or a reversal or exchange of axes if that fits far better."""
    well, distance = _WELL * search.target.radius, search.distance(fitted)
    if distance < well:
        return fitted.turn
    scale = _size_ratio(search)
    part = _is_part(search) and scale == 1
    turned, pose = search.reversed() if part else search.turned(scale)
    leaves = _PART_LEAVES if part else _TURN_LEAVES
    if turned >= leaves * distance:
        return fitted.turn
    upright = min(search.upright(scale)[0], distance)
    return pose.turn if turned < leaves * upright and upright >= well else fitted.turn


def _orientation_problem(lines: np.ndarray, transform: Transform, target: ShapeSet) -> str | None:
    """Describe wrong axes, judging by only the registration's rotation, shift and mean scale.

    An affine squeezes a brain that is the wrong way round until it half fits, which would hide that.
    One that turned the brain over counts too, since it may have found the mirror image.
    """
    linear, shift = transform.affine[:3, :3], transform.affine[:3, 3]
    left, stretches, right = np.linalg.svd(linear)
    turn, scale = left @ right, np.cbrt(stretches.prod())
    moving = ShapeSet(lines * np.float32(scale))
    pose = Pose(turn, shift + (linear / scale - turn) @ moving.centre)
    if (reversal := _reversal(_best_turn(PoseSearch(moving, target), pose))) is None:
        return None
    return (
        f"it {reversal}. No fit can tell left from right, so --align does not correct that. Give its "
        "true axes with --space or --transform."
    )


def _size_problem(search: PoseSearch, distance: float) -> str | None:
    scale = _size_ratio(search)
    if scale == 1 or search.upright(scale)[0] > _TURN_LEAVES * max(distance, distance * scale):
        return None
    if distance < _POOR * min(search.moving.radius, search.target.radius):
        return None
    return (
        f"it is {1 / scale:.2g} times the size. It may be another species' brain, or not be in "
        "millimetres. Give a --transform that scales it, or add --align."
    )


def _shift_problem(search: PoseSearch, distance: float) -> str | None:
    fitted, pose = search.upright()
    leaves, travel = _PART_LEAVES if _is_part(search) else _SHIFT_LEAVES, search.travel(pose)
    if fitted >= leaves * distance or travel < _SHIFTED * search.target.radius:
        return None
    degrees = np.degrees(np.arccos(np.clip((np.trace(pose.turn) - 1) / 2, -1, 1)))
    turned = f", turned by {degrees:.0f}°" if degrees >= 10 else ""
    return f"it lies about {float(f'{travel:.2g}'):g} mm off{turned}. Add --align, or give a --transform."


def _stretch_problem(transform: Transform, is_partial: bool) -> str | None:
    stretch = stretch_of(transform.affine)
    if stretch < (_STRETCH_OF_PART if is_partial else _STRETCH):
        return None
    return (
        f"the fit stretches it {stretch:.2g} times as much one way as another. If it is only a "
        "part of a brain, give a --transform from its images instead of --align or --warp."
    )


def assess_placement(
    lines: np.ndarray,
    transform: Transform,
    target: np.ndarray,
    anchor: np.ndarray | None = None,
    is_partial: bool = False,
) -> Placement:
    """Assess how (n, 21, 3) streamlines lie on a target after `transform`, which may be empty.

    Their axes are compared with `anchor`'s, which is by default the target. A partial brain is
    compared with what it covers.
    """
    if min(len(lines), len(target)) < FEWEST:
        return Placement()
    moved, whole = transform(lines), ShapeSet(target)
    if is_partial and anchor is not None:
        anchor = covered(moved, anchor)
    search = PoseSearch(ShapeSet(moved), ShapeSet(covered(moved, target)) if is_partial else whole)
    distance = search.distance()
    if problem := _orientation_problem(
        lines, transform, search.target if anchor is None else ShapeSet(anchor)
    ):
        return Placement(distance, problem, True, is_partial)
    if transform:
        problem = _stretch_problem(transform, is_partial)
    elif distance > _WELL * min(search.moving.radius, whole.radius):
        problem = _size_problem(search, distance) or _shift_problem(search, distance)
    if problem is None and distance > _POOR * whole.radius:
        advice = "Check that it is a whole brain" + ("" if transform else ", and add --align")
        problem = (
            f"it is poorly registered, {distance:.3g} mm from the nearest streamlines. {advice}."
        )
    return Placement(distance, problem, False, is_partial)
