"""`fcscale cohort`."""

import math
from typing import Annotated, Any

import fcscale
from fcscale_cli.application import Result, command
from fcscale_cli.options import (
    CHUNK_SIZE,
    COMPUTE,
    DEVICE,
    FORCE,
    METHOD,
    SPACE,
    TRANSFORM,
    argument,
    output,
    switch,
    value,
)
from fcscale_cli.summaries import table

SubjectInputs = Annotated[
    list[str], argument("INPUT...", "Tractograms, a folder, or a CSV or TSV table.")
]
DRY_RUN = switch("dry_run", "List the subjects, estimate the disk space, and write nothing.")
SEARCH = (
    value("match", str, "PATTERN", "Of a folder, take the files that match, such as '*sift*'."),
    switch("add", "Keep the subjects that the output has already."),
    value("shard", str, "I/N", "In a job array, do share I of N. Then run once more without it."),
)
PARTICIPANTS = value(
    "participants", str, "TABLE", "Covariates of each participant or session: CSV, TSV or xlsx."
)


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"


def _disk_text(disk: dict[str, int]) -> str:
    parts = [f"{_size(size)} for {kind}" for kind, size in disk.items() if size and kind != "total"]
    return f"Disk space: about {_size(disk['total'])} ({', '.join(parts) or 'nothing to read'})."


def cohort_text(result: Result) -> str:
    subjects = result["subjects"]
    if result.get("dry_run"):
        rows = [(subject["subject"], subject["status"], subject["path"]) for subject in subjects]
        disk = f"\n{_disk_text(result['disk'])}" if "disk" in result else ""
        return f"{len(subjects):,} subjects:\n{table(rows)}{disk}"
    columns = ("subject", "status", "streamlines", "clusters", "kept")
    rows = [
        (*(subject.get(name) for name in columns), subject["error"] or subject["flags"])
        for subject in subjects
    ]
    counts = f"{len(subjects) - result['failed']:,} subjects done, {result['failed']:,} failed"
    if result.get("unchanged"):
        counts += f"; {result['unchanged']:,} were done before"
    if "shard" in result:
        counts += f". That is shard {result['shard']}: after the last, run once without --shard"
    return f"{table([(*columns, 'note'), *rows])}\n{result['path']}: {counts}."


@command(
    cohort_text,
    DRY_RUN,
    *SEARCH,
    PARTICIPANTS,
    *METHOD,
    *TRANSFORM,
    SPACE,
    CHUNK_SIZE,
    DEVICE,
    *COMPUTE,
    FORCE,
)
def cohort(
    inputs: SubjectInputs,
    out: Annotated[str, output("DIR", "The folder for the stores and cohort.csv.")],
    **given: Any,
) -> Result:
    """Cluster many subjects side by side."""
    return dict(fcscale.cohort(inputs, out, **given))
