"""Limits on what a page holds, which keep it small whatever the size of the result."""

from typing import NamedTuple

MOST_BYTES = 30_000_000


class SizeBudget(NamedTuple):
    """The most that a page may hold of each thing. With ordinary names, all fit `MOST_BYTES`."""

    bundles: int = 50_000
    lines: int = 115_000  # centroids and streamlines, at 100 bytes each
    subjects: int = 2000  # in the table and the heat map
    drawn_subjects: int = 100
    voxels: int = 2_000_000
    heat_bytes: int = 4_000_000
    profile_bytes: int = 3_000_000
    picture_bytes: int = 1_400_000  # of quality control

    def halved(self) -> "SizeBudget":
        return SizeBudget(*(max(size // 2, 1) for size in self))
