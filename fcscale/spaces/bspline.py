"""A cubic B-spline field over a brain: its knots, its fit to springs, and the `Field` that it gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fcscale.kernels.registration import splines
from fcscale.kernels.registration.pairs import Pairs
from fcscale.spaces.alignment import moments
from fcscale.spaces.transform import Field

# A human brain's streamlines lie about 50 mm from its centre, root-mean-square.
_KNOTS_PER_RADIUS = 3.6
_VOXELS_PER_KNOT = 3
_MOST_SPANS = 24  # between knots, along an axis: twice a brain, whatever strays there are
_SOLVER_STEPS = 12
_LEAST_JACOBIAN = 0.2
_UNFOLDING_ROUNDS = 50


def _basis(spans: int) -> np.ndarray:
    """The cubic B-spline weights along one axis: (voxels, knots)."""
    places = np.arange(spans * _VOXELS_PER_KNOT + 1) / _VOXELS_PER_KNOT
    gap = abs(places[:, None] - np.arange(-1, spans + 2))
    outer, inner = np.maximum(2 - gap, 0), np.maximum(1 - gap, 0)
    return (outer * outer * outer - 4 * inner * inner * inner) / 6


@dataclass(frozen=True)
class Lattice:
    """The grid of a B-spline field. Its knots are (i, j, k, 3) displacements in mm."""

    corner: np.ndarray  # of the first voxel, mm
    voxel_mm: float
    spans: tuple[int, ...]

    @classmethod
    def over(cls, lines: np.ndarray) -> "Lattice":
        spacing = round(moments(lines)[1] / _KNOTS_PER_RADIUS, 4) or 1.0
        low, high = np.percentile(lines.reshape(-1, 3).astype(np.float64), [0.02, 99.98], axis=0)
        spans = np.minimum(np.ceil((high - low) / spacing) + 1, _MOST_SPANS)
        corner = ((low + high - spans * spacing) / 2).round(4)
        return cls(corner, spacing / _VOXELS_PER_KNOT, tuple(map(int, spans)))

    def packed(self) -> np.ndarray:
        return np.r_[self.corner, self.voxel_mm, self.spans]

    @classmethod
    def unpacked(cls, values: np.ndarray) -> "Lattice":
        return cls(values[:3], float(values[3]), tuple(map(int, values[4:])))

    @cached_property
    def _bases(self) -> tuple[np.ndarray, ...]:
        return tuple(map(_basis, self.spans))

    @cached_property
    def _transposed(self) -> tuple[np.ndarray, ...]:
        return tuple(np.ascontiguousarray(basis.T) for basis in self._bases)

    def at_rest(self) -> np.ndarray:
        return np.zeros((*(spans + 3 for spans in self.spans), 3))

    def field(self, knots: np.ndarray) -> Field:
        grid = np.diag([self.voxel_mm] * 3 + [1.0])
        grid[:3, 3] = self.corner
        return Field(splines.along_axes(self._bases, knots).astype(np.float32), grid)

    def in_voxels(self, lines: np.ndarray) -> np.ndarray:
        return (lines - self.corner.astype(np.float32)) / np.float32(self.voxel_mm)

    def springs(
        self, voxels: np.ndarray, moved: np.ndarray, goals: np.ndarray, pairs: Pairs, along: float
    ) -> np.ndarray:
        """Spread the springs between paired streamlines over the voxels. See `splines.springs`."""
        i, j, k = (len(basis) for basis in self._bases)
        return splines.springs(voxels, moved, goals, pairs, along, (i, j, k))

    def relaxed(self, knots: np.ndarray, springs: np.ndarray, stiffness: float) -> np.ndarray:
        """The knots at which the springs balance a membrane, by conjugate gradients."""
        ranges = splines.sprung_ranges(springs)

        def gathered(values: np.ndarray) -> np.ndarray:
            return splines.along_axes(self._transposed, np.ascontiguousarray(values))

        def resistance(step: np.ndarray) -> np.ndarray:
            moves = splines.along_axes(self._bases, step, (2, 1))
            forces = splines.resisted(self._bases[0], springs, ranges, moves)
            at_knots = splines.along_axes(self._transposed, forces, (1, 2))
            return at_knots + stiffness * splines.tension(step)

        # About the inverse of the diagonal, so that crowded and empty places converge alike.
        scales = 1 / (gathered(springs[..., 3:6]) / 4 + 6 * stiffness)
        left = gathered(springs[..., :3]) - stiffness * splines.tension(knots)
        direction = scales * left
        size = (left * direction).sum()
        for _ in range(_SOLVER_STEPS):
            if size < 1e-20:
                break
            force = resistance(direction)
            length = size / max((direction * force).sum(), 1e-300)
            knots, left = knots + length * direction, left - length * force
            size, before = (left * scales * left).sum(), size
            direction = scales * left + size / before * direction
        return knots

    def unfolded(self, knots: np.ndarray) -> np.ndarray:
        """Smooth the knots until no part of the field shrinks to under a fifth of its volume."""
        for _ in range(_UNFOLDING_ROUNDS):
            moves = splines.along_axes(self._bases, knots) / self.voxel_mm
            if splines.least_jacobians(moves).min() >= _LEAST_JACOBIAN:
                return knots
            knots = knots - splines.tension(knots) / 24
        return self.at_rest()
