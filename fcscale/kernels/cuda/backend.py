"""`kernels.backend.Backend` on a GPU. It holds no state, so it can be sent to a worker."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from fcscale.kernels.backend import no_histograms, plus_tables
from fcscale.kernels.clustering.histogram import Histogram
from fcscale.kernels.clustering.tallies import TALLY
from fcscale.kernels.cuda import grid
from fcscale.kernels.cuda.runtime import current
from fcscale.kernels.search import rms
from fcscale.kernels.search.neighbours import Nearest
from fcscale.kernels.search.sketch_tree import SketchTree
from fcscale.kernels.search.tree import squared_limit
from fcscale.kernels.streamlines.geometry import MARKED

_LANES = 32  # threads for each streamline in `search.cu`
_TABLE_CELLS = 100_000  # more than a brain has, so that the tables come back once


class _Tables:
    """Five hash tables of cells, which `rows` more streamlines fill at most half."""

    def __init__(self, rows: int) -> None:
        gpu, self.slots = current(), 2 << (_TABLE_CELLS + rows).bit_length()
        self.keys = gpu.full((len(MARKED), self.slots), -1, np.int64)
        self.counts = gpu.full((len(MARKED), self.slots), 0, np.uint32)
        self.filled = gpu.full((len(MARKED),), 0, np.uint32)

    def has_room(self, rows: int) -> bool:
        return 2 * (int(current().download(self.filled).max()) + rows) <= self.slots

    def added_to(self, histograms: list[Histogram]) -> list[Histogram]:
        return plus_tables(
            histograms, current().download(self.keys), current().download(self.counts)
        )


class Cuda:
    def index(self, centroids: np.ndarray, radius_mm: float) -> grid.CellGrid:
        return grid.build(centroids, radius_mm)

    def upload(self, array: Any) -> Any:
        if isinstance(array, grid.CellGrid | rms.ShapeTree):
            return type(array)(*map(self.upload, array))
        return current().upload(array) if isinstance(array, np.ndarray) else array

    def download(self, array: Any) -> np.ndarray:
        return current().download(array)

    def histograms(
        self, chunks: Iterable[tuple[np.ndarray, np.ndarray]], cell_mm: float
    ) -> list[Histogram]:
        gpu, totals, tables = current(), no_histograms(), None
        for lines, usable in chunks:
            if tables is None or not tables.has_room(len(lines)):
                totals, tables = tables.added_to(totals) if tables else totals, _Tables(len(lines))
            chunk = gpu.upload(lines), gpu.upload(usable), len(lines), np.float32(1 / cell_mm)
            into = tables.keys, tables.counts, tables.slots, tables.filled
            gpu.launch("count_cells", len(MARKED) * len(lines), *chunk, *into)
        return tables.added_to(totals) if tables else totals

    def lloyd_sums(self, cells: Any, weights: Any, codewords: np.ndarray) -> np.ndarray:
        gpu, count = current(), len(weights)
        sums = gpu.full((len(codewords), 4), 0, np.int64)
        gpu.launch(
            "lloyd_sums", count, cells, weights, count, gpu.upload(codewords), len(codewords), sums
        )
        return gpu.download(sums)

    def labeller(self, codebooks: list[np.ndarray], rows: int) -> Callable[[Any], np.ndarray]:
        bounds = np.cumsum([0, *map(len, codebooks)]).astype(np.int32)
        return partial(self._label, self.upload(np.concatenate(codebooks)), self.upload(bounds))

    def _label(self, codewords: Any, bounds: Any, lines: Any) -> np.ndarray:
        gpu, rows = current(), len(lines)
        labels = gpu.full((len(MARKED), rows), 0, np.int32)
        gpu.launch("label_points", rows, lines, rows, codewords, bounds, labels)
        return np.ascontiguousarray(gpu.download(labels).T)

    def update_neighbours(self, nearest: Nearest, sketches: SketchTree) -> None:
        gpu, entries = current(), len(nearest.squares)
        leaves, squares = gpu.upload(nearest.leaves), gpu.upload(nearest.squares)
        tree = *map(gpu.upload, sketches), len(sketches.levels)
        gpu.launch("meet_neighbours", entries, leaves, entries, *tree, nearest.floor, squares)
        nearest.replace(gpu.download(squares))

    def nearest(
        self, index: grid.CellGrid, lines: Any, usable: np.ndarray, hints: np.ndarray | None = None
    ) -> np.ndarray:
        gpu, rows = current(), len(lines)
        matches = gpu.full((rows,), -1, np.int32)
        searched = *index[:3], len(index.entries), *index[3:]
        gpu.launch(
            "nearest_centroids", _LANES * rows, lines, gpu.upload(usable), rows, *searched, matches
        )
        return gpu.download(matches)

    def no_tallies(self, count: int) -> Any:
        return current().full((count, TALLY), 0, np.int64)

    def add_members(self, lines: Any, matches: np.ndarray, sums: Any) -> None:
        gpu, rows = current(), len(lines)
        gpu.launch("add_members", TALLY * rows, lines, gpu.upload(matches), rows, sums)

    def nearest_allowed(
        self, index: grid.CellGrid, lines: np.ndarray, lengths: np.ndarray, penalty: Any
    ) -> np.ndarray:
        gpu, rows = current(), len(lines)
        matches = gpu.full((rows,), -1, np.int32)
        seekers = gpu.upload(lines), gpu.upload(np.isfinite(lengths)), rows
        searched = *index[:3], len(index.entries), *index[3:], gpu.upload(lengths), penalty
        gpu.launch("nearest_allowed", _LANES * rows, *seekers, *searched, matches)
        return gpu.download(matches)

    def nearest_shapes(
        self, index: rms.ShapeTree, shapes: np.ndarray, radius_mm: float
    ) -> tuple[np.ndarray, np.ndarray]:
        gpu, rows = current(), len(shapes)
        outputs = gpu.full((rows,), -1, np.int32), gpu.full((rows,), 0, np.float32)
        searched = *index, len(index.levels) - 1, squared_limit(radius_mm)
        gpu.launch("nearest_shapes", rows, gpu.upload(shapes), rows, *searched, *outputs)
        return gpu.download(outputs[0]), np.sqrt(gpu.download(outputs[1]))
