"""One job for many subjects, each of which gets a store and a row of `cohort.csv`."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from fcscale.atlases.segmentation import Segmenter
from fcscale.cohorts.subject import Subject
from fcscale.compute.engine import Engine
from fcscale.compute.subjects import failure_message, map_subjects
from fcscale.errors import FcscaleError, InputError
from fcscale.ingestion.sources import Source, fingerprint, open_part
from fcscale.methods.parameters import Parameters
from fcscale.methods.running import cluster_on, recipe_of
from fcscale.places.location import Location
from fcscale.results import manifest
from fcscale.results.manifest import DONE, FAILED, Row
from fcscale.spaces.stored import source_transform
from fcscale.store import layout
from fcscale.store.draft import Output
from fcscale.store.locking import STALE_SECONDS, BusyError
from fcscale.store.metadata import read_group, write_group
from fcscale.store.names import store_name
from fcscale.store.reading import Contents
from fcscale.store.wholeness import content_of, whole_store

_BYTES_PER_STREAMLINE = 500  # between those of compressed and of plain tractograms
_REMOTE_STREAMLINES = 1_000_000  # a guess, since asking a server for each subject is slow


def _same_parts(store: Contents, subject: Subject, space: str | None) -> bool:
    sources = [source for source in store.attrs["sources"] if not source.get("repeat")]
    if [source["path"] for source in sources] != [part.recorded for part in subject.parts]:
        return False
    return all(source["space"] == space for source in sources) and all(
        source["fingerprint"] == fingerprint(open_part(part, space))
        for source, part in zip(sources, subject.parts, strict=True)
        if part.answers()
    )


def _same_weights(store: Contents, subject: Subject) -> bool:
    files = store.attrs.get("weights_files") or [store.attrs.get("weights")]
    return [file for file in files if file] == [file.recorded for file in subject.weights]


def _same_transform(store: Contents, subject: Subject) -> bool:
    recorded = source_transform(store, store.attrs["sources"][0])
    if all(file.answers() for file in subject.transform.inputs()):
        return recorded.identity() == subject.transform.read().identity()
    # They may have been deleted with the tractogram. If that still exists, a mistyped path is likelier.
    return bool(recorded) and not any(part.answers() for part in subject.parts)


def was_made_from(store: Contents, subject: Subject, space: str | None) -> bool:
    """Whether a store was made from a subject's files, as far as those that are left can tell."""
    return (
        _same_parts(store, subject, space)
        and _same_weights(store, subject)
        and _same_transform(store, subject)
    )


class SubjectJob(ABC):
    """What is done to every subject. It is sent to each worker once, so it may hold an atlas."""

    kind: ClassVar[str]  # of the stores that it writes

    @abstractmethod
    def recipe(self, source: Source) -> str:
        """A digest of all that decides the result."""

    @abstractmethod
    def run(self, engine: Engine, source: Source, target: Output) -> None:
        """Write a store that has that digest as its attribute `recipe`."""

    def made(self, attributes: dict[str, Any]) -> bool:
        """Whether a store has this job's options. It is asked where the source is gone."""
        return False

    def bundle_names(self) -> list[str]:
        """The bundles that every subject gets, if the job decides them."""
        return []

    def for_subject(self, subject: Subject) -> "SubjectJob":
        """The job that `recipe` and `run` are asked of, if it needs more than a subject's source."""
        return self

    def finish(self, stores: Mapping[str, Location]) -> None:  # noqa: B027
        """Do what needs all of the folder's finished stores, which are given by subject."""


@dataclass(frozen=True)
class Clustering(SubjectJob):
    kind = layout.CLUSTERS

    parameters: Parameters
    chunk_size: int | None = None

    def recipe(self, source: Source) -> str:
        return recipe_of(source, self.parameters)

    def run(self, engine: Engine, source: Source, target: Output) -> None:
        cluster_on(engine, source, target, self.parameters, self.chunk_size)

    def made(self, attributes: dict[str, Any]) -> bool:
        return attributes.get("parameters") == self.parameters.recorded()


