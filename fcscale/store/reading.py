"""A finished store."""

import weakref
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.places.location import Location, PathLike
from fcscale.store import layout
from fcscale.store.arrays import Array
from fcscale.store.attributes import check_attributes
from fcscale.store.metadata import METADATA, damaged, read_group
from fcscale.store.pruned import PrunedArray, checksums

_HOLDS = {
    layout.STREAMLINES: "streamlines that are not yet clustered",
    layout.CLUSTERS: "one subject's clusters",
    layout.SEGMENTATION: "one subject's named bundles",
    layout.ATLAS: "an atlas",
}
LABELLED = (layout.CLUSTERS, layout.SEGMENTATION)
WITH_STREAMLINES = (layout.STREAMLINES, *LABELLED)
WITH_CENTROIDS = (*LABELLED, layout.ATLAS)


class Contents:
    """What the rest of fcscale reads of a store. It can be sent to a worker."""

    def __init__(self, source: PathLike | Location, *kinds: str) -> None:
        self.place = place = Location.of(source)
        attributes = read_group(place)
        if attributes is None or not layout.is_store(attributes):
            raise _not_a_store(place)
        version = attributes["format_version"]
        if version not in (layout.FORMAT_VERSION, layout.FORMAT_WITH_FIELDS):
            raise InputError(
                f"{place}: has format version {version!r}, and this fcscale reads up to version "
                f"{layout.FORMAT_WITH_FIELDS}. Upgrade fcscale."
            )
        if attributes.get("complete") is not True:
            raise InputError(f"{place}: {_UNFINISHED}")
        check_attributes(place, attributes)
        self.attrs, self.kind = attributes, attributes["kind"]
        if kinds and self.kind not in kinds:
            wanted = " or ".join(_HOLDS[kind] for kind in kinds)
            raise InputError(f"{place}: holds {_HOLDS[self.kind]}. Give a store with {wanted}.")

    def array(self, name: str, subject: str | None = None) -> Array:
        if name == "streamlines" and self.pruned:
            lengths = self.array("lengths")
            return PrunedArray(
                **vars(layout.new_array(self.place, name, len(lengths), lengths.chunk))
            )
        root = self.place if subject is None else self.place / layout.SUBJECTS / subject
        array, counted = layout.open_array(root, name), layout.counted_by(name)
        # An atlas counts the streamlines of all its subjects together.
        is_counted = counted and not (subject and counted == "streamlines")
        if is_counted and len(array) != self.attrs.get(counted or ""):
            raise damaged(root, f"`{name}` does not have a row for each of the {counted}")
        return array

    @cached_property
    def rows(self) -> layout.Rows:
        return layout.Rows(self.array("streamlines"), self.array("lengths"))

    @cached_property
    def pruned(self) -> list[int] | None:
        """The checksums of its sources' points, if `study --prune` has removed those."""
        return checksums(self.place, len(self.attrs["sources"])) if self.kind in LABELLED else None

    def column(self, name: str) -> Array:
        """An array with one value per streamline."""
        column = self.array(name)
        if len(column) != len(self.rows):
            raise damaged(self.place, f"`{name}` does not have a row for each streamline")
        return column

    def weights(self) -> Array | None:
        return self.column("weights") if self.attrs.get("weights") else None

    def centroids(self) -> np.ndarray:
        return self.array("centroids").read()

    def sizes(self) -> np.ndarray:
        sizes = self.array("sizes").read()
        if len(sizes) and not 0 <= sizes.min() <= sizes.max() <= self.attrs["streamlines"]:
            raise damaged(self.place, "a cluster has a size that cannot be")
        return sizes

    def checked(self, labels: np.ndarray, count: int) -> np.ndarray:
        """Labels are indices in kernels that check no bounds, so they are checked as they are read."""
        if len(labels) and not -1 <= labels.min() <= labels.max() < count:
            raise damaged(self.place, "a label names a cluster that does not exist")
        return labels

    def sums_by_label(self, column: Array) -> np.ndarray:
        """Sum an array that has a row per streamline over each cluster."""
        count, labels = len(self.array("sizes")), self.column("labels")
        sums = np.zeros(count + 1)  # the last is for noise
        for chunk in self.rows.chunks:
            chunk_labels = self.checked(self.rows.beside(labels, chunk), count)
            # Added one by one, so that chunks do not change the rounding.
            np.add.at(sums, chunk_labels, self.rows.beside(column, chunk).astype(np.float64))
        return sums[:-1]

    def finite(self, centroids: np.ndarray) -> np.ndarray:
        """The search tree takes finite centroids only."""
        if not np.isfinite(centroids).all():
            raise damaged(
                self.place, "a cluster that has members has a centroid that is not finite"
            )
        return centroids

    def subject_store(self, subject: dict[str, Any]) -> "Contents":
        """The store that an atlas's subject came from: as near to the atlas, or else where it was."""
        place = Location.of(subject["store"])
        moved = self.place.resolved().joined(subject["relative"]) if subject["relative"] else place
        if moved != place and (moved / METADATA).exists():
            is_same = (read_group(moved) or {}).get("job") == subject["job"]
            place = moved if is_same or not (place / METADATA).exists() else place
        store = Contents(place, layout.CLUSTERS)
        if store.attrs["job"] != subject["job"]:
            raise InputError(
                f"{place}: has changed since {self.place} was made. Run `atlas` again."
            )
        return store

    def groups(self) -> Iterator[tuple[str, np.ndarray]]:
        """The named groups of the input, with the rows of each."""
        names = self.attrs.get("group_names", [])
        if names:
            members, offsets = self.array("group_members"), self.array("group_offsets").read()
            edges = np.array([0, *offsets, len(members)])
            if len(offsets) != len(names) + 1 or (edges[1:] < edges[:-1]).any():
                raise damaged(self.place, "`group_offsets` does not fit the groups")
            for name, begin, end in zip(names, offsets[:-1], offsets[1:], strict=True):
                rows = members.read(slice(begin, end))
                if len(rows) and not 0 <= rows.min() <= rows.max() < self.attrs["streamlines"]:
                    raise damaged(self.place, "a group has a streamline that does not exist")
                yield name, rows


