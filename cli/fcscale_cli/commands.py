"""Each command: its arguments, and one call of the library."""

from typing import Annotated, Any

import fcscale
from fcscale_cli import options, summaries
from fcscale_cli.application import Result, command
from fcscale_cli.options import (
    ALIGN,
    CHUNK_SIZE,
    COMPUTE,
    DEVICE,
    FORCE,
    METHOD,
    SEED,
    SPACE,
    TRANSFORM,
    WEIGHTS,
    argument,
    output,
    switch,
    value,
)

Inputs = Annotated[
    list[str],
    argument("INPUT...", "A tractogram or a store, by path or URL; several are one subject."),
]
OneStore = Annotated[str, argument("STORE", "A store, by path or URL.")]
NewStore = Annotated[str, output("OUT.zarr", "The store to write, by path or URL.")]
READING = (WEIGHTS, TRANSFORM, SPACE, CHUNK_SIZE)
ADJACENCY = value(
    "threshold", float, "MM", "The MDF within which two streamlines are adjacent.", 10.0
)


@command(summaries.demo, SEED, FORCE)
def demo(
    out: Annotated[str, output("DIR", "The folder to write.")] = "fcscale-demo", **given: Any
) -> Result:
    """Simulate a whole brain, cluster it and write a report."""
    return fcscale.demo(out, **given)


@command(summaries.store, *READING, *COMPUTE, FORCE)
def ingest(inputs: Inputs, out: NewStore, **given: Any) -> Result:
    """Resample a tractogram to 21 points, into a store."""
    fcscale.ingest(inputs, out, **given)
    return fcscale.info(out)


@command(summaries.store, *METHOD, *READING, DEVICE, *COMPUTE, FORCE)
def cluster(inputs: Inputs, out: NewStore, **given: Any) -> Result:
    """Cluster one subject's streamlines."""
    fcscale.cluster(inputs, out, **given)
    return fcscale.info(out)


@command(summaries.info, SPACE, answers=True)
def info(
    path: Annotated[str, argument("FILE_OR_STORE", "Or a cohort's folder.")], **given: Any
) -> Result:
    """Describe a tractogram, a store, an atlas or a cohort."""
    return fcscale.info(path, **given)


@command(summaries.export, *options.EXPORT, *COMPUTE, FORCE)
def export(store: OneStore, **given: Any) -> Result:
    """Write labels, centroids, streamlines or a table for other tools."""
    return fcscale.export(store, **given)


@command(
    summaries.figures,
    value("truth", str, "LABELS", "True labels, one per streamline, as .npy or text."),
    ADJACENCY,
    SEED,
    *COMPUTE,
    answers=True,
)
def evaluate(store: OneStore, **given: Any) -> Result:
    """Measure a clustering, on its own or against the truth."""
    return fcscale.evaluate(store, **given)


@command(summaries.figures, ADJACENCY, answers=True)
def compare(first: OneStore, second: OneStore, **given: Any) -> Result:
    """Measure how alike two clusterings are."""
    return fcscale.compare(first, second, **given)


@command(
    summaries.elbow,
    value("plot", str, "FILE", "Draw the curves as .png, .svg or .pdf."),
    SEED,
    SPACE,
    CHUNK_SIZE,
    *COMPUTE,
    FORCE,
    answers=True,
)
def elbow(inputs: Inputs, **given: Any) -> Result:
    """Show inertia against K for the five points, and suggest --k."""
    return fcscale.elbow(inputs, **given)


@command(
    summaries.simulate,
    value("bundles", int, "N", "How many.  [default: 500, or one per centroid]"),
    value("centroids", str, "FILE", "A tractogram or a store to grow the bundles around."),
    value("truth", str, "LABELS", "Where the labels go.  [default: OUT.truth.npy]"),
    SEED,
    SPACE,
    FORCE,
)
def simulate(
    out: Annotated[str, output("OUT.tck", "The tractogram to write.")], **given: Any
) -> Result:
    """Simulate bundles with known labels."""
    return fcscale.simulate(out, **given)


@command(
    summaries.cohort,
    switch("dry_run", "List the subjects, and do nothing."),
    *METHOD,
    value("transform", str, "FILE", "A 4x4 affine for each subject that has none of its own."),
    SPACE,
    CHUNK_SIZE,
    DEVICE,
    *COMPUTE,
    FORCE,
)
def cohort(
    inputs: Annotated[
        list[str], argument("INPUT...", "Tractograms, a folder, or a CSV or TSV table.")
    ],
    out: Annotated[str, output("DIR", "The folder for the stores and cohort.csv.")],
    **given: Any,
) -> Result:
    """Cluster many subjects side by side."""
    return fcscale.cohort(inputs, out, **given)


@command(
    summaries.store,
    value("threshold", float, "MM", "Distance within which centroids are one bundle.", 10.0),
    value("min_subjects", float, "FRACTION", "Share of subjects that must have a bundle.", 0.5),
    ALIGN,
    SEED,
    CHUNK_SIZE,
    DEVICE,
    *COMPUTE,
    FORCE,
)
def atlas(
    folder: Annotated[str, argument("DIR", "A folder that `cohort` wrote.")],
    out: Annotated[str, output("ATLAS.zarr", "The atlas to write.")],
    **given: Any,
) -> Result:
    """Find the bundles that a cohort shares."""
    fcscale.atlas(folder, out, **given)
    return fcscale.info(out)


@command(
    summaries.store,
    value(
        "atlas", str, "ATLAS", "An atlas, a file with named groups, or a folder of bundles.", ...
    ),
    value("threshold", float, "MM", "For every bundle.  [default: the atlas's own, or 10]"),
    ALIGN,
    *READING,
    *COMPUTE,
    FORCE,
)
def segment(inputs: Inputs, out: NewStore, **given: Any) -> Result:
    """Name streamlines by the nearest streamline of an atlas."""
    fcscale.segment(inputs, output=out, **given)
    return fcscale.info(out)


@command(summaries.report, *COMPUTE, FORCE)
def report(
    path: Annotated[str, argument("STORE_OR_DIR", "A store, an atlas or a cohort's folder.")],
    out: Annotated[str, output("OUT.html", "The page to write.")],
    **given: Any,
) -> Result:
    """Write one HTML page that shows a result."""
    return fcscale.report(path, out, **given)
