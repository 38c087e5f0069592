"""A matrix that is only its numbers, as FLIRT, MRtrix, AFNI and NumPy write one."""

import re

import numpy as np

from fcscale.errors import InputError
from fcscale.formats.tables.text import read_affine
from fcscale.places.location import Location
from fcscale.spaces.files import afni
from fcscale.spaces.files.parsed import LPS, TransformFile, checked_affine, lines_of
from fcscale.spaces.transform import Transform

_MRTRIX_COMMENT = re.compile(r"#[ \t]*(command_history|centre|mrtrix_version)[ \t]*:")
_HEXADECIMAL = re.compile(r"-?0x[0-9a-f]{1,16}(\.[0-9a-f]{0,32})?p[-+]?[0-9]{1,2}|-?[01]")


def _matrix(file: Location, text: str) -> np.ndarray:
    """Read a matrix of decimal numbers, or of the hexadecimal ones that some builds of FLIRT write."""
    words = text.lower().split()
    if "0x" in text and len(words) == 16 and all(map(_HEXADECIMAL.fullmatch, words)):
        values = np.reshape([float.fromhex(word) for word in words], (4, 4))
        return checked_affine(file, "a FLIRT matrix", values)
    return read_affine(file)


def _row_lengths(text: str) -> list[int]:
    return [len(line.replace(",", " ").split()) for line in lines_of(text, "#|%|//")]


def _convention_warning(file: Location, text: str, tool: str) -> str | None:
    """A sign that a matrix is not of the tool that was assumed, and what to do if so."""
    name = file.name.lower().removesuffix(".gz")
    if _MRTRIX_COMMENT.search(text):
        return "it has MRtrix's comments. If it is for an image, add --convention mrtrix"
    if name.endswith((".mat", ".fslmat")) and tool != "fsl":
        return "FLIRT's are named so. If it is one, add --convention fsl, --moving and --fixed"
    if name.endswith(".1d"):
        return "AFNI's are named so. If it is one, add --convention afni"
    if _row_lengths(text) == [3, 3, 3, 3]:
        return "it has 4 rows of 3, which were read as 3 rows of 4. Check their order"
    return None


def read_plain_matrix(
    file: Location, text: str, convention: str | None, has_images: bool
) -> TransformFile:
    """Read a bare matrix by its convention. `text` is the file's start, or empty for NumPy's."""
    afni.refuse_parameters(file, text)
    named_as_afni = file.name.lower().endswith(afni.MATRIX_ENDING)
    if afni.has_matrix_heading(text) or (named_as_afni and not convention):
        convention = "afni"
    tool = convention or ("fsl" if has_images else "points")
    if tool == "afni":
        afni.refuse_series(file, text)
    if tool == "itk" and _row_lengths(text) == [12]:
        raise InputError(
            f"{file}: twelve numbers in a row could be ITK's parameters or a matrix's rows. "
            "Give ITK's own file, or write the matrix as 4 rows of 4."
        )
    matrix = _matrix(file, text)
    if tool != "points":
        matrix = checked_affine(file, "a registration's matrix", matrix)
    if tool in ("afni", "itk"):
        matrix = LPS @ matrix @ LPS
    if tool in ("afni", "itk", "mrtrix"):
        matrix = np.linalg.inv(matrix)
    notes = []
    if not convention and (warning := _convention_warning(file, text, tool)):
        taken = "for FLIRT's" if tool == "fsl" else "to move points forward in RAS mm"
        notes.append(
            f"{file}: was taken {taken}, but {warning}. "
            f"If it was taken rightly, say so with --convention {tool}."
        )
    return TransformFile(file, tool, Transform.of(matrix), tuple(notes))
