"""A subject's maps, opened; and whether an image lies where the streamlines do."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fcscale.errors import InputError
from fcscale.formats.images.scalar_image import read_image
from fcscale.formats.images.volume import units_hint
from fcscale.formats.streams import damaged
from fcscale.formats.tractograms.attached_data import Column
from fcscale.kernels.tractometry.trilinear import to_voxels_of
from fcscale.places.location import Location
from fcscale.progress import some
from fcscale.results.originals import Originals
from fcscale.tractometry.settings import Range

# An image shows a whole brain if it is not zero over this many mm³, and varies there. In another,
# such as a lesion's mask or a parcellation, zero is a value like any other.
_WHOLE_BRAIN_MM3 = (900_000, 2_500_000)
_FEWEST_VALUES, _VOXELS_LOOKED_AT = 100, 100_000
# Shares of the points. On seven scans, under 0.1% lay in the background of the scan's own FA.
_MOST_ASTRAY = 2 / 3
_MOST_BACKGROUND, _NOTABLE_BACKGROUND, _NOTABLE_ZEROS = 0.1, 0.02, 0.25
_ROUTINE_LOSS = 0.05  # of the points. Many an ordinary scan loses a few at its edge
# A value is extreme this many times the map's usual range beyond it: for FA, past about 5.
_EXTREME_RANGES, _USUAL_PERCENTILES = 8, (5, 95)


class AbsentError(InputError):
    """A subject has no such image."""


class OverlayError(InputError):
    """An image lies where the streamlines do not."""


class Note(NamedTuple):
    text: str
    routine: bool = False  # ordinary data raises it, so in a study it is counted and not listed


class Coverage(NamedTuple):
    """Counts of the points of streamlines that are in bundles."""

    points: int
    outside: int
    nan: int
    zero: int
    background: int  # those of the zeros that lie around a whole brain
    extreme: int


def _within(values: np.ndarray, valid: Range | None) -> np.ndarray:
    """Others become NaN."""
    if valid is None:
        return values
    with np.errstate(over="ignore"):
        low, high = np.array(valid, np.float32)  # so that a stored 0.1 is within 0:0.1
    return np.where((values >= low) & (values <= high), values, np.float32(np.nan))


def _usual_range(values: np.ndarray) -> Range:
    """The range beyond which a map's values are extreme. Zero is background, or absence."""
    values = values[np.isfinite(values) & (values != 0)].astype(np.float64)
    if len(values) == 0:
        return -np.inf, np.inf
    low, high = np.percentile(values, _USUAL_PERCENTILES).tolist()
    margin = _EXTREME_RANGES * max(high - low, abs(low), abs(high))
    return low - margin, high + margin


