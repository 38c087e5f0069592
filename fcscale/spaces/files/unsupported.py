"""Transforms that are not read: what each is, and how to convert it."""

import re

from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.spaces.files.parsed import lines_of

FREESURFER_WARP = (
    "a warp or an image of FreeSurfer's. Convert a warp: "
    "`mri_warp_convert --inmgzwarp FILE --insrcgeom MOVING --outitk warp.nii.gz`"
)
_M3Z = (
    "FreeSurfer's .m3z morph. Convert it: "
    "`mri_warp_convert --inm3z FILE --insrcgeom MOVING --outitk warp.nii.gz`"
)
_REGISTER_DAT = (
    "FreeSurfer's register.dat, which lacks its images' geometry. Convert it: "
    "`lta_convert --inreg FILE --src MOVING --trg TEMPLATE --outlta out.lta`"
)
_BRIK = "an AFNI dataset. Convert a warp: `3dAFNItoNIFTI -prefix warp.nii.gz FILE`"
_ITK_IMAGE = "NRRD or MetaImage. Convert a field: `ConvertImage 3 FILE warp.nii.gz`"
_ELASTIX = (
    "elastix's parameters. Convert them to a field: `transformix -def all -tp FILE -out DIR`, "
    'with (ResultImageFormat "nii.gz")'
)
_MATLAB = (
    "a MATLAB file, such as SPM's _sn.mat. Write it as a y_ field with SPM's Deformations, and give "
    "that with --convention mrtrix; or save a matrix as text"
)
_TRM = (
    "BrainVISA's .trm, which has its translation first and BrainVISA's axes. Write it as 4 rows "
    "of 4 that move points in RAS mm, under another ending"
)
_BY_START = {
    b"\x3f\x80\0\0": _M3Z,  # its version, 1.0
    b"\0\0\0\1": FREESURFER_WARP,
    b"MATLAB ": _MATLAB,
    b"NRRD0": _ITK_IMAGE,
    b"ObjectType": _ITK_IMAGE,
    b"\x89HDF": "HDF5 inside gzip. Unpack it",
    b"mrtrix tracks": "a tractogram. Give --transform the file that the registration wrote",
}
_BY_ENDING = {".m3z": _M3Z, ".m3d": _M3Z, ".head": _BRIK, ".brik": _BRIK}
_OTHER = (
    "not a kind of transform that is read. Convert it to a file of ITK, ANTs, FSL, FreeSurfer, "
    "AFNI or MRtrix, or to a 4×4 matrix in text"
)
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19]")


def refusal(file: Location, what: str) -> InputError:
    return InputError(f"{file}: is {what}.")


def refuse_lookalike(file: Location) -> None:
    """Refuse BrainVISA's .trm, which would otherwise pass for a bare matrix."""
    if file.name.lower().endswith(".trm"):
        raise refusal(file, _TRM)


def _is_register_dat(text: str) -> bool:
    """A subject's name, two voxel sizes and a brightness, then the matrix."""
    lengths = [len(line.split()) for line in lines_of(text)]
    return lengths[:8] == [1, 1, 1, 1, 4, 4, 4, 4] or lengths[:7] == [1, 1, 1, 4, 4, 4, 4]


def explanation(file: Location, head: bytes, text: str) -> InputError | None:
    """Why a file is not a matrix, unless it is text that may be meant as one."""
    name = file.name.lower().removesuffix(".gz")
    kinds = [what for ending, what in _BY_ENDING.items() if name.endswith(ending)]
    kinds += [what for start, what in _BY_START.items() if head.startswith(start)]
    if "(TransformParameters" in text or '(Transform "' in text:
        kinds.append(_ELASTIX)
    if _is_register_dat(text):
        kinds.append(_REGISTER_DAT)
    if _CONTROL.search(text):
        kinds.append(_OTHER)
    return refusal(file, kinds[0]) if kinds else None
