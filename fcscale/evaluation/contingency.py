"""Two labellings of the same streamlines: their contingency table, and the scores that follow from it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fcscale.kernels.clustering.histogram import sum_by_key

MATCH = 0.8  # the overlap score at which a cluster counts as a true bundle (Poo et al. 2024)


class ContingencyTable(NamedTuple):
    """The cells that are not empty: counts[i] streamlines have the labels first[i] and second[i]."""

    first: np.ndarray
    second: np.ndarray
    counts: np.ndarray

    def take(self, cells: np.ndarray) -> "ContingencyTable":
        return ContingencyTable(self.first[cells], self.second[cells], self.counts[cells])

    def compact(self) -> "ContingencyTable":
        """The same table, with the labels of each side numbered from 0 without gaps."""
        first, second = (np.unique(side, return_inverse=True)[1] for side in self[:2])
        return ContingencyTable(first, second, self.counts)


def cross(blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> ContingencyTable:
    """Count the pairs in blocks of 32-bit labels, of which the second are at least -1."""
    held = [(np.empty(0, np.int64), np.empty(0, np.int64))]

    def summed() -> tuple[np.ndarray, np.ndarray]:
        return sum_by_key(*map(np.concatenate, zip(*held, strict=True)))

    for first, second in blocks:
        held.append(np.unique(first.astype(np.int64) << 32 | (second + 1), return_counts=True))
        if sum(len(keys) for keys, _ in held) > 2 * len(held[0][0]):
            held = [summed()]
    keys, counts = summed()
    return ContingencyTable(keys >> 32, (keys & 0xFFFFFFFF) - 1, counts)


def _sum_of_maxima(labels: np.ndarray, counts: np.ndarray) -> int:
    maxima = np.zeros(labels.max(initial=-1) + 1, np.int64)
    np.maximum.at(maxima, labels, counts)
    return int(maxima.sum())


def bundle_scores(table: ContingencyTable) -> dict[str, float]:
    """Equations 3 to 9 of Poo et al. 2024, for truth first and clusters second."""
    bundle = table.compact().first
    bundle_sizes = np.bincount(bundle, table.counts)
    kept = table.second >= 0
    bundle, (_, cluster, counts) = bundle[kept], table.take(kept).compact()
    cluster_sizes = np.bincount(cluster, counts)
    overlap = counts.astype(float) ** 2 / bundle_sizes[bundle] / cluster_sizes[cluster]
    matches = overlap[overlap >= MATCH]
    sensitivity = _sum_of_maxima(bundle, counts) / max(table.counts.sum(), 1)
    predictive = _sum_of_maxima(cluster, counts) / max(counts.sum(), 1)
    return {
        "accuracy": float(np.sqrt(sensitivity * predictive)),
        "precision": len(matches) / max(len(cluster_sizes), 1),
        "recall": len(matches) / max(len(bundle_sizes), 1),
        "f_measure": 2 * len(matches) / max(len(cluster_sizes) + len(bundle_sizes), 1),
        "mmr": float(matches.sum() / max(len(bundle_sizes), 1)),
    }


def _entropy(counts: np.ndarray) -> float:
    shares = counts / counts.sum()
    return float(-(shares * np.log(shares)).sum())


def _pairs(counts: np.ndarray) -> int:
    counts = counts.astype(np.int64)
    return int((counts * (counts - 1) // 2).sum())


def partition_scores(table: ContingencyTable) -> dict[str, float]:
    """Homogeneity, completeness and adjusted Rand, with noise as one more cluster."""
    first, second, counts = table.compact()
    classes, clusters = np.bincount(first, counts), np.bincount(second, counts)
    information = max(_entropy(classes) + _entropy(clusters) - _entropy(counts), 0)
    both = _pairs(counts)
    a = _pairs(classes)
    b = _pairs(clusters)
    every = _pairs(counts.sum(keepdims=True))
    most = every * (a + b) - 2 * a * b
    return {
        "homogeneity": information / _entropy(classes) if len(classes) > 1 else 1.0,
        "completeness": information / _entropy(clusters) if len(clusters) > 1 else 1.0,
        "adjusted_rand": 2 * (every * both - a * b) / most if most else 1.0,
    }
