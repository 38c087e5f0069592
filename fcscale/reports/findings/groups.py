"""The groups that a figure compares, and their means."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from fcscale.statistics.design import Design
from fcscale.statistics.formula import Factor
from fcscale.statistics.persons import averaged
from fcscale.statistics.variables import Variable

MOST_GROUPS = 8  # more cannot be told apart by colour
_CONFIDENCE = 0.95


class ShownGroup(NamedTuple):
    label: str
    scans: np.ndarray
    persons: np.ndarray  # of those scans, numbered from 0

    def by_person(self, values: np.ndarray) -> np.ndarray:
        """Average (scans, nodes) into (people, nodes), so that a person counts once."""
        return averaged(values[self.scans], self.persons)


class Band(NamedTuple):
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _classes(variable: Variable, parts: int, is_pair: bool) -> list[tuple[str, np.ndarray]]:
    """A category's levels; a number's few values; or else its halves or thirds."""
    values, name = variable.values, variable.factor
    name = Factor(name.column) if name.spline_columns else name
    if variable.levels:
        return [
            (f"{name.column} {level}" if len(level) < 3 else level, values == place)
            for place, level in enumerate(variable.levels[: 2 if is_pair else None])
        ]
    if len(distinct := np.unique(values)) <= parts + 1:
        return [(f"{name} {value:.4g}", values == value) for value in distinct]
    cuts = np.quantile(values, np.arange(1, parts) / parts)
    places = np.searchsorted(np.clip(cuts, distinct[0], distinct[-2]), values)
    members = (places == place for place in np.unique(places))
    return [(f"{name} {values[m].min():.4g} to {values[m].max():.4g}", m) for m in members]


def groups_of(design: Design) -> list[ShownGroup]:
    """Divide the scans by the tested term, in the order of its levels."""
    parts = 2 if design.term[1:] else 3
    groups = []
    for cell in product(
        *(_classes(design.variables[factor], parts, design.is_pair) for factor in design.term)
    ):
        scans = np.flatnonzero(np.all([members for _, members in cell], axis=0))
        if len(scans):
            persons = np.unique(design.persons[scans], return_inverse=True)[1]
            groups.append(ShownGroup(", ".join(label for label, _ in cell), scans, persons))
    return groups


def band(values: np.ndarray) -> Band:
    """The mean of (people, nodes) and its confidence interval, of those present at each node."""
    counts = (~np.isnan(values)).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(values, axis=0) / counts
        error = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / (counts - 1) / counts)
    half = error * special.stdtrit(counts - 1, (1 + _CONFIDENCE) / 2)
    return Band(mean, mean - half, mean + half)
