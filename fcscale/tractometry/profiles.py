"""Along-tract profiles: how the points of streamlines are given to nodes, and how they are averaged."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fcscale.kernels.streamlines.resample import resampled
from fcscale.kernels.tractometry import averaging
from fcscale.kernels.tractometry.paths import (
    Paths,
    Places,
    against_cores,
    even_places,
    interpolated,
    nearest_nodes,
)
from fcscale.kernels.tractometry.voxel_means import VoxelMeans
from fcscale.tractometry.settings import DENSITY, NEAREST, ProfileSettings

_ORIENTING_POINTS = 12  # as in DIPY's orient_by_streamline, so that a doubtful one turns alike


def cores_of(centroids: np.ndarray, settings: ProfileSettings) -> np.ndarray:
    """What the rule compares streamlines with."""
    return resampled(centroids, settings.nodes if settings.rule == NEAREST else _ORIENTING_POINTS)


def node_positions(centroids: np.ndarray, settings: ProfileSettings) -> np.ndarray:
    """The nodes' positions as (bundles, nodes, 3), from finite (bundles, 21, 3) centroids."""
    if settings.rule == NEAREST:
        return resampled(centroids, settings.nodes)
    # A centroid's points are means at equal shares of each streamline's length, as nodes are.
    places = np.linspace(0, centroids.shape[1] - 1, settings.nodes, dtype=np.float32)
    before = np.minimum(places.astype(np.int64), centroids.shape[1] - 2)
    shares = (places - before).astype(np.float32)[:, None]
    return centroids[:, before] * (1 - shares) + centroids[:, before + 1] * shares


class Resampled:
    """Paths at equal steps, found once for all maps and all sets of bundles."""

    def __init__(self, paths: Paths, nodes: int) -> None:
        self._paths, self._nodes = paths, nodes

    @cached_property
    def places(self) -> Places:
        return even_places(self._paths, self._nodes)

    @cached_property
    def xyz(self) -> np.ndarray:
        return interpolated(self._paths.xyz, *self.places)

    @cached_property
    def coarse(self) -> np.ndarray:
        return interpolated(self._paths.xyz, *even_places(self._paths, _ORIENTING_POINTS))


class Membership:
    """How a batch of paths belongs to one set of bundles."""

    def __init__(self, bundles: np.ndarray, cores: np.ndarray, even: Resampled) -> None:
        self.bundles, self._cores, self._even = bundles, cores, even
        self._nearest: tuple[Paths, np.ndarray] | None = None

    @cached_property
    def against(self) -> np.ndarray:
        return against_cores(self._even.coarse, self.bundles, self._cores)

    def nearest(self, paths: Paths) -> np.ndarray:
        """Each point's node. Maps of other voxel sizes may have subdivided the paths otherwise."""
        if self._nearest is None or self._nearest[0] is not paths:
            self._nearest = paths, nearest_nodes(paths.xyz, paths.bounds, self.bundles, self._cores)
        return self._nearest[1]


class Samples(NamedTuple):
    """A map's values along a batch of paths."""

    paths: Paths
    weights: np.ndarray  # of each path
    xyz: np.ndarray  # (3, p): by `resample` the nodes of each path, and by `nearest` its points
    values: np.ndarray  # (p,)


class EqualProfiles:
    """Every streamline counts by its weight."""

    def __init__(self, bundles: int, settings: ProfileSettings) -> None:
        self._sums, self._rule = np.zeros((bundles, 2, settings.nodes)), settings.rule

    def add(self, samples: Samples, members: Membership) -> None:
        (paths, weights, _, values), bundles = samples, members.bundles
        if self._rule == NEAREST:
            nodes = members.nearest(paths)
            averaging.add_nearest(
                values, paths.arcs, paths.bounds, nodes, bundles, weights, self._sums
            )
        else:
            by_path = values.reshape(len(bundles), -1)
            averaging.add_resampled(by_path, members.against, bundles, weights, self._sums)

    def averages(self) -> np.ndarray:
        return averaging.averages(self._sums)


class DensityProfiles:
    """Every voxel counts once, however many streamlines tractography happened to put through it."""

    def __init__(self, bundles: int, settings: ProfileSettings) -> None:
        self._means, self._bundles, self._settings = VoxelMeans(), bundles, settings

    def add(self, samples: Samples, members: Membership) -> None:
        paths, weights, xyz, values = samples
        count = self._settings.nodes
        if self._settings.rule == NEAREST:
            each, nodes = np.diff(paths.bounds), members.nearest(paths)
            weights = np.repeat(weights, each) * averaging.point_lengths(paths.arcs, paths.bounds)
        else:
            each, forwards = np.full(len(weights), count), np.arange(count)
            nodes = np.where(members.against[:, None], forwards[::-1], forwards).ravel()
            weights = np.repeat(weights, each)
        cells = np.repeat(members.bundles.astype(np.int64) * count, each) + nodes
        self._means.add(cells, xyz, values, weights)

    def averages(self) -> np.ndarray:
        return self._means.averages(self._bundles, self._settings.nodes)


def new_profiles(bundles: int, settings: ProfileSettings) -> EqualProfiles | DensityProfiles:
    return (DensityProfiles if settings.weighting == DENSITY else EqualProfiles)(bundles, settings)
