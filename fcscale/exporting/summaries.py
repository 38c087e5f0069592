"""The table of a store's clusters, and the table of a study's subjects by bundles."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.formats.tables.delimited import write_csv
from fcscale.kernels.streamlines.geometry import LAST, MIDDLE
from fcscale.methods.labelled import Labels, stored_labels, totals
from fcscale.places.location import Location
from fcscale.results.names import bundle_names, is_named
from fcscale.results.subject import LabelledSubject
from fcscale.spaces.transform import Transform
from fcscale.store.reading import Contents


def _name_column(store: Contents, chosen: np.ndarray) -> dict[str, list[Any]]:
    names = bundle_names(store)
    return {"name": [names[label] for label in chosen]} if is_named(store) else {}


def _main_groups(store: Contents, labels: Labels, count: int) -> list[str]:
    """The named group of the input that holds most of each cluster."""
    names, most = np.full(count, "", object), np.zeros(count + 1, np.int64)
    chunk = store.rows.streamlines.chunk
    for name, rows in store.groups():
        rows, counts = np.sort(rows), np.zeros(count + 1, np.int64)
        for some in np.split(rows, np.flatnonzero(np.diff(rows // chunk)) + 1) if len(rows) else []:
            counts += np.bincount(
                labels(int(some[0] // chunk))[some % chunk] + 1, minlength=count + 1
            )
        names[(counts > most)[1:]] = name
        most = np.maximum(most, counts)
    return names.tolist()


def write_cluster_table(
    engine: Engine, store: Contents, chosen: np.ndarray, move: Transform, file: Location
) -> None:
    """Write a row for each cluster. `move` acts on coordinates, and not on lengths and spreads."""
    centroids = store.centroids()[chosen]
    labels = stored_labels(store, chosen)
    weights = store.weights()
    sums = totals(engine, store.rows, labels, centroids, weights)
    columns: dict[str, list[Any]] = {"cluster": chosen.tolist()}
    columns |= _name_column(store, chosen)
    columns["size"] = sums.sizes.astype(np.int64).tolist()
    if weights is not None:
        columns["weight"] = sums.weights.tolist()
    with np.errstate(invalid="ignore"):
        columns["mean_length_mm"] = (sums.lengths / sums.sizes).round(3).tolist()
        columns["spread_mm"] = (sums.radii / sums.sizes).round(3).tolist()
    centroids = move(centroids)
    for place, point in (("start", 0), ("centre", MIDDLE), ("end", LAST)):
        for axis, values in zip("xyz", centroids[:, point].T.astype(np.float64), strict=True):
            columns[f"{place}_{axis}"] = values.round(3).tolist()
    if store.attrs.get("group_names"):
        columns["group"] = _main_groups(store, labels, len(chosen))
    write_csv(file, list(columns), zip(*columns.values(), strict=True))


def write_study_table(subjects: list[LabelledSubject], chosen: np.ndarray, file: Location) -> None:
    """A row for each subject and bundle, also where the subject lacks the bundle."""
    bundles = {"bundle": chosen.tolist()} | _name_column(subjects[0].result, chosen)
    weighted = any(subject.is_weighted for subject in subjects)

    def rows() -> Iterator[tuple[Any, ...]]:
        for subject in subjects:
            sizes, lengths = subject.sizes()[chosen], subject.length_sums()[chosen]
            means = np.where(sizes > 0, lengths / np.maximum(sizes, 1), np.nan)
            columns = [*bundles.values(), sizes.tolist(), means.round(3).tolist()]
            if weighted:
                sums = subject.weight_sums()
                columns.append([np.nan] * len(chosen) if sums is None else sums[chosen].tolist())
            yield from ((subject.name, *row) for row in zip(*columns, strict=True))

    write_csv(
        file, ["subject", *bundles, "count", "mean_length_mm", *["weight"] * weighted], rows()
    )
