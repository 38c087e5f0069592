"""FreeSurfer's .lta, and the .xfm that it shares with MINC. Both lead from moving to fixed."""

import re

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.spaces.files.fsl import voxels_to_fsl
from fcscale.spaces.files.nifti import Geometry
from fcscale.spaces.files.parsed import (
    TransformFile,
    affine_of,
    checked_affine,
    lines_of,
    malformed,
    numbers_in,
)
from fcscale.spaces.transform import Transform

_LTA, _XFM = "a FreeSurfer .lta", "an MNI .xfm"
_LTA_MARK = re.compile(r"^[^\S\n]*nxforms[^\S\n]*=", re.MULTILINE)
_XFM_MARK = re.compile(r"^[^\S\n]*(MNI Transform File|Transform_Type[^\S\n]*=)", re.MULTILINE)
_RAS_TO_RAS, _REGISTER_DAT = 1, 14


def is_lta(text: str) -> bool:
    return bool(_LTA_MARK.search(text))


def is_xfm(text: str) -> bool:
    return bool(_XFM_MARK.search(text))


def _voxels_to_surface(image: Geometry) -> np.ndarray:
    """The affine to tkregister's coordinates, where a volume is coronal and centred on the origin."""
    linear = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]]) * image.voxel_mm
    return affine_of(linear, -linear @ image.shape / 2)


# For each other type of .lta, from a volume's voxels to the coordinates that the matrix works in.
_COORDINATES = {
    0: lambda image: np.eye(4),
    2: lambda image: np.diag([*image.voxel_mm, 1.0]),
    _REGISTER_DAT: _voxels_to_surface,
    15: voxels_to_fsl,
}


def _sections(lines: list[str]) -> dict[str, dict[str, str]]:
    """The `key = value` lines at the top, and under "src" and "dst"."""
    sections: dict[str, dict[str, str]] = {"top": {}, "src": {}, "dst": {}}
    section = sections["top"]
    for line in lines:
        if line.split() in (["src", "volume", "info"], ["dst", "volume", "info"]):
            section = sections[line[:3]]
        key, _, value = line.partition("=")
        section.setdefault(key.strip(), value)
    return sections


def _volume(file: Location, entries: dict[str, str]) -> Geometry:
    if entries.get("valid", "").strip() != "1":
        raise InputError(
            f"{file}: works on voxels, and does not describe both of its volumes. Add them: "
            "`lta_convert --inlta FILE --src MOVING --trg TEMPLATE --outlta out.lta`."
        )
    keys = ("volume", "voxelsize", "xras", "yras", "zras", "cras")
    shape, voxel_mm, *axes, middle = (numbers_in(file, _LTA, entries.get(k, ""), 3) for k in keys)
    if shape.min() < 1 or voxel_mm.min() < 1e-6:
        raise malformed(file, _LTA, "one of its volumes has no size")
    linear = np.transpose(axes) * voxel_mm
    affine = checked_affine(file, _LTA, affine_of(linear, middle - linear @ shape / 2))
    return Geometry(tuple(map(int, shape)), affine, voxel_mm)


def _lta_matrix(file: Location, lines: list[str]) -> np.ndarray:
    for number, line in enumerate(lines):
        if line.split() == ["1", "4", "4"]:
            values = numbers_in(file, _LTA, " ".join(lines[number + 1 : number + 5]), 16)
            return checked_affine(file, _LTA, values.reshape(4, 4))
    raise malformed(file, _LTA, "it has no matrix")


def read_lta(file: Location, text: str) -> TransformFile:
    lines = lines_of(text)
    sections = _sections(lines)
    [kind], [count] = (
        numbers_in(file, _LTA, sections["top"].get(key, ""), 1) for key in ("type", "nxforms")
    )
    if count != 1 or kind not in (_RAS_TO_RAS, *_COORDINATES):
        what = f"of type {kind:g}" if count == 1 else f"of {count:g} transforms"
        raise InputError(
            f"{file}: is an .lta {what}, which is not read. Convert it to one matrix from RAS to "
            "RAS: `lta_convert --inlta FILE --outlta out.lta`."
        )
    matrix = _lta_matrix(file, lines)
    if kind == _REGISTER_DAT:  # the one type that leads from dst to src
        matrix = np.linalg.inv(matrix)
    if kind != _RAS_TO_RAS:
        volumes = _volume(file, sections["src"]), _volume(file, sections["dst"])
        source, target = (_COORDINATES[kind](one) @ np.linalg.inv(one.affine) for one in volumes)
        matrix = checked_affine(file, _LTA, np.linalg.inv(target) @ matrix @ source)
    return TransformFile(file, "freesurfer", Transform.of(matrix))


def _xfm_parts(file: Location, text: str) -> list[dict[str, str]]:
    body = " ".join(lines_of(text, "%|#")).removeprefix("MNI Transform File")
    parts: list[dict[str, str]] = []
    for statement in filter(str.strip, body.split(";")):
        key, _, value = (part.strip() for part in statement.partition("="))
        if key == "Transform_Type":
            if value != "Linear":
                raise InputError(
                    f"{file}: holds MINC's {value[:40]!r}, and only a linear .xfm is read. Convert "
                    "it to a displacement field for ITK, in NIfTI."
                )
            parts.append({})
        elif key in ("Invert_Flag", "Linear_Transform") and parts and key not in parts[-1]:
            parts[-1][key] = value
        else:
            raise malformed(file, _XFM, f"{key[:40]!r} is out of place")
    if not 1 <= len(parts) <= limits.TRANSFORMS:
        raise malformed(
            file, _XFM, f"it holds {len(parts):,} transforms, not 1 to {limits.TRANSFORMS}"
        )
    return parts


def read_xfm(file: Location, text: str) -> TransformFile:
    """Read a linear .xfm. Several transforms in one file act in their order."""
    whole = np.eye(4)
    for part in _xfm_parts(file, text):
        values = numbers_in(file, _XFM, part.get("Linear_Transform", ""), 12)
        matrix = checked_affine(file, _XFM, np.r_[values, 0, 0, 0, 1].reshape(4, 4))
        inverted = part.get("Invert_Flag", "False")
        if inverted not in ("True", "False"):
            raise malformed(file, _XFM, "its Invert_Flag is neither True nor False")
        step = np.linalg.inv(matrix) if inverted == "True" else matrix
        whole = checked_affine(file, _XFM, step @ whole)
    notes = []
    if "ITK-XFM writer" in text:
        notes.append(
            f"{file}: was read as MINC would, from moving to fixed in RAS mm. But ITK wrote it, "
            "and may have kept its own direction and axes. A .tfm or an .h5 leaves no doubt."
        )
    return TransformFile(file, "freesurfer", Transform.of(whole), tuple(notes))
