"""The tables of bundles, nodes, subjects and nodes' positions. Nodes and subjects are as pyAFQ's."""

import csv
import io
import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import BinaryIO

import numpy as np

from fcscale.errors import InputError
from fcscale.formats.tables.delimited import cell, write_if_changed, write_rows
from fcscale.kernels.tractometry.csv_format import csv_rows
from fcscale.places.location import Location
from fcscale.results.centroids import is_known
from fcscale.results.names import bundle_ids
from fcscale.tractometry import files
from fcscale.tractometry.inputs import Inputs
from fcscale.tractometry.measuring import BundleMeasures
from fcscale.tractometry.profiles import node_positions
from fcscale.tractometry.settings import BUNDLE_COLUMNS, NODE_COLUMNS, ProfileSettings

SUBJECT_ID = NODE_COLUMNS[0]
_CELLS_AT_A_TIME = 1 << 17


def encoded_cells(*cells: str) -> bytes:
    """Encode cells as `write_csv` does, without the end of the line."""
    text = io.StringIO()
    csv.writer(text).writerow(map(cell, cells))
    return text.getvalue().removesuffix("\r\n").encode("utf-8", "backslashreplace")


class Layout:
    """The rows that every subject has."""

    def __init__(self, names: list[str], maps: list[str], nodes: int) -> None:
        self.names, self.ids, self.maps, self.nodes = names, bundle_ids(names), maps, nodes
        # Named tracts come last. pandas guesses a column's type block by block, and would take
        # the tracts of a last block with no name in it for other tracts than those before.
        self.order = np.argsort([bool(name) for name in names], kind="stable")
        self.tract_cells = [
            encoded_cells(tract) if name else tract.encode()
            for name, tract in zip(names, self.ids, strict=True)
        ]
        self.node_cells = [b",%d" % node for node in range(nodes)]

    def bundle_values(self, measures: BundleMeasures | None) -> np.ndarray:
        """The lengths, the volumes and each map's means, as (2 + maps, bundles)."""
        values = np.full((2 + len(self.maps), len(self.names)), np.nan, np.float32)
        if measures:
            values[0], values[1] = measures.lengths, measures.volumes
            for column, name in enumerate(self.maps, 2):
                if name in measures.maps:
                    values[column] = measures.maps[name].means
        return values

    def blocks(self, columns: int, cells: int = _CELLS_AT_A_TIME) -> Iterator[np.ndarray]:
        """Some bundles at a time, in the order of their nodes' rows."""
        step = max(1, cells // (self.nodes * (columns + 1)))
        return (self.order[begin : begin + step] for begin in range(0, len(self.order), step))

    def node_values(self, measures: BundleMeasures | None, bundles: np.ndarray) -> np.ndarray:
        """Some bundles' profiles, as (maps, bundles, nodes)."""
        values = np.full((len(self.maps), len(bundles), self.nodes), np.nan, np.float32)
        for column, name in enumerate(self.maps):
            if measures and name in measures.maps:
                values[column] = measures.maps[name].profiles[bundles]
        return values


class CsvTables:
    """The writer of `bundles.csv` and `nodes.csv`, which appear when the stack ends without error."""

    def __init__(self, stack: ExitStack, folder: Location, layout: Layout) -> None:
        self._layout = layout
        self._names = [encoded_cells(name) if name else b"" for name in layout.names]
        self._bundles = stack.enter_context((folder / files.BUNDLES).writing())
        self._nodes = stack.enter_context((folder / files.NODES).writing())
        self._bundles.write(encoded_cells(*BUNDLE_COLUMNS, *layout.maps) + b"\r\n")
        self._nodes.write(encoded_cells(*NODE_COLUMNS, *layout.maps) + b"\r\n")

    def add(self, subject: str, measures: BundleMeasures | None) -> None:
        """A subject with no measures has rows of empty cells."""
        layout, owner = self._layout, encoded_cells(subject)
        counts = (
            [b"%d" % n for n in measures.counts.tolist()] if measures else [b""] * len(self._names)
        )
        keys = [
            b"%b,%d,%b,%b" % (owner, number, name, count)
            for number, (name, count) in enumerate(zip(self._names, counts, strict=True))
        ]
        self._bundles.write(csv_rows(keys, [b""], layout.bundle_values(measures)[..., None]))
        for bundles in layout.blocks(len(layout.maps)):
            keys = [owner + b"," + layout.tract_cells[bundle] for bundle in bundles.tolist()]
            values = layout.node_values(measures, bundles)
            self._nodes.write(csv_rows(keys, layout.node_cells, values))

    def finish(self) -> None:
        """A full disk must show before any file is replaced."""
        self._bundles.flush()
        self._nodes.flush()


class JoinedTables(CsvTables):
    """The writer of both tables from parts, each of which `CsvTables` has written for some subjects."""

    def __init__(
        self, stack: ExitStack, folder: Location, layout: Layout, parts: list[Location]
    ) -> None:
        super().__init__(stack, folder, layout)
        for name, whole in ((files.BUNDLES, self._bundles), (files.NODES, self._nodes)):
            header_bytes = whole.tell()
            for part in parts:
                with (part / name).open() as rows:
                    rows.seek(header_bytes)
                    shutil.copyfileobj(rows, whole, 1 << 20)
                (part / name).remove()

    def add(self, subject: str, measures: BundleMeasures | None) -> None:
        """Do nothing, since the parts have the subject's rows."""


def subject_rows(columns: Mapping[str, Mapping[str, str]]) -> dict[str, dict[str, str]]:
    """The rows of `subjects.csv` by subjectID, from each subject's cells. All get the same headings."""
    headings = dict.fromkeys(heading for cells in columns.values() for heading in cells)
    written = {
        heading: f"{heading}_given" if heading == SUBJECT_ID else heading for heading in headings
    }
    return {
        name: {written[h]: cells.get(h, "") for h in headings} for name, cells in columns.items()
    }


def subjects_csv(rows: Mapping[str, Mapping[str, str]]) -> bytes:
    """The content of `subjects.csv`, from its rows by subjectID. A cell that a row lacks is empty."""
    headings, table = list(dict.fromkeys(h for cells in rows.values() for h in cells)), io.BytesIO()
    lines = (
        [name, *(cells.get(heading, "") for heading in headings)] for name, cells in rows.items()
    )
    write_rows(table, [SUBJECT_ID, *headings], lines)
    return table.getvalue()


def write_subjects(folder: Location, subjects: list[Inputs]) -> None:
    rows = subject_rows({subject.name: subject.columns for subject in subjects})
    (folder / files.SUBJECTS).write(subjects_csv(rows))
    write_levels(folder, subjects)


def write_levels(folder: Location, subjects: list[Inputs]) -> None:
    """Add the coded columns' `Levels` to the BIDS sidecar of `subjects.csv`, and keep all that it has."""
    file = folder / files.SUBJECT_LEVELS
    if not any(subject.levels for subject in subjects):
        return
    try:
        columns = json.loads(file.read_small()) if file.exists() else {}
        for subject in subjects:
            for heading, meaning in subject.levels.items():
                levels = columns.setdefault(heading, {}).setdefault("Levels", {})
                levels.setdefault(subject.columns[heading], meaning)
    except (ValueError, AttributeError) as error:
        raise InputError(f"{file}: is not a BIDS sidecar. Correct it, or move it away.") from error
    write_if_changed(file, json.dumps(columns, indent=1).encode())


def write_node_positions(
    stream: BinaryIO, layout: Layout, centroids: np.ndarray, settings: ProfileSettings
) -> None:
    """A bundle that no subject has may have no centroid, and then has empty cells."""
    stream.write(encoded_cells(*files.HEADERS[files.NODE_POSITIONS]) + b"\r\n")
    for bundles in layout.blocks(3):
        xyz = node_positions(np.nan_to_num(centroids[bundles]), settings).round(2)
        xyz[~is_known(centroids[bundles])] = np.nan
        keys = [layout.tract_cells[bundle] for bundle in bundles.tolist()]
        stream.write(csv_rows(keys, layout.node_cells, np.moveaxis(xyz, 2, 0)))
    stream.flush()
