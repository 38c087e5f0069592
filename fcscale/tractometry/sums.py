"""One pass over a subject's streamlines, to the measures of a share of its bundles.

Workers share out the bundles, not the streamlines. Each reads the whole source, which is a tenth of
the work. In return no sum is held twice, and each is made in the source's order by any number of
workers. A streamline is read, resampled and sampled once, however many sets of bundles it is in.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcscale.formats.tractograms.attached_data import Column
from fcscale.kernels.tractometry import averaging, occupancy
from fcscale.kernels.tractometry.paths import Paths, interpolated, paths_of
from fcscale.kernels.tractometry.subdivision import subdivided
from fcscale.kernels.tractometry.trilinear import sampled
from fcscale.results.originals import Cursor, Originals, Run
from fcscale.spaces.transform import Transform
from fcscale.store.arrays import Array
from fcscale.tractometry.maps import ArrayMap, Coverage, ImageMap, Map, coverage_of
from fcscale.tractometry.profiles import Membership, Resampled, Samples, cores_of, new_profiles
from fcscale.tractometry.regions.connections import ConnectionCounter, Connections, EndRegions
from fcscale.tractometry.sampling import Sample, Sampler
from fcscale.tractometry.settings import NEAREST, ProfileSettings

_NODES_AT_A_TIME = 1 << 18


class Labelling(NamedTuple):
    """A subject's streamlines in one set of bundles."""

    labels: Array
    counts: np.ndarray
    centroids: np.ndarray  # which run as the profiles do
    to_centroids: list[Transform]  # from each source's native space


class MapMeasures(NamedTuple):
    means: np.ndarray  # (bundles,) float32
    profiles: np.ndarray  # (bundles, nodes) float32


class Totals(NamedTuple):
    """The measures of some bundles of one set."""

    lengths: np.ndarray  # (bundles,) float64: their sum, in mm
    volumes: np.ndarray  # (bundles,) in mm³; NaN if a streamline is too long to trace
    maps: list[MapMeasures]


class Share(NamedTuple):
    totals: list[Totals]  # of each set
    coverage: np.ndarray  # (maps, fields of `Coverage`), over the first set's streamlines
    sample: Sample | None  # these two cover all streamlines, so only one share has them
    connections: list[Connections] | None


class _Sums:
    """The running sums of some bundles of one set. See `kernels.tractometry.averaging`."""

    def __init__(
        self, labelling: Labelling, bundles: np.ndarray, maps: int, settings: ProfileSettings
    ) -> None:
        self._labelling, self._own, self._settings = labelling, bundles, settings
        self.labels = Cursor(labelling.labels, 0, len(labelling.labels))
        self.places = np.full(len(labelling.counts) + 1, -1, np.int32)  # the last is for noise
        self.places[bundles] = np.arange(len(bundles))
        self._lengths, self._untraced = np.zeros(len(bundles) + 1), np.zeros(len(bundles) + 1, bool)
        self._cubes = occupancy.Occupied(labelling.counts[bundles])
        self.means = [np.zeros((len(bundles), 2, 1)) for _ in range(maps)]
        self.profiles = [new_profiles(len(bundles), settings) for _ in range(maps)]
        self._cores: tuple[Transform, np.ndarray] | None = None

    def cores(self, part: int) -> np.ndarray:
        """The bundles' cores in the native space of one source."""
        route = self._labelling.to_centroids[part]
        if self._cores is None or self._cores[0] is not route:
            # An empty bundle's centroid is NaN, and is not used.
            native = route.inverse()(np.nan_to_num(self._labelling.centroids[self._own]))
            self._cores = route, cores_of(native, self._settings)
        return self._cores[1]

    def add_shapes(self, lengths: np.ndarray, cubes: np.ndarray, bundles: np.ndarray) -> None:
        np.add.at(self._lengths, bundles, lengths)
        self._untraced[bundles[lengths > occupancy.LONGEST_TRACED_MM]] = True
        self._cubes.add(occupancy.by_bundle(cubes, bundles))

    def totals(self) -> Totals:
        volumes = self._cubes.cubes_by_bundle(len(self._own))
        maps = [
            MapMeasures(averaging.averages(means)[:, 0], profiles.averages())
            for means, profiles in zip(self.means, self.profiles, strict=True)
        ]
        return Totals(self._lengths[:-1], np.where(self._untraced[:-1], np.nan, volumes), maps)


class _Members(NamedTuple):
    """Some streamlines of a share's bundles."""

    run: Run
    paths: Paths
    bundles: list[np.ndarray]  # for each set, (n,) int32: places in the share, or -1
    weights: np.ndarray  # (n,) float64


def _at_points(opened: Map, run: Run, paths: Paths) -> tuple[Paths, np.ndarray, int]:
    """Paths that are fine enough for the map, its value at their points, and how many lie outside."""
    if isinstance(opened, ArrayMap):
        return paths, opened.valid_values(run.data.values[opened.column][paths.origins, 0]), 0
    paths = subdivided(paths, opened.to_voxels)
    return paths, *sampled(opened.volume, opened.to_voxels, paths.xyz)


