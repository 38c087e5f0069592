"""Bringing a cohort's folder up to date: its stores, `cohort.csv` and `cohort.json`."""

from collections.abc import Sequence
from typing import Any

from fcscale import limits
from fcscale.atlases.subject import AtlasSubject
from fcscale.cohorts.batch import CohortBatch, attributes_of, failure
from fcscale.cohorts.details import Details, read_details, write_details
from fcscale.cohorts.sessions import with_identifiers
from fcscale.cohorts.shards import NOTES, name_unfinished
from fcscale.cohorts.subject import Subject, name_key
from fcscale.compute.session import Session
from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.progress import log, some
from fcscale.results import manifest
from fcscale.results.manifest import DONE, Row
from fcscale.results.notes import summarised
from fcscale.results.opening import finished_places, open_cohort
from fcscale.store import layout
from fcscale.store.locking import exclusive
from fcscale.store.reading import LABELLED

UNFINISHED = "Not finished. Run the same command again."


def check_folder(folder: Location, inputs: Sequence[Location]) -> None:
    """Refuse an output in which something of the user's would be replaced."""
    folder.require_output()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file. Choose a folder for the cohort.")
    read_details(folder)
    if not manifest.is_cohort(folder):
        return
    file = folder / manifest.FILE
    if any(place.resolved() == file.resolved() for place in inputs):
        raise InputError(f"{file}: is both input and output. Rename it, or choose another folder.")
    try:
        manifest.read_manifest(folder)
    except InputError as error:
        raise InputError(
            f"{file}: is not a table of fcscale's, so it is not replaced. "
            "Move it, or choose another folder."
        ) from error


def _check_kind(batch: CohortBatch, listed: list[Row]) -> None:
    """Clusters and segmentations would take each other's place, and share one `cohort.csv`."""
    for row in listed:
        kind = attributes_of(batch.folder / row["store"]).get("kind")
        if kind == batch.job.kind:
            return
        if kind in LABELLED:
            made = "clustered" if kind == layout.CLUSTERS else "segmented"
            raise InputError(f"{batch.folder}: holds a {made} cohort. Choose another output.")


def _check_additions(batch: CohortBatch, subjects: list[Subject], listed: list[Row]) -> None:
    known = {name_key(row["subject"]): row for row in listed}
    for subject in subjects:
        row = known.get(name_key(subject.name))
        if row is None:
            continue
        if row["subject"] != subject.name:
            raise InputError(
                f"{batch.folder}: has the subject {row['subject']}, which some file systems take "
                f"for {subject.name}. Spell the two alike, or give one another name."
            )
        if row["status"] == DONE and row["path"] != subject.path.recorded and not batch.force:
            raise InputError(
                f"{batch.folder}: has the subject {subject.name} already, from {row['path']}. "
                f"Name {subject.path} otherwise in a table, or add --force to put it in its place."
            )


def _warn_of_other_options(batch: CohortBatch, kept: list[Row]) -> None:
    done = [row for row in kept if row["status"] == DONE]
    stores = {row["subject"]: attributes_of(batch.folder / row["store"]) for row in done}
    others = [
        name for name, attributes in stores.items() if attributes and not batch.job.made(attributes)
    ]
    if others:
        log.warning(
            f"{batch.folder}: these were made with other options, and stay as they are: "
            f"{some(others)}. To compare subjects, give all the same options."
        )


def _kept_rows(batch: CohortBatch, subjects: list[Subject], add: bool) -> list[Row]:
    """The rows of `cohort.csv` that stay, though this run was not given their subjects."""
    listed = manifest.read_manifest(batch.folder) if manifest.is_cohort(batch.folder) else []
    _check_kind(batch, listed)
    names = {subject.name for subject in subjects}
    others = [row for row in listed if row["subject"] not in names]
    if add:
        limits.whole("The number of subjects", len(others) + len(names), 1, limits.SUBJECTS)
        _check_additions(batch, subjects, listed)
        _warn_of_other_options(batch, others)
        return others
    dropped = [row["subject"] for row in others if row["status"] == DONE]
    if dropped and (batch.is_study or batch.job.kind == layout.CLUSTERS):
        log.warning(
            f"{batch.folder}: these are not in the input, so they leave {manifest.FILE}: "
            f"{some(dropped)}. Their stores stay. To list them again, give them with --add."
        )
    return []


