"""The voxels of an image that streamlines visit."""

import numpy as np

from fcscale.kernels.compiler.jit import inline, kernel
from fcscale.kernels.streamlines.geometry import runs_backwards

# With these two, a map of evenly spaced points is the one that MRtrix's tckmap gives.
STEP_IN_VOXELS = 0.333
TANGENT_SHARE = 0.45  # of the chord between a point's neighbours: a cardinal spline, of tension 0.1
UNEVEN = 1.5  # beside a segment this much longer or shorter a spline would overshoot
_MOST_PARTS = 1 << 17  # of a segment: enough to cross the largest grid


@inline
def _along(to_voxel: np.ndarray, axis: int, x: float, y: float, z: float) -> float:
    """A point's coordinate along one axis, in voxels from the grid's corner."""
    turned = to_voxel[axis, 0] * x + to_voxel[axis, 1] * y + to_voxel[axis, 2] * z
    return turned + to_voxel[axis, 3] + 0.5


@inline
def _voxel(to_voxel: np.ndarray, shape: np.ndarray, x: float, y: float, z: float) -> int:
    """The flat index of a point's voxel, with the first axis fastest; or -1 outside the grid."""
    i, j = _along(to_voxel, 0, x, y, z), _along(to_voxel, 1, x, y, z)
    k = _along(to_voxel, 2, x, y, z)
    if 0 <= i < shape[0] and 0 <= j < shape[1] and 0 <= k < shape[2]:
        return int(i) + shape[0] * (int(j) + shape[1] * int(k))
    return -1


@kernel
def count_leaving(
    points: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    to_voxel: np.ndarray,
    shape: np.ndarray,
) -> int:
    """How many streamlines have a point outside a grid."""
    leaving = 0
    for line in range(len(starts)):
        for point in range(starts[line], starts[line] + counts[line]):
            if _voxel(to_voxel, shape, points[point, 0], points[point, 1], points[point, 2]) < 0:
                leaving += 1
                break
    return leaving


@inline
def _span(points: np.ndarray, a: int, b: int) -> tuple[float, float, float]:
    return (
        np.float64(points[b, 0]) - points[a, 0],
        np.float64(points[b, 1]) - points[a, 1],
        np.float64(points[b, 2]) - points[a, 2],
    )


@inline
def _length(span: tuple[float, float, float]) -> float:
    return np.sqrt(span[0] * span[0] + span[1] * span[1] + span[2] * span[2])


@inline
def _tangent(span: tuple, beside: tuple) -> tuple[float, float, float]:
    """The spline's tangent at the end of a segment where the one `beside` joins it."""
    length, other = _length(span), _length(beside)
    if other > UNEVEN * length or length > UNEVEN * other:
        return span
    share = TANGENT_SHARE
    return (
        share * (span[0] + beside[0]),
        share * (span[1] + beside[1]),
        share * (span[2] + beside[2]),
    )


@kernel
def add_visits(
    points: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    marks: np.ndarray,
    to_voxel: np.ndarray,
    shape: np.ndarray,
    step_mm: float,
    sums: np.ndarray,
    last_marks: np.ndarray,
) -> None:
    """Add each streamline's weight, once, to the flat `sums` of each voxel that it visits.

    It is looked at in steps of at most `step_mm`, in a direction that its coordinates choose.
    `last_marks` holds the mark of each voxel's last visitor, so each streamline needs its own.
    """
    for line in range(len(starts)):
        first, segments = starts[line], counts[line] - 1
        stride = 1
        if segments > 0 and runs_backwards(points, first, first + segments):
            first, stride = first + segments, -1
        for segment in range(segments + 1):  # the last is the end point alone
            here = first + stride * segment
            following = here + stride * (segment < segments)
            span = _span(points, here, following)
            before = _span(points, here - stride, here) if segment > 0 else span
            after = _span(points, following, following + stride) if segment + 1 < segments else span
            out, into = _tangent(span, before), _tangent(span, after)
            needed = np.ceil(_length(span) / step_mm)
            parts = int(min(needed, _MOST_PARTS)) if needed > 1 else 1
            for part in range(parts):
                t = part / parts
                chord, leave, arrive = t * t * (3 - 2 * t), t * (1 - t) * (1 - t), t * t * (t - 1)
                x = points[here, 0] + chord * span[0] + leave * out[0] + arrive * into[0]
                y = points[here, 1] + chord * span[1] + leave * out[1] + arrive * into[1]
                z = points[here, 2] + chord * span[2] + leave * out[2] + arrive * into[2]
                voxel = _voxel(to_voxel, shape, x, y, z)
                if voxel >= 0 and last_marks[voxel] != marks[line]:
                    last_marks[voxel] = marks[line]
                    sums[voxel] += weights[line]
