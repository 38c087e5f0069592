"""A transform: a chain of affines and displacement fields that moves points, in RAS mm."""

import hashlib
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from fcscale.kernels.registration.displacement import displace, undisplace
from fcscale.kernels.streamlines.resample import transformed


@dataclass(frozen=True, eq=False)
class Field:
    """Adds to a point the vector that the grid has there; or, if `inverted`, undoes that."""

    vectors: np.ndarray  # (i, j, k, 3) float32, finite
    grid: np.ndarray  # 4×4, from voxel centres to RAS mm
    inverted: bool = False

    def __call__(self, points: np.ndarray) -> np.ndarray:
        flat = np.require(points, np.float32, ["C", "A", "W"]).reshape(-1, 3)
        field = np.require(self.vectors, np.float32, ["C", "A", "W"]), np.linalg.inv(self.grid)
        moved = undisplace(flat, *field)[0] if self.inverted else displace(flat, *field)
        return moved.reshape(points.shape)

    def digest(self) -> str:
        """A hash of the vectors, without the grid or the direction."""
        return hashlib.sha256(np.ascontiguousarray(self.vectors, "<f4").data).hexdigest()[:16]


Step = np.ndarray | Field  # an array is a 4×4 affine


@dataclass(frozen=True, eq=False)
class Transform:
    """Affines and fields that act in order. A transform with no steps is false, and moves nothing."""

    steps: tuple[Step, ...] = ()

    @classmethod
    def of(cls, *steps: Step | None) -> "Transform":
        """Chain steps, skipping None and multiplying consecutive affines into one."""
        kept: list[Step] = []
        for step in steps:
            if isinstance(step, np.ndarray) and kept and isinstance(kept[-1], np.ndarray):
                kept[-1] = step @ kept[-1]
            elif step is not None:
                kept.append(step)
        return cls(tuple(kept))

    def __bool__(self) -> bool:
        return bool(self.steps)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Move points, given in any shape that ends in 3."""
        for step in self.steps:
            points = step(points) if isinstance(step, Field) else transformed(points, step)
        return points

    def then(self, other: "Transform") -> "Transform":
        return Transform.of(*self.steps, *other.steps)

    def inverse(self) -> "Transform":
        return Transform(tuple(_undone(step) for step in reversed(self.steps)))

    @property
    def fields(self) -> list[Field]:
        return [step for step in self.steps if isinstance(step, Field)]

    @property
    def affine(self) -> np.ndarray:
        """The 4×4 of the chain without its fields."""
        matrices = [step for step in self.steps if isinstance(step, np.ndarray)]
        return reduce(lambda before, step: step @ before, matrices) if matrices else np.eye(4)

    def identity(self) -> Any:
        """All that decides where points go, as JSON. For an affine it is the bare matrix."""
        if not self.fields:
            return self.affine.tolist() if self else None
        return [described(step) for step in self.steps]


def _undone(step: Step) -> Step:
    if isinstance(step, Field):
        return replace(step, inverted=not step.inverted)
    return np.linalg.inv(step)


def described(step: Step) -> dict[str, Any]:
    if isinstance(step, np.ndarray):
        return {"affine": step.tolist()}
    return {
        "field": step.digest(),
        "shape": list(step.vectors.shape[:3]),
        "grid": step.grid.tolist(),
        "inverted": step.inverted,
    }
