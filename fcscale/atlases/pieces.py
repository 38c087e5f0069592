"""Named sets of streamlines from an atlas's files, in RAS, before they are made bundles."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fcscale import limits
from fcscale.formats.tractograms.base import Reader
from fcscale.formats.tractograms.detection import open_tractogram
from fcscale.formats.tractograms.vtk import PolyDataReader
from fcscale.kernels.streamlines.geometry import POINTS
from fcscale.kernels.streamlines.resample import resampled_runs
from fcscale.places.location import Location
from fcscale.progress import some

ATLAS_SPACES = ("ras", "lps", "brainvisa")
# BrainVISA reverses all three axes, from this corner of MNI's grid of 182 × 218 × 182 mm.
_BRAINVISA_CORNER = np.array([91, 91, 109], np.float32)
_LPS = np.array([-1, -1, 1], np.float32)
Groups = list[tuple[str, np.ndarray]]


class Piece(NamedTuple):
    name: str
    lines: np.ndarray  # (n, 21, 3)
    threshold: float | None = None  # mm, if the atlas states one


def in_ras(lines: np.ndarray, axes: str | None) -> np.ndarray:
    if axes == "brainvisa":
        return _BRAINVISA_CORNER - lines
    return lines * _LPS if axes == "lps" else lines


@dataclass
class AtlasReader:
    """The options for reading one atlas, and the notes and axes that its files reveal."""

    place: Location
    space: str | None
    atlas_space: str | None
    notes: list[str] = field(default_factory=list)
    brainvisa: bool = False  # whether a file is in BrainVISA's format
    unstated: bool = False  # whether a VTK file names no space

    def note(self, text: str) -> None:
        self.notes.append(f"{self.place}: {text}")

    def leave_out(self, why: str, names: Iterable[str]) -> None:
        if names := list(names):
            self.note(f"leaving out {some(names)}: {why}.")

    def check_sizes(self, streamlines: int, bundles: int = 0) -> None:
        what = f"{self.place}: the number of"
        limits.whole(f"{what} streamlines", streamlines, 0, limits.ATLAS_STREAMLINES)
        limits.whole(f"{what} bundles", bundles, 0, limits.GROUPS)

    def _axes_of(self, reader: Reader) -> str | None:
        """The axes of the streamlines that a reader has given, if they are known."""
        if not isinstance(reader, PolyDataReader):
            self.brainvisa |= reader.format == "bundles"
            return self.atlas_space
        if reader.declared:
            return "ras"
        self.unstated = True
        return self.atlas_space or self.space

    def file(self, place: Location, before: int = 0) -> tuple[np.ndarray, Groups]:
        """Read a file's streamlines and groups. `before` streamlines already count toward the limit."""
        reader = open_tractogram(place)
        blocks, count = [np.empty((0, POINTS, 3), np.float32)], 0
        for batch in reader.read():
            count += len(batch.counts)
            self.check_sizes(before + count)
            blocks.append(resampled_runs(*batch, POINTS))
        groups = self.groups(reader.groups(count), before)
        # What a reader says of --space is said once for the atlas, by `axes`.
        self.notes += [note for note in reader.notes if "--space" not in note]
        return in_ras(np.concatenate(blocks), self._axes_of(reader)), groups

    def groups(self, listed: Iterable[tuple[str, np.ndarray]], before: int = 0) -> Groups:
        """Collect a file's groups within the limit on their summed sizes, since groups may overlap."""
        groups: Groups = []
        for name, rows in listed:
            groups.append((name, rows))
            before += len(rows)
            self.check_sizes(before, len(groups))
        return groups

    def divided(self, place: Location, lines: np.ndarray, groups: Groups) -> list[Piece]:
        grouped = np.zeros(len(lines), bool)
        for _, rows in groups:
            grouped[rows] = True
        if rest := int((~grouped).sum()):
            self.notes.append(f"{place}: leaving out {rest:,} streamlines that are in no group.")
        return [Piece(name, lines[rows]) for name, rows in groups]

    def axes(self) -> str:
        """The atlas's axes, once all its files are read. A guess adds a note."""
        if self.atlas_space is not None:
            return "ras"
        if self.unstated and self.space == "lps":
            self.note(
                "--space lps was applied to the atlas too, as its files state no axes. If they "
                "are RAS, add --atlas-space ras; --atlas-space lps confirms it."
            )
        elif self.unstated and self.space is None:
            self.note("it does not say whether it is RAS or LPS. Assuming RAS; see --atlas-space.")
        if self.brainvisa:
            return "brainvisa"
        return "unstated" if self.unstated else "ras"
