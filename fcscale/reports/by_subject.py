"""The page's numbers by subject and bundle: those of the heat map, and the profiles."""

from functools import partial
from typing import Any

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.errors import InputError
from fcscale.methods.labelled import numbers_of
from fcscale.progress import some
from fcscale.reports.bundle_sets import BundleSet
from fcscale.reports.measures import MeasureTables
from fcscale.reports.packing import clipped, packed_rows
from fcscale.reports.scene import LENGTH, SIZE, Scene, some_of
from fcscale.reports.size_budget import SizeBudget
from fcscale.results.subject import LabelledSubject

_MOST_NODES, _FEWEST_NODES = 100, 25
_FEWEST_SINGLED = 4
_ROW_BYTES = 8  # of a packed row, besides its codes
Layers = dict[str, np.ndarray]  # each (bundles, subjects)


def _own_layers(labels: np.ndarray, subjects: list[LabelledSubject]) -> np.ndarray:
    return np.array([[s.sizes()[labels], s.length_sums()[labels]] for s in subjects])


def heat_labels(
    scene: Scene, subjects: int, measured: MeasureTables | None, budget: SizeBudget
) -> np.ndarray:
    """The labels of as many of the scene's bundles as the heat map has room for."""
    layers = 3 + len(measured.maps) if measured else 2
    return scene.shown[: budget.heat_bytes // (layers * (subjects + _ROW_BYTES))]


def stored_layers(engine: Engine, subjects: list[LabelledSubject], labels: np.ndarray) -> Layers:
    parts = [subjects[span.start : span.stop] for span in engine.spans(range(len(subjects)))]
    sums = np.concatenate(engine.map("heat map", partial(_own_layers, labels), parts))
    sizes = np.where(sums[:, 0] > 0, sums[:, 0], np.nan).T
    return {SIZE: sizes, LENGTH: sums[:, 1].T / sizes}


def measured_layers(
    measured: MeasureTables, subjects: list[str], labels: np.ndarray, count: int, sizes: np.ndarray
) -> tuple[Layers, list[str]]:
    """The heat map's measured layers, and the unmeasured subjects. Refuse another result's tables."""
    columns = measured.of_bundles(subjects, numbers_of(labels, count)[:-1])
    counts = columns.pop("count")
    lacking = np.isnan(counts).all(axis=0) & (len(labels) > 0)
    if lacking.all():
        raise InputError(
            f"{measured.folder}: has no measures of {some(subjects)}. Run `measure` on this result."
        )
    if (wrong := (counts != np.nan_to_num(sizes)).any(axis=0) & ~lacking).any():
        raise measured.of_another(f"{subjects[wrong.argmax()]} has other counts of streamlines")
    layers = {"Volume, mm³": columns.pop("volume_mm3")}
    layers |= {f"Mean {name}": values for name, values in columns.items()}
    return layers, [name for name, lacks in zip(subjects, lacking, strict=True) if lacks]


def encoded_layers(
    layers: Layers, subjects: list[LabelledSubject], budget: SizeBudget
) -> dict[str, Any]:
    bundles = len(layers[SIZE])
    width = (
        2 if len(layers) * bundles * (2 * len(subjects) + _ROW_BYTES) <= budget.heat_bytes else 1
    )
    return {
        "bundles": bundles,
        "subjects": [subject.name for subject in subjects],
        "totals": [len(subject.labels()) for subject in subjects],
        "layers": [
            {"name": clipped(name), "rows": packed_rows(values, width)}
            for name, values in layers.items()
        ],
    }


def encoded_profiles(
    sets: list[BundleSet], scene: Scene, subjects: list[str], budget: SizeBudget
) -> dict[str, Any] | None:
    """Profiles for the page. To fit it, drop nodes, then subjects' own profiles, then bundles."""
    measured = sets[0].measured
    assert measured is not None
    count = measured.node_count() if measured.maps else 0
    if count == 0 or len(scene.shown) == 0:
        return None
    summaries = 2 * (len(subjects) > 1)  # the mean and the deviation
    per_row = budget.profile_bytes // (len(measured.maps) * len(scene.shown)) - 2 * _ROW_BYTES
    nodes = min(count, _MOST_NODES, max(per_row // (len(scene.drawn) + summaries), _FEWEST_NODES))
    singled = some_of(scene.drawn, max(per_row // nodes - summaries, _FEWEST_SINGLED))
    per_bundle = len(measured.maps) * (nodes * (len(singled) + summaries) + 2 * _ROW_BYTES)
    labels = scene.shown[: budget.profile_bytes // per_bundle]
    kept = np.linspace(0, count - 1, nodes).round().astype(int)
    # A subject alone may have another name in the tables than its store has now.
    own_names = [subject.name for subject in singled] if summaries else subjects
    parts = [
        one.measured.profiles(
            subjects, own_names, one.names, one.local_labels(labels), numbers_of(kept, count)[:-1]
        )
        for one in sets
        if one.measured
    ]
    joined = [np.concatenate(each, axis=1) for each in zip(*parts, strict=True)]
    maps = []
    for name, singles, means, deviations in zip(measured.maps, *joined, strict=True):
        rows = np.concatenate([singles, np.stack([means, deviations], 1)[:, :summaries]], axis=1)
        if summaries:  # send mean + deviation, which packs in the range of the other rows
            rows[:, -1] += means
        flat = rows.reshape(len(labels), rows.shape[1] * nodes)
        maps.append({"name": clipped(name), "rows": packed_rows(flat, 1)})
    return {
        "bundles": len(labels),
        "nodes": kept.tolist(),
        "subjects": own_names,
        "of": len(subjects),
        "maps": maps,
    }
