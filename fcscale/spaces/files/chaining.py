"""Several files as one transform, with the images that FSL's and AFNI's coordinates depend on."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fcscale.errors import InputError
from fcscale.formats.tractograms.base import Grid
from fcscale.places.location import Location
from fcscale.spaces.files import afni, fsl
from fcscale.spaces.files.detection import read_file, read_geometry
from fcscale.spaces.files.nifti import Geometry
from fcscale.spaces.files.parsed import TransformFile, is_invertible
from fcscale.spaces.files.vectors import check_voxels
from fcscale.spaces.transform import Transform

_OWN_COORDINATES = {"fsl": fsl.ras_to_fsl, "afni": afni.ras_to_cardinal}
_TOOLS = {
    "itk": "ITK or ANTs",
    "fsl": "FSL",
    "afni": "AFNI",
    "mrtrix": "MRtrix",
    "freesurfer": "FreeSurfer or MINC",
}
_ANTS_STAGE = re.compile(r"(.*?)([0-9])(GenericAffine\.mat|Warp\.nii(?:\.gz)?)")
_BIDS_FROM_TEMPLATE = re.compile(r"from-MNI[A-Za-z0-9+]*_to-(?!MNI)")

Images = tuple[Location, Location]  # moving and fixed


@dataclass(frozen=True, eq=False, kw_only=True)
class GivenTransform(Transform):
    """A transform from a user's files, with its warnings."""

    notes: tuple[str, ...]
    cardinal: Location | None  # a file of AFNI's, if no images say how oblique they are
    images: tuple[Geometry, Geometry] | None  # moving and fixed
    inverted: bool

    def doubts(self, grids: Sequence[Grid | None]) -> list[str]:
        """Warnings about applying this transform to tractograms that were tracked on `grids`."""
        tracked = [Geometry.of(grid) if grid else None for grid in grids]
        return [*self.notes, *self._obliquity(tracked), *self._direction(tracked)]

    def _obliquity(self, tracked: list[Geometry | None]) -> Iterator[str]:
        # With --invert the streamlines are the template's, and say nothing of the subject's image.
        upright = all(image and not afni.is_oblique(image.affine) for image in tracked)
        if self.cardinal and (self.inverted or not upright):
            yield (
                f"{self.cardinal}: was read as if neither registered image were oblique, since AFNI "
                "leaves obliquity out of its files. Add --moving and --fixed, and it is allowed for."
            )

    def _direction(self, tracked: list[Geometry | None]) -> Iterator[str]:
        if not self.images:
            return
        start, end = self.images[::-1] if self.inverted else self.images
        if any(image and image.matches(end) and not image.matches(start) for image in tracked):
            option, advice = ("--moving", "leave out") if self.inverted else ("--fixed", "add")
            yield (
                f"The streamlines have the grid of {option}, which is where the transform leads. "
                f"If they were tracked in that image, {advice} --invert."
            )


def _check_convention(parts: list[TransformFile], convention: str | None) -> None:
    if convention and all(part.tool != convention for part in parts):
        raise InputError(
            f"{parts[0].file}: is a file of {_TOOLS[parts[0].tool]}, as its content shows, so "
            f"--convention {convention} does not apply. Leave that out."
        )


def _between_images(
    parts: list[TransformFile], moving: Geometry, fixed: Geometry
) -> list[TransformFile]:
    """Make the files of FSL, or those of AFNI, lead from RAS to RAS.

    Between two such files the tool's own coordinates carry over, so only the ends need an image.
    """
    rows = [row for row, part in enumerate(parts) if part.tool in _OWN_COORDINATES]
    if not rows:
        raise InputError(
            f"--moving and --fixed are for the files of FSL and AFNI, and {parts[0].file} is not "
            "read as one. Leave them out, or correct --convention."
        )
    first, last = parts[rows[0]], parts[rows[-1]]
    if any(part.tool != first.tool for part in parts[rows[0] : rows[-1] + 1]):
        raise InputError(
            f"{first.file} and {last.file} each need their own --moving and --fixed. Apply one with "
            "`fcscale ingest`, and the other to its store."
        )
    if first.tool == "fsl" and first.moves.fields:
        fsl.check_grid(first.file, moving, fixed)
    to_tool, parts = _OWN_COORDINATES[first.tool], list(parts)
    parts[rows[0]] = first._replace(
        moves=first.moves.then(Transform.of(np.linalg.inv(to_tool(fixed))))
    )
    last = parts[rows[-1]]
    parts[rows[-1]] = last._replace(moves=Transform.of(to_tool(moving)).then(last.moves))
    return parts


def _ants_warnings(files: Sequence[Location], invert: bool) -> list[str]:
    """Warn of a wrong direction or order in ANTs' files, which only their names can show."""
    notes = []
    for file in files:
        is_inverse = "InverseWarp" in file.name or "InverseComposite" in file.name
        lacks_inverse_affine = "InverseWarp" in file.name and len(files) > 1
        if is_inverse and (lacks_inverse_affine or not invert):
            notes.append(
                f"{file}: is named as ANTs' inverse, but was taken to move the "
                f"{'template' if invert else 'subject'}'s image as it is. Give 1Warp.nii.gz and "
                "then 0GenericAffine.mat, or Composite.h5; add --invert if the subject was fixed."
            )
        if _BIDS_FROM_TEMPLATE.search(file.name) and not invert:
            notes.append(
                f"{file}: is named as moving the template's image to the subject, and the "
                "streamlines were moved that way too. To reach the template, give the file whose "
                "name has to-MNI, or add --invert."
            )
    stages = [_ANTS_STAGE.fullmatch(file.recorded) for file in files]
    for file, this, following in zip(files, stages, stages[1:], strict=False):
        if this and following and this[1] == following[1] and this[2] < following[2]:
            notes.append(
                f"{file}: comes before a later stage of its registration. ANTs' order has the last "
                "stage first, with --invert too: 1Warp.nii.gz, then 0GenericAffine.mat."
            )
    return notes


def read_chain(
    files: Sequence[Location], convention: str | None, invert: bool, images: Images | None
) -> GivenTransform:
    """Read `files` as one transform. As in `antsApplyTransforms`, the last moves the points first."""
    parts, voxels = [], 0
    for file in files:
        parts.append(read_file(file, convention, images is not None))
        voxels += sum(field.vectors.size // 3 for field in parts[-1].moves.fields)
        check_voxels(file, voxels)
    _check_convention(parts, convention)
    tool = next((part.tool for part in parts if part.tool in _OWN_COORDINATES), "fsl")
    ends = images and (read_geometry(images[0], tool), read_geometry(images[1], tool))
    if ends:
        parts = _between_images(parts, *ends)
    elif fsl_files := [part.file for part in parts if part.tool == "fsl"]:
        raise InputError(
            f"{fsl_files[0]}: is FSL's, whose coordinates depend on the two images that were "
            "registered. Give the subject's as --moving and the template as --fixed."
        )
    chain = Transform()
    for part in reversed(parts):
        chain = chain.then(part.moves)
        matrices = [step for step in chain.steps if isinstance(step, np.ndarray)]
        if len(parts) > 1 and not all(map(is_invertible, matrices)):
            raise InputError(f"{part.file}: makes a chain that cannot be undone. Check its files.")
    notes = [note for part in parts for note in part.notes] + _ants_warnings(files, invert)
    notes += [note for image in ends or () for note in image.notes]
    cardinal = next((part.file for part in parts if part.tool == "afni" and not images), None)
    steps = chain.inverse().steps if invert else chain.steps
    return GivenTransform(
        steps, notes=tuple(notes), cardinal=cardinal, images=ends, inverted=invert
    )
