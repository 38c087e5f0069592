"""Agreement between two clusterings, and their bundle adjacency (Garyfallidis et al. 2012)."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from fcscale.evaluation.contingency import ContingencyTable, cross, partition_scores
from fcscale.evaluation.scores import Comparison
from fcscale.kernels.clustering.validity import adjacent_counts, halves
from fcscale.progress import log
from fcscale.store.arrays import Array
from fcscale.store.reading import LABELLED, Contents

_SAME_LENGTH_MM = 0.01  # allows for the rounding of another file format


def _largest_competitor(labels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The largest count among the other cells with each cell's label."""
    order = np.lexsort((-counts, labels))
    labels, counts = labels[order], counts[order]
    leads = np.r_[True, labels[1:] != labels[:-1]]
    runner_up = np.r_[np.where(leads[1:], 0, counts[1:]), 0]
    rivals = np.empty_like(counts)
    rivals[order] = np.where(leads, runner_up, counts[leads][np.cumsum(leads) - 1])
    return rivals


def best_matching(table: ContingencyTable) -> int:
    """The most streamlines that a one-to-one matching of the two sides' labels can agree on."""
    total = 0
    while len(table.counts):
        # A cell that outweighs its best rivals on both sides together is in every best matching.
        first, second, counts = table
        sure = counts > _largest_competitor(first, counts) + _largest_competitor(second, counts)
        total += int(counts[sure].sum())
        table = table.take(~(np.isin(first, first[sure]) | np.isin(second, second[sure])))
        if len(table.counts) > 0.99 * len(counts):
            break
    if len(table.counts) == 0:
        return total
    first, second, counts = table.compact()
    rows, columns = first.max() + 1, second.max() + 1
    # The solver matches every row, so each gets a column of its own that is worth nothing.
    spare = np.arange(rows)
    cells = np.r_[first, spare].astype(np.int32), np.r_[second, columns + spare].astype(np.int32)
    graph = scipy.sparse.csr_array((np.r_[counts + 1.0, np.ones(rows)], cells))
    return (
        total
        + int(graph[min_weight_full_bipartite_matching(graph, maximize=True)].sum())
        - int(rows)
    )


def _paired_blocks(a: Array, b: Array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return ((a.read_chunk(index), b.read(a.rows_of(index))) for index in a.chunks)


def _same_streamlines(a: Contents, b: Contents) -> bool:
    if a.kind not in LABELLED or b.kind not in LABELLED or len(a.rows) != len(b.rows):
        return False
    marks = [[source["fingerprint"] for source in store.attrs["sources"]] for store in (a, b)]
    if all(marks[0]) and marks[0] == marks[1]:  # the same files, though perhaps transformed
        return True
    pairs = _paired_blocks(a.rows.lengths, b.rows.lengths)
    return all(np.allclose(x, y, 1e-4, _SAME_LENGTH_MM, equal_nan=True) for x, y in pairs)


def _coverage(these: np.ndarray, by: np.ndarray, threshold: float) -> float | None:
    return float(np.mean(adjacent_counts(halves(by), these, threshold) > 0)) if len(these) else None


def compare_stores(first: Contents, second: Contents, threshold: float) -> Comparison:
    stores = first, second
    a, b = (store.centroids()[store.sizes() > 0] for store in stores)
    there, back = _coverage(a, b, threshold), _coverage(b, a, threshold)
    same = _same_streamlines(*stores)
    agreement = rand = None
    if same:
        table = cross(_paired_blocks(stores[0].column("labels"), stores[1].column("labels")))
        noise = table.counts[(table.first < 0) & (table.second < 0)].sum()
        agreed = best_matching(table.take((table.first >= 0) & (table.second >= 0))) + noise
        agreement = float(agreed / table.counts.sum()) if len(table.counts) else 1.0
        rand = partition_scores(table)["adjusted_rand"]
    else:
        log.info("The two do not label the same streamlines, so only their centroids are compared.")
    return {
        "clusters": [len(a), len(b)],
        "same_streamlines": same,
        "matched_agreement": agreement,
        "adjusted_rand": rand,
        "bundle_adjacency": None if there is None or back is None else (there + back) / 2,
        "coverage": [there, back],
        "adjacency_threshold_mm": threshold,
    }
