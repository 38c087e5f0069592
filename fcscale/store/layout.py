"""The names, types and shapes of a store's arrays. `docs/reference/store.md` describes them for users."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fcscale.places.location import Location
from fcscale.store.arrays import Array
from fcscale.store.metadata import METADATA, damaged, write_group

# A store has the second version only if it holds a field, which a reader of the first would ignore.
FORMAT_VERSION, FORMAT_WITH_FIELDS = 1, 2
STREAMLINES, CLUSTERS, SEGMENTATION, ATLAS = "streamlines", "clusters", "segmentation", "atlas"
KINDS = (STREAMLINES, CLUSTERS, SEGMENTATION, ATLAS)
SUBJECTS = "subjects"  # the group, in an atlas, that has a group for each subject
FIELDS = "fields"  # the group of displacement fields, each named by its digest

_STREAMLINE, _CLUSTER = "streamline", "cluster"
_LINE = {"point": 21, "axis": 3}


class _Kind(NamedTuple):
    dtype: str
    rows: str  # what it has a row for
    row: dict[str, int] = {}  # the other dimensions, by name

    @property
    def dimensions(self) -> tuple[str, ...]:
        return self.rows, *self.row

    @property
    def row_shape(self) -> tuple[int, ...]:
        return tuple(self.row.values())


_ARRAYS = {
    "streamlines": _Kind("float32", _STREAMLINE, _LINE),
    "lengths": _Kind("float32", _STREAMLINE),
    "weights": _Kind("float64", _STREAMLINE),
    "group_members": _Kind("int64", "group_member"),
    "group_offsets": _Kind("int64", "group_edge"),
    "labels": _Kind("int32", _STREAMLINE),
    "centroids": _Kind("float32", _CLUSTER, _LINE),
    "atlas_centroids": _Kind("float32", _CLUSTER, _LINE),
    "exemplars": _Kind("float32", "exemplar", _LINE),
    "landmarks": _Kind("float32", "landmark", _LINE),
    "sizes": _Kind("int64", _CLUSTER),
    "subject_counts": _Kind("int64", _CLUSTER),
    "transform": _Kind("float64", "matrix_row", {"matrix_column": 4}),
    "length_sums": _Kind("float64", _CLUSTER),
    "weight_sums": _Kind("float64", _CLUSTER),
}


def new_array(root: Location, name: str, count: int, chunk: int) -> Array:
    """The description of an array. Nothing is written until its `create` is called."""
    kind = _ARRAYS[name]
    shape = count, *kind.row_shape
    return Array(root / name, shape, kind.dtype, chunk, dimensions=kind.dimensions)


def put_array(root: Location, name: str, values: np.ndarray) -> None:
    kind = _ARRAYS[name]
    Array.of(root / name, values.astype(kind.dtype, copy=False), kind.dimensions)


def open_array(root: Location, name: str) -> Array:
    kind = _ARRAYS[name]
    return Array.open(root / name, kind.dtype, kind.row_shape)


def counted_by(name: str) -> str | None:
    """The attribute that says how many rows an array has."""
    return {_STREAMLINE: "streamlines", _CLUSTER: "clusters"}.get(_ARRAYS[name].rows)


def put_field(root: Location, digest: str, vectors: np.ndarray) -> None:
    """An (i, j, k, 3) field is kept with a row for each voxel."""
    write_group(root / FIELDS, {})
    Array.of(root / FIELDS / digest, vectors.reshape(-1, 3))


def open_field(root: Location, digest: str) -> Array:
    if not isinstance(digest, str) or not digest.isalnum():
        raise damaged(root, "a displacement field has no proper name")
    return Array.open(root / FIELDS / digest, "float32", (3,))


def has_only_arrays(place: Location) -> bool:
    """Whether a folder holds a result's arrays and nothing else, as a store that lost its metadata does."""
    names = {name for name in place.names() if name != METADATA and not name.startswith(".")}
    return {"centroids", "sizes"} <= names <= {*_ARRAYS, SUBJECTS, FIELDS}


def is_store(attributes: dict[str, Any]) -> bool:
    """Whether fcscale wrote the group that has these attributes, finished or not."""
    return "format_version" in attributes and attributes.get("kind") in KINDS


@dataclass(frozen=True)
class Rows:
    """A store's streamlines as tasks read them, a chunk at a time."""

    streamlines: Array
    lengths: Array
    min_length: float = 0.0

    @classmethod
    def open(cls, root: Location, min_length: float = 0.0) -> "Rows":
        return cls(open_array(root, "streamlines"), open_array(root, "lengths"), min_length)

    @classmethod
    def create(cls, root: Location, count: int, chunk: int) -> "Rows":
        """Describe the chunks that tasks have appended."""
        chunk = min(chunk, max(count, 1))
        streamlines = new_array(root, "streamlines", count, chunk).create()
        return cls(streamlines, new_array(root, "lengths", count, chunk).create())

    def __len__(self) -> int:
        return len(self.streamlines)

    @property
    def chunks(self) -> range:
        return self.streamlines.chunks

    def beside(self, column: Array, index: int) -> np.ndarray:
        """The rows of another array that belong to a chunk of streamlines."""
        return column.read(self.streamlines.rows_of(index))

    def chunk(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Read a chunk's (n, 21, 3) streamlines, and whether each may join a cluster."""
        usable = self.beside(self.lengths, index) >= np.float32(self.min_length)
        return self.streamlines.read_chunk(index), usable

    def each(self, span: range) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return (self.chunk(index) for index in span)
