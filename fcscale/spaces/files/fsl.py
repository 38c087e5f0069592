"""FSL: FLIRT's coordinates, and FNIRT's fields.

FSL ignores where an image lies. Its coordinates are voxel indices times the voxel size, with the
first axis reversed if the image is stored right-handed. A FLIRT matrix takes the moving image's to
the fixed image's. A field lies on the fixed image's grid, and leads the other way.
"""

import numpy as np

from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.spaces.files.nifti import Geometry, Nifti
from fcscale.spaces.files.parsed import TransformFile
from fcscale.spaces.files.vectors import POSITIONS_SLOPE, VectorImage

FIELD_INTENT = 2006
COEFFICIENT_INTENTS = (2007, 2008, 2009)
TOPUP_INTENTS = (2016, 2017, 2018)
# On either side of POSITIONS_SLOPE: a brain under 0.65 or over 1.35 of the template's size.
_AMBIGUOUS_SLOPE = 0.15


def voxels_to_fsl(image: Geometry) -> np.ndarray:
    matrix = np.diag([*image.voxel_mm, 1.0])
    if np.linalg.det(image.affine) > 0:
        matrix[0] = -image.voxel_mm[0], 0, 0, (image.shape[0] - 1) * image.voxel_mm[0]
    return matrix


def ras_to_fsl(image: Geometry) -> np.ndarray:
    return voxels_to_fsl(image) @ np.linalg.inv(image.affine)


def read_fnirt(nifti: Nifti) -> TransformFile:
    """Read FNIRT's field. As in FSL, its values decide whether it is relative or absolute."""
    image = VectorImage(nifti.file, nifti.vectors("fsl"), voxels_to_fsl(nifti.geometry("fsl")))
    slope = image.least_slope()
    absolute, notes = slope > POSITIONS_SLOPE, []
    if abs(slope - POSITIONS_SLOPE) < _AMBIGUOUS_SLOPE:
        notes.append(
            f"{nifti.file}: was read as {'an absolute' if absolute else 'a relative'} field, but "
            "the brains differ so much in size that its values hardly show this. Check the result."
        )
    return TransformFile(nifti.file, "fsl", image.pull(absolute).inverse(), tuple(notes))


def check_grid(field: Location, moving: Geometry, fixed: Geometry) -> None:
    """Refuse a field that ends a chain but is not on the grid of --fixed."""
    grid = Nifti.open(field).geometry("fsl")
    if grid.matches(fixed):
        return
    advice = "Give the image that was FNIRT's --ref."
    if grid.matches(moving):
        advice = "It is on that of --moving: swap the two, and add --invert if it is an inverse."
    raise InputError(f"{field}: is not on the grid of --fixed. {advice}")
