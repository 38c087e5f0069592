"""`cohort`: many subjects, each clustered into a store of its own."""

from collections.abc import Sequence
from typing import Any, NotRequired, TypedDict, cast

from fcscale.cohorts.batch import Clustering, CohortBatch
from fcscale.cohorts.disk import Disk, estimate_disk
from fcscale.cohorts.folder import check_folder, preview, run_batch, run_share
from fcscale.cohorts.shards import Shard
from fcscale.cohorts.subjects import find_subjects
from fcscale.compute.session import Session
from fcscale.ingestion.sources import checked_chunk_size, checked_space
from fcscale.methods.parameters import Parameters
from fcscale.methods.running import resources_for
from fcscale.places.location import Location, PathLike, is_path
from fcscale.spaces.options import TransformFiles


class SubjectRow(TypedDict):
    """A row of `cohort.csv`. The figures are None unless the subject is done."""

    subject: str
    status: str  # "done" or "failed"; in a dry run, also "to do" or "missing"
    streamlines: int | None
    clusters: int | None
    kept: float | None
    mean_length_mm: float | None
    flags: str
    error: str
    warnings: str
    store: str
    path: str


class CohortResult(TypedDict):
    """What `cohort` returns."""

    path: str
    kind: str
    failed: int
    subjects: list[SubjectRow]
    unchanged: NotRequired[int]  # subjects that an earlier run had done
    shard: NotRequired[str]  # with it, `subjects` are that shard's
    dry_run: NotRequired[bool]
    disk: NotRequired[Disk]  # of a dry run


def cohort(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    dry_run: bool = False,
    match: str | None = None,
    add: bool = False,
    participants: PathLike | None = None,
    shard: str | None = None,
    transform: PathLike | Sequence[PathLike] | None = None,
    convention: str | None = None,
    invert: bool = False,
    moving: PathLike | None = None,
    fixed: PathLike | None = None,
    space: str | None = None,
    force: bool = False,
    chunk_size: int | None = None,
    device: str = "auto",
    scheduler: str = "threads",
    workers: int | None = None,
    memory_limit: str | int | None = None,
    **method: Any,
) -> CohortResult:
    """Cluster each subject of a cohort into `<output>/<subject>.zarr`.

    A second run does only the subjects that are new, changed or failed.

    Parameters
    ----------
    inputs : path or list of paths
        Tractograms, folders to search, or tables with the columns `subject` and `path`.
    output : path
        The folder for the stores, `cohort.csv` and `cohort.json`.
    dry_run : bool
        List the subjects and estimate the disk space, and write nothing.
    match : str, optional
        A shell pattern that chooses among a folder's files, such as ``"*sift*"``.
    add : bool
        Keep the subjects that `output` has already.
    shard : str, optional
        ``"I/N"``, for a job array: do only the I-th of N shares of the subjects. The same call without
        it then does what is left, and writes the tables.
    participants : path, optional
        A table of covariates, with a row for each participant or each session. It is joined
        beside the dataset's own `participants.tsv` and sessions' tables.
    transform, convention, invert, moving, fixed, space
        As for `cluster`, for every subject whose table does not say otherwise.
    force : bool
        Cluster every subject again.
    chunk_size, device, scheduler, workers, memory_limit
        As for `cluster`. They do not change the result.
    **method
        The arguments of `cluster` from `method` to `seed`.

    Returns
    -------
    CohortResult
        `subjects` has the rows of `cohort.csv`. A subject that fails raises nothing: `failed`
        counts them. A dry run has `disk`, in bytes.

    Examples
    --------
    >>> _ = fcscale.simulate("sub-01.tck", bundles=5, seed=1)
    >>> _ = fcscale.simulate("sub-02.tck", bundles=5, seed=2)
    >>> result = fcscale.cohort(["sub-01.tck", "sub-02.tck"], "clusters", threshold=10)
    >>> [(row["subject"], row["status"]) for row in result["subjects"]]
    [('sub-01', 'done'), ('sub-02', 'done')]
    """
    parameters, part = Parameters.checked(**method), Shard.checked(shard)
    resources = resources_for(parameters, scheduler, workers, memory_limit, device)
    given: Any = [inputs] if is_path(inputs) else inputs
    folder, places = Location.of(output), [Location.of(path) for path in given]
    job = Clustering(parameters, checked_chunk_size(chunk_size))
    batch = CohortBatch(folder, job, force, checked_space(space))
    moves = TransformFiles.checked(transform, convention, invert, moving, fixed)
    check_folder(folder, places)
    subjects = find_subjects(places, folder, moves, match=match, add=add, participants=participants)
    subjects = part.share(subjects) if part else subjects
    if not dry_run:
        with Session(resources) as session:
            if part:
                with part.noted(folder):
                    return cast(
                        CohortResult,
                        run_share(batch, subjects, session, add) | {"shard": str(part)},
                    )
            return cast(CohortResult, run_batch(batch, subjects, session, add))
    disk = estimate_disk(batch, subjects, resources)
    return cast(CohortResult, preview(batch, subjects, add, part is not None) | {"disk": disk})