_HEAD_BYTES = 64
_UNFINISHED = "is unfinished. Run the command that writes it again, and it will resume."


def looks_like_store(place: Location) -> bool:
    metadata = place / METADATA
    if not metadata.exists():
        return place.name.endswith(".zarr") and not place.exists()
    if not place.is_url or place.name.endswith(".zarr"):
        return True
    # Some servers answer for any path below a file's, with that file or with a page.
    small = metadata.size() <= limits.SMALL_FILE_BYTES
    return small and metadata.read_part(0, _HEAD_BYTES).lstrip().startswith(b"{")


def _not_a_store(place: Location) -> InputError:
    if place.exists():
        return InputError(f"{place}: is not a store of fcscale's. Make one with `fcscale cluster`.")
    drafts = [] if place.is_url else place.parent.names()
    if any(name.startswith(f"{place.name}.partial-") for name in drafts):
        return InputError(f"{place}: {_UNFINISHED}")
    return place.absence("store")


class Store:
    """A result on disk. Arrays are read when asked for; `docs/reference/store.md` describes them."""

    def __init__(self, path: PathLike) -> None:
        self._contents = Contents(path)
        self._owned: object = None  # a temporary folder that lives as long as this object

    def __repr__(self) -> str:
        return f"<fcscale.Store of {self._contents.kind} at {self._contents.place}>"

    def __fspath__(self) -> str:
        return self.path

    @property
    def path(self) -> str:
        return self._contents.place.address

    @property
    def attrs(self) -> dict[str, Any]:
        return self._contents.attrs

    def _array(self, name: str, kinds: tuple[str, ...]) -> Array:
        return Contents(self._contents.place, *kinds).array(name)

    @property
    def streamlines(self) -> Any:
        """The resampled streamlines, (N, 21, 3) float32 in RAS mm, as a read-only `zarr.Array`."""
        array = self._array("streamlines", WITH_STREAMLINES).as_zarr()
        weakref.finalize(array, id, self)  # a temporary store must last as long as the array
        return array

    @property
    def labels(self) -> np.ndarray:
        """The cluster of each streamline of the input, as (N,) int32, with -1 for noise."""
        return self._array("labels", LABELLED).read()

    @property
    def centroids(self) -> np.ndarray:
        """The clusters' centroids, as (C, 21, 3) float32."""
        return self._array("centroids", WITH_CENTROIDS).read()

    @property
    def sizes(self) -> np.ndarray:
        """The number of streamlines in each cluster, as (C,) int64."""
        return self._array("sizes", WITH_CENTROIDS).read()


def open_store(path: PathLike) -> Store:
    """Open a finished store or atlas.

    Parameters
    ----------
    path : path or URL
        What `ingest`, `cluster`, `segment` or `atlas` wrote, in this release or an earlier one.

    Returns
    -------
    Store
        Its arrays are read when they are asked for.

    Examples
    --------
    >>> _ = fcscale.simulate("brain.tck", bundles=5)
    >>> _ = fcscale.cluster("brain.tck", "brain.zarr")
    >>> fcscale.open_store("brain.zarr").centroids.shape[1:]
    (21, 3)
    """
    return Store(path)
