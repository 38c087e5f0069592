"""`segment`: name each streamline by the nearest streamline of an atlas."""

import hashlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fcscale import limits
from fcscale.cohorts import alignment
from fcscale.cohorts.atlases import Atlas, read_atlas
from fcscale.compute.engine import Engine
from fcscale.compute.resources import Resources
from fcscale.compute.session import started
from fcscale.errors import InputError
from fcscale.ingestion import ingest_into
from fcscale.kernels import tree
from fcscale.kernels.hashing import content_hashes
from fcscale.kernels.resample import transformed
from fcscale.kernels.streamline import canonical, match_references, planar, polyline_lengths
from fcscale.kernels.tallies import clusters_of, followed
from fcscale.location import Location, PathLike
from fcscale.methods.job import tally
from fcscale.methods.numbering import write_clusters
from fcscale.methods.sampling import sample
from fcscale.sources import Source, checked_chunk_size
from fcscale.store import layout
from fcscale.store.arrays import Array
from fcscale.store.draft import Output
from fcscale.store.reading import Store

_FEW_NAMED = 0.02


class _Search(NamedTuple):
    lines: tree.Tree
    penalty: np.ndarray  # see `tree.search`
    bundles: np.ndarray  # each atlas streamline's match with its bundle
    matrix: np.ndarray | None


def _search(atlas: Atlas, matrix: np.ndarray | None) -> _Search:
    penalty = np.c_[polyline_lengths(atlas.lines), atlas.thresholds[atlas.bundles]].astype(
        np.float32
    )
    firsts = np.minimum(
        np.searchsorted(atlas.bundles, np.arange(len(atlas.names))), len(atlas.lines) - 1
    )
    bundles = match_references(atlas.lines, atlas.bundles, planar(atlas.lines[firsts]))[0]
    return _Search(tree.build(atlas.lines), penalty, bundles, matrix)


def _name(
    labels: Array, chunk: int, lines: np.ndarray, usable: np.ndarray, search: _Search
) -> np.ndarray:
    if search.matrix is not None:
        lines = transformed(lines, search.matrix)
    reach, lengths = float(search.penalty[:, 1].max()), polyline_lengths(lines)
    nearest = tree.nearest(
        search.lines, lines, reach, usable, penalty=search.penalty, line_lengths=lengths
    )[0]
    matches = followed(nearest, search.bundles)
    labels.write_chunk(chunk, matches >> 1)
    return matches


def _aligned(engine: Engine, subject: Source, rows: layout.Rows, atlas: Atlas) -> np.ndarray:
    moving = sample(engine, rows, alignment.LANDMARKS, 0)
    fixed = canonical(
        atlas.lines[np.argsort(content_hashes(atlas.lines, 0))[: 4 * alignment.LANDMARKS]]
    )
    if min(len(moving), len(fixed)) < alignment.FEWEST:
        raise InputError(
            f"{subject}: --align needs {alignment.FEWEST} streamlines on each side. Leave it out."
        )
    return alignment.register(moving, fixed)


def segment(
    source: Any,
    atlas: PathLike,
    output: PathLike | None = None,
    *,
    threshold: float | None = None,
    align: bool = False,
    weights: PathLike | None = None,
    transform: PathLike | None = None,
    space: str | None = None,
    force: bool = False,
    chunk_size: int | None = None,
    scheduler: str = "threads",
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> Store:
    """Write a store whose labels index its attribute `names`. See `cluster` for the other arguments.

    `threshold`, in mm, is for every bundle; by default each has the atlas's own, or 10.
    """
    threshold = None if threshold is None else limits.millimetres("--threshold", threshold)
    resources = Resources.checked(scheduler, workers, memory_limit, "cpu")
    chunk_size, place = checked_chunk_size(chunk_size), Location.of(atlas)
    subject = Source.open(source, space, weights, transform)
    target = Output(output, force, subject.inputs())
    if target.place.holds(place):
        raise InputError(f"{target.place}: holds the atlas. Choose another output.")
    named = read_atlas(place, subject.space, threshold)
    mark = hashlib.sha256(named.lines.tobytes()).hexdigest()
    with (
        started(resources, subject.places(), target.place) as engine,
        target.drafting(layout.SEGMENTATION, [subject.identity(), mark, chunk_size]) as draft,
    ):
        attributes = ingest_into(engine, draft, subject, chunk_size)
        rows, matrix = layout.Rows.open(draft.place), None
        if align:
            with draft.timed("align"):
                matrix = _aligned(engine, subject, rows, named)
        with draft.timed("segment"):
            labels = layout.new_array(
                draft.place, "labels", len(rows), rows.streamlines.chunk
            ).create()
            search = engine.task("index", partial(_search, named, matrix))
            sums = tally(engine, "segment", rows, len(named.names), partial(_name, labels), search)
            attributes |= write_clusters(draft.place, clusters_of(sums), len(rows))
        if len(rows) and attributes["kept"] < _FEW_NAMED and not align:
            draft.warn(
                f"{subject}: almost nothing is named. If it is not in the atlas's space, add --align."
            )
        attributes |= {
            "names": named.names,
            "thresholds_mm": named.thresholds.tolist(),
            "alignment": None if matrix is None else matrix.tolist(),
            "parameters": {"atlas": place.recorded, "threshold": threshold, "align": bool(align)},
        }
        draft.commit(attributes | engine.describe())
    return target.result()
