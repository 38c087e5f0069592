"""`atlas`: FFClust on all subjects' centroids, keeping the bundles that enough subjects have."""

import hashlib
import math
import os
from dataclasses import replace
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np

from fcscale import limits
from fcscale.cohorts import alignment, record
from fcscale.cohorts.members import Member, Shared
from fcscale.cohorts.subjects import STORE_ENDING, name_of_store
from fcscale.compute.engine import Engine, add_each
from fcscale.compute.resources import Resources
from fcscale.compute.session import started
from fcscale.errors import InputError
from fcscale.kernels.streamline import polyline_lengths
from fcscale.kernels.tallies import Clusters, clusters_of
from fcscale.location import Location, PathLike
from fcscale.methods.ffclust.pipeline import run
from fcscale.methods.job import Job
from fcscale.methods.members import numbers_of
from fcscale.methods.numbering import ranked, write_clusters
from fcscale.methods.parameters import PAPER_K, Parameters
from fcscale.progress import log
from fcscale.sources import checked_chunk_size
from fcscale.store import layout
from fcscale.store.arrays import Appender, read_group, write_group
from fcscale.store.draft import Draft, Output
from fcscale.store.reading import Contents, Store

_LANDMARKS = slice(0, alignment.LANDMARKS)
_APART = 0.3  # of a brain's root-mean-square radius: about 15 mm
_LITTLE_SHARED = 0.1
_NAMED = 5  # subjects in one message


def _store_names(folder: Location) -> list[str]:
    """Those that `cohort.csv` lists as done; or, in a folder without one, all stores of clusters."""
    names = [name for name in folder.names() if name.endswith(STORE_ENDING)]
    names = [
        name for name in names if (read_group(folder / name) or {}).get("kind") == layout.CLUSTERS
    ]
    if not record.is_cohort(folder):
        return names
    rows = record.read_record(folder)
    if failed := [row["subject"] for row in rows if row["status"] != record.DONE]:
        log.warning(f"{folder}: leaving out subjects that are not done: {_some(failed)}.")
    if unlisted := sorted(set(names) - {row["store"] for row in rows}):
        log.warning(
            f"{folder}: leaving out stores that {record.FILE} does not list: {_some(unlisted)}."
        )
    return sorted({row["store"] for row in rows if row["status"] == record.DONE})


