"""The sets of bundles on one page: a result's own, and a study's whole tracts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fcscale.reports.measures import MeasureTables
from fcscale.results.centroids import CommonCentroids
from fcscale.results.direction import CENTROID, reversed_where
from fcscale.results.names import bundle_names
from fcscale.results.subject import LabelledSubject


@dataclass
class BundleSet:
    subjects: list[LabelledSubject]
    measured: MeasureTables | None = None
    first: int = 0  # the page's number for its first bundle; the sets are numbered in one run

    @cached_property
    def names(self) -> list[str]:
        return bundle_names(self.subjects[0].result)

    def local_labels(self, labels: np.ndarray) -> np.ndarray:
        """Select the page's labels that belong to this set, and give them the set's own numbers."""
        return labels[(labels >= self.first) & (labels < self.first + len(self.names))] - self.first

    def among(self, subjects: list[LabelledSubject]) -> list[LabelledSubject]:
        """Look up these subjects in this set, by name."""
        by_name = {subject.name: subject for subject in self.subjects}
        return [by_name[subject.name] for subject in subjects]

    def as_profiled(self) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the centroids that run against the profiles, and all, turned, in the named
        space."""
        lines = CommonCentroids(self.subjects, CENTROID).in_named_space
        ends = self.measured.profile_ends(self.names) if self.measured else None
        if ends is None:
            return np.zeros(len(lines), bool), lines
        direct, flipped = (
            np.linalg.norm(lines[:, order] - ends, axis=2).sum(axis=1)
            for order in ([0, -1], [-1, 0])
        )
        return flipped < direct, reversed_where(lines, flipped < direct)
