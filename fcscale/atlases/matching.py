"""An atlas by FFClust on all subjects' centroids, of the bundles that enough subjects have."""

from dataclasses import replace
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np

from fcscale.atlases.labelling import Tallies, label_span, write_bundles
from fcscale.atlases.naming import Naming
from fcscale.atlases.subject import AtlasSubject
from fcscale.compute.engine import Engine, add_each
from fcscale.kernels.clustering.tallies import Clusters, merged
from fcscale.kernels.search import tree
from fcscale.kernels.streamlines.geometry import polyline_lengths
from fcscale.kernels.streamlines.matches import (
    followed,
    index_of,
    unturned,
)
from fcscale.methods.ffclust.pipeline import run
from fcscale.methods.ffclust.refinement import TRUNK_WEIGHTS
from fcscale.methods.job import Job
from fcscale.methods.labelled import numbers_of
from fcscale.methods.parameters import PAPER_K, Parameters
from fcscale.places.location import Location
from fcscale.store import layout
from fcscale.store.arrays import Appender, Array
from fcscale.store.draft import Draft

_LITTLE_SHARED = 0.1


class _Stretch(NamedTuple):
    """Whole chunks of all subjects' centroids, laid end to end."""

    first_chunk: int
    pieces: list[tuple[AtlasSubject, slice]]


def _copy_centroids(root: Location, chunk: int, stretch: _Stretch) -> None:
    lines = Appender(layout.new_array(root, "streamlines", 0, chunk), stretch.first_chunk)
    lengths = Appender(layout.new_array(root, "lengths", 0, chunk), stretch.first_chunk)
    for member, rows in stretch.pieces:
        centroids = member.centroids(rows)
        lines.append(centroids)
        lengths.append(polyline_lengths(centroids))
    lines.close()
    lengths.close()


def _stretch(members: list[AtlasSubject], chunk: int, span: range) -> _Stretch:
    begin, end = span.start * chunk, span.stop * chunk
    inside = [m for m in members if m.rows.start < end and m.rows.stop > begin]
    pieces = [(m, slice(max(begin - m.rows.start, 0), end - m.rows.start)) for m in inside]
    return _Stretch(span.start, pieces)


def _gather(
    engine: Engine, root: Location, members: list[AtlasSubject], chunk: int
) -> list[np.ndarray]:
    """Write all centroids as the streamlines of one subject."""
    count = members[-1].rows.stop
    stretches = [_stretch(members, chunk, span) for span in engine.spans(range(-(-count // chunk)))]
    engine.map("centroids", partial(_copy_centroids, root, chunk), stretches)
    layout.Rows.create(root, count, chunk)
    return [np.array(count)]


class _Shared(NamedTuple):
    """The bundles that enough subjects have, before any streamline has been looked at."""

    centroids: np.ndarray
    places: np.ndarray  # each cluster of centroids' match among them, or -1


def _presence(matches: Array, count: int, member: AtlasSubject) -> np.ndarray:
    """A 1 for each of `count` clusters of centroids that holds a centroid of this subject."""
    joined = matches.read(member.rows)
    return (np.bincount(index_of(joined[joined >= 0]), minlength=count) > 0).astype(np.int64)


def _label(
    matches: Array, scratch: Location, member: AtlasSubject, shared: _Shared, naming: Naming | None
) -> list[np.ndarray]:
    """Label a subject's streamlines. Return its `Tallies`, and then 1 for each bundle that it has.

    A streamline whose cluster is in a shared bundle goes to the nearest of the subject's shared
    bundles, each taken halfway between the subject's own version and the group's. That corrects
    clusters which straddle two bundles.
    """
    into = followed(matches.read(member.rows), shared.places)
    has = np.unique(index_of(into[into >= 0]))
    versions = merged(Clusters(member.centroids(slice(0, len(into))), member.store.sizes()), into)
    index = tree.build((versions.centroids + shared.centroids[has]) / 2 * TRUNK_WEIGHTS)
    is_shared = np.r_[into >= 0, False]  # by cluster; the last is for noise
    store, labels = member.store, member.store.column("labels")

    def nearest(chunk: int, lines: np.ndarray) -> np.ndarray:
        usable = is_shared[store.checked(store.rows.beside(labels, chunk), len(into))]
        closest = tree.nearest(index, lines * TRUNK_WEIGHTS, np.inf, usable)[0]
        return followed(closest, unturned(has))

    sums = label_span(member, store.rows.chunks, nearest, len(shared.centroids), scratch, naming)
    return [*sums, (sums.bundles[:, -1] > 0).astype(np.int64)]


def _assign(
    job: Job, members: list[AtlasSubject], clusters: Clusters, needed: int, naming: Naming | None
) -> list[np.ndarray]:
    engine, count = job.engine, len(clusters.sizes)
    present = engine.fold("subjects", partial(_presence, job.matches, count), members, combine=add)
    kept = np.flatnonzero((present >= needed) & (clusters.sizes > 0))
    shared = _Shared(clusters.centroids[kept], unturned(numbers_of(kept, count)[:-1]))
    label = partial(_label, job.matches, job.draft.scratch.place)
    needs = engine.shared(shared), engine.shared(naming)
    bundles, tracts, present = engine.fold("streamlines", label, members, *needs, combine=add_each)
    return [bundles * (present >= needed)[:, None], tracts]


def few_shared_warning(kept: float, align: bool) -> str | None:
    if kept >= _LITTLE_SHARED:
        return None
    advice = f"Raise --threshold{'' if align else ', add --align'} or lower --min-subjects"
    return f"Only {kept:.1%} of the streamlines are in shared bundles. {advice}."


def match_bundles(
    engine: Engine,
    draft: Draft,
    members: list[AtlasSubject],
    parameters: Parameters,
    needed: int,
    chunk_size: int | None,
    naming: Naming | None,
) -> tuple[dict[str, Any], Tallies]:
    """Write the bundles that `needed` subjects have, and return the attributes that summarise them."""
    root, chunk = draft.scratch.place, chunk_size or engine.chunk_size
    draft.stage("centroids", lambda: _gather(engine, root, members, chunk))
    # Each centroid stands for a whole cluster, so none is noise; and then a large K can shred nothing.
    parameters = replace(parameters, k=PAPER_K, reach=1.0, smallest=1)
    job = Job(engine, draft, layout.Rows.open(root), parameters)
    clusters, _ = run(job)
    assign = partial(_assign, job, members, clusters, needed, naming)
    tallies = Tallies(*draft.stage("streamlines", assign))
    return write_bundles(engine, draft, members, tallies.bundles)[1], tallies
