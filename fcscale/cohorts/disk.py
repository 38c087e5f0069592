"""How much disk a run will need, from its tractograms' headers and sizes."""

import math
from typing import NamedTuple, TypedDict

from fcscale.cohorts.batch import CohortBatch
from fcscale.cohorts.subject import Subject
from fcscale.compute.engine import CHUNK_STREAMLINES
from fcscale.compute.resources import THREADS, Resources, cores
from fcscale.errors import FcscaleError
from fcscale.formats.tractograms.base import Reader
from fcscale.formats.tractograms.trx import TrxReader
from fcscale.ingestion.sources import open_part
from fcscale.places.location import Location
from fcscale.store import layout

# In bytes. A streamline has 21 points of float32, a length and a label; a centroid has a size.
_STREAMLINE, _WEIGHT, _LABEL, _CENTROID, _METADATA = 260, 8, 4, 260, 30_000
_FILE_BYTES_PER_STREAMLINE = 900  # about 75 points, for a file whose header has no count
# The rest were measured on real brains of 0.1 to 10 million streamlines.
_CLUSTERS_OF_A_MILLION, _CLUSTER_GROWTH = 30_000, 0.7
_FIELD, _ATLAS, _REPORT = 600_000, 5_000_000, 12_000_000  # one subject's warp; the others' own
_CSV_VALUE, _CSV_KEYS, _CSV_BUNDLE = 10, 8, 45
_TRACT_NAME = 25  # the mean, where some bundles are named and some numbered
_PARQUET_VALUE, _CACHED_VALUE = 4, 4
_UNCOPIED = 512 << 20  # on threads, a smaller store needs no sorted copy


class TableSizes(NamedTuple):
    """What a study makes of its subjects."""

    bundles: int
    nodes: int
    maps: int
    format: str = "csv"
    atlas: bool = True  # whether it builds one


class Disk(TypedDict):
    """The bytes that the given subjects need, whether or not they are done."""

    stores: int
    atlas: int
    tables: int  # with the report, and the measures that are kept for the next run
    scratch: int  # freed before the run ends
    total: int


def _streamlines(file: Location, space: str | None) -> int:
    try:
        part = open_part(file, space)
        if not isinstance(part, Reader):
            return len(part.rows)
        claimed = part.count if isinstance(part, TrxReader) else getattr(part, "claimed", None)
        return claimed or sum(file.size() for file in part.files()) // _FILE_BYTES_PER_STREAMLINE
    except (FcscaleError, OSError):
        return 0  # that subject will fail, and write nothing


def _padded(count: int) -> int:
    """The last of several chunks is written whole."""
    return (
        count if count < CHUNK_STREAMLINES else -(-count // CHUNK_STREAMLINES) * CHUNK_STREAMLINES
    )


def _store(batch: CohortBatch, subject: Subject, count: int) -> int:
    size = _METADATA + _padded(count) * (_STREAMLINE + _WEIGHT * bool(subject.weights))
    if batch.job.kind == layout.SEGMENTATION:
        return size + (0 if subject.bundles else _FIELD)
    clusters = _CLUSTERS_OF_A_MILLION * (count / 1e6) ** _CLUSTER_GROWTH
    return size + math.ceil(min(clusters, count / 3) * _CENTROID)


def _scratch(batch: CohortBatch, counts: list[int], resources: Resources) -> int:
    """The scratch bytes of the largest subjects, which run at once: matches, and a sorted copy."""
    if batch.job.kind != layout.CLUSTERS:
        return 0
    largest = sorted(counts)[-(resources.workers or cores()) :]
    copied = [n for n in largest if n * _STREAMLINE > _UNCOPIED or resources.scheduler != THREADS]
    return 3 * _LABEL * sum(largest) + _STREAMLINE * sum(copied)


def _tables(subjects: list[Subject], tables: TableSizes) -> int:
    maps = max(tables.maps, *(len(subject.details.maps) for subject in subjects))
    name = sum(len(subject.name.encode()) for subject in subjects) / len(subjects)
    if tables.format == "parquet":
        node = 1.0 + _PARQUET_VALUE * maps
    else:
        node = name + _TRACT_NAME + _CSV_KEYS + _CSV_VALUE * maps
    bundle = tables.nodes * (node + _CACHED_VALUE * maps) + name + _CSV_BUNDLE + _CSV_VALUE * maps
    return _REPORT + math.ceil(len(subjects) * tables.bundles * bundle)


def estimate_disk(
    batch: CohortBatch,
    subjects: list[Subject],
    resources: Resources,
    tables: TableSizes | None = None,
) -> Disk:
    """Estimate the disk space of a study, or without `tables` of a cohort's folder alone."""
    counts = [sum(_streamlines(part, batch.space) for part in s.parts) for s in subjects]
    stores = sum(_store(batch, *pair) for pair in zip(subjects, counts, strict=True) if pair[1])
    atlas = 0
    if tables and tables.atlas:
        atlas = _ATLAS + sum(_FIELD + _LABEL * _padded(count) for count in counts)
    written = _tables(subjects, tables) if tables else 0
    scratch = _scratch(batch, counts, resources)
    total = stores + atlas + written + scratch
    return Disk(stores=stores, atlas=atlas, tables=written, scratch=scratch, total=total)
