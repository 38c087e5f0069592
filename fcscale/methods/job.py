"""What every method is given, and the passes over all streamlines that they share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import add
from typing import Any

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.kernels.clustering.tallies import Clusters, add_members, clusters_of, no_tallies
from fcscale.methods.parameters import Parameters
from fcscale.store.arrays import Array
from fcscale.store.draft import Draft
from fcscale.store.layout import Rows


@dataclass(frozen=True)
class Job:
    """One run of a method, which writes each streamline's match into `matches`."""

    engine: Engine
    draft: Draft
    rows: Rows
    parameters: Parameters
    kept: dict[str, Any] = field(default_factory=dict, init=False)  # from one stage to the next

    def column(self, name: str, dtype: str) -> Array:
        """A scratch array with a value for each streamline."""
        array = self.rows.streamlines.like(self.draft.scratch.place / name, dtype)
        array.place.make_dir()
        return array

    @property
    def matches(self) -> Array:
        return self.column("matches", "int32")

    @property
    def spans(self) -> list[range]:
        return self.engine.spans(self.rows.chunks)

    def cluster_stage(self, name: str, run: Callable[[], Clusters]) -> Clusters:
        return Clusters(*self.draft.stage(name, run))


# Given a chunk's index, its streamlines, and which are usable: their matches.
Matcher = Callable[..., np.ndarray]


def _tally_span(rows: Rows, count: int, matcher: Matcher, span: range, *needs: Any) -> np.ndarray:
    sums = no_tallies(count)
    for index in span:
        lines, usable = rows.chunk(index)
        add_members(lines, matcher(index, lines, usable, *needs), sums)
    return sums


def tally(
    engine: Engine, stage: str, rows: Rows, count: int, matcher: Matcher, *needs: Any
) -> np.ndarray:
    """Sum all streamlines by what they match, in the store's order."""
    task = partial(_tally_span, rows, count, matcher)
    return engine.fold(stage, task, engine.spans(rows.chunks), *needs, combine=add)


def _stored(matches: Array, index: int, lines: np.ndarray, usable: np.ndarray) -> np.ndarray:
    return matches.read_chunk(index)


def clusters_as_matched(job: Job, count: int) -> Clusters:
    return clusters_of(
        tally(job.engine, "centroids", job.rows, count, partial(_stored, job.matches))
    )