def _coverage(
    opened: Map, paths: Paths, values: np.ndarray, outside: int, counted: np.ndarray
) -> np.ndarray:
    """A map's coverage of the `counted` paths. They are nearly all, so the others are subtracted."""
    coverage = np.array(coverage_of(opened, paths.xyz, values, outside))
    if not counted.all():
        others = np.flatnonzero(np.repeat(~counted, np.diff(paths.bounds)))
        xyz = paths.xyz.take(others, axis=1)
        if outside and isinstance(opened, ImageMap):
            outside = sampled(opened.volume, opened.to_voxels, xyz)[1]
        coverage -= coverage_of(opened, xyz, values[others], outside)
    return coverage


@dataclass(frozen=True)
class Pass:
    originals: Originals
    labellings: list[Labelling]
    settings: ProfileSettings
    maps: list[Map]
    regions: EndRegions | None
    is_first: bool  # a later pass, for further maps, leaves out all else

    def _members(
        self, run: Run, bundles: list[np.ndarray], weights: np.ndarray
    ) -> Iterator[_Members]:
        batch, most = run.data.batch, _NODES_AT_A_TIME // self.settings.nodes
        kept = np.flatnonzero((np.max(bundles, axis=0) >= 0) & (batch.counts > 0))
        for begin in range(0, len(kept), most):
            rows = kept[begin : begin + most]
            paths = paths_of(*batch.take(rows))
            yield _Members(run, paths, [of_set[rows] for of_set in bundles], weights[rows])

    def _add_maps(self, members: _Members, all_sums: list[_Sums], coverage: np.ndarray) -> None:
        run, _, bundles, weights = members
        even = Resampled(members.paths, self.settings.nodes)
        sets = [
            (sums, Membership(of_set, sums.cores(run.part), even))
            for sums, of_set in zip(all_sums, bundles, strict=True)
        ]
        for column, opened in enumerate(self.maps):
            paths, values, outside = _at_points(opened, run, members.paths)
            coverage[column] += _coverage(opened, paths, values, outside, bundles[0] >= 0)
            means = averaging.path_means(values, paths.arcs, paths.bounds)
            if self.settings.rule == NEAREST:
                xyz = paths.xyz
            elif isinstance(opened, ImageMap):
                xyz, values = even.xyz, sampled(opened.volume, opened.to_voxels, even.xyz)[0]
            else:
                xyz, values = even.xyz, interpolated(values[None], *even.places)[0]
            for sums, membership in sets:
                averaging.add_means(means, membership.bundles, weights, sums.means[column])
                sums.profiles[column].add(Samples(paths, weights, xyz, values), membership)

    @staticmethod
    def _add_shapes(members: _Members, all_sums: list[_Sums]) -> None:
        paths = members.paths
        cubes = occupancy.visited(paths.xyz, paths.arcs, paths.bounds)
        for sums, bundles in zip(all_sums, members.bundles, strict=True):
            sums.add_shapes(paths.lengths.astype(np.float64), cubes, bundles)

    def _runs(self) -> Iterator[tuple[Run, np.ndarray]]:
        """Yield the subject's runs of streamlines, with their weights."""
        columns: list[Column] = [
            opened.column for opened in self.maps if isinstance(opened, ArrayMap)
        ]
        stored = self.originals.store.weights()
        cursor = None if stored is None else Cursor(stored, 0, len(stored))
        for run in self.originals.read(list(dict.fromkeys(columns)), native=True):
            if count := len(run.rows):
                yield run, cursor.take(count).astype(np.float64) if cursor else np.ones(count)

    def measured(self, share: int, owned: list[np.ndarray]) -> Share:
        """Measure the bundles that have these numbers, in each set."""
        all_sums = [
            _Sums(labelling, share_bundles, len(self.maps), self.settings)
            for labelling, share_bundles in zip(self.labellings, owned, strict=True)
        ]
        coverage = np.zeros((len(self.maps), len(Coverage._fields)), np.int64)
        sampler = Sampler(self.originals) if self.is_first and share == 0 else None
        counter, sources = None, self.originals.store.attrs["sources"]
        if sampler and self.regions:
            counter = ConnectionCounter(self.regions, len(owned), sources)
        for run, weights in self._runs():
            labels = [sums.labels.take(len(weights)) for sums in all_sums]
            if sampler:
                sampler.add(run)
            if counter:
                counter.add(run, labels, weights)
            bundles = [sums.places[of_set] for sums, of_set in zip(all_sums, labels, strict=True)]
            for members in self._members(run, bundles, weights):
                if self.is_first:
                    self._add_shapes(members, all_sums)
                if self.maps:
                    self._add_maps(members, all_sums, coverage)
        return Share(
            [sums.totals() for sums in all_sums],
            coverage,
            sampler.sample() if sampler else None,
            counter.connections() if counter else None,
        )