def _all_details(
    folder: Location, subjects: list[Subject], kept: list[Row], add: bool
) -> dict[str, Details]:
    before = read_details(folder) if add else {}
    details = {row["subject"]: before.get(row["subject"], Details()) for row in kept}
    for subject in subjects:
        details[subject.name] = before.get(subject.name, Details()) | subject.details
    return with_identifiers(details)


def _by_name(kept: list[Row], rows: dict[str, Row]) -> list[Row]:
    return sorted([*kept, *rows.values()], key=lambda row: row["subject"])


def _warn(rows: list[Row]) -> None:
    """Log the subjects' errors and warnings in summary, since `cohort.csv` has each one's text."""
    notes = [(row["subject"], row["error"] or row["warnings"]) for row in rows]
    for message in summarised((subject, text) for subject, text in notes if text):
        log.warning(message)


def preview(
    batch: CohortBatch, subjects: list[Subject], add: bool, is_share: bool
) -> dict[str, Any]:
    """List what `run_batch` would do, or `run_share`."""
    kept, rows = [] if is_share else _kept_rows(batch, subjects, add), {}
    for subject in subjects:
        status = "missing" if subject.absent() else "to do"
        waiting = manifest.new_row(subject.name, subject.path, status=status)
        rows[subject.name] = batch.earlier(subject) or waiting
    return manifest.summary(batch.folder, _by_name(kept, rows)) | {"dry_run": True}


def run_batch(
    batch: CohortBatch, subjects: list[Subject], session: Session, add: bool = False
) -> dict[str, Any]:
    """Do the subjects that are not yet done. With `add`, the folder's other subjects stay listed."""
    folder = batch.folder
    check_folder(folder, ())
    folder.make_dir()
    with exclusive(folder / manifest.FILE):
        name_unfinished(folder)
        kept = _kept_rows(batch, subjects, add)
        details = _all_details(folder, subjects, kept, add)
        rows = {s.name: batch.earlier(s) or failure(s, UNFINISHED) for s in subjects}
        todo = [subject for subject in subjects if rows[subject.name]["status"] != DONE]
        if todo:
            readable = [part for part in todo[0].parts[:1] if part.answers()]
            engine = session.engine(readable, folder / manifest.FILE)
            write_details(folder, details)
            manifest.write_manifest(folder, _by_name(kept, rows))
            rows |= {row["subject"]: row for row in batch.run_all(engine, todo)}
        else:
            write_details(folder, details)
        table = manifest.with_outlier_flags(_by_name(kept, rows))
        batch.job.finish({r["subject"]: folder / r["store"] for r in table if r["status"] == DONE})
        manifest.write_manifest(folder, table)
        (folder / NOTES).remove()
    redone = {subject.name for subject in todo}
    _warn([rows[s.name] for s in subjects if s.name in redone or s.absent()])
    unchanged = sum(row["status"] == DONE and row["subject"] not in redone for row in table)
    return manifest.summary(folder, table) | {"unchanged": unchanged}


def run_share(
    batch: CohortBatch, subjects: list[Subject], session: Session, add: bool
) -> dict[str, Any]:
    """Do a shard's subjects. It writes nothing but their stores, so other shards may run beside it."""
    folder = batch.folder
    listed = manifest.read_manifest(folder) if manifest.is_cohort(folder) else []
    _check_kind(batch, listed)
    if add:
        _check_additions(batch, subjects, listed)
    folder.make_dir()
    rows = list(filter(None, earlier := [batch.earlier(subject) for subject in subjects]))
    if todo := [subject for subject, row in zip(subjects, earlier, strict=True) if not row]:
        readable = [part for part in todo[0].parts[:1] if part.answers()]
        _warn(fresh := batch.run_all(session.engine(readable, folder / manifest.FILE), todo))
        rows += fresh
    return manifest.summary(folder, _by_name(rows, {})) | {"unchanged": len(rows) - len(todo)}


def finished_subjects(folder: Location) -> list[Subject]:
    """List the finished subjects without opening their stores, so a damaged one fails alone later."""
    details = read_details(folder)
    return [
        Subject(name, (place,), details=details.get(name, Details()))
        for name, place in finished_places(folder, (layout.CLUSTERS,))
    ]


def finished_members(folder: Location) -> list[AtlasSubject]:
    members, start = [], 0
    for subject in open_cohort(folder, (layout.CLUSTERS,)).whole().subjects:
        stop = start + len(subject.result.array("centroids"))
        members.append(AtlasSubject(subject.name, subject.result, slice(start, stop)))
        start = stop
    limits.whole(f"{folder}: the number of centroids", start, 0, limits.STREAMLINES)
    return members
