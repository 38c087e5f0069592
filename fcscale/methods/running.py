"""One subject through one method, from its files to a finished store."""

from contextlib import nullcontext
from dataclasses import replace
from importlib import import_module
from typing import Any

from fcscale.compute.engine import Engine, resuming_on_cpus
from fcscale.compute.memory import warn_if_too_large
from fcscale.compute.preloading import in_background
from fcscale.compute.resources import Resources
from fcscale.errors import InputError
from fcscale.ingestion.resampling import ingest_into
from fcscale.ingestion.sources import Source
from fcscale.ingestion.survey import extent_warning
from fcscale.kernels.clustering.tallies import Clusters
from fcscale.kernels.precompile import compiling_ahead, load_for_client
from fcscale.methods.job import Job
from fcscale.methods.numbering import write_result
from fcscale.methods.parameters import ON_A_GPU, Parameters
from fcscale.store import layout
from fcscale.store.draft import Output, digest

# From so many streamlines on, the least share that deterministic tractograms keep, less a margin.
_USUALLY_KEPT = ((50_000, 0.6), (20_000, 0.45))


def resources_for(
    parameters: Parameters,
    scheduler: str,
    workers: int | None,
    memory_limit: str | int | None,
    device: str,
) -> Resources:
    resources = Resources.checked(scheduler, workers, memory_limit, device)
    if parameters.method in ON_A_GPU:
        return resources
    if resources.device == "gpu":
        raise InputError(
            f"--device gpu does not apply to --method {parameters.method}. Leave it out."
        )
    return replace(resources, device="cpu")


def recipe_of(subject: Source, parameters: Parameters) -> str:
    """A digest of all that decides the labels."""
    return digest([subject.identity(), parameters.recorded()])


def _preload_ffclust() -> None:
    """Import what FFClust needs, which would later hold up every thread."""
    for name in ("dask", "networkx", "fcscale.methods.ffclust.pipeline"):
        import_module(name)


def _preload_for_client() -> None:
    """Load what the client needs for shuffles and later steps, while the workers ingest."""
    import_module("dask.dataframe")
    load_for_client()


def _noise_warning(
    subject: Source, parameters: Parameters, streamlines: int, kept: float
) -> str | None:
    """A warning if FFClust leaves far more as noise than it does of a deterministic tractogram."""
    usual = next((share for count, share in _USUALLY_KEPT if streamlines >= count), 0.0)
    filtered = parameters.min_length or parameters.max_diameter is not None
    # Without refinement, the published form keeps under half of an ordinary 100,000.
    if parameters.method != "ffclust" or not parameters.refine or filtered or kept >= usual:
        return None
    return (
        f"{subject}: only {kept:.0%} of the streamlines are in clusters, where a deterministic "
        "tractogram has about 90%. Probabilistic ones, such as iFOD2's, scatter more. To keep more, "
        f"raise --threshold from {parameters.threshold:g} mm."
    )


@resuming_on_cpus
def cluster_on(
    engine: Engine, subject: Source, target: Output, parameters: Parameters, chunk_size: int | None
) -> None:
    recorded, recipe = parameters.recorded(), recipe_of(subject, parameters)
    spare_core = engine.pool is not None and parameters.method == "ffclust"
    is_client = engine.is_distributed and parameters.method == "ffclust"
    with (
        compiling_ahead() if spare_core else nullcontext(),
        target.drafting(layout.CLUSTERS, [recipe, chunk_size]) as draft,
        in_background(_preload_for_client) if is_client else nullcontext(),
    ):
        with in_background(_preload_ffclust) if spare_core else nullcontext():
            attributes = ingest_into(engine, draft, subject, chunk_size)
        if "threshold" in recorded:
            draft.warn(extent_warning(subject, attributes, parameters.threshold))
        if parameters.method == "ffclust":
            warn_if_too_large(engine, attributes["streamlines"])
        job = Job(engine, draft, layout.Rows.open(draft.place, parameters.min_length), parameters)
        summary = label(job)
        draft.warn(_noise_warning(subject, parameters, attributes["streamlines"], summary["kept"]))
        draft.commit(
            attributes | summary | {"parameters": recorded, "recipe": recipe} | engine.describe()
        )


def label(job: Job) -> dict[str, Any]:
    """Write the labels, centroids and sizes into the draft. Return the attributes that sum them up."""
    clusters, findings = _run(job)
    summary, adopted = write_result(job, clusters)
    if job.parameters.adopt_short:
        findings = findings | {"adopted": adopted}
    return summary | {"findings": findings}


def _run(job: Job) -> tuple[Clusters, dict[str, Any]]:
    """Import only the chosen method, since start-up is much of a run's time, and run it."""
    if job.parameters.method == "ffclust":
        from fcscale.methods.ffclust.pipeline import run
    elif job.parameters.method == "density":
        from fcscale.methods.density.pipeline import run
    elif job.parameters.method == "kmeans":
        from fcscale.methods.kmeans import run
    else:
        from fcscale.methods.quickbundles import run
    return run(job)
