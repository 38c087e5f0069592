"""NIfTI files as registration tools use them: as fields, and as the images that were registered."""

import math
import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.images.nifti_geometry import (
    Unit,
    disagreement,
    field_of_view,
    qform,
    sform,
    spatial_unit,
)
from fcscale.formats.streams import damaged, head_of, opened
from fcscale.formats.tractograms.base import Grid
from fcscale.places.location import Location
from fcscale.spaces.files.parsed import affine_of, is_in_range, is_invertible
from fcscale.spaces.files.vectors import check_size, read_values

_HEAD_BYTES = 544
_MOST_EXTENSIONS = 1000
_SCANNER_CODE = 1
_ORTHONORMAL = 1e-4  # ITK's tolerance
_ROUNDOFF_VOXELS = 0.01  # a quaternion in float32 is less exact than an sform
_NOTABLE_VOXELS = 0.1  # where MRtrix starts to warn
_LARGEST_VECTOR_VIEWS = 2  # no displacement or position is larger, in fields of view
_FORM_RULES = {
    "itk": "ITK 5 and ANTs do for such a header",
    "fsl": "FSL does",
    "afni": "AFNI does by default",
    "mrtrix": "MRtrix 3.0 does by default",
}


def is_nifti(head: bytes) -> bool:
    return head[344:348] in (b"n+1\0", b"ni1\0") or head[4:8] in (b"n+2\0", b"ni2\0")


class Geometry(NamedTuple):
    shape: tuple[int, ...]
    affine: np.ndarray  # from voxel centres to RAS mm
    voxel_mm: np.ndarray
    notes: tuple[str, ...] = ()  # warnings for the user

    @classmethod
    def of(cls, grid: Grid) -> "Geometry":
        affine = np.array(grid.affine)
        return cls(tuple(grid.shape), affine, np.linalg.norm(affine[:3, :3], axis=0))

    def matches(self, other: "Geometry") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, 0, 0.01)


def _as_itk_reads(
    forms: dict[str, np.ndarray], sform_code: int, sizes: np.ndarray
) -> tuple[str, np.ndarray]:
    """The form that ITK uses, and its affine: the qform, unless the sform is the scanner's and
    unsheared.

    It takes only the origin and the directions from either, and the voxel size from pixdim.
    """
    axes = {
        name: form[:3, :3] / np.linalg.norm(form[:3, :3], axis=0) for name, form in forms.items()
    }
    name = "qform" if "qform" in forms else "sform"
    if "sform" in forms and sform_code == _SCANNER_CODE:
        is_orthonormal = np.allclose(axes["sform"] @ axes["sform"].T, np.eye(3), 0, _ORTHONORMAL)
        name = "sform" if is_orthonormal else name
    return name, affine_of(axes[name] * sizes, forms[name][:3, 3])


