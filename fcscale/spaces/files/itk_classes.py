"""ITK's classes of transform, from their parameters. Each leads from fixed to moving, in LPS mm."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.spaces.files.parsed import LPS, affine_of, checked_affine, is_in_range, malformed
from fcscale.spaces.files.vectors import VectorImage, check_size, flip_lps
from fcscale.spaces.transform import Transform

KIND = "an ITK transform"
_NAME = re.compile(r"([A-Za-z0-9]{1,80})_(?:double|float)_([0-9])_([0-9])")
_FIELDS = (
    "DisplacementFieldTransform",
    "GaussianSmoothingOnUpdateDisplacementFieldTransform",
    "BSplineSmoothingOnUpdateDisplacementFieldTransform",
)


class ItkTransform(NamedTuple):
    """One transform, as every kind of ITK file has it."""

    name: str  # such as AffineTransform_double_3_3
    parameters: np.ndarray
    fixed: np.ndarray


def _rotation(axis: int, angle: float) -> np.ndarray:
    matrix, a, b = np.eye(3), (axis + 1) % 3, (axis + 2) % 3
    matrix[a, a] = matrix[b, b] = math.cos(angle)
    matrix[b, a], matrix[a, b] = math.sin(angle), -math.sin(angle)
    return matrix


def _euler(angles: np.ndarray, zyx: bool = False) -> np.ndarray:
    x, y, z = (_rotation(axis, angles[axis]) for axis in range(3))
    return z @ y @ x if zyx else z @ x @ y


def _quaternion(x: float, y: float, z: float, w: float) -> np.ndarray:
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + 2 * w * cross + 2 * cross @ cross


def _versor(p: np.ndarray) -> np.ndarray:
    """The rotation whose unit quaternion has the first three parameters as its vector part."""
    x, y, z = p[:3] / max(float(np.linalg.norm(p[:3])), 1.0)
    return _quaternion(x, y, z, math.sqrt(max(1 - x * x - y * y - z * z, 0)))


def _scale_versor(p: np.ndarray) -> np.ndarray:
    """The matrix of ScaleVersor3DTransform, in which ITK adds the scales to the rotation."""
    return _versor(p) + np.diag(p[6:9] - 1)


def _scale_skew_versor(p: np.ndarray) -> np.ndarray:
    return _scale_versor(p) + [[0, p[9], p[10]], [p[11], 0, p[12]], [p[13], p[14], 0]]


def _composed(p: np.ndarray) -> np.ndarray:
    return _versor(p) @ np.diag(p[6:9]) @ [[1, p[9], p[10]], [0, 1, p[11]], [0, 0, 1]]


class _Linear(NamedTuple):
    parameters: int
    matrix: Callable[[np.ndarray], np.ndarray]
    shift_at: int | None  # where the translation starts among the parameters
    centre_at: int | None = None  # the same for the centre, if it is not the fixed parameters


_MATRIX = _Linear(12, lambda p: p[:9].reshape(3, 3), 9)
_LINEAR = {
    "AffineTransform": _MATRIX,
    "MatrixOffsetTransformBase": _MATRIX,
    "Rigid3DTransform": _MATRIX,
    "FixedCenterOfRotationAffineTransform": _MATRIX,
    "ScalableAffineTransform": _MATRIX,
    "CenteredAffineTransform": _Linear(15, _MATRIX.matrix, 12, 9),
    "IdentityTransform": _Linear(0, lambda p: np.eye(3), None),
    "TranslationTransform": _Linear(3, lambda p: np.eye(3), 0),
    "ScaleTransform": _Linear(3, np.diag, None),
    "Euler3DTransform": _Linear(6, _euler, 3),
    "CenteredEuler3DTransform": _Linear(9, _euler, 6, 3),
    "QuaternionRigidTransform": _Linear(7, lambda p: _quaternion(*p[:4]), 4),
    "VersorTransform": _Linear(3, _versor, None),
    "VersorRigid3DTransform": _Linear(6, _versor, 3),
    "Similarity3DTransform": _Linear(7, lambda p: p[6] * _versor(p), 3),
    "ScaleVersor3DTransform": _Linear(9, _scale_versor, 3),
    "ScaleSkewVersor3DTransform": _Linear(15, _scale_skew_versor, 3),
    "ComposeScaleSkewVersor3DTransform": _Linear(12, _composed, 3),
}


def class_of(file: Location, name: str) -> str:
    if not (match := _NAME.fullmatch(name)):
        raise malformed(file, KIND, f"{name[:60]!r} is not the name of one")
    if match.group(2, 3) != ("3", "3"):
        raise InputError(f"{file}: holds a {match[2]}-D transform. Give a 3-D registration.")
    if match[1] not in (*_LINEAR, *_FIELDS, "CompositeTransform"):
        raise InputError(
            f"{file}: holds ITK's {match[1]}, which is not read. Convert it to a field: "
            "`antsApplyTransforms -d 3 -r TEMPLATE -t FILE -o [warp.nii.gz,1]`."
        )
    return match[1]


def _affine(file: Location, name: str, record: ItkTransform) -> np.ndarray:
    linear, p, fixed = _LINEAR[name], record.parameters, record.fixed
    # An Euler transform's fourth fixed parameter gives the order of its rotations.
    is_euler = linear.matrix is _euler
    centred = name not in ("IdentityTransform", "TranslationTransform") and not linear.centre_at
    fits = len(fixed) == 3 or (len(fixed) == 4 and is_euler) or (len(fixed) == 0 and not centred)
    if len(p) != linear.parameters or not fits:
        counts = f"{len(p):,} parameters and {len(fixed):,} fixed ones"
        raise malformed(file, KIND, f"its {name} has {counts}")
    if not is_in_range(p):
        raise malformed(file, KIND, "it has a parameter that is not a finite number")
    p = p.astype(float)
    matrix = _euler(p, zyx=True) if is_euler and fixed[3:].any() else linear.matrix(p)
    centre = fixed[:3] if centred else _three(p, linear.centre_at)
    shift = _three(p, linear.shift_at) + centre - matrix @ centre
    return checked_affine(file, KIND, LPS @ affine_of(matrix, shift) @ LPS)


def _three(parameters: np.ndarray, start: int | None) -> np.ndarray:
    return np.zeros(3) if start is None else parameters[start : start + 3]


def _field(file: Location, record: ItkTransform) -> Transform:
    if len(record.fixed) != 18:
        raise malformed(file, KIND, "its field has no proper grid")
    sides, origin, spacing, directions = np.split(record.fixed, [3, 6, 9])
    shape = [int(side) for side in sides]
    check_size(file, shape)
    if len(record.parameters) != 3 * math.prod(shape):
        raise malformed(file, KIND, "its field does not fill its grid")
    grid = checked_affine(file, KIND, LPS @ affine_of(directions.reshape(3, 3) * spacing, origin))
    stored = record.parameters.reshape(*shape[::-1], 3)
    with np.errstate(all="ignore"):
        vectors = np.array(stored.transpose(2, 1, 0, 3), np.float32, order="C")
    flip_lps(vectors)
    return VectorImage(file, vectors, grid).pull(positions=False)


def fixed_to_moving(file: Location, records: list[ItkTransform]) -> Transform:
    """The records' transform from fixed to moving, in RAS mm. A composite applies its last part
    first."""
    names = [class_of(file, record.name) for record in records]
    if names[:1] == ["CompositeTransform"]:
        names, records = names[1:], records[1:]
    elif len(names) > 1:
        raise InputError(
            f"{file}: lists {len(names)} transforms that are not a composite, as for a series of "
            "volumes. Save the one that you need in a file of its own."
        )
    if not names or "CompositeTransform" in names:
        raise malformed(file, KIND, "it holds no transform that can be applied")
    pull = Transform()
    for name, record in zip(names[::-1], records[::-1], strict=True):
        if not is_in_range(record.fixed):
            raise malformed(file, KIND, "it has a fixed parameter that is not a finite number")
        part = (
            _field(file, record) if name in _FIELDS else Transform.of(_affine(file, name, record))
        )
        pull = pull.then(part)
        for step in pull.steps[-2:]:  # a product of valid matrices may be singular
            if isinstance(step, np.ndarray):
                checked_affine(file, KIND, step)
    return pull
