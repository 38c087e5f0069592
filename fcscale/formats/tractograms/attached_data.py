"""The values that a file attaches to its points and to its streamlines."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from fcscale.formats.tractograms.batch import Batch

MOST_COLUMNS = 200  # each is an open file while it is read or written
MOST_VALUES = 1024  # to a point, and to a streamline: a batch holds them all. UKF writes about 30


class Column(NamedTuple):
    """A named array, with a row for each point or for each streamline."""

    name: str
    per_point: bool
    dtype: np.dtype
    width: int
    role: str = ""  # VTK's name for what it is, such as "Tensors"


class BatchWithData(NamedTuple):
    """Streamlines with the values that are attached to them."""

    batch: Batch
    values: dict[Column, np.ndarray]  # (rows, width); a point's row is its row in `batch.points`

    def take(self, rows: np.ndarray) -> "BatchWithData":
        values = {
            column: array if column.per_point else array[rows]
            for column, array in self.values.items()
        }
        return BatchWithData(self.batch.take(rows), values)

    def packed(self, backwards: np.ndarray | None = None) -> "BatchWithData":
        """A copy with only the streamlines' own points, in order, and reversed where `backwards` says."""
        batch = self.batch
        if backwards is None and not any(column.per_point for column in self.values):
            return BatchWithData(batch.packed(batch.laid_out(0, 0)[0], batch.counts), self.values)
        rows = point_rows(batch, backwards)
        values = {
            column: np.take(array, rows, axis=0) if column.per_point else array
            for column, array in self.values.items()
        }
        return BatchWithData(
            batch.packed(np.take(batch.points, rows, axis=0), batch.counts), values
        )


def point_rows(batch: Batch, backwards: np.ndarray | None = None) -> np.ndarray:
    """The rows of `batch.points` that the streamlines visit, one after another."""
    firsts = np.cumsum(batch.counts) - batch.counts
    places = np.arange(batch.counts.sum())
    if backwards is None:
        return places + np.repeat(batch.starts - firsts, batch.counts)
    lasts = batch.starts + batch.counts - 1
    origins = np.where(backwards, lasts + firsts, batch.starts - firsts)
    steps = np.where(backwards, -1, 1)
    return np.repeat(origins, batch.counts) + np.repeat(steps, batch.counts) * places


def unused_name(name: str, taken: Container[str]) -> str:
    """The first of `name`, `name_2`, `name_3` and so on that is free."""
    number, free = 1, name
    while free in taken:
        number += 1
        free = f"{name}_{number}"
    return free


class Columns:
    """A file's columns as they are found, and the names of what cannot be one."""

    def __init__(self) -> None:
        self.usable: list[Column] = []
        self.unread: list[str] = []

    def add(self, column: Column) -> Column | None:
        """Return it under a name of its own, or None if it is past a limit."""
        alike = [other for other in self.usable if other.per_point == column.per_point]
        room = MOST_VALUES - sum(other.width for other in alike)
        if len(self.usable) >= MOST_COLUMNS:
            self.leave_out(column.name, f"past the limit of {MOST_COLUMNS} arrays")
        elif column.width < 1:
            self.leave_out(column.name, "damaged")
        elif column.width > room:
            self.leave_out(column.name, f"past the limit of {MOST_VALUES:,} values to a row")
        else:
            name = unused_name(column.name or "unnamed", {other.name for other in alike})
            self.usable.append(column._replace(name=name, dtype=column.dtype.newbyteorder("<")))
            return self.usable[-1]
        return None

    def leave_out(self, name: str, why: str) -> None:
        if len(self.unread) < MOST_COLUMNS:
            self.unread.append(f"{name[:80]!r} ({why})")

    def withdraw(self, column: Column, why: str) -> None:
        self.usable.remove(column)
        self.leave_out(column.name, why)