@dataclass(frozen=True)
class Nifti:
    """A NIfTI file. nibabel reads only its header, since it would allocate all that a header claims."""

    file: Location
    gzipped: bool
    header: Any
    shape: tuple[int, ...]

    @classmethod
    def open(cls, file: Location) -> "Nifti":
        import nibabel

        head, gzipped = head_of(file, _HEAD_BYTES)
        kind = nibabel.Nifti2Header if head[4:8] in (b"n+2\0", b"ni2\0") else nibabel.Nifti1Header
        if len(head) < kind.sizeof_hdr:
            raise damaged(file, "it ends inside its header")
        header = kind(head[: kind.sizeof_hdr], check=False)
        axes, *sides = map(int, header["dim"])
        if not 1 <= axes <= 7 or not all(0 < side < 2**31 for side in sides[:axes]):
            raise damaged(file, "its header gives no proper shape")
        return cls(file, gzipped, header, tuple(sides[:axes]))

    @property
    def intent(self) -> int:
        return int(self.header["intent_code"])

    def _stated(self, tool: str) -> tuple[Geometry, Unit]:
        """The grid as a tool reads it, in the header's own unit."""
        file, header, shape = self.file, self.header, (*self.shape, 1, 1)[:3]
        if header["sform_code"] <= 0 and header["qform_code"] <= 0:
            raise InputError(
                f"{file}: has neither an sform nor a qform, so its left and right are not "
                "known. Give it the orientation that it had when the streamlines were tracked."
            )
        with np.errstate(all="ignore"):
            stated = {"sform": sform(header), "qform": qform(header)}
            forms = {name: form for name, form in stated.items() if form is not None}
            sizes = abs(header["pixdim"][1:4].astype(float))
        if not forms:
            raise damaged(file, "its orientation cannot be read")
        if not (
            is_invertible(next(iter(forms.values()))) and is_in_range(sizes) and sizes.min() > 1e-6
        ):
            raise damaged(file, "its header gives no proper voxel grid")
        forms = {name: form for name, form in forms.items() if is_invertible(form)}
        name = next(iter(forms))
        affine, notes = forms[name], []
        if tool == "itk":
            name, by_itk = _as_itk_reads(forms, int(header["sform_code"]), sizes)
            if disagreement(affine, by_itk, shape, _ROUNDOFF_VOXELS):
                affine = by_itk
            if how := disagreement(forms[name], affine, shape, _NOTABLE_VOXELS):
                notes.append(
                    f"{file}: its {name} and pixdim disagree {how}. Going by pixdim, as ITK does."
                )
        if len(forms) == 2 and (
            how := disagreement(forms["sform"], forms["qform"], shape, _NOTABLE_VOXELS)
        ):
            notes.append(
                f"{file}: its sform and qform disagree {how}. Going by the {name}, as "
                f"{_FORM_RULES[tool]}. Check the result."
            )
        unit = spatial_unit(file, int(header["xyzt_units"]), affine, shape)
        return Geometry(shape, affine, sizes, (*notes, *unit.notes)), unit

    def geometry(self, tool: str) -> Geometry:
        """The grid in mm, as `tool` places the image: "itk", "fsl", "afni" or "mrtrix"."""
        (shape, affine, sizes, notes), unit = self._stated(tool)
        if unit.mm != 1:
            notes += (
                f"{self.file}: its header's xyzt_units is {unit.name}, so its grid was converted "
                "to mm. Registration tools differ in this, and some ignore it. Check the result.",
            )
        return Geometry(shape, unit.to_mm(affine), sizes * unit.mm, notes)

    def _offset(self) -> int:
        if self.header["magic"].item().startswith(b"ni"):
            raise InputError(f"{self.file}: is half of a .hdr and .img pair. Save it as .nii.gz.")
        offset = float(self.header["vox_offset"])
        if not 0 <= offset <= limits.HEADER_BYTES:
            raise damaged(self.file, "its header gives no proper place for the voxels")
        return max(int(offset), self.header.sizeof_hdr + 4)

    def extensions(self) -> dict[int, bytes]:
        """The header's extensions, by their codes."""
        start, by_code = self.header.sizeof_hdr + 4, {}
        with opened(self.file, self.gzipped) as stream:
            data = stream.read(self._offset())
        for _ in range(_MOST_EXTENSIONS):
            if start + 8 > len(data):
                break
            size, code = struct.unpack_from(f"{self.header.endianness}2i", data, start)
            by_code[code] = data[start + 8 : start + size]
            start += max(size, 8)
        return by_code

    def vectors(self, tool: str) -> np.ndarray:
        """Read the (i, j, k, 3) vectors in mm, from a file of that shape or of (i, j, k, 1, 3).

        `xyzt_units` is the grid's unit. ITK and AFNI keep the vectors in mm whatever it is, and
        MRtrix in the grid's numbers. The two readings are 1,000 times apart, so the values tell.
        """
        stated, unit = self._stated(tool)
        vectors = self._stored_vectors()
        if unit.mm != 1:
            largest = np.max(np.abs(vectors), initial=0, where=np.isfinite(vectors))
            view = field_of_view(stated.affine, stated.shape)
            # The reading that gives the larger vectors is right unless they are impossibly large.
            is_large = largest > _LARGEST_VECTOR_VIEWS * view * min(unit.mm, 1)
            if is_large == (unit.mm < 1):
                vectors *= unit.mm
        return vectors

    def _stored_vectors(self) -> np.ndarray:
        check_size(self.file, self.shape[:3])
        try:
            dtype = self.header.get_data_dtype()
        except KeyError as error:
            raise damaged(self.file, "its header gives no known type of number") from error
        if dtype.kind not in "iuf" or dtype.itemsize > 8:
            raise InputError(f"{self.file}: does not hold real numbers. Save the field as float32.")
        scale, shift = float(self.header["scl_slope"]), float(self.header["scl_inter"])
        if scale == 0 or not math.isfinite(scale + shift):  # either means that there is no scaling
            scale, shift = 1.0, 0.0
        with opened(self.file, self.gzipped, self._offset()) as stream:
            values = read_values(self.file, stream, dtype, math.prod(self.shape), scale, shift)
        return np.ascontiguousarray(values.reshape((*self.shape[:3], 3), order="F"))