def _some(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (
        f" and {len(names) - _NAMED:,} more" if names[_NAMED:] else ""
    )


def _members(folder: Location) -> list[Member]:
    members, start = [], 0
    for file in _store_names(folder):
        store, name = Contents(folder / file, layout.CLUSTERS), name_of_store(file)
        rows = slice(start, start := start + len(store.array("centroids")))
        members.append(Member(name, store, rows))
    if not members:
        folder.require_bucket()
        raise InputError(
            f"{folder}: holds no clustered subjects. Give a folder that `fcscale cohort` wrote."
        )
    limits.whole(f"{folder}: the number of centroids", start, 0, limits.STREAMLINES)
    return members


class _Outline(NamedTuple):
    """Of a subject's landmarks."""

    digest: str
    landmarks: int
    centre: np.ndarray
    size: float


def _outline(member: Member) -> _Outline:
    lines = member.centroids(_LANDMARKS)
    centre, size = alignment.moments(lines) if len(lines) else (np.zeros(3), 0.0)
    return _Outline(hashlib.sha256(lines.tobytes()).hexdigest(), len(lines), centre, size)


def _matrices(engine: Engine, members: list[Member]) -> np.ndarray:
    outlines = engine.map("outlines", _outline, members)
    able = [i for i, outline in enumerate(outlines) if outline.landmarks >= alignment.FEWEST]
    able.sort(key=lambda i: outlines[i].digest)  # so that names cannot change a result
    matrices = np.tile(np.eye(4), (len(members), 1, 1))
    if len(able) > 1:
        middle = np.median([outlines[i].size for i in able])
        typical = min(able, key=lambda i: (-outlines[i].landmarks, abs(outlines[i].size - middle)))
        loaders = [partial(members[i].centroids, _LANDMARKS) for i in able]
        matrices[able] = alignment.register_group(engine, loaders, able.index(typical))
    return matrices


def _placed(engine: Engine, draft: Draft, members: list[Member], align: bool) -> list[Member]:
    if align:
        [matrices] = draft.stage("align", lambda: [_matrices(engine, members)])
        if few := [m.name for m in members if m.rows.stop - m.rows.start < alignment.FEWEST]:
            draft.warn(
                f"These subjects have too few clusters to align, and stay where they are: {_some(few)}."
            )
        return [
            replace(member, matrix=matrix) for member, matrix in zip(members, matrices, strict=True)
        ]
    outlines = {
        m.name: o
        for m, o in zip(members, engine.map("outlines", _outline, members), strict=True)
        if o.landmarks
    }
    if outlines:
        centre = np.median([o.centre for o in outlines.values()], axis=0)
        size = np.median([o.size for o in outlines.values()])
        reach = _APART * size / (2 if len(outlines) == 2 else 1)  # the median of two lies halfway
        if apart := [
            name for name, o in outlines.items() if np.linalg.norm(o.centre - centre) > reach
        ]:
            draft.warn(f"These subjects do not overlap the others: {_some(apart)}. Add --align.")
    return members


def _copy_centroids(
    root: Location, chunk: int, job: tuple[int, list[tuple[Member, slice]]]
) -> None:
    lines, lengths = (
        Appender(layout.new_array(root, name, 0, chunk), job[0])
        for name in ("streamlines", "lengths")
    )
    for member, rows in job[1]:
        lines.append(some := member.centroids(rows))
        lengths.append(polyline_lengths(some))
    lines.close()
    lengths.close()


def _gather(engine: Engine, root: Location, members: list[Member], chunk: int) -> list[np.ndarray]:
    """Write all centroids as the streamlines of one subject."""
    count, jobs = members[-1].rows.stop, []
    for span in engine.spans(range(-(-count // chunk))):
        begin, end = span.start * chunk, span.stop * chunk
        inside = (m for m in members if m.rows.start < end and m.rows.stop > begin)
        jobs.append(
            (
                span.start,
                [(m, slice(max(begin - m.rows.start, 0), end - m.rows.start)) for m in inside],
            )
        )
    engine.map("centroids", partial(_copy_centroids, root, chunk), jobs)
    layout.Rows.create(root, count, chunk)
    return [np.array(count)]


def _assign(job: Job, members: list[Member], clusters: Clusters, needed: int) -> list[np.ndarray]:
    engine, count = job.engine, len(clusters.sizes)
    present = partial(Member.presence, matches=job.matches, count=count)
    kept = np.flatnonzero(
        (engine.fold("subjects", present, members, combine=add) >= needed) & (clusters.sizes > 0)
    )
    shared = Shared(clusters.centroids[kept], np.maximum(2 * numbers_of(kept, count)[:-1], -1))
    assign = partial(Member.assign, matches=job.matches, scratch=job.draft.scratch.place)
    return engine.fold("streamlines", assign, members, engine.shared(shared), combine=add_each)


def _build(job: Job, members: list[Member], needed: int) -> dict[str, Any]:
    engine, draft = job.engine, job.draft
    clusters, _ = run(job)
    tallies, counts = draft.stage("streamlines", lambda: _assign(job, members, clusters, needed))
    with draft.timed("write"):
        bundles = clusters_of(tallies)
        bundles.sizes[counts < needed] = 0
        order, bundles = ranked(bundles)
        write_group(draft.place / layout.SUBJECTS, {})
        write = partial(Member.write, atlas=draft.place, scratch=draft.scratch.place)
        engine.map("write", write, members, engine.shared(numbers_of(order, len(counts))))
        layout.put_array(draft.place, "subject_counts", counts[order])
        streamlines = sum(len(member.store.rows) for member in members)
        return {"streamlines": streamlines} | write_clusters(draft.place, bundles, streamlines)


def _described(member: Member, atlas: Location) -> dict[str, Any]:
    attributes, place = member.store.attrs, member.store.place.resolved()
    relative = (
        None if place.is_url or atlas.is_url else os.path.relpath(place.address, atlas.address)
    )
    own = {
        "name": member.name,
        "folder": member.folder,
        "store": place.recorded,
        "relative": relative,
    }
    return own | {"job": attributes["job"], "weights": bool(attributes["weights"])}


def atlas(
    cohort: PathLike,
    output: PathLike | None = None,
    *,
    threshold: float = 10.0,
    min_subjects: float = 0.5,
    align: bool = False,
    seed: int = 0,
    force: bool = False,
    chunk_size: int | None = None,
    device: str = "auto",
    scheduler: str = "threads",
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> Store:
    """Find the bundles that the share `min_subjects` of a cohort's subjects have.

    `cohort` is a folder that the function of that name wrote. Centroids within `threshold` mm are
    one bundle. See `cluster` for the other arguments.
    """
    parameters = Parameters.checked(threshold=threshold, seed=seed)
    share = limits.number("--min-subjects, a share of the cohort,", min_subjects, 0, 1)
    resources = Resources.checked(scheduler, workers, memory_limit, device)
    chunk_size, folder = checked_chunk_size(chunk_size), Location.of(cohort)
    members = _members(folder)
    target = Output(output, force, [folder / record.FILE])
    if any(target.place.holds(m.store.place) or m.store.place.holds(target.place) for m in members):
        raise InputError(f"{target.place}: is a subject's store. Choose another output.")
    needed = max(1, math.ceil(round(share * len(members), 9)))
    # Each centroid stands for a whole cluster, so none is noise; and then a large K can shred nothing.
    parameters = replace(parameters, k=PAPER_K, reach=1.0, smallest=1)
    options = {
        "threshold": parameters.threshold,
        "min_subjects": share,
        "align": bool(align),
        "seed": parameters.seed,
    }
    subjects = [_described(member, target.place) for member in members]
    with (
        started(resources, [members[0].store.place], target.place) as engine,
        target.drafting(layout.ATLAS, [subjects, options, chunk_size]) as draft,
    ):
        members, root = _placed(engine, draft, members, align), draft.scratch.place
        draft.stage(
            "centroids", lambda: _gather(engine, root, members, chunk_size or engine.chunk_size)
        )
        summary = _build(Job(engine, draft, layout.Rows.open(root), parameters), members, needed)
        if summary["kept"] < _LITTLE_SHARED:
            advice = (
                "Raise --threshold"
                + ("" if align else ", add --align")
                + " or lower --min-subjects"
            )
            draft.warn(
                f"Only {summary['kept']:.1%} of the streamlines are in shared bundles. {advice}."
            )
        origin = {"cohort": folder.recorded, "subjects": subjects, "parameters": options}
        draft.commit(summary | origin | engine.describe())
    return target.result()
