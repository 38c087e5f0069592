"""The viewer's scene: the bundles, each one's figures, and samples of their streamlines."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.evaluation.quality import nearest_others
from fcscale.hemispheres import homologues
from fcscale.kernels.clustering.tallies import Clusters
from fcscale.kernels.streamlines.geometry import match_references, planar
from fcscale.methods import labelled
from fcscale.reports import samples
from fcscale.reports.packing import clipped, packed, packed_lines
from fcscale.reports.samples import DrawnLines
from fcscale.reports.size_budget import SizeBudget
from fcscale.results.centroids import is_known, moved, pooled_centroids
from fcscale.results.subject import LabelledSubject
from fcscale.spaces.transform import Transform
from fcscale.store import layout

# Streamlines drawn of one bundle: of a subject alone, and of each one of several.
_FEWEST_ALONE, _MOST_ALONE = 30, 500
_FEWEST_EACH, _MOST_EACH = 3, 80
_FEWEST_SUBJECTS = 8

SIZE, LENGTH, SPREAD = "Streamlines", "Mean length, mm", "Mean distance to the centroid, mm"
DIAMETER, SEPARATION = "Diameter, mm", "Distance to the nearest centroid, mm"
SAMPLE_SPREAD, SUBJECTS = "Mean distance of the sample to the centroid, mm", "Subjects"
NAME_SHARE = "Share that has the name, %"
_WHOLE = {SIZE, SUBJECTS}


class Scene(NamedTuple):
    """All that the viewer draws. Arrays are by label, but `sample.bundles` indexes `shown`."""

    shown: np.ndarray  # the labels on the page, by the falling total length of their streamlines
    centroids: np.ndarray  # NaN where there is none
    figures: dict[str, np.ndarray]
    sample: DrawnLines
    drawn: list[LabelledSubject]  # the subjects of the sample

    def moved(self, transform: Transform) -> "Scene":
        sample = self.sample._replace(lines=transform(self.sample.lines))
        return self._replace(centroids=moved(self.centroids, transform), sample=sample)


def _scattered(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    whole = np.full(count, np.nan)
    whole[labels] = values
    return whole


def _separations(centroids: np.ndarray) -> dict[str, np.ndarray]:
    known = np.flatnonzero(is_known(centroids))
    if len(known) < 2:
        return {}
    return {SEPARATION: _scattered(nearest_others(centroids[known])[1], known, len(centroids))}


def _largest(figures: dict[str, np.ndarray], budget: SizeBudget) -> np.ndarray:
    return np.argsort(-np.nan_to_num(figures[SIZE] * figures[LENGTH]), kind="stable")[
        : budget.bundles
    ]


def _shared_out(sizes: np.ndarray, lines: int, fewest: int, most: int) -> tuple[int, int]:
    """The number of bundles that get a sample, and its greatest size, to stay within `lines`."""
    each = most
    while each > fewest and np.minimum(sizes, each).sum() > lines:
        each = max(each * 9 // 10, fewest)
    return int(np.searchsorted(np.minimum(sizes, each).cumsum(), lines, "right")), each


def of_subject(engine: Engine, subject: LabelledSubject, budget: SizeBudget) -> Scene:
    """The scene of one subject, in the space of its store."""
    store, sizes = subject.result, subject.sizes()
    filled, centroids, weights = np.flatnonzero(sizes), store.centroids(), store.weights()
    clusters = Clusters(store.finite(centroids[filled]), sizes[filled])
    labels = labelled.stored_labels(store, filled)
    sums = labelled.totals(engine, store.rows, labels, clusters.centroids, weights)
    held = {LENGTH: sums.lengths / clusters.sizes, SPREAD: sums.radii / clusters.sizes}
    held[DIAMETER] = labelled.diameters(engine, store.rows, labels, clusters)
    held |= {} if weights is None else {"Sum of weights": sums.weights}
    figures = {name: _scattered(values, filled, len(sizes)) for name, values in held.items()}
    figures = {SIZE: sizes} | figures | _separations(centroids)
    shown = _largest(figures, budget)
    count, each = _shared_out(sizes[shown], budget.lines - len(shown), _FEWEST_ALONE, _MOST_ALONE)
    sample = samples.of_one(engine, subject, shown[:count], each)
    return Scene(shown, centroids, figures, sample, [subject])


def _totals(subjects: list[LabelledSubject]) -> np.ndarray:
    """Each bundle's streamlines, summed length and number of subjects: (3, bundles)."""
    total: Any = 0
    for subject in subjects:
        sizes = subject.sizes()
        total = total + np.array([sizes, subject.length_sums(), sizes > 0])
    return total


