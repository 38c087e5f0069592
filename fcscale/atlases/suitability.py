"""Whether an atlas can be a target of registration, and whether it lies in another atlas's space."""

import numpy as np

from fcscale.atlases.handedness import reversed_by
from fcscale.atlases.loading import Atlas
from fcscale.kernels.streamlines.geometry import polyline_lengths
from fcscale.spaces.alignment import moments
from fcscale.spaces.transform import Transform

_SAMPLE = 1000  # streamlines
_NEAR = 0.25  # of the brain's radius: 12 mm
_MOSTLY_APART = 0.25  # of one side's points, which are not near the other's
_SHORT = 0.65  # of the subject's long streamlines, each in radii of its own brain


def _apart(lines: np.ndarray, others: np.ndarray, distance_mm: float) -> float:
    """The share of the points of `lines` that are farther than this from all points of `others`."""
    from scipy.spatial import KDTree  # slow to import

    tree, points = KDTree(others[:, ::2].reshape(-1, 3)), lines[:_SAMPLE, ::4].reshape(-1, 3)
    return float(np.isinf(tree.query(points, distance_upper_bound=distance_mm)[0]).mean())


def _long(lines: np.ndarray) -> float:
    """The 95th percentile of the streamlines' lengths, divided by the radius of them all."""
    return float(np.percentile(polyline_lengths(lines), 95)) / moments(lines)[1]


def not_whole(landmarks: np.ndarray, subject: np.ndarray, transform: Transform) -> str | None:
    """The evidence that an atlas is no whole brain, from a subject that was registered to it."""
    if _long(landmarks) < _SHORT * _long(subject):
        return "it has only short streamlines"
    # The affine squeezes a brain into a small atlas, so only its greatest scale is kept.
    moved = Transform.of(transform.affine)(subject[:_SAMPLE])
    centre, scale = moments(moved)[0], np.linalg.norm(transform.affine[:3, :3], 2)
    left, _, right = np.linalg.svd(transform.affine[:3, :3])
    unsqueezed = (subject[:_SAMPLE] - moments(subject[:_SAMPLE])[0]) @ (
        scale * left @ right
    ).T + centre
    apart = _apart(unsqueezed, landmarks, _NEAR * moments(unsqueezed)[1])
    return (
        f"{apart:.0%} of the brain is far from all its bundles" if apart > _MOSTLY_APART else None
    )


def misplaced(
    atlas: Atlas, landmarks: np.ndarray, target: Atlas, target_landmarks: np.ndarray
) -> str | None:
    """The evidence that an atlas does not lie in a whole-brain atlas's space, if there is any."""
    if (evidence := reversed_by(atlas)) and not reversed_by(target):
        return evidence
    apart = _apart(landmarks, target_landmarks, _NEAR * moments(target_landmarks)[1])
    return f"{apart:.0%} of it lies outside that brain" if apart > _MOSTLY_APART else None
