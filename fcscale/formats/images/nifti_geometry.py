"""Where a NIfTI header places its voxels: its sform, its qform and their spatial unit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fcscale.formats.tractograms.base import is_affine
from fcscale.places.location import Location

_SAME_PLACE_VOXELS = 0.5
_SPATIAL_BITS = 0b111  # of `xyzt_units`; the others are the unit of time
_UNITS = {1: ("metres", 1000.0), 3: ("microns", 0.001)}
# The longest side of any brain's image, from an insect's to a whale's. The bounds are a factor of
# 1,000 apart, as the units are, so at most one reading of a header is plausible.
_SMALLEST_VIEW_MM, _LARGEST_VIEW_MM = 1.0, 1000.0


class Unit(NamedTuple):
    name: str
    mm: float
    notes: list[str]  # warnings for the user

    def to_mm(self, affine: np.ndarray) -> np.ndarray:
        return np.diag([self.mm, self.mm, self.mm, 1]) @ affine


def sform(header: Any) -> np.ndarray | None:
    return header.get_sform() if header["sform_code"] > 0 else None


def qform(header: Any) -> np.ndarray | None:
    """A header's qform, or None if it is not set or its quaternion is invalid."""
    header = header.copy()
    sizes = np.abs(header["pixdim"])
    sizes[0] = -1 if header["pixdim"][0] < 0 else 1  # the standard takes 0 for 1
    header["pixdim"] = sizes
    try:
        return header.get_qform() if header["qform_code"] > 0 else None
    except ValueError:
        return None


def disagreement(
    used: np.ndarray, other: np.ndarray, shape: Sequence[int], voxels: float = _SAME_PLACE_VOXELS
) -> str | None:
    """How two affines of one image differ, to follow "disagree"; None if by at most `voxels`."""
    if not is_affine(other):
        return None
    corners = np.c_[np.indices((2, 2, 2)).reshape(3, -1).T * shape, np.ones(8)].T
    apart = np.abs(np.linalg.solve(used, other @ corners) - corners).max()
    if apart <= voxels:
        return None
    mirrored = np.linalg.det(used) * np.linalg.det(other) < 0
    return "on which side is left" if mirrored else f"by {apart:.3g} voxels"


def field_of_view(affine: np.ndarray, shape: Sequence[int]) -> float:
    """An image's longest side, in the affine's unit."""
    return float(np.max(np.linalg.norm(affine[:3, :3], axis=0) * shape))


def spatial_unit(file: Location, xyzt_units: int, affine: np.ndarray, shape: Sequence[int]) -> Unit:
    """The header's unit, unless its numbers can only be mm: most tools never read the field."""
    if xyzt_units & _SPATIAL_BITS not in _UNITS:
        return Unit("mm", 1.0, [])
    name, mm = _UNITS[xyzt_units & _SPATIAL_BITS]
    view = field_of_view(affine, shape)
    if not _SMALLEST_VIEW_MM < view < _LARGEST_VIEW_MM:
        return Unit(name, mm, [])
    note = (
        f"{file}: its header's xyzt_units is {name}, but a field of view of {view:.4g} {name} is "
        "no brain's. Its coordinates are taken as mm. Correct the header."
    )
    return Unit("mm", 1.0, [note])
