"""Samples of each bundle's own streamlines."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.kernels.streamlines.geometry import POINTS
from fcscale.kernels.streamlines.hashing import scramble
from fcscale.methods.labelled import numbers_of
from fcscale.results.subject import LabelledSubject
from fcscale.store.arrays import Array
from fcscale.store.reading import Contents

_OVERDRAW, _SPARE = 2, 20  # rows are drawn by chance, so more are drawn than are needed


class DrawnLines(NamedTuple):
    """Sampled streamlines, sorted by bundle. Those of one subject and bundle are in random order."""

    lines: np.ndarray
    bundles: np.ndarray  # each one's place among the bundles that were asked for
    subjects: np.ndarray  # and among the subjects


NO_SAMPLE = DrawnLines(np.empty((0, POINTS, 3), np.float32), *np.empty((2, 0), np.int64))


def _candidates(
    store: Contents, labels: Array, span: range, plan: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Draw rows of a span by their bundles' chances. Return (2, n): the rows and their bundles."""
    (places, chances), blocks = plan, [np.empty((2, 0), np.int64)]
    for chunk in span:
        bundles = places[store.checked(store.rows.beside(labels, chunk), len(places) - 1)]
        rows = np.arange(len(bundles)) + chunk * store.rows.streamlines.chunk
        drawn = (bundles >= 0) & (scramble(rows) / 2.0**63 < chances[bundles])
        blocks.append(np.array([rows[drawn], bundles[drawn]]))
    return np.hstack(blocks)


def of_one(engine: Engine, subject: LabelledSubject, wanted: np.ndarray, each: int) -> DrawnLines:
    """Sample up to `each` of a subject's streamlines per `wanted` bundle, in its store's space."""
    if len(wanted) == 0:
        return NO_SAMPLE
    store, sizes = subject.store(), subject.sizes()
    labels = subject.labels_of(store)
    chances = (_OVERDRAW * each + _SPARE) / np.maximum(sizes[wanted], 1)
    plan = engine.shared((numbers_of(wanted, len(sizes)), chances))
    spans = engine.spans(store.rows.chunks)
    rows, bundles = np.hstack(
        engine.map("sample", partial(_candidates, store, labels), spans, plan)
    )
    order = np.lexsort((scramble(rows), bundles))
    places_in_bundle = np.arange(len(order)) - np.searchsorted(bundles[order], bundles[order])
    order = order[places_in_bundle < each]
    rising = np.sort(rows[order])
    parts = np.array_split(rising, len(spans))
    lines = np.concatenate(engine.map("sample", store.rows.streamlines.take, parts))
    lines = lines[np.searchsorted(rising, rows[order])]
    return DrawnLines(lines, bundles[order], np.zeros(len(order), np.int64))


def _in_atlas(
    engine: Engine, wanted: np.ndarray, each: int, subject: LabelledSubject
) -> DrawnLines:
    store = subject.store_if_found()
    if not store or store.pruned:  # the bundles can be shown without it, by their centroids
        return NO_SAMPLE
    sample = of_one(engine, subject, wanted, each)
    return sample._replace(lines=subject.to_common()(sample.lines))


def of_many(
    engine: Engine, subjects: list[LabelledSubject], wanted: np.ndarray, each: int
) -> DrawnLines:
    """Sample up to `each` streamlines per subject and `wanted` bundle, in the atlas's space."""
    task = partial(_in_atlas, engine.within_task(), wanted, each)
    samples = engine.map("sample", task, subjects)
    lines = np.concatenate([sample.lines for sample in samples])
    bundles = np.concatenate([sample.bundles for sample in samples])
    owners = np.repeat(np.arange(len(samples)), [len(sample.lines) for sample in samples])
    # Subjects take turns, so that the start of a bundle's sample is fair to all.
    turns = [np.arange(len(s.bundles)) - np.searchsorted(s.bundles, s.bundles) for s in samples]
    order = np.lexsort((np.concatenate(turns), bundles))
    return DrawnLines(lines[order], bundles[order], owners[order])
