"""Groupwise affine registration of subjects by their bundles' centroids, which are paired by name.

Centroids are (bundles, 21, 3), and NaN where a subject lacks the bundle. Each may run either way.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fcscale.atlases.rules import run_backwards
from fcscale.results.direction import reversed_where, runs_against
from fcscale.spaces.alignment import moments
from fcscale.spaces.placement import Placement

TEMPLATE_SUBJECTS = 100  # more would not move the median
_TEMPLATE_ROUNDS, _FIT_ROUNDS = 3, 4
# Shares of the points' variance, which hold what a few bundles leave undetermined: the rotation
# near none, and the affine near a similarity.
_ROTATION_PRIOR, _AFFINE_PRIOR = 0.01, 0.05
# One arch fits as well end for end, so a large rotation or a reflection needs several bundles, and
# must leave under this share of the distance.
_FEWEST_BUNDLES, _CLEARLY_BETTER = 3, 0.6
_TURNED_DEGREES = 60
_WELL, _POOR = 0.05, 0.4  # of the template's radius
_DECIMALS = 6
_MIRROR = np.array([-1.0, 1.0, 1.0])


class Registered(NamedTuple):
    affine: np.ndarray  # 4×4, into the common space. It never mirrors
    backwards: np.ndarray  # (bundles,): whether a centroid runs against the template's
    placement: Placement


class _Fit(NamedTuple):
    distance: float  # the median, over bundles, of the root-mean-square distance
    affine: np.ndarray


def _moved(lines: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return lines @ affine[:3, :3].T + affine[:3, 3]


def _present(centroids: np.ndarray) -> np.ndarray:
    return np.isfinite(centroids).all(axis=(1, 2))


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrix)
    return left @ np.diag([1, 1, np.sign(np.linalg.det(left @ right))]) @ right


def _degrees(rotation: np.ndarray) -> float:
    return float(np.degrees(np.arccos(np.clip((np.trace(rotation) - 1) / 2, -1, 1))))


def _matrix(linear: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, target - linear @ source
    return matrix


def _least_squares(
    moving: np.ndarray, target: np.ndarray, weights: np.ndarray, shear: bool
) -> np.ndarray:
    """A similarity, or with `shear` an affine, between centroids that run the same way."""
    shares = np.repeat(weights / weights.sum() / moving.shape[1], moving.shape[1])[:, None]
    x, y = moving.reshape(-1, 3), target.reshape(-1, 3)
    centres = (shares * x).sum(axis=0), (shares * y).sum(axis=0)
    x, y = x - centres[0], y - centres[1]
    xx, yx = (shares * x).T @ x, (shares * y).T @ x
    spread = np.trace(xx) + 1e-9
    scale = np.sqrt(((shares * y * y).sum() + 1e-9) / spread)
    linear = scale * _nearest_rotation(yx + _ROTATION_PRIOR * scale * spread * np.eye(3))
    if shear:
        hold = _AFFINE_PRIOR * spread
        general = (yx + hold * linear) @ np.linalg.inv(xx + hold * np.eye(3))
        # A regression shrinks what it predicts, so the similarity's scale stays.
        volume = np.linalg.det(general) / scale**3
        linear = general / np.cbrt(volume) if volume > 0.5 else linear
    return _matrix(linear, *centres)


def _paired(
    moving: np.ndarray, target: np.ndarray, affine: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The centroids in the direction of their partners, and their distances from those."""
    moving = reversed_where(moving, runs_against(_moved(moving, affine), target))
    return moving, np.sqrt(np.square(_moved(moving, affine) - target).sum(axis=2).mean(axis=1))


def _refined(
    moving: np.ndarray, target: np.ndarray, affine: np.ndarray, shear: bool = False
) -> _Fit:
    for _ in range(_FIT_ROUNDS):
        oriented, distances = _paired(moving, target, affine)
        # A bundle that was cut short or misnamed must count for little.
        weights = 1 / (1 + np.square(distances / (2 * np.median(distances) + 1e-6)))
        affine = _least_squares(oriented, target, weights, shear)
    return _Fit(float(np.median(_paired(moving, target, affine)[1])), affine)


def _shift(moving: np.ndarray, target: np.ndarray) -> np.ndarray:
    return _matrix(np.eye(3), moving.mean(axis=(0, 1)), target.mean(axis=(0, 1)))


