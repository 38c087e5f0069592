"""The work that may run on a GPU, as one interface, and its implementation for the CPU."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from fcscale.kernels.clustering import codebook, histogram, tallies
from fcscale.kernels.clustering.histogram import Histogram
from fcscale.kernels.search import rms, tree, voronoi, warm_start
from fcscale.kernels.streamlines.geometry import MARKED
from fcscale.kernels.streamlines.hashing import empty_table

if TYPE_CHECKING:
    from fcscale.kernels.search.neighbours import Nearest
    from fcscale.kernels.search.sketch_tree import SketchTree


class Backend(Protocol):
    """The kernels on a CPU or a GPU, which give the same bits. `Any` is an array on the device."""

    def index(self, centroids: np.ndarray, radius_mm: float) -> Any:
        """A search structure for (c, 21, 3) centroids, built on the host. It can be pickled."""

    def upload(self, array: Any) -> Any:
        """An array, or an index, on the device. Anything else stays as it is."""

    def download(self, array: Any) -> np.ndarray: ...

    def histograms(
        self, chunks: Iterable[tuple[np.ndarray, np.ndarray]], cell_mm: float
    ) -> list[Histogram]:
        """One for each marked point, over chunks of (streamlines, usable) on the host."""

    def lloyd_sums(self, cells: Any, weights: Any, codewords: np.ndarray) -> np.ndarray:
        """See `codebook.lloyd_sums`."""

    def labeller(self, codebooks: list[np.ndarray], rows: int) -> Callable[[Any], np.ndarray]:
        """A function that labels points by five codebooks, for a task of about so many streamlines."""

    def update_neighbours(self, nearest: "Nearest", sketches: "SketchTree") -> None:
        """See `Nearest.update_neighbours`. Both are on the host."""

    def nearest(
        self, index: Any, lines: Any, usable: np.ndarray, hints: np.ndarray | None = None
    ) -> np.ndarray:
        """Each usable streamline's match within the radius of an uploaded index.

        `hints` are likely matches among the same centroids. They change only the time.
        """

    def no_tallies(self, count: int) -> Any: ...

    def add_members(self, lines: Any, matches: np.ndarray, sums: Any) -> None:
        """See `tallies.add_members`."""

    def nearest_allowed(
        self, index: Any, lines: np.ndarray, lengths: np.ndarray, penalty: Any
    ) -> np.ndarray:
        """Match streamlines on the host as `nearest` does, with the `penalty` of `tree.search`."""

    def nearest_shapes(
        self, index: Any, shapes: np.ndarray, radius_mm: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `rms.nearest`."""


def no_histograms() -> list[Histogram]:
    return [Histogram(np.empty(0, np.int64), np.empty(0, np.int64))] * len(MARKED)


def plus_tables(
    histograms: list[Histogram], keys: np.ndarray, counts: np.ndarray
) -> list[Histogram]:
    """Add five hash tables of cells to five histograms."""
    return [
        so_far + Histogram(table[table >= 0], count[table >= 0].astype(np.int64))
        for so_far, table, count in zip(histograms, keys, counts, strict=True)
    ]


class Cpu:
    _TABLE_CELLS = 120_000  # a brain's cells and a batch of new ones fit without a flush
    _BATCH = 16_384

    def index(self, centroids: np.ndarray, radius_mm: float) -> tuple[tree.Tree, float]:
        return tree.build(centroids), radius_mm

    def upload(self, array: Any) -> Any:
        return array

    def download(self, array: np.ndarray) -> np.ndarray:
        return array

    def histograms(
        self, chunks: Iterable[tuple[np.ndarray, np.ndarray]], cell_mm: float
    ) -> list[Histogram]:
        totals = no_histograms()
        keys = np.tile(empty_table(self._TABLE_CELLS), (len(MARKED), 1))
        counts = np.zeros(keys.shape, np.uint32)
        filled = 0
        for lines, usable in chunks:
            for begin in range(0, len(lines), self._BATCH):
                rows = slice(begin, begin + self._BATCH)
                per_mm = np.float32(1 / cell_mm)
                filled += histogram.count_cells(lines[rows], usable[rows], per_mm, keys, counts)
                if filled + self._BATCH > self._TABLE_CELLS:
                    totals = plus_tables(totals, keys, counts)
                    keys[:], counts[:], filled = -1, 0, 0
        return plus_tables(totals, keys, counts)

    def lloyd_sums(
        self, cells: np.ndarray, weights: np.ndarray, codewords: np.ndarray
    ) -> np.ndarray:
        return codebook.lloyd_sums(cells, weights, codewords)

    def labeller(self, codebooks: list[np.ndarray], rows: int) -> Callable[[Any], np.ndarray]:
        return partial(voronoi.label_points, [voronoi.Voronoi(words, rows) for words in codebooks])

    def update_neighbours(self, nearest: "Nearest", sketches: "SketchTree") -> None:
        nearest.update_neighbours(sketches)

    def nearest(
        self,
        index: tuple[tree.Tree, float],
        lines: np.ndarray,
        usable: np.ndarray,
        hints: np.ndarray | None = None,
    ) -> np.ndarray:
        if hints is None:
            return tree.nearest(index[0], lines, index[1], usable)[0]
        return warm_start.nearest(index[0], lines, index[1], usable, hints)

    def no_tallies(self, count: int) -> np.ndarray:
        return tallies.no_tallies(count)

    def add_members(self, lines: np.ndarray, matches: np.ndarray, sums: np.ndarray) -> None:
        tallies.add_members(lines, matches, sums)

    def nearest_allowed(
        self,
        index: tuple[tree.Tree, float],
        lines: np.ndarray,
        lengths: np.ndarray,
        penalty: np.ndarray,
    ) -> np.ndarray:
        usable = np.isfinite(lengths)
        searched = tree.nearest(
            index[0], lines, index[1], usable, penalty=penalty, line_lengths=lengths
        )
        return searched[0]

    def nearest_shapes(
        self, index: rms.ShapeTree, shapes: np.ndarray, radius_mm: float
    ) -> tuple[np.ndarray, np.ndarray]:
        return rms.nearest(index, shapes, radius_mm)