def some_of(subjects: list[LabelledSubject], count: int) -> list[LabelledSubject]:
    """Choose `count` subjects: up to half misregistered ones, and the rest spread evenly."""
    poor = [index for index, subject in enumerate(subjects) if subject.placement()["problem"]]
    poor = poor[: count // 2]
    others = np.setdiff1d(np.arange(len(subjects)), poor)
    places = np.linspace(0, len(others) - 1, min(count - len(poor), len(others))).round()
    return [subjects[index] for index in sorted([*poor, *others[places.astype(int)]])]


def _sample_spread(sample: DrawnLines, shown: np.ndarray, centroids: np.ndarray) -> np.ndarray:
    labels, references = shown[sample.bundles].astype(np.int32), planar(np.nan_to_num(centroids))
    radii = match_references(sample.lines, labels, references)[1]
    counts = np.bincount(labels, minlength=len(centroids))
    return np.bincount(labels, radii, len(centroids)) / np.where(counts > 0, counts, np.nan)


def of_population(
    engine: Engine,
    subjects: list[LabelledSubject],
    budget: SizeBudget,
    drawn: list[LabelledSubject] | None = None,
) -> Scene:
    """The scene of many subjects, in the atlas's space. By default, as many are `drawn` as fit."""
    result = subjects[0].result
    parts = [subjects[span.start : span.stop] for span in engine.spans(range(len(subjects)))]
    sizes, lengths, counts = engine.fold("totals", _totals, parts, combine=np.add)
    figures = {SIZE: sizes, SUBJECTS: counts, LENGTH: lengths / np.where(sizes > 0, sizes, np.nan)}
    shown = _largest(figures, budget)
    lines = budget.lines - len(shown)
    fitting = max(lines // (_FEWEST_EACH * max(len(shown), 1)), _FEWEST_SUBJECTS)
    drawn = drawn or some_of(subjects, min(fitting, budget.drawn_subjects))
    # Each subject is taken to have as much as it could, so that the bound is certain.
    count, each = _shared_out(sizes[shown], lines // len(drawn), _FEWEST_EACH, _MOST_EACH)
    sample = samples.of_many(engine, drawn, shown[:count], each)
    if result.kind == layout.ATLAS:
        centroids = result.centroids()
        result.finite(centroids[sizes > 0])
    else:
        [centroids] = engine.run(
            "centroids", [engine.task("centroids", partial(pooled_centroids, drawn))]
        )
    figures |= {SAMPLE_SPREAD: _sample_spread(sample, shown, centroids)} | _separations(centroids)
    if shares := result.attrs.get("name_shares"):
        figures[NAME_SHARE] = 100 * np.where(np.array(shares) > 0, shares, np.nan)
    return Scene(shown, centroids, figures, sample, drawn)


def joined(bundles: Scene, tracts: Scene) -> Scene:
    """Join two scenes. The tracts are numbered after the bundles, and shown before them."""
    sizes = len(bundles.centroids), len(tracts.centroids)
    figures = {
        name: np.r_[values, tracts.figures.get(name, np.full(sizes[1], np.nan))]
        for name, values in bundles.figures.items()
    }
    later = bundles.sample._replace(bundles=bundles.sample.bundles + len(tracts.shown))
    return Scene(
        np.r_[tracts.shown + sizes[0], bundles.shown],
        np.concatenate([bundles.centroids, tracts.centroids]),
        figures,
        DrawnLines(*map(np.concatenate, zip(tracts.sample, later, strict=True))),
        bundles.drawn,
    )


def encoded(scene: Scene, names: list[str]) -> dict[str, Any]:
    """The scene, packed for `page/data.js`."""
    shown, sample = scene.shown, scene.sample
    known = is_known(scene.centroids[shown])
    points = sample.lines if len(sample.lines) else scene.centroids[shown[known]]
    points = points[:, ::5].reshape(-1, 3) if len(points) else np.zeros((1, 3))
    shown_names = [names[label] for label in shown.tolist()]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(shown_names))}
    left_of = {right: left for left, right in homologues(numbers).items()}
    return {
        "box": np.percentile(points, [0.2, 99.8], axis=0).tolist(),  # nearly all points
        "labels": packed(shown, "<i4"),
        "names": [clipped(name) for name in numbers],
        "nameOf": packed(np.array([numbers[name] for name in shown_names]), "<i4"),
        "tractOf": packed(np.array([numbers[left_of.get(name, name)] for name in numbers]), "<i4"),
        "centroids": packed_lines(scene.centroids[shown]),
        "hasCentroid": packed(known, "u1"),
        "figures": [
            {
                "name": name,
                "whole": name in _WHOLE,
                "values": packed(values[shown], "<f8" if name in _WHOLE else "<f4"),
            }
            for name, values in scene.figures.items()
        ],
        "lines": packed_lines(sample.lines),
        "bounds": packed(np.searchsorted(sample.bundles, np.arange(len(shown) + 1)), "<i4"),
        "subjectOf": packed(sample.subjects, "u1"),
        "drawn": [subject.name for subject in scene.drawn],
    }