def _similarity(moving: np.ndarray, target: np.ndarray) -> _Fit:
    upright = _refined(moving, target, _shift(moving, target))
    if len(moving) < _FEWEST_BUNDLES:
        return upright
    # The mean of a centroid and its reverse has no direction, so it pairs at any rotation.
    folded = (moving + moving[:, ::-1]) / 2, (target + target[:, ::-1]) / 2
    turned = _refined(moving, target, _least_squares(*folded, np.ones(len(moving)), False))
    return turned if turned.distance < _CLEARLY_BETTER * upright.distance else upright


def _problem(fit: _Fit, radius: float, bundles: int) -> str | None:
    if fit.distance > _POOR * radius and bundles > _FEWEST_BUNDLES:  # fewer give no radius to go by
        return (
            f"its bundles lie {fit.distance:.3g} mm from the other subjects' of the same names. "
            "Check that they are all in one space, and rightly named."
        )
    if (degrees := _degrees(_nearest_rotation(fit.affine[:3, :3]))) > _TURNED_DEGREES:
        return f"it is rotated by {degrees:.0f}° against the other subjects. Check its axes."
    return None


def registered(centroids: np.ndarray, template: np.ndarray) -> Registered:
    shared, backwards = _present(centroids) & _present(template), np.zeros(len(template), bool)
    if not shared.any():
        return Registered(
            np.eye(4), backwards, Placement(None, "it shares no bundle with the others.")
        )
    moving, target = centroids[shared].astype(np.float64), template[shared]
    radius, fit = moments(template[_present(template)])[1], _similarity(moving, target)
    may_be_mirrored = len(moving) >= _FEWEST_BUNDLES and fit.distance > _WELL * radius
    problem: str | None
    if (
        may_be_mirrored
        and _similarity(moving * _MIRROR, target).distance < _CLEARLY_BETTER * fit.distance
    ):
        # The best rotation would exchange front and back, or top and bottom, to match the sides.
        affine = _shift(moving, target)
        fit = _Fit(float(np.median(_paired(moving, target, affine)[1])), affine)
        problem = (
            "it is a mirror image of the other subjects, so left and right may be swapped. Check its "
            "axes and its bundles' names."
        )
    else:
        fit = _refined(moving, target, fit.affine, shear=True)
        problem = _problem(fit, radius, len(moving))
    backwards[shared] = runs_against(_moved(moving, fit.affine), target)
    return Registered(
        fit.affine.round(_DECIMALS) + 0.0, backwards, Placement(fit.distance, problem)
    )


def _median(subjects: np.ndarray) -> np.ndarray:
    """The median centroid of each bundle, from aligned centroids of (subjects, bundles, 21, 3)."""
    who, bundles = np.nonzero(np.isfinite(subjects).all(axis=(2, 3)))
    lines = subjects[who, bundles]
    subjects[who, bundles] = reversed_where(lines, run_backwards(lines.astype(np.float32), bundles))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a bundle of nobody's
        return np.nanmedian(subjects, axis=0)


def _to_mean_space(affines: list[np.ndarray], centre: np.ndarray) -> np.ndarray:
    """The similarity from a template to the mean position of the subjects that lie as most do."""
    inverses = np.linalg.inv(affines)
    rotations = np.array([_nearest_rotation(inverse[:3, :3]) for inverse in inverses])
    usual = rotations[np.einsum("aij,bij->a", rotations, rotations).argmax()]
    alike = np.array([_degrees(usual.T @ rotation) <= _TURNED_DEGREES for rotation in rotations])
    scale = np.median(np.cbrt(np.linalg.det(inverses[alike])))
    position = np.median([_moved(centre, inverse) for inverse in inverses[alike]], axis=0)
    return _matrix(scale * _nearest_rotation(rotations[alike].sum(axis=0)), centre, position)


def template_of(subjects: Sequence[np.ndarray]) -> np.ndarray:
    """The median centroids of subjects that each have some, in the mean of their spaces."""
    template = max(subjects, key=lambda centroids: _present(centroids).sum()).astype(np.float64)
    for _ in range(_TEMPLATE_ROUNDS):
        known = _present(template)
        members = [centroids for centroids in subjects if (_present(centroids) & known).any()]
        affines = [registered(centroids, template).affine for centroids in members]
        template = _median(np.array([_moved(*pair) for pair in zip(members, affines, strict=True)]))
        template = _moved(template, _to_mean_space(affines, moments(template[known])[0]))
    return template