@dataclass(frozen=True)
class ArrayMap:
    """A per-point array of the tractogram."""

    column: Column
    valid: Range | None

    def valid_values(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            values = values.astype(np.float32)
        values[np.isinf(values)] = np.nan
        return _within(values, self.valid)


@dataclass(frozen=True)
class ImageMap:
    file: Location
    volume: np.ndarray  # (k, j, i) float32
    to_voxels: np.ndarray  # (3, 4) float32
    varies: bool  # as a mask or a parcellation does not
    whole_brain: bool
    notes: list[str]
    valid: Range | None
    usual: Range  # values beyond it are extreme, unless `valid` allows them

    @classmethod
    def read(cls, file: Location, valid: Range | None = None) -> "ImageMap":
        volume, affine, notes = read_image(file)
        filled, some_values = np.count_nonzero(volume) - np.isnan(volume).sum(), _some_of(volume)
        varies = len(np.unique(some_values)) >= _FEWEST_VALUES
        with np.errstate(all="ignore"):
            filled_mm3 = filled * abs(np.linalg.det(affine))
            to_voxels = to_voxels_of(affine)
        if not np.isfinite(to_voxels).all():
            raise damaged(file, "its affine is singular or not finite")
        whole_brain = varies and bool(_WHOLE_BRAIN_MM3[0] <= filled_mm3 <= _WHOLE_BRAIN_MM3[1])
        usual = _usual_range(some_values)
        if valid:
            usual = tuple(np.where(np.isfinite(valid), [-np.inf, np.inf], usual).tolist())
        return cls(
            file, _within(volume, valid), to_voxels, varies, whole_brain, notes, valid, usual
        )

    @cached_property
    def _brain(self) -> np.ndarray:
        """The voxels that have a value on all six sides, so that zeros within are brain too."""
        filled = np.abs(self.volume) > 0
        enclosed = np.ones_like(filled)
        for axis in range(3):
            enclosed &= np.logical_or.accumulate(filled, axis)
            enclosed &= np.flip(np.logical_or.accumulate(np.flip(filled, axis), axis), axis)
        return enclosed

    def nearest_voxels(self, xyz: np.ndarray) -> np.ndarray:
        """The voxels nearest to (3, p) points, as indices into the flattened volume."""
        places = np.rint(self.to_voxels[:, :3] @ xyz + self.to_voxels[:, 3:]).astype(np.int64)
        return np.ravel_multi_index(tuple(places[::-1]), self.volume.shape, "clip")

    @cached_property
    def extremes(self) -> np.ndarray:
        """The values of its voxels that are extreme."""
        return self.volume[self.are_extreme(self.volume)]

    def are_extreme(self, values: np.ndarray) -> np.ndarray:
        low, high = map(np.float64, self.usual)
        return (values < low) | (values > high)

    def without_extremes(self) -> np.ndarray:
        """The volume without extreme values, since one failed fit would outweigh all the anatomy."""
        return _within(self.volume, self.usual if len(self.extremes) else None)

    def in_background(self, xyz: np.ndarray) -> int:
        """How many of (3, p) points in the image lie around the brain."""
        voxels = self.nearest_voxels(xyz)
        return len(voxels) - int(np.count_nonzero(self._brain.reshape(-1)[voxels]))


def _some_of(volume: np.ndarray) -> np.ndarray:
    return volume.reshape(-1)[np.linspace(0, volume.size - 1, _VOXELS_LOOKED_AT).astype(np.int64)]


Map = ImageMap | ArrayMap


def opened_map(given: Location | str, originals: Originals, valid: Range | None) -> Map:
    """The file of that name; or, if there is none, the source's per-point array."""
    file = Location.of(given)
    if file.exists() and not file.is_dir():
        file.require_file()
        return ImageMap.read(file, valid)
    arrays = {column.name: column for column in originals.columns() if column.per_point}
    if isinstance(given, Location) or given not in arrays:
        if file.is_dir():
            raise InputError(f"{file}: is a folder. Give an image.")
        offer = f" Or name a per-point array of the source: {some(list(arrays), 10)}."
        raise AbsentError(f"{file.absence('file')}{offer if arrays else ''}")
    if arrays[given].width != 1:
        raise InputError(
            f"{originals.store.place}: its source's array `{given}` has {arrays[given].width} "
            "values for each point, and a map has one. Name another."
        )
    return ArrayMap(arrays[given], valid)


def coverage_of(opened: Map, xyz: np.ndarray, values: np.ndarray, outside: int) -> Coverage:
    """Count the usable values at (3, p) points. A value is NaN outside an image."""
    zeros = np.flatnonzero(values == 0)
    nan, background = int(np.count_nonzero(np.isnan(values))) - outside, 0
    if len(zeros) and isinstance(opened, ImageMap) and opened.whole_brain:
        background = opened.in_background(xyz[:, zeros])
    extreme = 0
    if isinstance(opened, ImageMap) and len(opened.extremes):
        extreme = int(np.count_nonzero(opened.are_extreme(values)))
    return Coverage(len(values), outside, nan, len(zeros), background, extreme)


def _count(part: int, whole: int) -> str:
    share = f"{part / whole:.1%}" if part >= whole / 1000 else "under 0.1%"
    return f"{part:,} of {whole:,} points ({share})"


def _check_overlay(image: ImageMap, seen: Coverage) -> None:
    sampled = seen.points - seen.outside - seen.nan
    astray = seen.outside
    if image.valid and not sampled and astray < seen.points:
        raise OverlayError(
            f"{image.file}: has no value within --valid where the streamlines lie. Check its units."
        )
    if (image.whole_brain and not image.valid) or not sampled:
        astray += seen.nan + seen.background
    if seen.background > _MOST_BACKGROUND * sampled or astray > _MOST_ASTRAY * seen.points:
        where = "outside it" if astray == seen.outside else "outside it or in its background"
        cut = " If a part was masked out on purpose, make it NaN." if seen.background else ""
        raise OverlayError(
            f"{image.file}: does not overlay the streamlines: {_count(astray, seen.points)} lie "
            f"{where}. Give this subject's image in the space of its tractogram, before any "
            f"transform.{cut}{units_hint(image.file)}"
        )


def _has_notable_zeros(image: ImageMap, seen: Coverage) -> bool:
    if not image.varies:
        return 0 < seen.zero == seen.points - seen.outside - seen.nan
    in_background = seen.background > _NOTABLE_BACKGROUND * seen.points
    return in_background or seen.zero > _NOTABLE_ZEROS * seen.points


def _left_out(opened: Map, seen: Coverage) -> list[Note]:
    invalid = "are NaN or outside --valid" if opened.valid else "are NaN"
    return [
        Note(
            f"{_count(count, seen.points)} {why}, and are left out.",
            routine=count <= _ROUTINE_LOSS * seen.points,
        )
        for count, why in ((seen.outside, "lie outside it"), (seen.nan, invalid))
        if count
    ]


def coverage_notes(name: str, opened: Map, seen: Coverage) -> list[Note]:
    """Notes on what was left out or is doubtful. Raise if an image misses the streamlines."""
    notes = _left_out(opened, seen)
    if isinstance(opened, ArrayMap):
        return [
            Note(f"The array `{opened.column.name}`: {text}", routine) for text, routine in notes
        ]
    _check_overlay(opened, seen)
    if seen.extreme:
        farthest = opened.extremes[np.abs(opened.extremes).argmax()]
        text = (
            f"has extreme values, such as {farthest:.4g}, at {_count(seen.extreme, seen.points)}. "
            f"They distort the means. If they are failed fits, give --valid {name}=LOW:HIGH."
        )
        notes.append(Note(text))
    if _has_notable_zeros(opened, seen):
        text = (
            f"{_count(seen.zero, seen.points)} lie where it is zero, and lower the means of {name}. "
            "Check that it is this subject's, in the space of the tractogram."
        )
        notes.append(Note(text))
    named = [Note(f"{opened.file}: {text}", routine) for text, routine in notes]
    return [*map(Note, opened.notes), *named]
