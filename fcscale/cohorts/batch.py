"""`cohort`: many subjects on one cluster, each as a task of its own."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fcscale import progress
from fcscale.clustering import cluster_on, recipe_of, resources_for
from fcscale.cohorts import record
from fcscale.cohorts.record import DONE, FAILED, Row
from fcscale.cohorts.subjects import Subject, find_subjects, store_name
from fcscale.compute.engine import Engine
from fcscale.compute.session import started
from fcscale.errors import FcscaleError, InputError
from fcscale.formats.text import read_affine
from fcscale.location import Location, PathLike, cause
from fcscale.methods.parameters import Parameters
from fcscale.progress import log
from fcscale.sources import Source, checked_chunk_size, checked_space, is_path
from fcscale.store.draft import Output
from fcscale.store.locking import STALE_SECONDS, BusyError, exclusive
from fcscale.store.reading import Contents

_UNFINISHED = "Not finished. Run the same command again."


@dataclass(frozen=True)
class _Batch:
    folder: Location
    parameters: Parameters
    space: str | None
    chunk_size: int | None
    force: bool

    def failure(self, subject: Subject, why: str) -> Row:
        return record.new_row(subject.name, subject.path, status=FAILED, error=why)

    def _open(self, subject: Subject) -> tuple[Source, Location]:
        source = Source.open(subject.path, self.space, subject.weights, subject.transform)
        return source, self.folder / store_name(subject.name)

    def _done(self, subject: Subject, attributes: dict[str, Any]) -> Row:
        figures = {figure: attributes[figure] for figure in record.FIGURES}
        warnings = " ".join(attributes["warnings"])
        return record.new_row(subject.name, subject.path, status=DONE, warnings=warnings, **figures)

    def earlier(self, subject: Subject) -> Row | None:
        """Its row, if its store is from the same files and parameters."""
        if self.force:
            return None
        try:
            source, store = self._open(subject)
            attributes = Contents(store).attrs
        except (FcscaleError, OSError):
            return None
        same = attributes.get("recipe") == recipe_of(source, self.parameters)
        return self._done(subject, attributes) if same else None

    def run(self, engine: Engine, subject: Subject) -> Row:
        deadline = time.monotonic() + 2 * STALE_SECONDS
        while True:
            try:
                source, store = self._open(subject)
                if store.resolved() == subject.path.resolved() and not self.force:
                    raise InputError(f"{store}: is both input and output. Choose another folder.")
                target = Output(store, self.force, source.inputs(), replace=True)
                with progress.silenced():
                    cluster_on(engine, source, target, self.parameters, self.chunk_size)
                return self._done(subject, Contents(store).attrs)
            except BusyError as error:  # the claim of a worker that died takes a while to end
                if time.monotonic() > deadline:
                    return self.failure(subject, str(error))
                time.sleep(1)
            except Exception as error:  # whatever one subject meets, the others must finish
                return self.failure(subject, _message(subject, error))


def _message(subject: Subject, error: BaseException) -> str:
    if isinstance(error, FcscaleError):
        return str(error)
    return f"{getattr(error, 'filename', None) or subject.path}: {cause(error)}."


def _run_all(engine: Engine, batch: _Batch, subjects: list[Subject]) -> list[Row]:
    if 2 * len(subjects) <= engine.workers:
        # Most workers would idle, so each subject gets them all.
        rows: list[Row] = []
        for subject in subjects:
            progress.advance("subjects", len(rows), len(subjects))
            rows.append(batch.run(engine, subject))
        return rows
    tasks = engine.each("subjects", partial(batch.run, engine.within_task()), subjects, gpu=True)
    return [
        batch.failure(subject, _message(subject, outcome))
        if isinstance(outcome, BaseException)
        else outcome
        for subject, outcome in zip(subjects, engine.attempt("subjects", tasks), strict=True)
    ]


def _check_folder(folder: Location, inputs: list[Location]) -> None:
    folder.require_bucket()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file. Choose a folder for the cohort.")
    if record.is_cohort(folder):
        if any(place.resolved() == (folder / record.FILE).resolved() for place in inputs):
            raise InputError(
                f"{folder / record.FILE}: is both input and output. Rename it, or choose another folder."
            )
        try:
            record.read_record(folder)
        except InputError as error:
            raise InputError(
                f"{folder / record.FILE}: is not a table of fcscale's, so it is not replaced. "
                "Move it, or choose another folder."
            ) from error


def cohort(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    dry_run: bool = False,
    transform: PathLike | None = None,
    space: str | None = None,
    force: bool = False,
    chunk_size: int | None = None,
    device: str = "auto",
    scheduler: str = "threads",
    workers: int | None = None,
    memory_limit: str | int | None = None,
    **method: Any,
) -> dict[str, Any]:
    """Cluster each subject of some files, folders or tables, into `<output>/<subject>.zarr`.

    `method` takes the arguments of `cluster` from `method` to `seed`. A subject that fails raises
    nothing: `failed` in the result counts them, and `subjects` has the rows of `cohort.csv`.
    """
    parameters = Parameters.checked(**method)
    resources = resources_for(parameters, scheduler, workers, memory_limit, device)
    given: Any = [inputs] if is_path(inputs) else inputs
    folder, places = Location.of(output), [Location.of(path) for path in given]
    batch = _Batch(folder, parameters, checked_space(space), checked_chunk_size(chunk_size), force)
    _check_folder(folder, places)
    subjects = find_subjects(places, folder)
    if transform is not None:
        read_affine(shared := Location.of(transform))
        subjects = [replace(subject, transform=subject.transform or shared) for subject in subjects]
    rows = {
        subject.name: batch.earlier(subject) or batch.failure(subject, _UNFINISHED)
        for subject in subjects
    }
    todo = [subject for subject in subjects if rows[subject.name]["status"] != DONE]
    if dry_run:
        for subject in todo:
            rows[subject.name] |= {
                "status": "to do" if subject.path.exists() else "missing",
                "error": "",
            }
        return record.described(folder, list(rows.values())) | {"dry_run": True}

    folder.make_dir()
    with exclusive(folder / record.FILE):
        if todo:
            readable = [subject.path for subject in todo[:1] if subject.path.exists()]
            with started(resources, readable, folder / record.FILE) as engine:
                record.write_record(folder, list(rows.values()))
                rows |= {row["subject"]: row for row in _run_all(engine, batch, todo)}
        table = record.flagged(list(rows.values()))
        record.write_record(folder, table)
    for subject in todo:
        if text := rows[subject.name]["error"] or rows[subject.name]["warnings"]:
            log.warning(f"{subject.name}: {text}")
    return record.described(folder, table) | {"unchanged": len(subjects) - len(todo)}
