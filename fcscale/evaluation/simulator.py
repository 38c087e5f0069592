"""Tubular bundles with known labels, after Poo et al. 2024."""

from typing import Any, NamedTuple

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.evaluation.phantom import brain_like
from fcscale.formats.tables.labels import write_labels
from fcscale.formats.tractograms.base import Batch, Grid
from fcscale.formats.tractograms.detection import writer_for
from fcscale.ingestion.sources import load_streamlines
from fcscale.kernels.search import tree
from fcscale.kernels.streamlines.geometry import MARKED, POINTS, polyline_lengths
from fcscale.places.location import Location
from fcscale.progress import log

BUNDLES = 500
END_RADII_MM, INNER_RADII_MM, CENTRAL_RADII_MM = (8.0, 10.0), (6.0, 8.0), (5.0, 7.0)
NOISE_MM = (2.5, 3.5)
SIZES = (50, 300)
SECTORS = 8
NOISY_POINTS = [*range(5), *range(POINTS - 5, POINTS)]
SHORTEST_MM = 50.0
APART_MM = 10.0  # between centroids, in dME
_BATCH = 20_000
_MARGIN_MM = 40.0  # around the centroids, for the grid of a TRK or TRX

# The quartic through five values at the marked points, as weights for each of the 21.
_SPLINE = np.vander(np.linspace(-1, 1, POINTS), 5) @ np.linalg.inv(
    np.vander(np.linspace(-1, 1, POINTS)[list(MARKED)], 5)
)


class Tubes(NamedTuple):
    centroids: np.ndarray  # (b, 21, 3)
    axes: np.ndarray  # (b, 5, 2, 3): two radii of each circle, at right angles, in mm
    noise: np.ndarray  # (b,) standard deviation in mm
    sizes: np.ndarray  # (b,)


def _truncated_normal(rng: np.random.Generator, low: Any, high: Any, shape: Any) -> np.ndarray:
    """A normal draw whose range is three standard deviations either way."""
    return low + (high - low) * np.clip(rng.normal(0.5, 1 / 6, shape), 0, 1)


def _unit(vectors: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(norms > 1e-9, vectors / np.maximum(norms, 1e-9), fallback)


def _frames(centroids: np.ndarray) -> np.ndarray:
    """Unit vectors across each centroid, as (b, 21, 2, 3), carried along it without twisting."""
    tangents = _unit(np.gradient(centroids.astype(np.float64), axis=1), np.array([0.0, 0, 1]))
    across, frames = np.zeros_like(tangents[:, 0]), []
    for tangent in tangents.transpose(1, 0, 2):
        any_across = _unit(np.cross(tangent, np.eye(3)[abs(tangent).argmin(axis=1)]), across)
        across = _unit(across - tangent * (across * tangent).sum(axis=1, keepdims=True), any_across)
        frames.append(np.stack([across, np.cross(tangent, across)], axis=1))
    return np.stack(frames, axis=1)


def tubes_around(rng: np.random.Generator, centroids: np.ndarray) -> Tubes:
    count = len(centroids)
    ends = _truncated_normal(rng, *END_RADII_MM, (count, 2))
    inner = _truncated_normal(rng, *INNER_RADII_MM, (count, 2))
    centre = _truncated_normal(
        rng, CENTRAL_RADII_MM[0], np.minimum(inner.min(axis=1), CENTRAL_RADII_MM[1]), count
    )
    radii = np.c_[ends[:, 0], inner[:, 0], centre, inner[:, 1], ends[:, 1]]
    sizes = np.rint(_truncated_normal(rng, *SIZES, count)).astype(np.int64)
    axes = _frames(centroids)[:, MARKED] * radii[:, :, None, None]
    return Tubes(centroids, axes, _truncated_normal(rng, *NOISE_MM, count), sizes)


def streamlines_in(rng: np.random.Generator, tubes: Tubes, labels: np.ndarray) -> np.ndarray:
    """One for each label, through a uniform point in the same sector of each of the five circles."""
    shape = (len(labels), len(MARKED))
    angles = (rng.integers(SECTORS, size=(len(labels), 1)) + rng.random(shape)) * (
        2 * np.pi / SECTORS
    )
    in_circle = np.sqrt(rng.random(shape))[..., None] * np.stack(
        [np.cos(angles), np.sin(angles)], axis=2
    )
    offsets = np.einsum("nck,nckx->ncx", in_circle, tubes.axes[labels])
    # The spline is of the offsets, so that a bundle follows its centroid between the circles too.
    lines = tubes.centroids[labels] + _SPLINE @ offsets
    lines[:, NOISY_POINTS] += (
        rng.normal(size=(len(labels), len(NOISY_POINTS), 3)) * tubes.noise[labels, None, None]
    )
    return lines.astype(np.float32)


def _separated(chosen: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Add to `chosen` the candidates that are long enough and far from all before them."""
    candidates = candidates[polyline_lengths(candidates) > SHORTEST_MM]
    candidates = candidates[tree.nearest(tree.build(chosen), candidates, APART_MM)[0] < 0]
    pairs = tree.close_pairs(tree.build(candidates), APART_MM, limits.CLOSE_PAIRS)
    assert pairs is not None  # a batch has fewer pairs than the limit
    free = np.ones(len(candidates), bool)
    for first, second in pairs[np.argsort(pairs[:, 0], kind="stable")].tolist():
        free[second] &= ~free[first]
    return np.concatenate([chosen, candidates[free]])


def bundle_centroids(
    rng: np.random.Generator, count: int | None, file: Location | None, space: str | None
) -> np.ndarray:
    chosen, batch = np.empty((0, POINTS, 3), np.float32), 4096
    if file is None:
        while len(chosen) < (count or BUNDLES):
            chosen = _separated(chosen, brain_like(rng, batch))
        return chosen[: count or BUNDLES]
    given = load_streamlines(file, space)
    given = given[np.isfinite(given).all(axis=(1, 2))]
    if count is None or count == len(given):
        if not 1 <= len(given) <= limits.SIMULATED_BUNDLES:
            raise InputError(
                f"{file}: has {len(given):,} centroids, and there can be 1 to "
                f"{limits.SIMULATED_BUNDLES:,} bundles. Give another file, or --bundles."
            )
        return given
    given = rng.permutation(given)
    for begin in range(0, len(given), batch):
        if len(chosen := _separated(chosen, given[begin : begin + batch])) >= count:
            return chosen[:count]
    if count > len(given):
        raise InputError(
            f"{file}: has {len(given):,} centroids, and --bundles is {count:,}. Lower it."
        )
    log.warning(
        f"{file}: only {len(chosen):,} centroids are long and well apart, so some bundles overlap."
    )
    return given[:count]


def grid_around(lines: np.ndarray) -> Grid:
    return Grid.around(lines.min(axis=(0, 1)) - _MARGIN_MM, lines.max(axis=(0, 1)) + _MARGIN_MM)


def write_simulated(
    rng: np.random.Generator, tubes: Tubes, labels: np.ndarray, file: Location, truth_file: Location
) -> None:
    with writer_for(file)(file, grid_around(tubes.centroids), None) as writer:
        for some in np.split(labels, range(_BATCH, len(labels), _BATCH)):
            writer.add(Batch.of(streamlines_in(rng, tubes, some)), some)
        write_labels(truth_file, len(labels), [labels])
