"""Whether an atlas and a subject agree on left and right, by their formats and by bundles' names.

A brain is nearly its own mirror image, so no fit is evidence here.
"""

from typing import Any

import numpy as np

from fcscale.atlases.loading import Atlas
from fcscale.hemispheres import homologues, side_of
from fcscale.kernels.streamlines.geometry import MIDDLE

_AXES_UNSTATED = ("bundles", "vtk", "vtp", "memory")  # formats that are not RAS by definition


def _left_lies_right(atlas: Atlas) -> bool:
    """Whether most pairs of left and right bundles have the left one at the greater x."""
    counts = np.bincount(atlas.bundles, minlength=len(atlas.names))
    sums = np.bincount(atlas.bundles, atlas.lines[:, MIDDLE, 0], len(counts))
    x = {atlas.names[label]: sums[label] / counts[label] for label in np.flatnonzero(counts)}
    pairs = homologues(x).items()
    return sum(np.sign(x[left] - x[right]) for left, right in pairs if side_of(left)) > 0


def reversed_by(atlas: Atlas) -> str | None:
    """The evidence that an atlas's x does not run to the right, if there is any."""
    if _left_lies_right(atlas):
        return "its bundles that are named left lie at +x"
    if atlas.axes == "brainvisa" and atlas.lines.min() >= 0:  # BrainVISA's origin is a corner
        return "it is in BrainVISA's format, and has no negative coordinate"
    return None


def _keeps_x(source: dict[str, Any]) -> bool:
    return source["transform"] is None or source["transform"][0][0] > 0


def _is_mirrored(source: dict[str, Any]) -> bool:
    return source["transform"] is not None and np.linalg.det(source["transform"]) < 0


def disagreement(evidence: str | None, atlas: Atlas, sources: list[dict[str, Any]]) -> str | None:
    """A warning, if a subject with these `sources` may get the names of the other hemisphere."""
    in_ras = [source for source in sources if source["format"] not in _AXES_UNSTATED]
    if evidence and any(map(_keeps_x, in_ras)):
        return (
            f"left and right may be swapped. Its format says RAS, but the atlas is not: {evidence}. "
            "Give the atlas's axes with --atlas-space."
        )
    if not evidence and atlas.axes == "ras" and any(map(_is_mirrored, in_ras)):
        return "left and right may be swapped, because its --transform mirrors it."
    return None
