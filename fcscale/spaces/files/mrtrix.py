"""MRtrix: its image format, and its deformation fields.

A deformation has, at each voxel of the template, the subject's position in RAS mm.
"""

import math
import re
from collections import defaultdict

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.streams import head_of, opened
from fcscale.places.location import Location
from fcscale.spaces.files.nifti import Geometry
from fcscale.spaces.files.parsed import TransformFile, checked_affine, malformed, numbers_in
from fcscale.spaces.files.vectors import VectorImage, check_size, read_values

MAGIC = b"mrtrix image"
_KIND = "an MRtrix image"
_TYPE = re.compile(r"(?:(f)loat(?=32|64)|(i)nt|(u)int)(8|16|32|64)(le|be)?")


def full_warp_refusal(file: Location) -> InputError:
    return InputError(
        f"{file}: is MRtrix's 5-D warp, which meets in a space midway. Convert it: "
        "`warpconvert FILE warpfull2deformation -from 1 -template TEMPLATE warp.mif`."
    )


def deformation(image: VectorImage) -> TransformFile:
    if not image.holds_positions():
        raise InputError(
            f"{image.file}: holds displacements, and an MRtrix deformation holds positions. If it "
            "is MRtrix's, convert it: `warpconvert FILE displacement2deformation warp.mif`. If it "
            "is FNIRT's, give it as NIfTI, with --moving and --fixed and no --convention."
        )
    return TransformFile(image.file, "mrtrix", image.pull(positions=True).inverse())


class Mif:
    """The header of a .mif or a .mif.gz."""

    def __init__(self, file: Location) -> None:
        self.file = file
        head, self.gzipped = head_of(file, limits.HEADER_BYTES)
        text, end, _ = head.partition(b"\nEND")
        if not end:
            raise malformed(file, _KIND, "its header has no end")
        self.entries: dict[str, list[str]] = defaultdict(list)
        for line in text.decode("latin-1").split("\n"):
            key, _, value = line.partition(":")
            self.entries[key.strip().lower()].append(value.strip())
        sides = self._numbers("dim")
        if not 3 <= len(sides) <= 16 or (sides < 1).any() or (sides % 1).any():
            raise malformed(file, _KIND, "its header gives no proper shape")
        self.shape = tuple(map(int, sides))

    def _text(self, key: str) -> str:
        return ",".join(self.entries[key])

    def _numbers(self, key: str, count: int | None = None) -> np.ndarray:
        """The first `count` numbers of a header entry. Later ones, for axes not in space, may be
        NaN."""
        return numbers_in(self.file, _KIND, " ".join(self._text(key).split(",")[:count]), count)

    def geometry(self) -> Geometry:
        voxel_mm = self._numbers("vox", 3)
        placing = np.r_[self._numbers("transform", 12), 0, 0, 0, 1].reshape(4, 4)
        affine = checked_affine(self.file, _KIND, placing * [*voxel_mm, 1])
        return Geometry(self.shape[:3], affine, voxel_mm)

    def _dtype(self) -> np.dtype:
        if not (match := _TYPE.fullmatch(self._text("datatype").lower())):
            raise InputError(f"{self.file}: does not hold real numbers. Save the field as float32.")
        kind, order = match[1] or match[2] or match[3], ">" if match[5] == "be" else "<"
        return np.dtype(f"{order}{kind}{int(match[4]) // 8}")

    def _offset(self) -> int:
        if not (match := re.fullmatch(r"\. +([0-9]{1,8})", self._text("file"))):
            raise InputError(
                f"{self.file}: does not hold its own voxels. Convert it: `mrconvert FILE warp.mif`."
            )
        return int(match[1])

    def vectors(self) -> np.ndarray:
        """Read the (i, j, k, 3) vectors. `layout` has each axis's direction and rank, 0 being
        fastest."""
        check_size(self.file, self.shape[:3])
        layout = [word.strip() for word in self._text("layout").split(",")]
        ranks = [word.lstrip("+-") for word in layout]
        if sorted(ranks) != list("0123"):
            raise malformed(self.file, _KIND, "its header gives no proper layout")
        shift, scale = self._numbers("scaling", 2).tolist() if self.entries["scaling"] else (0, 1)
        with opened(self.file, self.gzipped, self._offset()) as stream:
            count = math.prod(self.shape)
            values = read_values(self.file, stream, self._dtype(), count, float(scale), shift)
        stored = values.reshape([self.shape[axis] for axis in np.argsort(ranks)], order="F")
        backwards = tuple(axis for axis, word in enumerate(layout) if word.startswith("-"))
        return np.flip(stored.transpose(list(map(int, ranks))), backwards)


def read_mif(file: Location) -> TransformFile:
    mif = Mif(file)
    if mif.shape[3:] == (3, 4):
        raise full_warp_refusal(file)
    if mif.shape[3:] != (3,):
        raise InputError(
            f"{file}: is an image, not a field of three numbers a voxel. Give the first file that "
            "`mrregister -nl_warp` wrote."
        )
    return deformation(VectorImage(file, mif.vectors(), mif.geometry().affine))
