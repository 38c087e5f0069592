"""Bundle centroids in the shape of a brain: association, commissural and projection paths."""

import numpy as np

from fcscale.kernels.streamlines.geometry import POINTS
from fcscale.kernels.streamlines.resample import resampled

# An ellipsoid about the size and place of the MNI template's white matter, in RAS mm.
_CENTRE = np.array([0.0, -18.0, 14.0])
_RADII = np.array([62.0, 80.0, 56.0])
_MIRROR = np.array([-1.0, 1.0, 1.0])
_BRAINSTEM = np.array([5.0, -28.0, -48.0])
_SHARES = (0.6, 0.22, 0.18)  # of association, commissural and projection bundles


def _towards_cortex(rng: np.random.Generator, around: np.ndarray, scatter: float) -> np.ndarray:
    """Unit vectors near `around`, in the right hemisphere and not far below its equator."""
    ways = around + rng.normal(0, scatter, around.shape)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    ways[:, 0] = 0.12 + abs(ways[:, 0])
    ways[:, 2] = np.where(ways[:, 2] < -0.45, -ways[:, 2], ways[:, 2])
    return ways / np.linalg.norm(ways, axis=1, keepdims=True)


def _association(rng: np.random.Generator, count: int) -> list[np.ndarray]:
    start = _towards_cortex(rng, np.zeros((count, 3)), 1)
    end = _towards_cortex(rng, start * [1, 0.2, 1], 0.6)
    depth = rng.uniform(0.4, 0.65, (count, 1))
    deep = [way * depth + [0.12, 0, 0] for way in (start, end)]
    return [_CENTRE + _RADII * way for way in (start, *deep, end)]


def _commissural(rng: np.random.Generator, count: int) -> list[np.ndarray]:
    start = _towards_cortex(rng, np.tile([0.2, 0.0, 0.5], (count, 1)), 0.7)
    end = _towards_cortex(rng, start, 0.15) * _MIRROR
    callosum = [way * [0.5, 0.25, -0.1] + [0, 0, 0.1] for way in (start, end)]
    return [_CENTRE + _RADII * way for way in (start, *callosum, end)]


def _projection(rng: np.random.Generator, count: int) -> list[np.ndarray]:
    start = _towards_cortex(rng, np.tile([0.3, 0.0, 0.8], (count, 1)), 0.5)
    capsule = _CENTRE + [22.0, 0, 6] + _RADII * start * 0.2
    end = _BRAINSTEM + rng.normal(0, [2, 3, 8], (count, 3))
    return [_CENTRE + _RADII * start, capsule, end + [6, 10, 28], end]


def brain_like(rng: np.random.Generator, count: int) -> np.ndarray:
    """Cubic Bézier curves that fill a brain, as (count, 21, 3) in a random order."""
    kinds = zip(
        (_association, _commissural, _projection), rng.multinomial(count, _SHARES), strict=True
    )
    controls = rng.permutation(
        np.concatenate([np.stack(kind(rng, n), axis=1) for kind, n in kinds])
    )
    controls[rng.random(count) < 0.5] *= _MIRROR
    t = np.linspace(0, 1, 4 * POINTS)[:, None]
    weights = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    return resampled(np.einsum("tc,ncx->ntx", weights, controls), POINTS)