@dataclass(frozen=True)
class Segmenting(SubjectJob):
    kind = layout.SEGMENTATION

    segmenter: Segmenter

    def recipe(self, source: Source) -> str:
        return self.segmenter.recipe(source)

    def run(self, engine: Engine, source: Source, target: Output) -> None:
        self.segmenter.run(engine, source, target)

    def made(self, attributes: dict[str, Any]) -> bool:
        same_names = attributes.get("names") == self.segmenter.reference.atlas.names
        return same_names and attributes.get("parameters") == self.segmenter.parameters()

    def bundle_names(self) -> list[str]:
        return self.segmenter.reference.atlas.names


@dataclass(frozen=True)
class CohortBatch:
    folder: Location
    job: SubjectJob
    force: bool = False
    space: str | None = None
    is_study: bool = False  # its subjects come from the user, and not from another cohort

    def _source(self, subject: Subject) -> Source:
        return Source.open(subject.parts, self.space, subject.weights, subject.transform)

    def _store(self, subject: Subject) -> Location:
        return self.folder / store_name(subject.name)

    def earlier(self, subject: Subject) -> Row | None:
        """A subject's row, if its store is whole and is from the same files and options."""
        if self.force or not (store := whole_store(self._store(subject), self.job.kind)):
            return None
        try:
            attributes = store.attrs
            if absent := subject.absent():
                same = self.job.made(attributes) and was_made_from(store, subject, self.space)
                gone = f"{absent[0]}: cannot be found. Keeping the store that was made from it."
                return _done(subject, attributes, gone) if same else None
            recipe = self.job.for_subject(subject).recipe(self._source(subject))
            same = attributes.get("recipe") == recipe
        except (FcscaleError, OSError):
            return None
        return _done(subject, attributes) if same else None

    def _write(self, engine: Engine, subject: Subject) -> Row:
        source, store = self._source(subject), self._store(subject)
        if not self.force and any(store.resolved() == part.resolved() for part in subject.parts):
            raise InputError(f"{store}: is both input and output. Choose another folder.")
        target = Output(store, self.force, source.inputs(), replace=True)
        before = {} if self.force else attributes_of(store)
        earlier = whole_store(store, self.job.kind) if before else None
        content = earlier and content_of(earlier)
        self.job.for_subject(subject).run(engine, source, target)
        made = Contents(store)
        is_mended = before.get("complete") and before.get("recipe") == made.attrs["recipe"]
        if is_mended or (content and content == content_of(made)):
            # An atlas and the saved measures know a store by its job, and so stay current.
            write_group(store, made.attrs | {"job": before["job"]})
        return _done(subject, made.attrs)

    def run(self, engine: Engine, subject: Subject) -> Row:
        deadline = time.monotonic() + 2 * STALE_SECONDS
        while True:
            try:
                return self.earlier(subject) or self._write(engine, subject)
            except BusyError:  # a dead worker's lock takes a while to expire
                if time.monotonic() > deadline:
                    raise
                time.sleep(1)

    def run_all(self, engine: Engine, subjects: list[Subject]) -> list[Row]:
        return map_subjects(
            engine, "subjects", self.run, subjects, list(map(_streamlines, subjects)), _failed
        )


def _streamlines(subject: Subject) -> int:
    """A rough count, from the size of its files."""
    if any(part.is_url for part in subject.parts):
        return _REMOTE_STREAMLINES
    stores = sum(attributes_of(part).get("streamlines", 0) for part in subject.parts)
    return (
        stores
        + sum(part.size() for part in subject.parts if part.answers()) // _BYTES_PER_STREAMLINE
    )


def _failed(subject: Subject, error: Exception) -> Row:
    return failure(subject, failure_message(subject.path, error))


def attributes_of(store: Location) -> dict[str, Any]:
    """A store's attributes, or none if it is damaged, which must not stop the other subjects."""
    try:
        return read_group(store) or {}
    except (FcscaleError, OSError):
        return {}


def failure(subject: Subject, why: str) -> Row:
    return manifest.new_row(subject.name, subject.path, status=FAILED, error=why)


def _done(subject: Subject, attributes: dict[str, Any], *notes: str) -> Row:
    figures = {figure: attributes[figure] for figure in manifest.FIGURES}
    warnings = " ".join([*attributes["warnings"], *notes])
    return manifest.new_row(subject.name, subject.path, status=DONE, warnings=warnings, **figures)
