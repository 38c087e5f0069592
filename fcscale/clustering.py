"""`ingest` and `cluster`: one subject, from its files to a finished store."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fcscale.compute.engine import Engine
from fcscale.compute.resources import Resources
from fcscale.compute.session import started
from fcscale.errors import InputError
from fcscale.ingestion import ingest_into
from fcscale.kernels.tallies import Clusters
from fcscale.location import PathLike
from fcscale.methods.job import Job
from fcscale.methods.numbering import write_result
from fcscale.methods.parameters import Parameters
from fcscale.sources import Source, checked_chunk_size
from fcscale.store import layout
from fcscale.store.draft import Output, digest
from fcscale.store.reading import Store
from fcscale.survey import extent_warning


def ingest(
    source: Any,
    output: PathLike | None = None,
    *,
    weights: PathLike | None = None,
    transform: PathLike | None = None,
    space: str | None = None,
    force: bool = False,
    chunk_size: int | None = None,
    scheduler: str = "threads",
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> Store:
    """Resample one subject's streamlines to 21 points, into a store. See `cluster` for the arguments."""
    resources = Resources.checked(scheduler, workers, memory_limit, "cpu")
    chunk_size = checked_chunk_size(chunk_size)
    subject = Source.open(source, space, weights, transform)
    target = Output(output, force, subject.inputs())
    with (
        started(resources, subject.places(), target.place) as engine,
        target.drafting(layout.STREAMLINES, [subject.identity(), chunk_size]) as draft,
    ):
        attributes = ingest_into(engine, draft, subject, chunk_size)
        draft.warn(extent_warning(subject, attributes, None))
        draft.commit(attributes | {"parameters": {}} | engine.describe())
    return target.result()


def cluster(
    source: Any,
    output: PathLike | None = None,
    *,
    method: str = "ffclust",
    threshold: float | None = None,
    reassign_threshold: float | None = None,
    merge_threshold: float | None = None,
    published: bool = False,
    refine: int | None = None,
    k: str | Sequence[int] | None = None,
    max_diameter: float | None = None,
    init: str | None = None,
    retraction: float | None = None,
    points: int | None = None,
    metric: str | None = None,
    clusters: int | None = None,
    sigma: float | None = None,
    min_length: float | None = None,
    seed: int = 0,
    weights: PathLike | None = None,
    transform: PathLike | None = None,
    space: str | None = None,
    force: bool = False,
    chunk_size: int | None = None,
    device: str = "auto",
    scheduler: str = "threads",
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> Store:
    """Cluster one subject's streamlines.

    `source` is a tractogram or a store by path or URL, a list of these, or streamlines in RAS mm:
    an (n, points, 3) array, a list of (points, 3) arrays, or nibabel's streamlines. With no
    `output`, the store is temporary and lasts as long as the returned object. The other arguments
    are the options of `fcscale cluster`, and None is an option's default.
    """
    parameters = Parameters.checked(
        method=method,
        threshold=threshold,
        reassign_threshold=reassign_threshold,
        merge_threshold=merge_threshold,
        published=published,
        refine=refine,
        k=k,
        max_diameter=max_diameter,
        init=init,
        retraction=retraction,
        points=points,
        metric=metric,
        clusters=clusters,
        sigma=sigma,
        min_length=min_length,
        seed=seed,
    )
    resources = resources_for(parameters, scheduler, workers, memory_limit, device)
    chunk_size = checked_chunk_size(chunk_size)
    subject = Source.open(source, space, weights, transform)
    target = Output(output, force, subject.inputs())
    with started(resources, subject.places(), target.place) as engine:
        cluster_on(engine, subject, target, parameters, chunk_size)
    return target.result()


def resources_for(
    parameters: Parameters,
    scheduler: str,
    workers: int | None,
    memory_limit: str | int | None,
    device: str,
) -> Resources:
    resources = Resources.checked(scheduler, workers, memory_limit, device)
    if parameters.method == "ffclust":
        return resources
    if resources.device == "gpu":
        raise InputError(
            f"--device gpu does not apply to --method {parameters.method}. Leave it out."
        )
    return replace(resources, device="cpu")


def recipe_of(subject: Source, parameters: Parameters) -> str:
    """A digest of all that decides the labels."""
    return digest([subject.identity(), parameters.recorded()])


def cluster_on(
    engine: Engine, subject: Source, target: Output, parameters: Parameters, chunk_size: int | None
) -> None:
    recorded, recipe = parameters.recorded(), recipe_of(subject, parameters)
    with target.drafting(layout.CLUSTERS, [recipe, chunk_size]) as draft:
        attributes = ingest_into(engine, draft, subject, chunk_size)
        if "threshold" in recorded:
            draft.warn(extent_warning(subject, attributes, parameters.threshold))
        job = Job(engine, draft, layout.Rows.open(draft.place, parameters.min_length), parameters)
        clusters, findings = _run(job)
        summary = write_result(job, clusters)
        draft.commit(
            attributes
            | summary
            | {"parameters": recorded, "findings": findings, "recipe": recipe}
            | engine.describe()
        )


def _run(job: Job) -> tuple[Clusters, dict[str, Any]]:
    """Each method is imported only when it is chosen, since start-up is much of a run's time."""
    if job.parameters.method == "ffclust":
        from fcscale.methods.ffclust.pipeline import run
    elif job.parameters.method == "kmeans":
        from fcscale.methods.kmeans import run
    else:
        from fcscale.methods.quickbundles import run
    return run(job)
