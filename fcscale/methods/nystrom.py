"""Streamlines as points of a Euclidean space that keeps a metric's distances (Siless et al. 2013)."""

from dataclasses import dataclass

import numpy as np

from fcscale.kernels.clustering import embedding
from fcscale.kernels.compiler.simd import WIDTH
from fcscale.kernels.streamlines.geometry import canonical

_FITTED_ON = 4096  # streamlines
_LANDMARK_POINTS = (128, 1024)  # the fewest and the most
_LANDMARK_REACH = 0.5  # in sigmas: how far a point may be from the nearest landmark
_LANDMARK_LINES = 128
_DIMENSIONS = 256
_LOST_VARIANCE = 1e-4
_LEAST_EIGENVALUE = 1e-10  # relative to the largest; under it lies rounding noise
_BATCH = 2048


@dataclass(frozen=True)
class Embedding:
    metric: str
    sigma: float
    landmarks: np.ndarray
    offset: np.ndarray
    matrix: np.ndarray

    def __call__(self, lines: np.ndarray) -> np.ndarray:
        """Embed (n, 21, 3) streamlines as (n, dimensions), the same in either direction."""
        batches = (
            canonical(lines[first : first + _BATCH])
            for first in range(0, max(len(lines), 1), _BATCH)
        )
        features = (_features(self.metric, self.sigma, self.landmarks, batch) for batch in batches)
        return np.concatenate(
            [embedding.project(some, self.offset, self.matrix) for some in features]
        )


def _features(metric: str, sigma: float, landmarks: np.ndarray, lines: np.ndarray) -> np.ndarray:
    if metric == "pdm":
        return embedding.gaussian_means(lines, landmarks, sigma)
    return embedding.squared_distances(lines, landmarks, metric == "hausdorff").astype(np.float64)


def _leading(symmetric: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalue and those over `least` times it, falling, and their vectors."""
    values, vectors = np.linalg.eigh(symmetric)
    count = max(1, int((values > least * values[-1]).sum()))
    return np.maximum(values[::-1][:count], 1e-300), vectors[:, ::-1][:, :count]


def fit(sample: np.ndarray, metric: str, sigma: float, seed: int) -> Embedding:
    """Fit an embedding to a sample of streamlines that is in a random order."""
    sample = sample[:_FITTED_ON]
    if metric == "pdm":
        # PDM's inner product is a mean over pairs of points, so the landmarks can be points. That
        # costs 21 Gaussians for each, where a landmark streamline would cost 441.
        points = np.ascontiguousarray(sample.reshape(-1, 3).T)
        picks, reach = embedding.seed_centres(points, _LANDMARK_POINTS[1], seed, True)
        count = max(_LANDMARK_POINTS[0], int((reach > (_LANDMARK_REACH * sigma) ** 2).sum()) + 1)
        landmarks = np.ascontiguousarray(points[:, picks[:count]], np.float64)
        as_lines = np.ascontiguousarray(landmarks.T[:, None], np.float32)
        values, vectors = _leading(_features(metric, sigma, landmarks, as_lines), _LEAST_EIGENVALUE)
        matrix = vectors / np.sqrt(values)
    else:
        # These have no inner product, so it is recovered by centring the squared distances.
        as_lines = sample[np.arange(_LANDMARK_LINES) % len(sample)]
        landmarks = embedding.in_blocks(as_lines, WIDTH, 0)
        squares = _features(metric, sigma, landmarks, as_lines)
        centring = np.eye(len(as_lines)) - 1 / len(as_lines)
        products = -0.5 * centring @ squares @ centring
        # Neither metric is Euclidean. What is under the largest negative eigenvalue is not signal.
        spectrum = np.linalg.eigvalsh(products)
        noise = -spectrum[0] / spectrum[-1] if spectrum[-1] > 0 else 1
        values, vectors = _leading(products, max(min(noise, 0.01), 1e-6))
        matrix = -0.5 * vectors / np.sqrt(np.maximum(values, 1e-12))
    features = _features(metric, sigma, landmarks, sample)
    offset = features.mean(axis=0)
    placed = (features - offset) @ matrix
    variances, axes = _leading(placed.T @ placed, 0)
    needed = np.searchsorted(np.cumsum(variances), (1 - _LOST_VARIANCE) * variances.sum()) + 1
    return Embedding(
        metric,
        sigma,
        landmarks,
        offset,
        np.ascontiguousarray(matrix @ axes[:, : min(needed, _DIMENSIONS)]),
    )
