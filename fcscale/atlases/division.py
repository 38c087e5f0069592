"""An atlas that divides the whole population's streamlines into a given number of bundles."""

from functools import partial
from operator import add
from typing import Any

import numpy as np
from dask.delayed import Delayed

from fcscale.atlases.groupwise import Population
from fcscale.atlases.labelling import Tallies, label_span, write_bundles
from fcscale.atlases.naming import Naming
from fcscale.atlases.partition import WeightedShapes, partitioned, pull_per_weight
from fcscale.atlases.rules import ByShape
from fcscale.atlases.subject import AtlasSubject
from fcscale.compute.engine import Engine, add_each
from fcscale.kernels.backend import Backend
from fcscale.kernels.search import rms
from fcscale.kernels.streamlines.geometry import match_references, planar
from fcscale.kernels.streamlines.hashing import scramble
from fcscale.kernels.streamlines.matches import as_matched, index_of
from fcscale.places.location import Location
from fcscale.spaces.alignment import moments
from fcscale.store import layout
from fcscale.store.draft import Draft

REACH = 0.28  # of the population's radius: 14 mm for human brains
_FEW_KEPT = 0.8  # deterministic tractograms keep over 0.9, and probabilistic ones about 0.7
_PANEL = 24  # subjects whose centroids one task partitions
_PER_SUBJECT = 6000  # of their centroids, or more for very many bundles
_ROUNDS_ON_ALL = 3
_STEPS = 1 << 30  # of fixed point, so that the order of subjects cannot change a sum


def _weighted_shapes(member: AtlasSubject) -> tuple[np.ndarray, np.ndarray]:
    """A subject's centroids as shapes, and their clusters' shares of its streamlines."""
    sizes = member.store.sizes()
    return rms.shapes_of(member.centroids(slice(0, len(sizes)))), sizes / sizes.sum()


def _thinned(most: int, member: AtlasSubject) -> tuple[np.ndarray, np.ndarray]:
    """Up to `most` of a subject's weighted shapes, by priority sampling (Duffield et al. 2007)."""
    shapes, weights = _weighted_shapes(member)
    if len(weights) <= most:
        return shapes, weights
    priorities = weights * 2.0**63 / (scramble(np.arange(len(weights))) + 1.0)
    order = np.argsort(-priorities, kind="stable")
    weights = np.maximum(weights[order[:most]], priorities[order[most]])
    return shapes[order[:most]], weights / weights.sum()


def _partitioned(
    count: int, reach_mm: float, seed: int, *panel: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    shapes, weights = (np.concatenate(column) for column in zip(*panel, strict=True))
    owners = np.repeat(np.arange(len(panel)), [len(subject_shapes) for subject_shapes, _ in panel])
    return partitioned(WeightedShapes(shapes, weights, owners, len(panel)), count, reach_mm, seed)


def _pulls(reach_mm: float, member: AtlasSubject, centres: np.ndarray) -> np.ndarray:
    """A subject's weighted sum of shapes for each centre, and last its weight: (bundles, 16), fixed
    point."""
    shapes, weights = _weighted_shapes(member)
    matches = rms.nearest(rms.build(centres), shapes, reach_mm)[0]
    kept = matches >= 0
    values = np.c_[rms.turned_shapes(shapes, matches), np.ones(len(shapes))] * weights[:, None]
    sums = np.zeros((len(centres), values.shape[1]))
    np.add.at(sums, index_of(matches[kept]), values[kept])
    return np.rint(sums * pull_per_weight(sums[:, -1:]) * _STEPS).astype(np.int64)


def default_reach(landmarks: np.ndarray) -> float:
    return float(f"{REACH * moments(landmarks)[1]:.3g}")


def first_centres(
    engine: Engine, population: Population, count: int, reach_mm: float, seed: int
) -> Delayed:
    """The task that partitions a panel of the subjects."""
    panel = population.in_order(1)[:_PANEL]
    most = max(_PER_SUBJECT, 10 * count // len(panel))
    samples = engine.each("sample", partial(_thinned, most), panel)
    return engine.task("partition", partial(_partitioned, count, reach_mm, seed), *samples)


def _exemplars(
    engine: Engine, members: list[AtlasSubject], centres: np.ndarray, reach_mm: float
) -> np.ndarray:
    for _ in range(_ROUNDS_ON_ALL):
        pull = partial(_pulls, reach_mm)
        sums = engine.fold("k-means", pull, members, engine.shared(centres), combine=add)
        used = sums[:, -1] > 0
        centres = centres.copy()
        centres[used] = sums[used, :-1] / sums[used, -1:]
    return rms.curves_of(centres)


def _label(
    backend: Backend,
    scratch: Location,
    job: tuple[AtlasSubject, range],
    rule: ByShape,
    naming: Naming | None,
) -> Tallies:
    matcher = rule.on(backend)
    return label_span(*job, lambda _, lines: matcher(lines), len(rule.reaches), scratch, naming)


def few_kept_warning(kept: float, reach_mm: float) -> str | None:
    if kept >= _FEW_KEPT:
        return None
    return (
        f"Only {kept:.0%} of the streamlines are in a bundle, where over 90% is usual. The others, "
        f"mostly long ones, are over {reach_mm:g} mm from every bundle, as is common in probabilistic "
        "tractograms. To keep more, raise --reach or --bundles."
    )


def divide(
    engine: Engine,
    draft: Draft,
    population: Population,
    centres: np.ndarray,
    count: int,
    reach_mm: float,
    naming: Naming | None,
) -> tuple[dict[str, Any], Tallies]:
    """Write `count` bundles and the rule that gives them. Return the attributes that summarise them."""
    members = population.members
    [exemplars] = draft.stage(
        "partition", lambda: [_exemplars(engine, population.in_order(1), centres, reach_mm)]
    )

    def label() -> list[np.ndarray]:
        rule = engine.task("index", partial(ByShape.of_exemplars, exemplars, reach_mm))
        task = partial(_label, engine.backend, draft.scratch.place)
        jobs = [(one, span) for one in members for span in engine.spans(one.store.rows.chunks)]
        needs = rule, engine.shared(naming)
        return engine.fold("streamlines", task, jobs, *needs, combine=add_each, gpu=True)

    tallies = Tallies(*draft.stage("streamlines", label))
    order, summary = write_bundles(engine, draft, members, tallies.bundles)
    if len(order) < count:
        draft.warn(f"--bundles is {count:,}, but the subjects' clusters fill only {len(order):,}.")
    centroids = planar(layout.open_array(draft.place, "centroids").read())
    directions = match_references(
        exemplars[order], np.arange(len(order), dtype=np.int32), centroids
    )
    layout.put_array(draft.place, "exemplars", as_matched(exemplars[order], directions[0]))
    return summary | {"reach_mm": reach_mm}, tallies
