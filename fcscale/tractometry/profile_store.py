"""`profiles.zarr`: a study's profiles as arrays, of which tasks read slices in place of `nodes.csv`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fcscale.formats.tables.delimited import valid_text
from fcscale.kernels.tractometry.csv_format import as_written
from fcscale.places.location import Location
from fcscale.results.study_folder import StudyFolder
from fcscale.store.arrays import Array
from fcscale.store.metadata import METADATA, read_group, write_group
from fcscale.store.names import folder_name
from fcscale.tractometry import files
from fcscale.tractometry.measuring import BundleMeasures
from fcscale.tractometry.tables import Layout

PROFILES = "profiles.zarr"
_VERSION = 1
_MOST_SUBJECTS_PER_CHUNK, _CHUNK_BYTES = 16, 32 << 20


def subjects_per_chunk(subjects: int, nodes: int) -> int:
    """How many subjects of so many nodes in all a chunk holds."""
    return max(1, min(subjects, _MOST_SUBJECTS_PER_CHUNK, _CHUNK_BYTES // max(4 * nodes, 1)))


def stored_files(folder: Location) -> list[str]:
    """The paths of the store's files within a folder of tables, with its own metadata last."""
    place = folder / PROFILES
    arrays = [
        f"{PROFILES}/{array}/{name}" for array in place.names() for name in (place / array).names()
    ]
    return arrays + [f"{PROFILES}/{METADATA}"] * (place / METADATA).exists()


@dataclass(frozen=True)
class ProfileStore:
    """An array of (subject, bundle, node) for each map, in the order of the rows of `nodes.csv`."""

    place: Location
    subjects: list[str]
    tracts: list[str]
    maps: list[str]
    nodes: int
    chunk: int  # subjects
    format: str  # of the tables

    @classmethod
    def create(
        cls, folder: Location, subjects: list[str], layout: Layout, chunk: int, format: str
    ) -> "ProfileStore":
        names = [valid_text(name) for name in subjects]
        tracts = [valid_text(layout.ids[bundle]) for bundle in layout.order]
        store = cls(folder / PROFILES, names, tracts, layout.maps, layout.nodes, chunk, format)
        write_group(
            store.place,
            {"profiles_version": _VERSION} | {k: v for k, v in vars(store).items() if k != "place"},
        )
        for name in layout.maps:
            store.profiles(name).create()
            store.extremes(name).create()
        return store

    @classmethod
    def open(cls, folder: Location) -> "ProfileStore | None":
        """Open a study's profiles, unless they or the table of nodes differ from what it wrote.

        A server is not asked, since each task would download every chunk whole.
        """
        study, inner = StudyFolder.around(folder)
        if folder.is_url or not (record := study.record("measure")):
            return None
        names = [
            name
            for name in record.marks
            if name.startswith((f"{inner}nodes.", f"{inner}{PROFILES}/"))
        ]
        if not names[1:] or not all(record.holds(study.place, name) for name in names):
            return None
        attributes = read_group(folder / PROFILES) or {}
        return (
            cls(folder / PROFILES, **attributes)
            if attributes.pop("profiles_version", 0) == _VERSION
            else None
        )

    def _array(self, name: str, last: str, size: int) -> Array:
        shape = (len(self.subjects), len(self.tracts), size)
        dimensions = ("subject", "bundle", last)
        return Array(self.place / name, shape, "float32", self.chunk, dimensions=dimensions)

    def profiles(self, name: str) -> Array:
        return self._array(f"{self.maps.index(name)}_{folder_name(name)}", "node", self.nodes)

    def extremes(self, name: str) -> Array:
        """The least and the greatest value of each profile."""
        return self._array(f"extremes_{self.maps.index(name)}", "end", 2)

    def write_chunk(
        self, index: int, layout: Layout, measures: Sequence[BundleMeasures | None]
    ) -> None:
        for name in self.maps:
            values = np.full((len(measures), len(self.tracts), self.nodes), np.nan, np.float32)
            for row, subject in zip(values, measures, strict=True):
                if subject and name in subject.maps:
                    row[:] = subject.maps[name].profiles[layout.order]
            values[np.isinf(values)] = np.nan
            self.profiles(name).write_chunk(index, values)
            self.extremes(name).write_chunk(
                index, np.stack([np.fmin.reduce(values, 2), np.fmax.reduce(values, 2)], 2)
            )

    def view(self, name: str) -> "StoredProfiles":
        scans, bundles = np.arange(len(self.subjects)), np.arange(len(self.tracts))
        blanked = np.zeros((len(scans), len(bundles)), bool)
        return StoredProfiles(
            self.profiles(name),
            self.extremes(name),
            self.format == files.CSV,
            scans,
            bundles,
            blanked,
        )


@dataclass(frozen=True)
class StoredProfiles:
    """Some scans and bundles of one map. It is small enough to send to a task, which reads the values."""

    array: Array
    extremes_array: Array
    is_rounded: bool  # to the digits of the table, so that results do not depend on which was read
    scans: np.ndarray
    bundles: np.ndarray
    blanked: np.ndarray  # (scans, bundles): those that count as missing

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.blanked.shape, self.array.shape[2]

    def __getitem__(
        self, key: tuple[slice | Sequence[int], slice | Sequence[int]]
    ) -> "StoredProfiles":
        scans, bundles = key
        return replace(
            self,
            scans=self.scans[scans],
            bundles=self.bundles[bundles],
            blanked=self.blanked[scans][:, bundles],
        )

    def _blocks(self, array: Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        order = np.argsort(self.scans, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.scans[order] // array.chunk)) + 1):
            chunk = array.read_chunk(int(self.scans[rows[0]]) // array.chunk)
            values = chunk[np.ix_(self.scans[rows] % array.chunk, self.bundles)]
            values[self.blanked[rows]] = np.nan
            yield (
                rows,
                as_written(values.ravel()).reshape(values.shape) if self.is_rounded else values,
            )

    def _read(self, array: Array) -> np.ndarray:
        values = np.empty((*self.blanked.shape, array.shape[2]))
        for rows, block in self._blocks(array):
            values[rows] = block
        return values

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the numbers of a few scans at a time, with their (scans, bundles, nodes)."""
        return self._blocks(self.array)

    def extremes(self) -> np.ndarray:
        return self._read(self.extremes_array)

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        return self._read(self.array)
