"""AFNI: recognising its files, and its handling of oblique images.

Matrices and 3dQwarp's fields lead from the base to the source, in LPS mm as ITK's do. But AFNI
takes an oblique image as if its axes were the nearest of the scanner's.
"""

import re

import numpy as np

from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.spaces.files.nifti import Geometry, Nifti
from fcscale.spaces.files.parsed import TransformFile, affine_of, lines_of
from fcscale.spaces.files.vectors import VectorImage, flip_lps

MATRIX_ENDING = ".aff12.1d"
_MATRICES = re.compile(r"#.{0,60}matrices \(DICOM-to-DICOM", re.IGNORECASE)
_PARAMETERS = re.compile(r"#.{0,9}3dAllineate parameters", re.IGNORECASE)
_EXTENSION = 4
_OBLIQUE_COSINE = 2e-4  # a hundredth of a degree, where AFNI starts to call an image oblique


def has_matrix_heading(text: str) -> bool:
    return bool(_MATRICES.search(text))


def refuse_parameters(file: Location, text: str) -> None:
    """Refuse 3dAllineate's parameters, which are twelve numbers just as its matrix is."""
    if _PARAMETERS.search(text) or file.name.lower().endswith(".param.1d"):
        raise InputError(
            f"{file}: holds 3dAllineate's parameters, not its matrix. Give the .aff12.1D file, "
            "which `3dAllineate -1Dparam_apply FILE -1Dmatrix_save OUT` writes."
        )


def refuse_series(file: Location, text: str) -> None:
    if sum(len(line.split()) == 12 for line in lines_of(text)) > 1:
        raise InputError(
            f"{file}: holds an AFNI matrix for each of several volumes. Keep the one row that "
            "you need: `1dcat 'FILE{0}' > one.aff12.1D`."
        )


def is_warp(extensions: dict[int, bytes]) -> bool:
    """Whether a NIfTI file is 3dQwarp's, by the label of its first sub-brick."""
    return b"x_delta" in extensions.get(_EXTENSION, b"")


def _cardinal(affine: np.ndarray) -> np.ndarray:
    """An image's affine with each axis turned to the nearest of the scanner's, as AFNI takes it."""
    from nibabel.orientations import io_orientation

    sizes, linear = np.linalg.norm(affine[:3, :3], axis=0), np.zeros((3, 3))
    for axis, (nearest, sign) in enumerate(io_orientation(affine, tol=0)):
        linear[int(nearest), axis] = sign * sizes[axis]
    return affine_of(linear, affine[:3, 3])


def is_oblique(affine: np.ndarray) -> bool:
    cosines = abs(affine[:3, :3]) / np.linalg.norm(affine[:3, :3], axis=0)
    return bool(np.sort(cosines, axis=0)[1].max() > _OBLIQUE_COSINE)


def ras_to_cardinal(image: Geometry) -> np.ndarray:
    return _cardinal(image.affine) @ np.linalg.inv(image.affine)


def read_qwarp(nifti: Nifti) -> TransformFile:
    vectors = nifti.vectors("afni")
    flip_lps(vectors)
    image = VectorImage(nifti.file, vectors, _cardinal(nifti.geometry("afni").affine))
    return TransformFile(nifti.file, "afni", image.pull(positions=False).inverse())
