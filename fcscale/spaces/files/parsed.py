"""What the reader of every tool returns, and the checks that they share."""

import re
from typing import NamedTuple

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.streams import opened
from fcscale.formats.tables.text import encoding_of
from fcscale.formats.tractograms.base import is_affine
from fcscale.places.location import Location
from fcscale.spaces.transform import Transform

_LARGEST_NUMBER = 1e12  # far past any real one, and no product of a few overflows

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # between RAS and the axes of ITK and AFNI, either way


class TransformFile(NamedTuple):
    """One file of a chain."""

    file: Location
    tool: str  # a convention, or "freesurfer"
    # From moving space to fixed space. It is in RAS mm, but FSL's is in FSL's own
    # coordinates, and AFNI's in those of images whose obliquity is ignored.
    moves: Transform
    notes: tuple[str, ...] = ()


def malformed(file: Location, kind: str, why: str) -> InputError:
    return InputError(f"{file}: looks like {kind}, but {why}. Copy or write it again.")


def is_in_range(values: np.ndarray) -> bool:
    return bool((abs(values) < _LARGEST_NUMBER).all())


def is_invertible(matrix: np.ndarray) -> bool:
    return is_in_range(matrix) and is_affine(matrix) and is_in_range(np.linalg.inv(matrix))


def checked_affine(file: Location, kind: str, matrix: np.ndarray) -> np.ndarray:
    """Refuse a matrix that is no invertible affine, and make its last row exact (not 0.9999999)."""
    if not is_invertible(matrix):
        raise malformed(file, kind, "it has a matrix that is not an invertible affine")
    return affine_of(matrix[:3, :3], matrix[:3, 3])


def affine_of(linear: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, shift
    return matrix


def as_text(data: bytes) -> str:
    """Decode a transform's text, with plain line endings. Only its ASCII matters, so any code page
    does."""
    text = data.decode(encoding_of(data), errors="replace")
    text = text.replace("\ufeff", "").replace("\x1a", "").replace("\u2212", "-")
    return text.replace("\u00a0", " ").replace("\r\n", "\n").replace("\r", "\n")


def whole_bytes(file: Location, gzipped: bool) -> bytes:
    with opened(file, gzipped) as stream:
        data = stream.read(limits.TRANSFORM_BYTES + 1)
    if len(data) > limits.TRANSFORM_BYTES:
        raise InputError(
            f"{file}: is over {limits.TRANSFORM_BYTES >> 20} MiB, the limit for a transform in "
            "text or .mat. Save a field as .nii.gz or .h5."
        )
    return data


def whole_text(file: Location, gzipped: bool) -> str:
    return as_text(whole_bytes(file, gzipped))


def lines_of(text: str, comment: str = "#") -> list[str]:
    """The lines that are not empty, without their comments and outer spaces."""
    lines = (line.strip() for line in re.sub(f"(?:{comment}).*", "", text).split("\n"))
    return [line for line in lines if line]


def numbers_in(file: Location, kind: str, text: str, count: int | None = None) -> np.ndarray:
    values = []
    for word in text.split():
        try:
            values.append(float(word))
        except ValueError:
            values.append(np.nan)
        if "_" in word or not abs(values[-1]) < _LARGEST_NUMBER:
            raise malformed(file, kind, f"it has {word[:40]!r} in the place of a number")
    if count is not None and len(values) != count:
        raise malformed(file, kind, f"it has {len(values):,} numbers where {count} belong")
    return np.array(values)
