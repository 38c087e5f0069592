"""One subject's input: its parts, and the options that say how to read them."""

import uuid
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.tractograms.base import Reader
from fcscale.formats.tractograms.detection import open_tractogram
from fcscale.formats.tractograms.memory import MemoryReader
from fcscale.kernels.streamlines.geometry import POINTS
from fcscale.kernels.streamlines.resample import resampled_runs
from fcscale.places.location import Location, PathLike, is_path, locations
from fcscale.progress import log
from fcscale.spaces.options import TransformFiles
from fcscale.spaces.stored import saved_chain, source_transform
from fcscale.spaces.transform import Transform
from fcscale.store.metadata import METADATA
from fcscale.store.reading import WITH_CENTROIDS, WITH_STREAMLINES, Contents, looks_like_store

SPACES = ("ras", "lps")
Part = Reader | Contents


def checked_space(space: str | None) -> str | None:
    return None if space is None else limits.choice("--space", space, SPACES)


def checked_chunk_size(size: int | None) -> int | None:
    return None if size is None else limits.whole("--chunk-size", size, 1, limits.CHUNK_STREAMLINES)


def open_part(given: PathLike | Location, space: str | None) -> Part:
    place = Location.of(given)
    return (
        Contents(place, *WITH_STREAMLINES)
        if looks_like_store(place)
        else open_tractogram(place, space)
    )


def read_whole(reader: Reader, most: int = limits.ATLAS_STREAMLINES) -> np.ndarray:
    """Read and resample all of a small tractogram, such as an atlas, to (n, 21, 3)."""
    blocks, count = [np.empty((0, POINTS, 3), np.float32)], 0
    for batch in reader.read():
        count += len(batch.counts)
        if count > most:
            raise InputError(
                f"{reader.file}: takes the count past {limits.ATLAS_STREAMLINES:,} streamlines, the "
                "limit for an atlas or a set of centroids. Cluster it, and use the centroids."
            )
        blocks.append(resampled_runs(*batch, POINTS))
    for note in reader.notes:
        log.warning(note)
    return np.concatenate(blocks)


def load_streamlines(place: Location, space: str | None) -> np.ndarray:
    """A small tractogram's streamlines, or a store's centroids."""
    if looks_like_store(place):
        return Contents(place, *WITH_CENTROIDS).centroids()
    return read_whole(open_tractogram(place, space))


def files_of(part: Part) -> list[Location]:
    return [part.place / METADATA] if isinstance(part, Contents) else part.files()


def fingerprint(part: Part) -> str:
    """A value that changes with a part's files. One in memory gets a new one, so is never resumed."""
    return "-".join(file.fingerprint() for file in files_of(part)) or uuid.uuid4().hex


@dataclass(frozen=True)
class Source:
    parts: list[Part]
    fingerprints: list[str]
    space: str | None
    weights: tuple[Location, ...]  # laid end to end
    transform: Transform
    transform_files: tuple[Location, ...] = ()  # with --moving and --fixed

    @classmethod
    def open(
        cls,
        given: Any,
        space: str | None = None,
        weights: Any = None,
        transform: TransformFiles | None = None,
    ) -> "Source":
        """Read the headers, so that most bad input is refused before any work."""
        space = checked_space(space)
        if is_path(given):
            given = [given]
        if isinstance(given, list | tuple) and given and all(map(is_path, given)):
            limits.whole("The number of inputs", len(given), 1, limits.PARTS)
            parts = [open_part(path, space) for path in given]
        else:
            parts = [MemoryReader(given)]
        weights = locations("weights", weights)
        if len(weights) not in (0, 1, len(parts)):
            raise InputError(
                f"--weights names {len(weights)} files, and the input has {len(parts)}. "
                "Give one for each part, in their order, or one for them all."
            )
        for file in weights:
            file.require_file()
        moves = transform or TransformFiles()
        marks = [fingerprint(part) for part in parts]
        return cls(parts, marks, space, weights, moves.read(), tuple(moves.inputs()))

    def __str__(self) -> str:
        first = self.parts[0]
        name = first.place if isinstance(first, Contents) else first.file
        return f"{name} and the other parts" if self.parts[1:] else str(name)

    def places(self) -> list[Location]:
        """The files and stores that workers read."""
        stores = [part.place for part in self.parts if isinstance(part, Contents)]
        return stores + [
            file for part in self.parts if isinstance(part, Reader) for file in part.files()
        ]

    def inputs(self) -> list[Location]:
        """The files and stores that no output may replace."""
        return [*self.places(), *self.weights, *self.transform_files]

    def recorded_transform_files(self) -> list[str]:
        """The transform files that moved the stores among its parts, then this source's."""
        stores = [part for part in self.parts if isinstance(part, Contents)]
        earlier = [file for store in stores for file in store.attrs.get("transform_files", [])]
        return list(dict.fromkeys([*earlier, *(file.recorded for file in self.transform_files)]))

    def transform_warnings(self) -> list[str]:
        """Warnings that the transform may have been read in the wrong convention or direction."""
        if not self.transform_files:
            return []
        from fcscale.spaces.files.chaining import GivenTransform

        grids = [part.grid if isinstance(part, Reader) else None for part in self.parts]
        return self.transform.doubts(grids) if isinstance(self.transform, GivenTransform) else []

    def identity(self) -> dict[str, Any]:
        """Everything that decides what is ingested, for a digest."""
        return {
            "places": [place.recorded for place in (*self.places(), *self.weights)],
            "fingerprints": self.fingerprints,
            "space": self.space,
            "weights": "-".join(file.fingerprint() for file in self.weights) or None,
            "transform": self.transform.identity(),
        }

    def _originals(
        self, part: Part, mark: str, count: int
    ) -> list[tuple[dict[str, Any], Transform]]:
        """The records of a part's own sources, each with the transform from there to the part."""
        if isinstance(part, Contents):
            return [(source, source_transform(part, source)) for source in part.attrs["sources"]]
        path = part.file.recorded or None
        record = {
            "path": path,
            "format": part.format,
            "start": 0,
            "stop": count,
            "fingerprint": path and mark,
            "grid": part.grid and asdict(part.grid),
            "space": self.space,
        }
        return [(record, Transform())]

    def records(self, root: Location, counts: list[int]) -> list[dict[str, Any]]:
        """The `sources` attribute: where each range of rows came from. Fields are written to `root`."""
        records, start = [], 0
        chains: dict[str, dict[str, Any]] = {}  # so that a field is written once, not for each part
        for part, mark, count in zip(self.parts, self.fingerprints, counts, strict=True):
            for original, before in self._originals(part, mark, count):
                whole = before.then(self.transform)
                rows = {"start": start + original["start"], "stop": start + original["stop"]}
                affine = {"transform": whole.affine.tolist() if whole else None}
                if (key := repr(whole.identity())) not in chains:
                    chains[key] = saved_chain(root, whole)
                records.append(original | rows | affine | chains[key])
            start += count
        return records
