"""The tables of `measure` as a page needs them, read in blocks since they may be huge."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcscale import limits
from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.results.names import bundle_ids
from fcscale.tractometry import files
from fcscale.tractometry.profile_store import ProfileStore
from fcscale.tractometry.settings import BUNDLE_COLUMNS, NODE_COLUMNS
from fcscale.tractometry.table_reading import Table, Texts

MOST_MAPS = 8


class Profiles(NamedTuple):
    singles: np.ndarray  # (maps, bundles, subjects, nodes), of the subjects that are singled out
    means: np.ndarray  # (maps, bundles, nodes), over all subjects
    deviations: np.ndarray


def _other_columns(table: Table, keys: tuple[str, ...]) -> list[str]:
    table.require(keys)
    return [name for name in table.columns if name not in keys]


class _Places:
    """Looks up a column's cells in a list of names."""

    def __init__(self, names: list[str]) -> None:
        written = (name.encode("utf-8", "backslashreplace").decode() for name in names)
        self._places = {name: place for place, name in enumerate(written)}

    def __call__(self, column: Texts) -> np.ndarray:
        """The place of each cell's name, or -1."""
        return np.array([self._places.get(name, -1) for name in column.names])[column.codes]


@dataclass(frozen=True)
class MeasureTables:
    folder: Location
    bundles: Table
    nodes: Table
    maps: list[str]  # the first few
    maps_left_out: int

    @classmethod
    def open(cls, folder: Location) -> "MeasureTables":
        bundles, nodes = Table.find(folder, "bundles"), Table.find(folder, "nodes")
        if bundles is None or nodes is None:
            raise InputError(
                f"{folder}: holds no {files.NODES if bundles else files.BUNDLES}. Give --measures a "
                "folder that `fcscale measure` wrote."
            )
        maps = _other_columns(nodes, NODE_COLUMNS)
        if not set(maps) <= set(_other_columns(bundles, BUNDLE_COLUMNS)):
            raise InputError(
                f"{nodes.file}: its maps are not those of {bundles.file.name}. Run `measure` again."
            )
        return cls(folder, bundles, nodes, maps[:MOST_MAPS], len(maps[MOST_MAPS:]))

    def subjects(self) -> set[str]:
        blocks = self.bundles.blocks(["subject"], [])
        return {name for block in blocks for name in block.texts["subject"].names}

    def of_bundles(self, subjects: list[str], places: np.ndarray) -> dict[str, np.ndarray]:
        """The count, the volume and each map's mean as (bundles, subjects); NaN where there is none.

        `places` has each label's place among those bundles, or -1.
        """
        columns = ["count", "volume_mm3", *self.maps]
        shape = (places.max(initial=-1) + 1, len(subjects))
        values = {name: np.full(shape, np.nan) for name in columns}
        subject_places = _Places(subjects)
        for block in self.bundles.blocks(["subject"], ["bundle", *columns]):
            if block.numbers["bundle"].max() >= len(places):
                raise self.of_another(f"they have other bundles than its {len(places):,}")
            rows = places[self.bundles.indices(block, "bundle", len(places))]
            owners = subject_places(block.texts["subject"])
            kept = (owners >= 0) & (rows >= 0)
            for name in columns:
                values[name][rows[kept], owners[kept]] = block.numbers[name][kept]
        return values

    def _optional(self, name: str) -> Table | None:
        if files.is_foreign(self.folder / name):
            return None
        return Table.find(self.folder, name.removesuffix(".csv"))

    def profile_ends(self, names: list[str]) -> np.ndarray | None:
        """The (bundles, 2, 3) positions of the first and last nodes, if the tables have them."""
        if (table := self._optional(files.NODE_POSITIONS)) is None:
            return None
        ends, places, last = np.full((len(names), 2, 3), np.nan), _Places(bundle_ids(names)), 0
        for block in table.blocks(["tractID"], ["nodeID", *"xyz"]):
            labels = places(block.texts["tractID"])
            nodes = table.indices(block, "nodeID", limits.NODES)
            xyz, last = np.stack([block.numbers[axis] for axis in "xyz"], 1), max(last, nodes.max())
            for end, node in enumerate((0, last)):
                rows = (labels >= 0) & (nodes == node)
                ends[labels[rows], end] = xyz[rows]
        return ends

    def text_rows(self, name: str, columns: list[str]) -> Iterator[tuple[str, ...]]:
        """Yield the rows of a small table as text. An absent table has none."""
        table = self._optional(name)
        for block in table.blocks(columns, []) if table else ():
            cells = ([texts.names[code] for code in texts.codes] for texts in block.texts.values())
            yield from zip(*cells, strict=True)

    def regions(self) -> dict[int, str]:
        """The regions that each bundle connects, in words, by the bundle's label."""
        rows = self.text_rows(files.BUNDLE_REGIONS, ["bundle", "region_a", "region_b"])
        return {
            int(label): " – ".join(filter(None, pair))
            for label, *pair in rows
            if label.isdecimal() and any(pair)
        }

    def of_another(self, why: str) -> InputError:
        return InputError(
            f"{self.folder}: its tables are not of this result, since {why}. Run `measure` on it."
        )

    def node_count(self) -> int:
        """The number of nodes in a profile, from the small table of positions if there is one."""
        table = self._optional(files.NODE_POSITIONS) or self.nodes
        blocks = table.blocks([], ["nodeID"])
        lasts = (int(table.indices(block, "nodeID", limits.NODES).max()) for block in blocks)
        return max(lasts, default=-1) + 1

    def profiles(
        self,
        subjects: list[str],
        singled: list[str],
        names: list[str],
        labels: np.ndarray,
        node_places: np.ndarray,
    ) -> Profiles:
        """Read the profiles of the bundles in `labels`, at the nodes whose place is not -1."""
        ids = bundle_ids(names)
        tract_places = _Places([ids[label] for label in labels.tolist()])
        subject_places, singled_places = _Places(subjects), _Places(singled)
        shape = (len(self.maps), len(labels), int(node_places.max()) + 1)
        singles = np.full((*shape[:2], len(singled), shape[2]), np.nan, np.float32)
        counts, sums, squares = np.zeros((3, *shape))
        store = ProfileStore.open(self.folder)
        for index, name in enumerate(self.maps if store else ()):
            assert store
            tracts = tract_places(Texts(store.tracts, np.arange(len(store.tracts))))
            everyone = Texts(store.subjects, np.arange(len(store.subjects)))
            rows = np.flatnonzero(subject_places(everyone) >= 0).tolist()
            shown = np.flatnonzero(tracts >= 0)
            owners = singled_places(everyone)[rows]
            for scans, values in store.view(name)[rows, shown.tolist()].blocks():
                values = values[..., node_places >= 0].astype(float)
                for total, terms in (
                    (counts, np.isfinite(values)),
                    (sums, values),
                    (squares, values * values),
                ):
                    total[index, tracts[shown]] += np.nansum(terms, axis=0)
                for owner, profiles in zip(owners[scans], values, strict=True):
                    if owner >= 0:
                        singles[index, tracts[shown], owner] = profiles
        for block in (
            () if store else self.nodes.blocks(["subjectID", "tractID"], ["nodeID", *self.maps])
        ):
            tracts = tract_places(block.texts["tractID"])
            owners = singled_places(block.texts["subjectID"])
            nodes = node_places[self.nodes.indices(block, "nodeID", len(node_places))]
            wanted = (tracts >= 0) & (nodes >= 0) & (subject_places(block.texts["subjectID"]) >= 0)
            for index, name in enumerate(self.maps):
                values = block.numbers[name]
                kept = wanted & np.isfinite(values)
                cells = tracts[kept] * shape[2] + nodes[kept]
                for total, power in ((counts, 0), (sums, 1), (squares, 2)):
                    np.add.at(total[index].reshape(-1), cells, values[kept] ** power)
                kept &= owners >= 0
                singles[index, tracts[kept], owners[kept], nodes[kept]] = values[kept]
        with np.errstate(invalid="ignore", divide="ignore"):
            means = sums / counts
            variances = np.maximum(squares - sums * means, 0) / (counts - 1)
        return Profiles(singles, means, np.sqrt(np.where(counts > 1, variances, np.nan)))
