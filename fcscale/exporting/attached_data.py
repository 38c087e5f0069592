"""What the sources attach to their streamlines, on its way into one format."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from fcscale.exporting.grids import GridFit
from fcscale.exporting.header_keys import shared_keys
from fcscale.formats.tractograms.attached_data import Column
from fcscale.formats.tractograms.base import Grid
from fcscale.formats.tractograms.writing import Group, Writer
from fcscale.kernels.clustering.tallies import run_bounds
from fcscale.places.location import Location
from fcscale.progress import some
from fcscale.results.originals import Originals, Run
from fcscale.spaces.transform import Transform

_MOST_NAMED = 30  # in a warning


def _listed(names: Iterable[str]) -> str:
    return some([repr(name) for name in dict.fromkeys(names)], _MOST_NAMED)


def _has_direction(column: Column) -> bool:
    is_tensor = "tensor" in column.name.lower() and column.width in (6, 9)
    return is_tensor or column.role in ("Tensors", "Vectors", "Normals")


def _turns(move: Transform) -> bool:
    linear = move.affine[:3, :3]
    return bool(move.fields) or not np.allclose(linear, abs(linear[0, 0]) * np.eye(3), atol=1e-6)


class _Memberships:
    """The sources' groups, sorted by row, so that a file finds its own in a time of its size."""

    def __init__(self, originals: Originals) -> None:
        groups = list(originals.store.groups())
        self._names = [name for name, _ in groups]
        self._readers = [reader for reader in originals.readers if reader]
        self._values: dict[str, dict[str, np.ndarray]] = {}
        rows = np.concatenate([rows for _, rows in groups])
        owners = np.repeat(np.arange(len(groups)), [len(rows) for _, rows in groups])
        order = np.argsort(rows, kind="stable")
        self._rows, self._owners = rows[order], owners[order]

    def _values_of(self, name: str) -> dict[str, np.ndarray]:
        if name not in self._values:
            by_reader = (reader.group_values(name) for reader in self._readers)
            self._values[name] = next(filter(None, by_reader), {})
        return self._values[name]

    def among(self, rows: np.ndarray) -> Iterator[Group]:
        """The groups that have any of these rows of the store, with their places among them."""
        firsts = np.searchsorted(self._rows, rows)
        counts = np.searchsorted(self._rows, rows, "right") - firsts
        places = np.repeat(np.arange(len(rows)), counts)
        shifts = np.repeat(firsts - (np.cumsum(counts) - counts), counts)
        owners = self._owners[np.arange(len(places)) + shifts]
        order = np.argsort(owners, kind="stable")
        for of_one_owner in np.split(order, run_bounds(owners[order])[1:-1]) if len(order) else ():
            name = self._names[owners[of_one_owner[0]]]
            yield Group(name, places[of_one_owner], self._values_of(name))


class AttachedDataWriter:
    """Writes files of one format, and gathers what the user must be told of them."""

    def __init__(
        self,
        kind: type[Writer],
        grid: Grid | None,
        originals: Originals,
        moves: list[Transform],
        unchanged: bool,
    ) -> None:
        self._kind, self._grid, self._originals, self._moves = kind, grid, originals, moves
        self._names = kind.places_for(originals.columns())
        self.columns = list(self._names)
        self._keys, self._unequal_keys = shared_keys(originals.readers, moves, unchanged)
        self._groups = originals.store.attrs.get("group_names") or []
        self.fit = GridFit(grid) if grid else None
        self._notes: dict[str, None] = {}

    @cached_property
    def _memberships(self) -> _Memberships:
        return _Memberships(self._originals)

    def write(self, file: Location, names: dict[int, str] | None, runs: Iterable[Run]) -> None:
        has_groups = self._kind.keeps_groups and self._groups
        rows = [np.empty(0, np.int64)]
        with self._kind(file, self._grid, names, self.columns, self._keys) as writer:
            for run in runs:
                writer.add(run.data.batch, run.labels, run.data.values)
                if self.fit:
                    self.fit.add(run.data.batch)
                if has_groups:
                    rows.append(run.rows)
            if has_groups:
                writer.groups = self._memberships.among(np.concatenate(rows))
        self._notes |= dict.fromkeys(writer.notes)

    def _without_a_place(self) -> str | None:
        lost = [column for column in self._originals.columns() if column not in self._names]
        kinds = {
            "values of points": [column.name for column in lost if column.per_point],
            "values of streamlines": [column.name for column in lost if not column.per_point],
            "groups": [] if self._kind.keeps_groups else self._groups,
            "header keys": [] if self._kind.keeps_keys else [key for key, _ in self._keys],
        }
        parts = [f"the {kind} {_listed(names)}" for kind, names in kinds.items() if names]
        if not parts:
            return None
        better = (
            ".trx keeps values and groups" if lost or kinds["groups"] else ".tck keeps the keys"
        )
        return (
            f"{self._kind.title} has no place for {'; '.join(parts)}. They are left out; {better}."
        )

    def warnings(self) -> Iterator[str]:
        readers = [reader for reader in self._originals.readers if reader]
        shared = self._originals.shared
        if text := self._without_a_place():
            yield text
        unread = [text for reader in readers for text in reader.attached.unread] + shared.unread
        if unread:
            yield f"leaving out the source's {some(list(dict.fromkeys(unread)), _MOST_NAMED)}."
        if renamed := [f"{c.name!r} is {n!r}" for c, n in self._names.items() if n != c.name]:
            yield f"some of the source's values have new names: {some(renamed, _MOST_NAMED)}."
        if lacking := [column.name for column in shared.incomplete if column in self._names]:
            yield f"not every part has {_listed(lacking)}. Where it is missing, it is NaN."
        if self._unequal_keys and self._kind.keeps_keys:
            yield (
                f"the parts differ in {_listed(self._unequal_keys)}, so the header has none. "
                "Give tckmap -upsample."
            )
        directed = [column.name for column in self.columns if _has_direction(column)]
        if directed and any(reader.mirrors() for reader in readers):
            yield f"the points go from LPS to RAS, but {_listed(directed)} keep the source's axes."
        elif directed and any(map(_turns, self._moves)):
            yield (
                f"a transform turns the points, but {_listed(directed)} keep the source's axes. "
                "With --native they agree."
            )
        yield from self._notes
