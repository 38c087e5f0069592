"""Voxel grids, and what all readers share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.formats.streams import damaged
from fcscale.formats.tractograms.attached_data import BatchWithData, Column, Columns
from fcscale.formats.tractograms.batch import Batch
from fcscale.places.location import Location

BLOCK_BYTES = 1 << 20  # read at a time: small enough to be resampled while still in the cache
_LARGEST_BOX_VOXELS = 30_000  # TRK and TRX count voxels in 16 bits

# Runs a function on each item, perhaps in parallel on workers, and returns the results in order.
Mapper = Callable[[Callable[[Any], Any], list[Any]], list[Any]]


@dataclass(frozen=True)
class Grid:
    """The voxel grid of the image that streamlines were tracked in."""

    shape: list[int]
    affine: list[list[float]]  # from voxel centres to RAS mm

    @classmethod
    def checked(cls, shape: Any, affine: Any) -> "Grid | None":
        """A grid, or None if the values cannot be one."""
        try:
            size = np.array(shape, np.int64).reshape(3)
            matrix = np.array(affine, float).reshape(4, 4)
        except (TypeError, ValueError, OverflowError):
            return None
        if not is_affine(matrix) or size.min() < 1 or size.max() > np.iinfo(np.int16).max:
            return None
        return cls(size.tolist(), matrix.tolist())

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray, voxel: float = 1.0) -> "Grid":
        """An RAS grid that holds a box with a voxel to spare: of `voxel` mm, unless it is huge."""
        voxel *= max(1.0, float(np.ceil(np.max(high - low) / voxel / _LARGEST_BOX_VOXELS)))
        first, last = np.floor(low / voxel) - 1, np.ceil(high / voxel) + 1
        affine = np.diag([voxel, voxel, voxel, 1.0])
        affine[:3, 3] = first * voxel
        return cls((last - first + 1).astype(int).tolist(), affine.tolist())


def is_affine(matrix: np.ndarray) -> bool:
    return bool(
        np.isfinite(matrix).all()
        and np.allclose(matrix[3], [0, 0, 0, 1])
        and np.linalg.matrix_rank(matrix[:3, :3]) == 3
    )


class Reader(ABC):
    """An open tractogram. It holds no file handle, so it can be sent to a worker."""

    format: str

    def __init__(self, file: Location) -> None:
        self.file = file
        self.grid: Grid | None = None
        self.notes: list[str] = []  # warnings for the user; reading may add more

    def index(self, run: Mapper) -> np.ndarray | None:
        """Split the file into pieces that can be read on their own, if the format allows it.

        Return (pieces + 1, 2) int64: for each boundary, the streamlines before it and its position.
        """
        return None

    def read_pieces(self, bounds: np.ndarray) -> Iterator[Batch]:
        """The streamlines between consecutive rows of an index."""
        raise NotImplementedError(f"{self.format} files have no index")

    @abstractmethod
    def read(self) -> Iterator[Batch]:
        """Every streamline, front to back."""

    def groups(self, count: int) -> Iterator[tuple[str, np.ndarray]]:
        """Named sets of streamlines, given how many streamlines were read."""
        return iter(())

    def group_values(self, group: str) -> dict[str, np.ndarray]:
        """What is attached to one of the groups, such as its colour."""
        return {}

    def header_keys(self) -> list[tuple[str, str]]:
        """What the header says of the streamlines, in its order. A key may repeat."""
        return []

    def find_columns(self, into: Columns) -> None:  # noqa: B027
        """List the arrays that are attached to points and to streamlines, in a format with any."""

    @cached_property
    def attached(self) -> Columns:
        self.find_columns(columns := Columns())
        return columns

    def columns(self) -> list[Column]:
        return self.attached.usable

    def read_with(self, columns: Sequence[Column]) -> Iterator[BatchWithData]:
        """Every streamline, front to back, with the values of some of `columns()`."""
        return (BatchWithData(batch, {}) for batch in self.read())

    def mirrors(self) -> bool:
        """Whether x and y are negated as they are read. It is known after `columns()`."""
        return False

    def files(self) -> list[Location]:
        """All that the streamlines come from."""
        return [self.file]

    def note(self, text: str) -> None:
        if f"{self.file}: {text}" not in self.notes:
            self.notes.append(f"{self.file}: {text}")

    def check_count(self, claimed: int | None, counted: int) -> None:
        if claimed is not None and claimed != counted:
            self.note(
                f"the header counts {claimed:,} streamlines but the data hold {counted:,}. "
                "Going by the data."
            )


def too_long(file: Location) -> InputError:
    return damaged(
        file, f"a streamline has over {limits.POINTS_PER_STREAMLINE:,} points, the limit"
    )


def whole_values(data: np.ndarray, dtype: np.dtype, per_row: int = 1) -> np.ndarray:
    """The whole rows that `data` holds, viewed as `dtype`."""
    return data[: len(data) - len(data) % (dtype.itemsize * per_row)].view(dtype)


def as_points(values: np.ndarray) -> np.ndarray:
    """Coordinates of any type and byte order as (p, 3) float32."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.require(values, np.float32, ["C", "A", "W"]).reshape(-1, 3)


def piece_bounds(file: Location, offsets: Iterable[np.ndarray], points: int) -> np.ndarray:
    """An index, in points, from blocks of the offsets at which streamlines start."""
    bounds = [np.zeros((1, 2), np.int64)]
    seen = last = 0
    for block in offsets:
        steps = np.diff(block, prepend=last)
        if steps.min() < 0 or block[-1] > points or (seen == 0 and block[0] != 0):
            raise damaged(file, "its offsets do not rise from 0 to the number of points")
        if steps.max() > limits.POINTS_PER_STREAMLINE:
            raise too_long(file)
        # Streamlines count too, so that a run of empty ones cannot make a piece of any size.
        weight = (block + seen + np.arange(len(block))) // (BLOCK_BYTES // 12)
        cuts = np.flatnonzero(np.diff(weight, prepend=-1))
        bounds.append(np.c_[seen + cuts, block[cuts]][int(seen == 0) :])
        seen, last = seen + len(block), int(block[-1])
    if points - last > limits.POINTS_PER_STREAMLINE:
        raise too_long(file)
    if seen:
        bounds.append(np.array([[seen, points]]))
    return np.concatenate(bounds)
